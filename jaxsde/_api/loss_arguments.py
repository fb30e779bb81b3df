"""The arguments of `log_likelihood` and `loss`, checked and put in a standard form. Any of them may be traced.

Shapes cannot depend on traced data, so a gap is never cut out. It is filled with a harmless value and then masked,
since a NaN would enter a gradient even from a term that is masked.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._likelihood.statespace.traced_grid import TracedPath
from jaxsde._model.effects.choice import AUTO, as_effects, explicit_effects, find_effect
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import form_of, stated_values
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.regimes import NO_REGIMES_WITH_INERTIA
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced, namespace
from jaxsde._support.errors import InputError
from jaxsde.kernels import Kernel, Separable


def _as_table(name: str, array: Any) -> Array:
    """Return an argument as a JAX array of floats with two axes, of which a vector is the one column."""
    array = namespace(array).asarray(array)
    table = jnp.asarray(array, jnp.result_type(array, float))
    if table.ndim not in (1, 2):
        raise InputError(f"{name} must have shape (n,) or (n, d), not {table.shape}. Map over paths with vmap.")
    return table[:, None] if table.ndim == 1 else table


def checked_path(x: Any, dt: Any, inputs: Any) -> TracedPath:
    """Return the path that these arguments of `log_likelihood` describe, if their shapes match."""
    values = _as_table("x", x)
    num_rows = len(values)
    if not is_traced(dt) and np.ndim(dt) == 0:
        validate.positive("dt", dt)
    dt = jnp.asarray(dt)
    if dt.shape not in ((), (1,), (num_rows - 1,)):
        raise InputError(f"dt must be a number, or have shape {(num_rows - 1,)}, one for each step, not {dt.shape}.")
    inputs = values[:, :0] if inputs is None else _as_table("inputs", inputs)
    if len(inputs) != num_rows:
        raise InputError(f"The inputs have {len(inputs):,} rows, and x has {num_rows:,}. Give one for each reading.")
    return TracedPath.of(values, jnp.broadcast_to(dt, (num_rows - 1,)), inputs)


class StatedEffects(NamedTuple):
    """What the effects make of a model, at the values that the user gave their parameters.

    Attributes:
        form: The model's form.
        error_bars: (n + 1, d), the sd of each reading's error, beside that which the form gives it.
    """

    form: Form
    error_bars: Array


def _split_off_error_bars(effects: tuple[Effect, ...], values: Array) -> tuple[Array, tuple[Effect, ...]]:
    """Return an error bar for each reading, 0 if there are none, and the effects without the one that gave them."""
    num_rows, dim = values.shape
    no_bars = jnp.zeros(values.shape)
    noise = find_effect(effects, MeasurementNoise)
    if noise is None or noise.sd is None:
        return no_bars, effects
    sd = jnp.asarray(noise.sd)
    if sd.shape == (dim,) or sd.shape[:1] != (num_rows,):
        return no_bars, effects
    return no_bars + sd.reshape(num_rows, -1), tuple(effect for effect in effects if effect is not noise)


def checked_effects(effects: Any, path: TracedPath) -> StatedEffects | None:
    """Return what the effects make of a model, or None if there are no effects.

    Raises:
        InputError: If a parameter lacks a value, or an effect lacks another that it requires.
    """
    effects = as_effects(effects)
    if not effects:
        return None
    if AUTO in effects:
        raise InputError(
            "A likelihood needs the value of each effect's parameters, as in effects.MeasurementNoise(sd=0.2), so it "
            'cannot take "auto". To have the effects chosen, use fit or fit_map.'
        )
    effects = explicit_effects(effects)
    for effect in effects:
        for kind in component_of(effect).requires:
            if find_effect(effects, kind) is None:
                raise InputError(
                    f"{effect.name} means nothing without {kind.name}. Add effects.{kind.__name__}, with the values "
                    "of its parameters."
                )
    dim = path.values.shape[1]
    error_bars, effects = _split_off_error_bars(effects, path.values)
    values = {effect.name: stated_values(effect, dim) for effect in effects}
    form = form_of(effects, values, dim)
    if form.regimes is not None and form.order == 2:
        raise InputError(NO_REGIMES_WITH_INERTIA)
    return StatedEffects(form, error_bars)


def fill_gaps(states: Array) -> tuple[Array, Array]:
    """Return whether each row is free of NaN, (k, 1), and the states with the first such row in place of the others."""
    is_present = ~jnp.isnan(states).any(axis=1, keepdims=True)
    filler = jnp.where(is_present.any(), states[jnp.argmax(is_present)], 1)  # a padded path may have no row at all
    return is_present, jnp.where(is_present, states, filler[None])


def with_phase_on_circle(points: Array) -> Array:
    """Return points whose last column is a phase, with its cosine and its sine in its place."""
    phase = points[:, -1:]
    return jnp.hstack([points[:, :-1], jnp.cos(phase), jnp.sin(phase)])


def _default_centers(path: TracedPath, form: Form) -> Array:
    """Return the kernel's arguments at the start of each step, with NaN in the gaps."""
    columns = [path.values[:-1]]
    if form.order == 2:
        is_present, values = fill_gaps(path.values)
        has_velocity = is_present[1:] & is_present[:-1] & path.is_linked[:, None]
        columns.append(jnp.where(has_velocity, jnp.diff(values, axis=0) / path.lengths[:, None], jnp.nan))
    if path.inputs.shape[1]:
        columns.append(path.inputs[:-1])
    if form.changing:
        columns.append(path.times[:-1, None])
    if form.frequency is not None:
        columns.append(with_phase_on_circle(path.times[:-1, None] * form.frequency))
    return jnp.hstack(columns)


