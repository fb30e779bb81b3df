"""The sampler as pure functions of a key and a state, for people who write their own loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._api.arguments import series_and_model
from jaxsde._api.noise_given_drift import CovarianceLaw, NoiseGivenDrift
from jaxsde._data.series import Series
from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._functions.noise_field import LearnedNoise, noise_shape, shaped_covariance
from jaxsde._functions.products import Products, mean_columns
from jaxsde._inference.gibbs import State, draw_noise
from jaxsde._inference.protocol import Info, Job
from jaxsde._inference.variates import Random
from jaxsde._model.model import Model
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan, plan_and_regression
from jaxsde._planning.regression import Regression
from jaxsde._planning.statespace.setup import domain_of
from jaxsde._running.chains import cast, one_blas_thread
from jaxsde.noise import Parametric


class Both(NamedTuple):
    """This is the sampler's state when the noise is learned as a function, so that it has a chain of its own.

    Attributes:
        drift: The state of the drift's chain.
        noise: The state of the noise's chain.
    """

    drift: Any
    noise: Any


class Sampler:
    """The sampler of one series and one model, as pure functions of a random key and a state.

    Make one with `jaxsde.sampler`. Its methods are safe under the caller's `jit`, `vmap` and `grad`, and work in JAX's
    default precision at the time of `init`.

    With parametric noise, a state has the fields `weights` (m, d), `noise_cov` (d, d), `trend`, and the weights' global
    and local prior variances, `tau2` and `local`. With learned noise it is a pair of states, `drift` and `noise`. Under
    effects, the drift and the noise are drawn jointly, as `jaxsde.fit` draws them, with the effects' parameters
    integrated out.

    The examples use `jax.eval_shape`, which gives the shapes of a result without computing it.
    """

    def __init__(self, series: Series, model: Model, plan: Plan, regression: Regression | None) -> None:
        """Hold the plan that was made for this series and this model, and the regression of an explicit model."""
        self._model = model
        self._plan = plan
        self._domain = domain_of(series, plan.filter_setup)
        self._noise_given_drift = NoiseGivenDrift.of(plan)
        self._error_covariance = error_covariance(plan, regression)

    @property
    def centers(self) -> np.ndarray | None:
        """The states that carry the kernel's weights, (m, d), or None under the adaptive prior, which has no weights.

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> sampler.centers.shape
            (50, 1)
        """
        decoder = self._plan.drift.decoder
        return decoder.centers if isinstance(decoder, GibbsDecoder) else None

    def _call_each_sampler(self, method: str, key: Array, states: Sequence[Any]) -> list[Any]:
        """Call `method` of each job's sampler on that job's state, with a separate key for each."""
        with jax.default_matmul_precision("highest"):
            job_keys = jax.random.split(key, len(states))
            return [
                getattr(job.sampler, method)(job_key, _design_in_precision_of(state, job), state)
                for job_key, job, state in zip(job_keys, self._plan.jobs, states, strict=True)
            ]

    def _noise_law(self, state: State) -> CovarianceLaw:
        """Return the law of a parametric noise under a filter, given the state's drift."""
        assert self._noise_given_drift is not None
        with jax.default_matmul_precision("highest"):
            return self._noise_given_drift.law(dense_coefficients(self._plan.drift, state))

    def _filtered_sweep(self, key: Array, state: State) -> tuple[State, Info]:
        """Run one sweep with a parametric noise under a filter: the drift's chain, and then ςςᵀ given the drift.

        What that chain calls `noise_cov` is the covariance of its regression's errors. A user's state holds ςςᵀ there.
        So the chain's is first drawn again, from its conditional given the state's scatter.
        """
        error_key, sweep_key, noise_key = jax.random.split(key, 3)
        job = self._plan.drift.job
        design = _design_in_precision_of(state, job)
        with jax.default_matmul_precision("highest"):
            error_cov = draw_noise(Random(error_key, state.scatter.dtype), design, state.scatter)
            state, info = job.sampler.step(sweep_key, design, state._replace(noise_cov=error_cov))
            return state._replace(noise_cov=self._noise_law(state).draw(noise_key)), info

    def init(self, key: Array) -> Any:
        """Draw a state from which to start a chain.

        Args:
            key: A JAX random key. Different keys give states that are apart.

        Returns:
            The state, a pytree of arrays in JAX's present default precision.

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> state = jax.eval_shape(sampler.init, jax.random.key(0))
            >>> state.weights.shape, state.noise_cov.shape
            ((50, 1), (1, 1))
        """
        starts = cast([job.start for job in self._plan.jobs], jnp.result_type(float))
        states = self._call_each_sampler("init", key, jax.tree.map(jnp.asarray, starts))
        return _joint_state(states)

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """Run one sweep of the sampler.

        Args:
            key: A JAX random key, which must be new for each sweep.
            state: A state from `init` or from `step`.

        Returns:
            The new state, and a named tuple with the boolean scalar `resolved`. If that is False the arithmetic failed,
            which is likely in float32: enable x64.

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> state = jax.eval_shape(sampler.init, jax.random.key(0))
            >>> state, info = jax.eval_shape(sampler.step, jax.random.key(1), state)
            >>> state.weights.shape, info.resolved.shape
            ((50, 1), ())
        """
        if self._error_covariance is not None:
            return self._filtered_sweep(key, state)
        states = state if isinstance(state, Both) else [state]
        new_states, infos = zip(*self._call_each_sampler("step", key, states), strict=True)
        all_resolved = jnp.all(jnp.stack([info.resolved for info in infos]))
        return _joint_state(new_states), Info(all_resolved)

    def log_likelihood(self, state: Any) -> Array:
        """Evaluate the log density of the increments at a state, at a cost that does not grow with the series.

        Args:
            state: A state from `init` or from `step`.

        Returns:
            A scalar. With a finite step or learned noise, it holds only up to a constant. Under effects it is that
            of the linearised filter. With a parametric noise it then includes the noise's prior, as a density of the
            distinct entries of `noise_cov`.

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> state = jax.eval_shape(sampler.init, jax.random.key(0))
            >>> jax.eval_shape(sampler.log_likelihood, state).shape
            ()
        """
        state = drift_state(state)
        with jax.default_matmul_precision("highest"):
            if self._error_covariance is None:
                return regression_log_likelihood(self._plan.drift, state)
            error_cov = jnp.asarray(self._error_covariance, state.noise_cov.dtype)
            of_drift = regression_log_likelihood(self._plan.drift, state._replace(noise_cov=error_cov))
            return of_drift + self._noise_law(state).log_density(state.noise_cov)

    def _as_points(self, points: Any, dtype: Any) -> Array:
        """Return points as a JAX array of this type, with one row for each."""
        return jnp.asarray(points, dtype).reshape(-1, self._domain.dim)

    def _averaged_over_drivers(self, function_job: FunctionJob, state: Any) -> tuple[FunctionBasis, Array]:
        """Return the function that a state stands for, as a basis of size Q and coefficients (outputs, Q) on it.

        A function that also depends on drivers, such as the time, is averaged over their values in the record.
        """
        basis = function_job.decoder.basis
        coefficients = dense_coefficients(function_job, state)
        if not isinstance(basis, Products):
            return basis, coefficients
        # Each column is a function of the state times one of the drivers, and the second gives way to its mean.
        state_columns, driver_columns = basis.pairs
        driver_means = mean_columns(basis.driver, self._domain.drivers)[driver_columns].astype(coefficients.dtype)
        zeros = jnp.zeros((len(coefficients), basis.state.size), coefficients.dtype)
        return basis.state, zeros.at[:, state_columns].add(coefficients * driver_means)

    def drift(self, state: Any, points: Any) -> Array:
        """Evaluate the drift b that a state stands for.

        Args:
            state: A state from `init` or from `step`.
            points: Where to evaluate it: (k, d), or (k,) in one dimension. Under inertia there are 2d columns.

        Returns:
            The drift, (k, d). One that changes with time is averaged over the record.

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> state = jax.eval_shape(sampler.init, jax.random.key(0))
            >>> jax.eval_shape(sampler.drift, state, np.array([-0.5, 0.0, 0.5])).shape
            (3, 1)
        """
        with jax.default_matmul_precision("highest"):
            basis, coefficients = self._averaged_over_drivers(self._plan.drift, drift_state(state))
            field = Field(basis, np.empty(0), None, self._model.known_drift)
            return field.evaluate(coefficients, self._as_points(points, coefficients.dtype))

    def diffusion(self, state: Any, points: Any) -> Array:
        """Evaluate the noise's covariance per unit time, σσᵀ, that a state stands for.

        Args:
            state: A state from `init` or from `step`.
            points: Where to evaluate it: (k, d), or (k,) in one dimension. Under inertia there are 2d columns.

        Returns:
            σσᵀ, (k, d, d).

        Example:
            >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
            >>> state = jax.eval_shape(sampler.init, jax.random.key(0))
            >>> jax.eval_shape(sampler.diffusion, state, np.array([-0.5, 0.0, 0.5])).shape
            (3, 1, 1)
        """
        if self._plan.noise is None:
            assert isinstance(self._model.noise, Parametric)
            points = self._as_points(points, state.noise_cov.dtype)
            shape = noise_shape(self._model.noise.shape, points, len(state.noise_cov))
            return shaped_covariance(shape, state.noise_cov[None])
        basis, coefficients = self._averaged_over_drivers(self._plan.noise, state.noise)
        if self._noise_given_drift is not None:
            with jax.default_matmul_precision("highest"):
                shift = self._noise_given_drift.mean(dense_coefficients(self._plan.drift, state.drift))
            coefficients = coefficients.at[:, 0].add(shift)  # the first column is the constant
        noise = LearnedNoise(Field(basis, np.empty(0)), self._domain.clip_bounds)
        return noise.evaluate(coefficients, self._as_points(points, coefficients.dtype))


