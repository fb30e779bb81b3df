"""An SDE with effects, as a larger SDE that is seen through a linear map.

The larger state is, in order: the positions x; under inertia, the velocities; under memory, the hidden force η; and
under blur, the running mean of x over the exposure. Each is d numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.drive import Drive
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import covariance_root, noise_shape, shaped_covariance
from jaxsde._likelihood.finite_step import normal_rule
from jaxsde._likelihood.hidden.shocks import Shocks
from jaxsde._likelihood.hidden.tape import Rows, Tape
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.choice import Effects, find_effect
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.memory import Memory
from jaxsde._model.effects.outliers import Outliers
from jaxsde._support.arrays import Array, namespace

USUAL_STATES = 400  # over which the noise's usual size is taken


@dataclass(frozen=True)
class Layout:
    dim: int
    inertia: bool = False
    memory: bool = False
    blur: bool = False
    long_steps: bool = False  # whether simulated paths correct the moments over steps of several rows
    long_exposure: bool = False  # whether an exposure can span rows of the tape, so that its mean must be carried
    outliers: bool = False  # whether the filter follows two laws: if the last reading was sound, and if not
    stiff_memory: bool = False  # whether the memory may fade many times over within one row

    @classmethod
    def of(cls, dim: int, effects: Effects) -> "Layout":
        inertia, memory, blur, outliers = (
            find_effect(effects, kind) is not None for kind in (Inertia, Memory, Blur, Outliers)
        )
        return cls(dim, inertia, memory, blur, outliers=outliers)

    @property
    def arguments(self) -> int:
        """How many coordinates the drift and the noise take."""
        return self.dim * (1 + self.inertia)

    @property
    def moving(self) -> int:
        return self.arguments + self.dim * self.memory

    @property
    def carried(self) -> int:
        return self.moving + self.dim * self.long_exposure

    @property
    def skewed(self) -> bool:
        """Whether the state's skewness is allowed for. That takes a sigma point at the middle, and white noise."""
        return self.dim < 3 and not (self.inertia or self.memory or self.long_steps)

    @property
    def rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sigma points for a standard normal, their weights for the drift, and those for the noise.

        Under inertia the noise is taken at the middle alone. A velocity is never well known, and a noise that grows
        with it would feed on that doubt.
        """
        nodes, weights = normal_rule(self.arguments)
        if not self.inertia:
            return nodes, weights, weights
        if nodes[-1].any():
            nodes, weights = np.vstack([nodes, 0 * nodes[0]]), np.append(weights, 0)
        return nodes, weights, np.eye(len(nodes))[-1]

    @property
    def read(self) -> slice:
        """The coordinates that a reading shows, of a state with its running mean."""
        return slice(-self.dim, None) if self.blur else slice(self.dim)

    @property
    def driven(self) -> slice:
        """The coordinates on which the drift and the noise act."""
        return slice(self.arguments - self.dim, self.arguments)


class Knobs(NamedTuple):
    """The effects' parameters, in forms in which the likelihood is nearly quadratic. Each is (d,), or (1,)."""

    reading_variance: Array
    exposure: Array
    log_memory_time: Array
    memory_variance: Array

    @classmethod
    def off(cls, dim: int, dt: float) -> "Knobs":
        return cls(np.zeros(dim), np.zeros(1), np.full(dim, np.log(dt)), np.zeros(dim))

    @classmethod
    def of(cls, flat: Array) -> "Knobs":
        dim = flat.shape[-1] // 3
        return cls(*namespace(flat).split(flat, [dim, dim + 1, 2 * dim + 1], axis=-1))

    @property
    def flat(self) -> Array:
        return namespace(self).concatenate(self, axis=-1)


class Surroundings(NamedTuple):
    """What the filter needs of the data as a whole. The first two are over the drift's arguments."""

    center: Array  # where an unseen coordinate is taken to start
    scale: Array
    periods: Array  # (d,)


