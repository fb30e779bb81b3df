"""`log_likelihood` and `loss`: pure functions, for the caller's `jit`, `vmap` and `grad`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde import penalties
from jaxsde._functions import field
from jaxsde._functions.noise_field import covariance_parameters, noise_shape
from jaxsde._inference.loss import gaussian_log_density, penalty_value
from jaxsde._likelihood.hidden.passes import log_density
from jaxsde._likelihood.hidden.system import HiddenSde, Layout
from jaxsde._likelihood.hidden.traced_tape import traced_rows
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.choice import AUTO, SHOCKS, TIMED, among, as_effects, find, named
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
    path = jnp.asarray(x, dtype=jnp.result_type(x, float))
    if path.ndim not in (1, 2):
        raise InputError(f"x must have shape (n,) or (n, d), not {path.shape}. Map over paths with vmap.")
    return path.reshape(len(path), -1)


def _filled(states: Array) -> tuple[Array, Array]:
    """Which rows are present, and the states with a present one in each gap, so that no NaN enters a gradient."""
    present = ~jnp.isnan(states).any(axis=1, keepdims=True)
    stand_in = jnp.where(present.any(), states[jnp.argmax(present)], 1)  # a padded path may have no row at all
    return present, jnp.where(present, states, stand_in[None])


def _steps(dt: Any, present: Array) -> tuple[Array, Array]:
    """Which steps count, and their lengths, with 1 in each gap so that no NaN enters a gradient. Each is (n, 1)."""
    if not is_traced(dt) and np.ndim(dt) == 0:
        validate.positive("dt", dt)
    dt = jnp.broadcast_to(jnp.asarray(dt), (len(present) - 1,))[:, None]
    used = present[1:] & present[:-1] & ~jnp.isnan(dt) & (dt != 0)
    return used, jnp.where(used, dt, 1)


class _Expansion(NamedTuple):
    weights: Array  # (m, d)
    centers: Array  # (m, s)
    kernel: Kernel

    @classmethod
    def of(cls, weights: Any, path: Array, dt: Any, kernel: Kernel, centers: Any, inertia: bool) -> "_Expansion":
        dim = path.shape[1]
        if centers is None and inertia:
            present, filled = _filled(path)
            used, steps = _steps(dt, present)
            centers = jnp.where(used, jnp.hstack([filled[:-1], jnp.diff(filled, axis=0) / steps]), jnp.nan)
        present, centers = _filled(path[:-1] if centers is None else _as_path(centers))
        if centers.shape[1] != dim * (1 + inertia):
            raise InputError(f"centers must have {dim * (1 + inertia)} column(s), not {centers.shape[1]}.")
        if jnp.shape(weights) not in ((len(centers), dim), (len(centers) * dim,)):
            raise InputError(
                f"weights must have shape {(len(centers), dim)}, one row a centre, not {jnp.shape(weights)}."
            )
        return cls(jnp.where(present, jnp.reshape(weights, (-1, dim)), 0), centers, kernel)

    def _blocks(self, states: Array, others: Array) -> Array:
        """(n, m) or (n, m, d, d)."""
        if isinstance(self.kernel, Separable):  # its own call takes d from the states, which inertia doubles
            matrix = validate.scale_matrix("The kernel's matrix", self.kernel.matrix, self.weights.shape[1], jnp)
            return self.kernel.kernel(states, others)[:, :, None, None] * matrix.astype(states.dtype)
        return self.kernel(states, others)

    def at(self, states: Array) -> Array:
        gram = self._blocks(jnp.reshape(states, (-1, self.centers.shape[1])), self.centers)
        return gram @ self.weights if gram.ndim == 2 else jnp.einsum("nmkl,ml->nk", gram, self.weights)

    def gram(self, states: Array) -> Array:
        states, dim = jnp.reshape(states, (-1, self.centers.shape[1])), self.weights.shape[1]
        blocks = self._blocks(states, states)
        if blocks.ndim == 2:
            return jnp.kron(blocks, jnp.eye(dim, dtype=blocks.dtype))
        return blocks.swapaxes(1, 2).reshape(len(blocks) * dim, -1)


def _fixed_effects(effects: Any) -> tuple[Effect, ...]:
    effects = as_effects(effects)
    if other := among(effects, (*SHOCKS, *TIMED)):
        raise InputError(f"This likelihood does not take {other[0].name}. Use fit, and Fit.score for a likelihood.")
    if AUTO in effects or any(value is None for own in named(effects) for value in vars(own).values()):
        raise InputError(
            "A likelihood needs the value of each effect's parameters, as in effects.MeasurementNoise(sd=0.2). "
            "To have them learned, use fit or fit_map."
        )
    return named(effects)


def _filtered(
    drift: _Expansion,
    noise_cov: Array,
    path: Array,
    dt: Any,
    effects: tuple[Effect, ...],
    substeps: int,
    **functions: Any,
) -> Array:
    path, dim, substeps = path.astype(float), path.shape[1], validate.whole("substeps", substeps)
    noise, memory, bars = find(effects, MeasurementNoise), find(effects, Memory), jnp.zeros(path.shape)
    if (
        noise is not None
        and np.shape(noise.sd)[:1] == (len(path),)
        and not (len(path) == dim and np.ndim(noise.sd) == 1)
    ):
        bars = bars + jnp.reshape(jnp.asarray(noise.sd), (len(path), -1))
        effects = tuple(own for own in effects if own is not noise)
    known = memory is not None and not is_traced((memory.time, dt))
    if memory and known and (needed := np.nanmax(dt) * SHORTEST_MEMORY / np.min(memory.time)) > substeps:
        raise InputError(
            f"The memory's time is too short for {substeps} substep(s). Pass substeps={math.ceil(needed)}."
        )
    layout = replace(Layout.of(dim, effects), long_exposure=find(effects, Blur) is not None and substeps > 1)
    rows, surroundings = traced_rows(path, *_steps(dt, jnp.ones((len(path), 1), bool)), bars, layout, substeps)
    parameters = covariance_parameters(noise_cov.astype(float))

    def values(points: Array) -> Array:
        return jnp.concatenate([drift.at(points), jnp.broadcast_to(parameters, (len(points), len(parameters)))], axis=1)

    knobs = jax.tree.map(jnp.asarray, given_knobs(effects, dim, 1.0))
    return log_density(HiddenSde(values, knobs, surroundings, layout, jnp.zeros(dim), **functions), rows)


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
    """Σ_k log N(ΔX_k; b(X_k) Δ_k, σ₀ ςςᵀ σ₀ᵀ Δ_k), with b = known_drift + Σ_i κ(·, c_i) β_i at each step's left end.

    It forms the n × m kernel matrix. For fixed data, `sampler(...).log_likelihood` costs the same at any length.

    Args:
        weights: β, (m, d).
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: one path, (n + 1,) or (n + 1, d). NaN is a gap.
        dt: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        centers: (m, d). None takes `x[:-1]`.
        shape: σ₀, as in `noise.Parametric`.
        effects: instances from `jaxsde.effects`, with all their parameters given. The likelihood is then that of the
            SDE itself, by a filter that takes `substeps` in each step, and bridges every missing reading. Under
            inertia, `centers` is (m, 2d), and None takes `x[:-1]` beside its forward differences.
    """
    with jax.default_matmul_precision("highest"):
        path, effects = _as_path(x), _fixed_effects(effects)
        dim, noise_cov = path.shape[1], jnp.asarray(noise_cov)
        noise_cov = noise_cov if noise_cov.ndim == 2 else noise_cov * jnp.eye(dim, dtype=path.dtype)
        expansion = _Expansion.of(weights, path, dt, kernel, centers, find(effects, Inertia) is not None)
        if effects:
            return _filtered(expansion, noise_cov, path, dt, effects, substeps, known=known_drift, shape=shape)
        present, filled = _filled(path)
        start, (used, dt) = filled[:-1], _steps(dt, present)
        drift = expansion.at(start) + field.known_drift(known_drift, start)
        root, sigma = jnp.linalg.cholesky(noise_cov)[None], noise_shape(shape, start)
        root = (sigma[:, None, None] * root if sigma.ndim == 1 else sigma @ root) * jnp.sqrt(dt)[:, :, None]
        terms = gaussian_log_density(filled[1:] - start - drift * dt, root)
        return jnp.sum(jnp.where(used[:, 0], terms, 0))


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
    """J - `log_likelihood`: what `fit_map` minimises. Safe under `jit`, `vmap` and `grad`, in every input."""
    options = {"shape": shape, "known_drift": known_drift, "effects": effects, "substeps": substeps}
    fit = log_likelihood(weights, noise_cov, x, dt, kernel=kernel, centers=centers, **options)
    with jax.default_matmul_precision("highest"):
        own = _Expansion.of(weights, _as_path(x), dt, kernel, centers, find(as_effects(effects), Inertia) is not None)
        return penalty_value(penalty, own.weights, jnp.sum(own.weights * own.at(own.centers)), own.at, own.gram) - fit
