"""`log_likelihood` and `loss`, as pure functions for the caller's `jit`, `vmap` and `grad`.

Shapes cannot depend on the data under those, so a gap is never cut out. It is filled with a harmless value and then
masked, since a NaN would enter a gradient even from a term that is masked.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde import penalties
from jaxsde._functions import field
from jaxsde._functions.noise_field import covariance_parameters, noise_shape
from jaxsde._inference.loss import gaussian_log_density, penalty_value
from jaxsde._likelihood.hidden.kalman import FASTEST_STIFF
from jaxsde._likelihood.hidden.passes import log_density
from jaxsde._likelihood.hidden.system import HiddenSde, Layout
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._likelihood.hidden.traced_tape import traced_rows
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.choice import (
    AUTO,
    MIXTURE_EFFECTS,
    TIME_DEPENDENT_EFFECTS,
    as_effects,
    effects_among,
    explicit_effects,
    find_effect,
)
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._planning.hidden.knobs import SHORTEST_MEMORY, given_knobs
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde.kernels import Kernel, Separable


def _as_path(x: Any) -> Array:
    """Return a path as a JAX array of floats, with one row for each time and one column for each coordinate."""
    path = jnp.asarray(x, dtype=jnp.result_type(x, float))
    if path.ndim not in (1, 2):
        raise InputError(f"x must have shape (n,) or (n, d), not {path.shape}. Map over paths with vmap.")
    return path.reshape(len(path), -1)


def _fill_gaps(states: Array) -> tuple[Array, Array]:
    """Return whether each row is free of NaN, (k, 1), and the states with the first such row in place of the others."""
    is_present = ~jnp.isnan(states).any(axis=1, keepdims=True)
    filler = jnp.where(is_present.any(), states[jnp.argmax(is_present)], 1)  # a padded path may have no row at all
    return is_present, jnp.where(is_present, states, filler[None])


def _step_lengths(dt: Any, is_present: Array) -> tuple[Array, Array]:
    """Return whether each step counts, and its length, which is 1 if it does not. Each is (n, 1).

    A step counts if the rows at both of its ends are present, and its `dt` is neither NaN nor 0.
    """
    if not is_traced(dt) and np.ndim(dt) == 0:
        validate.positive("dt", dt)
    dt = jnp.broadcast_to(jnp.asarray(dt), (len(is_present) - 1,))[:, None]
    is_counted = is_present[1:] & is_present[:-1] & ~jnp.isnan(dt) & (dt != 0)
    return is_counted, jnp.where(is_counted, dt, 1)


def _default_centers(path: Array, dt: Any, has_inertia: bool) -> Array:
    """Return the state at the start of each step, with NaN in the gaps. Under inertia it includes the velocity."""
    if not has_inertia:
        return path[:-1]
    is_present, filled_path = _fill_gaps(path)
    is_counted, lengths = _step_lengths(dt, is_present)
    velocities = jnp.diff(filled_path, axis=0) / lengths
    return jnp.where(is_counted, jnp.hstack([filled_path[:-1], velocities]), jnp.nan)


class _KernelExpansion(NamedTuple):
    """This is the function Σ_i κ(·, c_i) β_i, of states with s coordinates: d, or 2d under inertia.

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
        cls, weights: Any, path: Array, dt: Any, kernel: Kernel, centers: Any, has_inertia: bool
    ) -> "_KernelExpansion":
        """Return the expansion that the arguments of `log_likelihood` describe, if their shapes match."""
        dim = path.shape[1]
        state_size = 2 * dim if has_inertia else dim
        centers = _default_centers(path, dt, has_inertia) if centers is None else _as_path(centers)
        is_present, centers = _fill_gaps(centers)
        if centers.shape[1] != state_size:
            raise InputError(f"centers must have {state_size} column(s), not {centers.shape[1]}.")
        if jnp.shape(weights) not in ((len(centers), dim), (len(centers) * dim,)):
            raise InputError(
                f"weights must have shape {(len(centers), dim)}, one row a centre, not {jnp.shape(weights)}."
            )
        return cls(jnp.where(is_present, jnp.reshape(weights, (-1, dim)), 0), centers, kernel)

    def _kernel_values(self, states: Array, others: Array) -> Array:
        """Return κ at every pair of rows of the two arrays: (n, m), or (n, m, d, d) if it is matrix-valued."""
        if isinstance(self.kernel, Separable):  # calling it would take d from the states, which inertia doubles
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


