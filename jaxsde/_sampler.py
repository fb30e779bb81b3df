"""The pure layer, for people who write their own loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._data.arrays import as_series
from jaxsde._data.series import Series
from jaxsde._design.field import Field, LearnedNoise, noise_shape, open_bounds, shaped
from jaxsde._inference.linear import Info
from jaxsde._model import Model, as_model
from jaxsde._running.chains import cast
from jaxsde._running.plan import make_plan, one_blas_thread
from jaxsde.noise import Parametric


class Both(NamedTuple):
    """The state when the noise is learned as a function."""

    drift: Any
    noise: Any


class Sampler:
    """Pure functions of a key and a state, safe under the caller's `jit`, `vmap` and `grad`.

    They work in JAX's default precision at the time of `init`. With parametric noise the state has the fields `weights`
    (m, d), `noise_cov` (d, d), `tau2`, `local` and `trend`.
    """

    def __init__(self, series: Series, model: Model) -> None:
        with one_blas_thread():
            self._plan = make_plan(series, model, pad=False)
        self._series, self._model = series, model

    @property
    def centers(self) -> np.ndarray | None:
        """(m, d), the states that carry the weights."""
        return getattr(self._plan.drift, "centers", None)

    def _parts(self, state: Any) -> dict[str, Any]:
        return state._asdict() if isinstance(state, Both) else {"drift": state}

    def _design(self, name: str, state: Any) -> Any:
        dtype = next(leaf.dtype for leaf in state if jnp.issubdtype(leaf.dtype, jnp.floating))
        return jax.tree.map(jnp.asarray, cast(self._plan.jobs[name].design, dtype))

    def _each(self, key: Array, states: dict[str, Any], method: str) -> list[Any]:
        with jax.default_matmul_precision("highest"):
            return [
                getattr(self._plan.jobs[name].sampler, method)(part, self._design(name, state), state)
                for part, (name, state) in zip(jax.random.split(key, len(states)), states.items(), strict=True)
            ]

    def init(self, key: Array) -> Any:
        """A starting state. Different keys start apart."""
        starts = cast({name: job.start for name, job in self._plan.jobs.items()}, jnp.result_type(float))
        states = self._each(key, jax.tree.map(jnp.asarray, starts), "init")
        return Both(*states) if len(states) > 1 else states[0]

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep. If `info.resolved` is False the arithmetic failed, which is likely in float32: enable x64."""
        states, infos = zip(*self._each(key, self._parts(state), "step"), strict=True)
        info = Info(jnp.all(jnp.stack([info.resolved for info in infos])))
        return Both(*states) if len(states) > 1 else states[0], info

    def log_likelihood(self, state: Any) -> Array:
        """The log density of the increments; with a finite step or learned noise, up to a constant."""
        own = self._parts(state)["drift"]
        with jax.default_matmul_precision("highest"):
            value = self._plan.jobs["drift"].sampler.log_likelihood(self._design("drift", own), own)
        return value + getattr(self._plan.drift, "log_constant", 0.0)

    def _field(self, name: str, state: Any, points: Any) -> tuple[Field, Array, Array]:
        """A field without draws, this state's dense coefficients on it, and the points as (k, d)."""
        decoder, own = getattr(self._plan, name), self._parts(state)[name]
        values, columns = decoder.decode(self._plan.jobs[name].sampler.record(self._design(name, own), own))
        if columns is not None:
            rows = np.arange(len(values))[:, None]
            values = jnp.zeros((len(values), decoder.basis.size), values.dtype).at[rows, columns].add(values)
        field = Field(decoder.basis, np.empty(0), None, self._model.known_drift if name == "drift" else None)
        return field, values, jnp.asarray(points, values.dtype).reshape(-1, self._series.dim)

    def drift(self, state: Any, points: Any) -> Array:
        """(k, d): this state's drift."""
        with jax.default_matmul_precision("highest"):
            field, coefficients, points = self._field("drift", state, points)
            return field.evaluate(coefficients, points)

    def diffusion(self, state: Any, points: Any) -> Array:
        """(k, d, d): this state's σσᵀ."""
        if isinstance(self._model.noise, Parametric):
            states = jnp.asarray(points, state.noise_cov.dtype).reshape(-1, self._series.dim)
            return shaped(noise_shape(self._model.noise.shape, states), state.noise_cov[None])
        field, coefficients, points = self._field("noise", state, points)
        return LearnedNoise(field, open_bounds(self._series.bounds, self._series.periods)).evaluate(
            coefficients, points
        )


def sampler(
    x: Any,
    dt: float | None = None,
    *,
    times: Any = None,
    model: Model | None = None,
    stride: int = 1,
    periods: Any = None,
) -> Sampler:
    """`init` and `step` for these data and this model, in the manner of BlackJAX. The arguments are as for `fit`.

    This call reads the data, so make it outside `jit`.
    """
    return Sampler(as_series(x, dt, times, stride=stride, periods=periods), as_model(model))