def _joint_state(states: Sequence[Any]) -> Any:
    """Return the state that a user sees, from that of each job: the drift's alone, or the drift's and the noise's."""
    return Both(*states) if len(states) > 1 else states[0]


def drift_state(state: Any) -> Any:
    """Return the state of the drift's chain, which is all of the state unless the noise is learned."""
    return state.drift if isinstance(state, Both) else state


def _design_in_precision_of(state: Any, job: Job) -> Any:
    """Return the job's design as JAX arrays, whose floats have the type of the state's."""
    dtype = next(leaf.dtype for leaf in state if jnp.issubdtype(leaf.dtype, jnp.floating))
    return jax.tree.map(jnp.asarray, cast(job.design, dtype))


def dense_coefficients(function_job: FunctionJob, state: Any) -> Array:
    """Return the coefficients of a state's function on all Q columns of its basis, (outputs, Q)."""
    job, decoder = function_job
    draw = job.sampler.record(_design_in_precision_of(state, job), state)
    coefficients, columns = decoder.decode(draw)
    if columns is None:
        return coefficients
    outputs = np.arange(len(coefficients))[:, None]
    zeros = jnp.zeros((len(coefficients), decoder.basis.size), coefficients.dtype)
    return zeros.at[outputs, columns].add(coefficients)