def _checked_effects(effects: Any) -> tuple[Effect, ...]:
    """Return the effects as instances, if this likelihood takes them all and every parameter has a value."""
    effects = as_effects(effects)
    unsupported = effects_among(effects, (*MIXTURE_EFFECTS, *TIME_DEPENDENT_EFFECTS))
    if unsupported:
        raise InputError(
            f"This likelihood does not take {unsupported[0].name}. Use fit, and Fit.score for a likelihood."
        )
    parameters = [value for effect in explicit_effects(effects) for value in vars(effect).values()]
    if AUTO in effects or any(value is None for value in parameters):
        raise InputError(
            "A likelihood needs the value of each effect's parameters, as in effects.MeasurementNoise(sd=0.2). "
            "To have them learned, use fit or fit_map."
        )
    return explicit_effects(effects)


def _split_off_error_bars(effects: tuple[Effect, ...], path: Array) -> tuple[Array, tuple[Effect, ...]]:
    """Return an error bar for each reading, 0 if there are none, and the effects without the one that gave them."""
    num_rows, dim = path.shape
    no_bars = jnp.zeros(path.shape)
    noise = find_effect(effects, MeasurementNoise)
    if noise is None:
        return no_bars, effects
    has_entry_for_each_row = np.shape(noise.sd)[:1] == (num_rows,)
    has_entry_for_each_column = np.shape(noise.sd) == (dim,)
    if has_entry_for_each_column or not has_entry_for_each_row:
        return no_bars, effects
    error_bars = no_bars + jnp.reshape(jnp.asarray(noise.sd), (num_rows, -1))
    return error_bars, tuple(effect for effect in effects if effect is not noise)


def _require_enough_substeps(memory: Memory, dt: Any, substeps: int) -> None:
    """Raise an `InputError` if the memory fades too fast for the filter to follow it over one substep."""
    needed = np.nanmax(dt) * SHORTEST_MEMORY / np.min(memory.time)  # that constant is counted in substeps
    if needed > substeps:
        raise InputError(
            f"The memory's time is too short for {substeps} substep(s). Pass substeps={math.ceil(needed)}."
        )


def _log_density_at_any_memory_time(
    system: HiddenSde, rows: Rows, shortest_time: Array, longest_substep: Array
) -> Array:
    """Return the filter's log density where the memory's time is traced, so that a short one cannot be refused.

    The filter's usual integrator diverges on a memory that fades within a substep. A slower one, for stiff
    equations, then takes over. Each is given only values at which it stays finite, lest a NaN enter the gradient.
    """
    is_stiff = shortest_time < SHORTEST_MEMORY * longest_substep
    log_time = system.knobs.log_memory_time

    def stiff_log_density() -> Array:
        """Run the stiff filter. A memory too fast even for that is white noise, in which only sd² × time matters."""
        safe_log_time = jnp.maximum(log_time, jnp.log(longest_substep / FASTEST_STIFF))
        variance = system.knobs.memory_variance * jnp.exp(log_time - safe_log_time)
        parameters = system.knobs._replace(log_memory_time=safe_log_time, memory_variance=variance)
        return log_density(replace(system, knobs=parameters, layout=replace(system.layout, stiff_memory=True)), rows)

    # The usual filter is cheap, and inside a branch XLA would round its gradient differently, so it always runs.
    usual_parameters = system.knobs._replace(log_memory_time=jnp.where(is_stiff, jnp.log(longest_substep), log_time))
    usual_log_density = log_density(replace(system, knobs=usual_parameters), rows)
    if is_traced(is_stiff):
        return lax.cond(is_stiff, stiff_log_density, lambda: usual_log_density)
    return stiff_log_density() if is_stiff else usual_log_density


