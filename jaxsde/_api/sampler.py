"""The pure layer, for people who write their own loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._api.arguments import series_and_model
from jaxsde._data.series import Series
from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._functions.noise_field import LearnedNoise, noise_shape, shaped
from jaxsde._functions.products import Products, mean_columns
from jaxsde._inference.protocol import Info, Job
from jaxsde._model.model import Model
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.part import Part
from jaxsde._planning.plan import Plan, domain_of, plan_and_regression
from jaxsde._planning.regression import Regression
from jaxsde._running.chains import cast, one_blas_thread
from jaxsde.noise import Parametric


class Both(NamedTuple):
    """The state when the noise is learned as a function."""

    drift: Any
    noise: Any


class Sampler:
    """Pure functions of a key and a state, safe under the caller's `jit`, `vmap` and `grad`.

    They work in JAX's default precision at the time of `init`. With parametric noise the state has the fields `weights`
    (m, d), `noise_cov` (d, d), `tau2`, `local` and `trend`. Under effects, their parameters are integrated out of the
    drift, and `noise_cov` is given them: `fit` has the posterior of both.
    """

    def __init__(self, series: Series, model: Model, plan: Plan) -> None:
        self._model, self._plan = model, plan
        self._domain = domain_of(series, plan.hidden)

    @property
    def centers(self) -> np.ndarray | None:
        """(m, d), the states that carry the weights."""
        decoder = self._plan.drift.decoder
        return decoder.centers if isinstance(decoder, GibbsDecoder) else None

    def _each(self, key: Array, states: Sequence[Any], method: str) -> list[Any]:
        with jax.default_matmul_precision("highest"):
            return [
                getattr(job.sampler, method)(own, _design(job, state), state)
                for own, job, state in zip(jax.random.split(key, len(states)), self._plan.jobs, states, strict=True)
            ]

    def init(self, key: Array) -> Any:
        """A starting state. Different keys start apart."""
        starts = cast([job.start for job in self._plan.jobs], jnp.result_type(float))
        states = self._each(key, jax.tree.map(jnp.asarray, starts), "init")
        return Both(*states) if len(states) > 1 else states[0]

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep. If `info.resolved` is False the arithmetic failed, which is likely in float32: enable x64."""
        states, infos = zip(*self._each(key, state if isinstance(state, Both) else [state], "step"), strict=True)
        info = Info(jnp.all(jnp.stack([info.resolved for info in infos])))
        return Both(*states) if len(states) > 1 else states[0], info

    def log_likelihood(self, state: Any) -> Array:
        """The log density of the increments; with a finite step or learned noise, up to a constant."""
        own, (job, decoder) = drift_state(state), self._plan.drift
        with jax.default_matmul_precision("highest"):
            value = job.sampler.log_likelihood(_design(job, own), own)
        return value + (decoder.log_constant if isinstance(decoder, GibbsDecoder) else 0.0)

    def _points(self, points: Any, like: Array) -> Array:
        return jnp.asarray(points, like.dtype).reshape(-1, self._domain.dim)

    def _averaged(self, part: Part, state: Any) -> tuple[FunctionBasis, Array]:
        """A state's function over the record: its basis, and its coefficients (rows, Q)."""
        basis, values = part.decoder.basis, dense_coefficients(part, state)
        if not isinstance(basis, Products):
            return basis, values
        means = mean_columns(basis.driver, self._domain.drivers)[basis.pairs[1]].astype(values.dtype)
        return basis.state, jnp.zeros((len(values), basis.state.size), values.dtype).at[:, basis.pairs[0]].add(
            values * means
        )

    def drift(self, state: Any, points: Any) -> Array:
        """(k, d): this state's drift."""
        with jax.default_matmul_precision("highest"):
            basis, values = self._averaged(self._plan.drift, drift_state(state))
            field = Field(basis, np.empty(0), None, self._model.known_drift)
            return field.evaluate(values, self._points(points, values))

    def diffusion(self, state: Any, points: Any) -> Array:
        """(k, d, d): this state's σσᵀ."""
        if self._plan.noise is None:
            assert isinstance(self._model.noise, Parametric)
            shape = noise_shape(self._model.noise.shape, self._points(points, state.noise_cov), len(state.noise_cov))
            return shaped(shape, state.noise_cov[None])
        basis, values = self._averaged(self._plan.noise, state.noise)
        field = Field(basis, np.empty(0))
        return LearnedNoise(field, self._domain.inside).evaluate(values, self._points(points, values))


def drift_state(state: Any) -> Any:
    return state.drift if isinstance(state, Both) else state


def _design(job: Job, state: Any) -> Any:
    dtype = next(leaf.dtype for leaf in state if jnp.issubdtype(leaf.dtype, jnp.floating))
    return jax.tree.map(jnp.asarray, cast(job.design, dtype))


def dense_coefficients(part: Part, state: Any) -> Array:
    """(rows, Q): a state's coefficients on the part's basis."""
    values, columns = part.decoder.decode(part.job.sampler.record(_design(part.job, state), state))
    if columns is None:
        return values
    rows = np.arange(len(values))[:, None]
    return jnp.zeros((len(values), part.decoder.basis.size), values.dtype).at[rows, columns].add(values)


def unpadded_plan(series: Series, model: Model) -> tuple[Plan, Regression | None]:
    with one_blas_thread():
        return plan_and_regression(series, model, pad=False)


def sampler(
    x: Any,
    dt: float | None = None,
    *,
    times: Any = None,
    model: Model | None = None,
    stride: int = 1,
    periods: Any = None,
    effects: Any = None,
) -> Sampler:
    """`init` and `step` for these data and this model, in the manner of BlackJAX. The arguments are as for `fit`.

    This call reads the data, so make it outside `jit`.
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects)
    return Sampler(series, model, unpadded_plan(series, model)[0])