def regression_log_likelihood(function_job: FunctionJob, state: Any) -> Array:
    """Return the log-likelihood of the regression that a job samples, at a state of its chain."""
    job, decoder = function_job
    design = _design_in_precision_of(state, job)
    log_constant = decoder.log_constant if isinstance(decoder, GibbsDecoder) else 0.0
    return job.sampler.log_likelihood(design, state) + log_constant


def error_covariance(plan: Plan, regression: Regression | None) -> np.ndarray | None:
    """Return the covariance (d, d) of the errors of the drift's regression, where it is not the state's `noise_cov`.

    That is so for a parametric noise under a filter. Otherwise this returns None.
    """
    if plan.noise is not None or regression is None or regression.noise_root is None:
        return None
    return regression.noise_root @ regression.noise_root.T


def unpadded_plan(series: Series, model: Model) -> tuple[Plan, Regression | None]:
    """Return `plan_and_regression` without padding, so that a state has exactly one weight for each centre."""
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
    """Build the sampler of these data and this model, as pure functions in the manner of BlackJAX.

    This call reads the data, so make it outside `jit`. Nothing is drawn until you call `init` and `step`.

    Args:
        x: The data, with time running down, in any form that `jaxsde.fit` takes, such as an array (n,) or (n, d).
        dt: The time step. With neither `dt` nor `times`, the times are taken from `x`.
        times: The time of each row, (n,), in place of `dt` for uneven sampling.
        model: A `jaxsde.Model`. None takes `Model.default()`.
        stride: Use only every stride-th point.
        periods: The periods of coordinates that are angles, as for `jaxsde.fit`.
        effects: The effects, as for `jaxsde.fit`. None takes the model's. Their parameters are integrated out.

    Returns:
        An object with the methods `init(key)`, `step(key, state)`, `log_likelihood(state)`, `drift(state, points)` and
        `diffusion(state, points)`, and the attribute `centers`.

    Raises:
        InputError: If the data or the model cannot be used.
        NumericalError: If the arithmetic cannot resolve the problem.

    Example:
        >>> sampler = jaxsde.sampler(x[:51], dt=0.05, model=jaxsde.Model())
        >>> def chain(key):
        ...     def sweep(state, key):
        ...         state, info = sampler.step(key, state)
        ...         return state, sampler.drift(state, [0.5])
        ...
        ...     keys = jax.random.split(key, 101)
        ...     return jax.lax.scan(sweep, sampler.init(keys[0]), keys[1:])[1]
        >>> jax.eval_shape(chain, jax.random.key(0)).shape  # jax.jit(chain) would run it
        (100, 1, 1)
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects)
    return Sampler(series, model, *unpadded_plan(series, model))