def _filter_log_likelihood(
    expansion: _KernelExpansion,
    noise_cov: Array,
    path: Array,
    dt: Any,
    effects: tuple[Effect, ...],
    substeps: int,
    known_drift: Callable[..., Any] | None,
    shape: Callable[..., Any] | None,
) -> Array:
    """Return the log-likelihood of a path under effects, by the Gaussian filter."""
    path = path.astype(float)
    num_rows, dim = path.shape
    substeps = validate.whole("substeps", substeps)
    error_bars, effects = _split_off_error_bars(effects, path)
    memory = find_effect(effects, Memory)
    memory_is_traced = memory is not None and is_traced((memory.time, dt))
    if memory is not None and not memory_is_traced:
        _require_enough_substeps(memory, dt, substeps)
    exposure_spans_substeps = find_effect(effects, Blur) is not None and substeps > 1
    layout = replace(Layout.of(dim, effects), long_exposure=exposure_spans_substeps)
    # The filter bridges missing readings, so only `dt` can break the path.
    is_counted, lengths = _step_lengths(dt, is_present=jnp.ones((num_rows, 1), bool))
    if memory_is_traced:
        # The filter runs through a gap too, and a length of 1 may be far longer than any real step.
        longest_step = lax.stop_gradient(jnp.where(is_counted.any(), jnp.max(jnp.where(is_counted, lengths, 0)), 1))
        lengths = jnp.where(is_counted, lengths, longest_step)
    rows, surroundings = traced_rows(path, is_counted, lengths, error_bars, layout, substeps)
    noise_parameters = covariance_parameters(noise_cov.astype(float))

    def drift_and_noise(points: Array) -> Array:
        """Return, for each point, the expansion's value followed by the parameters of ςςᵀ."""
        drift = expansion.evaluate(points)
        noise = jnp.broadcast_to(noise_parameters, (len(points), len(noise_parameters)))
        return jnp.concatenate([drift, noise], axis=1)

    # Without memory, its variance is 0, and 1 stands in for its time.
    effect_parameters = jax.tree.map(jnp.asarray, given_knobs(effects, dim, 1.0))
    system = HiddenSde(drift_and_noise, effect_parameters, surroundings, layout, jnp.zeros(dim), known_drift, shape)
    if memory is not None and memory_is_traced:
        shortest_time = jnp.min(jnp.asarray(memory.time))
        return _log_density_at_any_memory_time(system, rows, shortest_time, longest_step / substeps)
    return log_density(system, rows)


def _euler_log_likelihood(
    expansion: _KernelExpansion,
    noise_cov: Array,
    path: Array,
    dt: Any,
    known_drift: Callable[..., Any] | None,
    shape: Callable[..., Any] | None,
) -> Array:
    """Return the Euler-Maruyama log-likelihood of a path that is observed exactly."""
    is_present, filled_path = _fill_gaps(path)
    starts = filled_path[:-1]
    is_counted, lengths = _step_lengths(dt, is_present)
    drift = expansion.evaluate(starts) + field.known_drift(known_drift, starts)
    noise_root = jnp.linalg.cholesky(noise_cov)[None]
    shape_values = noise_shape(shape, starts)  # σ₀: (n,) if it is scalar, and otherwise (n, d, d)
    sigma = shape_values[:, None, None] * noise_root if shape_values.ndim == 1 else shape_values @ noise_root
    increment_roots = sigma * jnp.sqrt(lengths)[:, :, None]
    residuals = filled_path[1:] - starts - drift * lengths
    log_densities = gaussian_log_density(residuals, increment_roots)
    return jnp.sum(jnp.where(is_counted[:, 0], log_densities, 0))