def _column_counts(path: TracedPath, form: Form) -> dict[str, int]:
    """Return the number of the kernel's arguments of each kind that it has, in order, by what a message calls them."""
    counts = {"the state": form.dim}
    if form.order == 2:
        counts["its velocity"] = form.dim
    if path.inputs.shape[1]:
        counts["the inputs"] = path.inputs.shape[1]
    if form.changing:
        counts["the time"] = 1
    if form.frequency is not None:
        counts["the cosine and the sine of the phase"] = 2
    return counts


class KernelExpansion(NamedTuple):
    """This is the function Σ_i κ(·, c_i) β_i, of s arguments: the state, and then any drivers.

    Attributes:
        weights: β, (m, d), with 0 for each centre that is in a gap.
        centers: The c_i, (m, s).
        kernel: κ.
    """

    weights: Array
    centers: Array
    kernel: Kernel

    @classmethod
    def from_arguments(
        cls, weights: Any, kernel: Kernel, centers: Any, path: TracedPath, effects: StatedEffects | None
    ) -> "KernelExpansion":
        """Return the expansion that the arguments of `log_likelihood` describe, if their shapes match."""
        dim = path.values.shape[1]
        form = Form.plain(dim) if effects is None else effects.form
        centers = _default_centers(path, form) if centers is None else _as_table("centers", centers)
        is_present, centers = fill_gaps(centers)
        counts = _column_counts(path, form)
        if centers.shape[1] != sum(counts.values()):
            raise InputError(
                f"centers must have {sum(counts.values())} column(s), not {centers.shape[1]}. They hold "
                f"{', then '.join(counts)}."
            )
        if jnp.shape(weights) not in ((len(centers), dim), (len(centers) * dim,)):
            raise InputError(
                f"weights must have shape {(len(centers), dim)}, one row a centre, not {jnp.shape(weights)}."
            )
        return cls(jnp.where(is_present, jnp.reshape(weights, (-1, dim)), 0), centers, kernel)

    def _kernel_values(self, states: Array, others: Array) -> Array:
        """Return κ at every pair of rows of the two arrays: (n, m), or (n, m, d, d) if it is matrix-valued."""
        if isinstance(self.kernel, Separable):  # calling it would take d from the states, which may have more columns
            matrix = validate.scale_matrix("The kernel's matrix", self.kernel.matrix, self.weights.shape[1], jnp)
            return self.kernel.kernel(states, others)[:, :, None, None] * matrix.astype(states.dtype)
        return self.kernel(states, others)

    def evaluate(self, states: Array) -> Array:
        """Return the function's values at k states, (k, d)."""
        states = jnp.reshape(states, (-1, self.centers.shape[1]))
        kernel_values = self._kernel_values(states, self.centers)
        if kernel_values.ndim == 2:
            return kernel_values @ self.weights
        return jnp.einsum("nmkl,ml->nk", kernel_values, self.weights)

    def gram(self, states: Array) -> Array:
        """Return the kernel's Gram matrix at k states, (kd, kd), which has a (d, d) block for each pair."""
        states = jnp.reshape(states, (-1, self.centers.shape[1]))
        dim = self.weights.shape[1]
        kernel_values = self._kernel_values(states, states)
        if kernel_values.ndim == 2:
            return jnp.kron(kernel_values, jnp.eye(dim, dtype=kernel_values.dtype))
        return kernel_values.swapaxes(1, 2).reshape(len(kernel_values) * dim, -1)