@dataclass(frozen=True)
class HiddenSde:
    """`values` is a pytree that takes states (k, s) to the drift and then the parameters of `covariance_root`."""

    values: Any
    knobs: Knobs
    surroundings: Surroundings
    layout: Layout
    # (d,). Where it is positive, the knobs' variances hold at this σ², and go in proportion with σ² elsewhere.
    usual_noise: Array
    known: Callable[..., Any] | None = None
    shape: Callable[..., Any] | None = None
    drive: Drive | None = None  # with one, `values` takes each state followed by its drivers
    shocks: Shocks | None = None
    level: Array = 1.0  # on all the noise that moves the state

    def at(self, row: Rows) -> "HiddenSde":
        """The system during one row, whose `values` take states alone."""
        system = self if row.level is None else replace(self, level=row.level)
        if self.drive is None:
            return system
        drivers = self.drive(row.time[None], row.inputs[None])

        def values(states: Array) -> Array:
            return self.values(jnp.hstack([states, jnp.repeat(drivers, len(states), axis=0)]))

        return replace(system, values=values, drive=None)

    def coefficients(self, points: Array, values: Array) -> tuple[Array, Array]:
        """b (k, d) and σσᵀ (k, d, d), from `values` at `points`."""
        dim, points = self.layout.dim, points[:, : self.layout.arguments]
        root = covariance_root(values[:, dim:])
        covariance = namespace(root).sum(root[:, :, None] * root[:, None], axis=-1)
        if self.shape is not None:
            covariance = shaped_covariance(noise_shape(self.shape, points, dim), covariance)
        return values[:, :dim] + known_drift(self.known, points, dim), covariance

    def rates(self, slope: Array) -> Array:
        """The Jacobian of the moving state's drift, from b's (d, s)."""
        layout, dim, xp = self.layout, self.layout.dim, namespace(slope, self.knobs)
        rows = [xp.eye(dim, layout.moving, dim, dtype=slope.dtype)] * layout.inertia
        if not layout.memory:
            return xp.concatenate([*rows, slope])
        decay = -xp.exp(-self.knobs.log_memory_time)[:, None] * xp.eye(dim, layout.moving, layout.arguments)
        return xp.concatenate([*rows, xp.concatenate([slope, xp.eye(dim, dtype=slope.dtype)], axis=1), decay])

    def loudness(self, variances: Array) -> Array:
        """The factor on the measurement noise's variance and on the memory's, where σ² is `variances`."""
        xp, following = namespace(variances, self.usual_noise), self.usual_noise > 0
        return xp.where(following, variances / xp.where(following, self.usual_noise, 1), 1)

    @property
    def following(self) -> bool:
        return bool(self.usual_noise.any())

    def forcing(self, covariance: Array) -> Array:
        """The moving state's noise covariance, from σσᵀ."""
        layout = self.layout
        whole = jnp.pad(covariance, (layout.driven.start, layout.moving - layout.arguments))
        if layout.memory:
            renewal = 2 * self.knobs.memory_variance * jnp.exp(-self.knobs.log_memory_time)
            renewal = renewal * self.loudness(jnp.diagonal(covariance))
            whole = whole + jnp.diag(jnp.pad(renewal, (layout.arguments, 0)))
        return whole * self.level


jax.tree_util.register_dataclass(
    HiddenSde,
    ["values", "knobs", "surroundings", "usual_noise", "drive", "shocks", "level"],
    ["layout", "known", "shape"],
)


def shape_sizes(shape: Callable[..., Any] | None, states: np.ndarray, dim: int) -> np.ndarray:
    """(d,): the mean of the diagonal of σ₀σ₀ᵀ."""
    return np.einsum("nkk->k", shaped_covariance(noise_shape(shape, states, dim), np.eye(dim)[None])) / len(states)


def noise_variances(system: HiddenSde, states: np.ndarray) -> np.ndarray:
    return np.einsum("nkk->nk", system.coefficients(states, system.values(states))[1])


def recentred(system: HiddenSde, states: np.ndarray) -> HiddenSde:
    """So that the knobs' variances are their means over `states`, if they follow the noise."""
    return replace(system, usual_noise=noise_variances(system, states).mean(axis=0)) if system.following else system


def suited(system: HiddenSde, tape: Tape) -> HiddenSde:
    layout = replace(system.layout, long_steps=tape.long_steps, long_exposure=system.layout.blur and tape.long_exposure)
    return replace(system, layout=layout)


def modes(slopes: np.ndarray) -> np.ndarray:
    """The eigenvalues at each of the drift's slopes (k, d, s). With s = 2d they are those of an acceleration."""
    count, dim, size = slopes.shape
    coasting = np.broadcast_to(np.eye(size - dim, size, dim), (count, size - dim, size))
    return np.linalg.eigvals(np.nan_to_num(np.concatenate([coasting, slopes], axis=1)))


def relaxation_rates(slopes: np.ndarray) -> np.ndarray:
    return np.abs(modes(slopes)).max(axis=1)