def log_likelihood(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
    effects: Any = (),
    substeps: int = 4,
) -> Array:
    """Evaluate the log-likelihood of one path under dX = b(X) dt + σ₀(X) ς dW.

    The drift is b = known_drift + Σ_i κ(·, c_i) β_i. Without effects this is the Euler-Maruyama likelihood,

        Σ_k log N(X_{k+1} - X_k; b(X_k) Δ_k, σ₀(X_k) ςςᵀ σ₀(X_k)ᵀ Δ_k).

    With effects it is the likelihood of the SDE itself, by a Gaussian filter that bridges every missing reading.

    The function is pure, and follows the precision of its inputs. It forms the n × m kernel matrix; for fixed data,
    `sampler(...).log_likelihood` costs the same at any length.

    Args:
        weights: β, (m, d), or flattened.
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: One path, (n + 1,) or (n + 1, d). NaN is a gap. Map over many paths with `vmap`.
        dt: The time step: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        kernel: κ, from `jaxsde.kernels`, with its lengthscale given.
        centers: The c_i, (m, d). None takes `x[:-1]`. Under inertia they are (m, 2d), and None takes `x[:-1]` beside
            its forward differences.
        shape: σ₀, as in `noise.Parametric`. None takes the identity.
        known_drift: A function from one state (d,) to a term that is added to the drift, (d,).
        effects: Instances of `MeasurementNoise`, `Blur`, `Memory` and `Inertia` from `jaxsde.effects`, with all their
            parameters given.
        substeps: The number of steps that the filter takes between two readings. It matters only under effects.

    Returns:
        A scalar.

    Raises:
        InputError: If the shapes do not match, an effect is of another kind or lacks a parameter, or a memory's time is
            below half a substep. If that time or `dt` is traced, a slower method takes over instead.

    Example:
        With no drift, one step of length 1 that moves by 1 has the density of a standard normal at 1:

        >>> kernel = jaxsde.kernels.Gaussian()
        >>> log_likelihood = jax.jit(lambda path: jaxsde.log_likelihood(np.zeros(1), 1.0, path, 1.0, kernel=kernel))
        >>> round(float(log_likelihood(np.array([0.0, 1.0]))), 3)
        -1.419
    """
    with jax.default_matmul_precision("highest"):
        path = _as_path(x)
        effects = _checked_effects(effects)
        noise_cov = jnp.asarray(noise_cov)
        if noise_cov.ndim != 2:
            noise_cov = noise_cov * jnp.eye(path.shape[1], dtype=path.dtype)
        has_inertia = find_effect(effects, Inertia) is not None
        expansion = _KernelExpansion.from_arguments(weights, path, dt, kernel, centers, has_inertia)
        if effects:
            return _filter_log_likelihood(expansion, noise_cov, path, dt, effects, substeps, known_drift, shape)
        return _euler_log_likelihood(expansion, noise_cov, path, dt, known_drift, shape)


def loss(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    penalty: penalties.Penalty,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
    effects: Any = (),
    substeps: int = 4,
) -> Array:
    """Evaluate the penalty minus `log_likelihood`, which is what `jaxsde.fit_map` minimises.

    It is safe under `jit`, `vmap` and `grad`, in every input: the kernel, the penalty and the effects are pytrees.

    Args:
        weights: β, (m, d), or flattened.
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: One path, (n + 1,) or (n + 1, d). NaN is a gap. Map over many paths with `vmap`.
        dt: The time step: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        kernel: κ, from `jaxsde.kernels`, with its lengthscale given.
        penalty: J, from `jaxsde.penalties`.
        centers: The c_i, (m, d). None takes `x[:-1]`. Under inertia they are (m, 2d), and None takes `x[:-1]` beside
            its forward differences.
        shape: σ₀, as in `noise.Parametric`. None takes the identity.
        known_drift: A function from one state (d,) to a term that is added to the drift, (d,).
        effects: Instances of `MeasurementNoise`, `Blur`, `Memory` and `Inertia` from `jaxsde.effects`, with all their
            parameters given.
        substeps: The number of steps that the filter takes between two readings. It matters only under effects.

    Returns:
        The scalar J - log-likelihood.

    Raises:
        InputError: If `penalty` is not one of `jaxsde.penalties`, or for any reason that `log_likelihood` gives.

    Example:
        With one centre, at the start of the only step, the loss is β² + (1 - β)²/2 and a constant:

        >>> options = {"kernel": jaxsde.kernels.Gaussian(), "penalty": jaxsde.penalties.Ridge(1.0)}
        >>> gradient = jax.jit(jax.grad(lambda weights: jaxsde.loss(weights, 1.0, np.arange(2.0), 1.0, **options)))
        >>> round(float(gradient(np.ones(1))[0]), 3)
        2.0
    """
    options = {"shape": shape, "known_drift": known_drift, "effects": effects, "substeps": substeps}
    path_log_likelihood = log_likelihood(weights, noise_cov, x, dt, kernel=kernel, centers=centers, **options)
    with jax.default_matmul_precision("highest"):
        has_inertia = find_effect(as_effects(effects), Inertia) is not None
        expansion = _KernelExpansion.from_arguments(weights, _as_path(x), dt, kernel, centers, has_inertia)
        squared_norm = jnp.sum(expansion.weights * expansion.evaluate(expansion.centers))
        penalty_term = penalty_value(penalty, expansion.weights, squared_norm, expansion.evaluate, expansion.gram)
        return penalty_term - path_log_likelihood
