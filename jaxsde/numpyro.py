"""Use jaxsde inside NumPyro: its Gibbs sampler as an MCMC kernel, or the same model as a model function.

Call `numpyro.enable_x64()` first: single precision is too little for many of these problems.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxsde._api.arguments import series_and_model
from jaxsde._api.noise_given_drift import CovarianceLaw, NoiseGivenDrift
from jaxsde._api.sampler import (
    Both,
    Sampler,
    dense_coefficients,
    drift_state,
    error_covariance,
    regression_log_likelihood,
    unpadded_plan,
)
from jaxsde._inference.gibbs import Design, State
from jaxsde._likelihood.collapse import Whitened
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.model import Model
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.warm_start import at_weights
from jaxsde._running.sampling import failures_allowed
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import ConvergenceWarning, InputError, NumericalError, warn
from jaxsde.priors import Adaptive, Horseshoe, Prior, StudentT
from jaxsde.trends import Polynomial

__all__ = ["GibbsKernel", "model_function"]

_MAX_POINTWISE_INCREMENTS = 10_000  # beyond, a term for each would cost far more than the remainder of a gradient
_BYTES_PER_FEATURE = 16.0  # a float64, which is in memory twice while the chunks are joined
_FAILURE_MESSAGE = "The sampler lost its precision. Call numpyro.enable_x64(), or rescale the data."


class GibbsState(NamedTuple):
    """This is the state that NumPyro carries from one sweep of `GibbsKernel` to the next.

    Attributes:
        z: The value of each site, by name. All are NaN once the chain has failed.
        resolved: True until the first sweep whose arithmetic fails.
        inner: The state of jaxsde's sampler.
        rng_key: The key from which the next sweep's is split.
        sweeps: The number of sweeps since the end of warm-up, which is negative before then.
        failures: How many of those sweeps have failed.
        moved: Whether any sweep has succeeded.
    """

    z: dict[str, Array]
    resolved: Array
    inner: Any
    rng_key: Array
    sweeps: Array
    failures: Array
    moved: Array

    @property
    def failed(self) -> Array:
        """Whether the chain has failed, by the rule of `jaxsde.fit`: float32 may skip a rare sweep."""
        dtype = next(iter(self.z.values())).dtype
        fails_too_often = self.failures > failures_allowed(self.sweeps, dtype)
        is_stuck = (self.sweeps > 0) & ~self.moved
        return fails_too_often | is_stuck


def _site_values(sampler: Sampler, model: Model, state: Any, points: np.ndarray | None) -> dict[str, Array]:
    """Return the value of each of NumPyro's sites at a state of the sampler, by name."""
    drift_chain = drift_state(state)
    noise_is_learned = isinstance(state, Both)
    sites = {}
    if sampler.centers is not None:
        sites["beta"] = drift_chain.weights
        if drift_chain.trend.size:
            sites["trend"] = drift_chain.trend
    if isinstance(model.prior, Horseshoe):
        sites["tau2"] = drift_chain.tau2
    if not noise_is_learned:
        sites["noise_cov"] = drift_chain.noise_cov
    if points is not None:
        sites["drift"] = sampler.drift(state, points)
        if noise_is_learned:
            sites["diffusion"] = sampler.diffusion(state, points)
    return sites


def _checked_points(points: Any, dim: int, model: Model) -> np.ndarray | None:
    """Return the points at which to record the drift as an array (k, dim), or (k, 2 dim) under inertia, or None."""
    if points is None:
        return None
    return validate.points(points, structure_of(model.effects, dim).num_arguments)


def _warn_of_failure(has_just_failed: Array) -> None:
    """Warn if any chain has just failed."""
    if np.any(has_just_failed):
        warn(f"{_FAILURE_MESSAGE} The samples of the chains that failed are NaN.", ConvergenceWarning)


class GibbsKernel(MCMCKernel):
    """The Gibbs sampler, as a kernel for `numpyro.infer.MCMC`, with sequential or vectorised chains.

    The samples have these sites, where the model has them: the weights `beta` (m, d), the `trend`'s coefficients,
    `noise_cov` (d, d) and the horseshoe's `tau2`. With `points` they have the `drift` there, (k, d), and under learned
    noise also the `diffusion`, (k, d, d). `init_params` may set any of the first four.

    A chain whose arithmetic fails gives a `ConvergenceWarning`, and NaN from then on.

    Args:
        x: The data, with time running down, in any form that `jaxsde.fit` takes, such as an array (n,) or (n, d).
        dt: The time step. With neither `dt` nor `times`, the times are taken from `x`.
        times: The time of each row, (n,), in place of `dt` for uneven sampling.
        model: A `jaxsde.Model`. None takes `Model.default()`.
        points: The states at which to record the drift: (k, d), or (k,) in one dimension.
        stride: Use only every stride-th point.
        periods: The periods of coordinates that are angles, as for `jaxsde.fit`.
        effects: The effects, as for `jaxsde.fit`. None takes the model's. Their parameters are integrated out.

    Raises:
        InputError: If the data or the model cannot be used, or the prior is the adaptive one and `points` is missing.
        NumericalError: If the arithmetic cannot resolve the problem.

    Example:
        >>> from numpyro.infer import MCMC
        >>> kernel = jaxsde.numpyro.GibbsKernel(x[:51], dt=0.05, model=jaxsde.Model(), points=[0.5])
        >>> mcmc = MCMC(kernel, num_warmup=200, num_samples=200)
        >>> mcmc.sampler is kernel
        True

        Then `mcmc.run(jax.random.key(0))` draws, and `mcmc.get_samples()["drift"]` is (200, 1, 1).
    """

    sample_field = "z"
    default_fields = ("z", "resolved")
    model = None

    def __init__(
        self,
        x: Any,
        dt: float | None = None,
        *,
        times: Any = None,
        model: Model | None = None,
        points: Any = None,
        stride: int = 1,
        periods: Any = None,
        effects: Any = None,
    ) -> None:
        """Read the data, and build the sampler."""
        series, self._model = series_and_model(x, dt, times, stride, periods, model, effects)
        if points is None and isinstance(self._model.prior, Adaptive):
            raise InputError("The adaptive prior has no weights to return. Pass points=, at which to return the drift.")
        self._plan, regression = unpadded_plan(series, self._model)
        self._sampler = Sampler(series, self._model, self._plan, regression)
        self._points = _checked_points(points, series.dim, self._model)

    def _with_init_params(self, state: Any, init_params: dict[str, Any]) -> Any:
        """Return one chain's state with the values that the user set in `init_params`."""
        settable = _site_values(self._sampler, self._model, state, None)
        # An earlier sample may be passed as it is, with the sites that follow from the others.
        derived = {"drift", "diffusion"} if settable else set()
        unused = sorted(set(init_params) - set(settable) - derived)
        if unused:
            warn(
                f"init_params cannot set {', '.join(unused)}; it takes {', '.join(settable) or 'nothing here'}.",
                UserWarning,
            )
        values = {
            name: jnp.asarray(init_params[name], settable[name].dtype) for name in settable if name in init_params
        }
        for name, value in values.items():
            if value.shape != settable[name].shape:
                raise InputError(
                    f"init_params[{name!r}] must have shape {settable[name].shape} a chain, not {value.shape}."
                )
        weights = values.pop("beta", None)
        drift_chain = drift_state(state)._replace(**values)
        if weights is not None:
            drift_chain = at_weights(self._plan.drift.job, drift_chain, weights)
        return state._replace(drift=drift_chain) if isinstance(state, Both) else drift_chain

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> GibbsState:
        """Draw the state from which to start. `MCMC.run` calls this.

        Args:
            rng_key: A JAX random key, or one for each of several vectorised chains.
            num_warmup: The number of sweeps of warm-up, whose failures are not counted.
            init_params: Starting values of `beta`, `trend`, `noise_cov` or `tau2`, by name, or None. With several keys,
                each has a leading axis over the chains.
            model_args: Not used: the kernel already has its data.
            model_kwargs: Not used either.

        Returns:
            The state, whose field `z` holds the value of each site.

        Raises:
            InputError: If a value in `init_params` has the wrong shape.

        Warns:
            UserWarning: If `init_params` names a site that it cannot set.

        Example:
            >>> kernel = jaxsde.numpyro.GibbsKernel(x[:51], dt=0.05, model=jaxsde.Model(), points=[0.5])
            >>> state = jax.eval_shape(lambda key: kernel.init(key, 0, None, (), {}), jax.random.key(0))
            >>> sorted(state.z)
            ['beta', 'drift', 'noise_cov']
        """

        def init_chain(key: Array, chain_params: dict[str, Any]) -> GibbsState:
            """Return the first state of one chain."""
            next_key, init_key = jax.random.split(key)
            sampler_state = self._with_init_params(self._sampler.init(init_key), chain_params)
            return GibbsState(
                z=_site_values(self._sampler, self._model, sampler_state, self._points),
                resolved=jnp.array(True),
                inner=sampler_state,
                rng_key=next_key,
                sweeps=jnp.int32(-num_warmup),
                failures=jnp.int32(0),
                moved=jnp.array(False),
            )

        init_chains = init_chain if is_prng_key(rng_key) else jax.vmap(init_chain)
        return init_chains(rng_key, dict(init_params or {}))

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        """Run one sweep of each chain. `MCMC.run` calls this.

        Args:
            state: A state from `init` or from `sample`.
            model_args: Not used: the kernel already has its data.
            model_kwargs: Not used either.

        Returns:
            The next state.

        Warns:
            ConvergenceWarning: If a chain fails at this sweep.

        Example:
            >>> kernel = jaxsde.numpyro.GibbsKernel(x[:51], dt=0.05, model=jaxsde.Model(), points=[0.5])
            >>> state = jax.eval_shape(lambda key: kernel.init(key, 0, None, (), {}), jax.random.key(0))
            >>> jax.eval_shape(kernel.sample, state, (), {}).z["drift"].shape
            (1, 1)
        """

        def sweep_chain(old: GibbsState) -> GibbsState:
            """Return the next state of one chain."""
            next_key, sweep_key = jax.random.split(old.rng_key)
            sampler_state, info = self._sampler.step(sweep_key, old.inner)
            failed_after_warmup = ~info.resolved & (old.sweeps >= 0)
            new = GibbsState(
                z=_site_values(self._sampler, self._model, sampler_state, self._points),
                resolved=old.resolved & info.resolved,
                inner=sampler_state,
                rng_key=next_key,
                sweeps=old.sweeps + 1,
                failures=old.failures + failed_after_warmup,
                moved=old.moved | info.resolved,
            )
            return new._replace(z=jax.tree.map(lambda site: jnp.where(new.failed, jnp.nan, site), new.z))

        sweep_chains = sweep_chain if state.resolved.ndim == 0 else jax.vmap(sweep_chain)
        new_state = sweep_chains(state)
        has_just_failed = jnp.any(new_state.failed & ~state.failed)
        # The callback tests the flag again, since under a caller's `vmap` both branches run.
        lax.cond(has_just_failed, lambda: jax.debug.callback(_warn_of_failure, has_just_failed), lambda: None)
        return new_state

    def get_diagnostics_str(self, state: GibbsState) -> str:
        """Return the text for NumPyro's progress bar, which is empty, unless a chain has failed.

        NumPyro calls this outside `jit` while it shows progress, which is the one place where a kernel can raise.

        Args:
            state: A state from `init` or from `sample`.

        Raises:
            NumericalError: If a chain has failed.
        """
        if np.any(state.failed):
            raise NumericalError(_FAILURE_MESSAGE)
        return ""


def _sample_f_variable(name: str, tail: float, peak: float, rate: float, shape: tuple[int, ...]) -> Array:
    """Sample the horseshoe's variances, which are F(2 peak, 2 tail, 1/rate), at sites that begin with `name`."""
    if tail == peak == 0.5:  # the classical horseshoe, which needs only one site
        return numpyro.sample(f"{name}_scale", dist.HalfCauchy(rate**-0.5).expand(shape).to_event()) ** 2
    numerator = numpyro.sample(f"{name}_numerator", dist.Gamma(peak, rate).expand(shape).to_event())
    denominator = numpyro.sample(f"{name}_denominator", dist.Gamma(tail).expand(shape).to_event())
    return numerator / denominator


class _CovarianceDistribution(dist.Distribution):
    """A `CovarianceLaw`, as one of NumPyro's distributions."""

    support = dist.constraints.positive_definite
    pytree_data_fields = ("law",)

    def __init__(self, law: CovarianceLaw) -> None:
        """Hold the law."""
        self.law = law
        dim = math.isqrt(2 * len(law.mean))
        super().__init__(event_shape=(dim, dim))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw covariances, (*sample_shape, d, d)."""
        return self.law.draw(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the log density of each of some covariances (..., d, d)."""
        return jnp.vectorize(self.law.log_density, signature="(d,d)->()")(value)


def _sample_prior(prior: Prior, design: Design, start: State) -> State:
    """Return `start` with its weights, trend and τ² sampled from the prior, at NumPyro's sites."""
    state = jax.tree.map(jnp.asarray, start)
    num_centers, dim = start.weights.shape
    if isinstance(prior, Horseshoe):
        tau2 = _sample_f_variable("global", prior.global_tail, prior.global_peak, prior.global_rate, ())
        local = _sample_f_variable("local", prior.local_tail, prior.local_peak, prior.local_rate, (num_centers,))
        state = state._replace(tau2=tau2)
        variances = tau2 * local
    elif isinstance(prior, StudentT):  # a scalar variance for each weight gives the same t distribution as a matrix Λ_i
        variances = numpyro.sample("local", dist.InverseGamma(prior.df / 2, 0.5).expand([num_centers]).to_event())
    else:
        variances = jnp.ones(num_centers)

    standard_weights = numpyro.sample("white", dist.Normal().expand([num_centers, dim]).to_event())
    state = state._replace(weights=jnp.sqrt(variances)[:, None] * standard_weights @ design.weight_root.T)
    if state.trend.size:
        standard_trend = numpyro.sample("white_trend", dist.Normal().expand(state.trend.shape).to_event())
        state = state._replace(trend=np.sqrt(design.trend_variance) * standard_trend)
    return state


def _log_densities(steps: Whitened, coefficients: Array, noise_cov: Array) -> Array:
    """Return the log density of each increment, (n,), given the drift's coefficients on its basis and ςςᵀ."""
    errors = steps.response - (steps.features @ coefficients.T).reshape(steps.response.shape)
    noise_root = jnp.linalg.cholesky(noise_cov)
    standardised = jax.scipy.linalg.solve_triangular(noise_root, errors.T * steps.weight, lower=True)
    return steps.log_constant - 0.5 * jnp.sum(standardised**2, axis=0) - jnp.sum(jnp.log(jnp.diag(noise_root)))


def model_function(
    x: Any,
    dt: float | None = None,
    *,
    times: Any = None,
    model: Model,
    points: Any = None,
    stride: int = 1,
    periods: Any = None,
    pointwise: bool | None = None,
    effects: Any = None,
) -> Callable[[], Callable[[Any], Array]]:
    """Build the model as a NumPyro model of no arguments, for NUTS, SVI, or a call inside a larger model.

    It has the sites of `GibbsKernel`, and non-centred ones besides. The likelihood is the site `increments`. The model
    can have no discrete unknown: no learned noise or lengthscale, and no polynomial trend.

    Under effects, `increments` is the linearised filter's likelihood of the drift, and the site `noise_cov` has its
    posterior law given the drift. So the model's prior predictive distribution of `noise_cov` is not its prior.

    Args:
        x: The data, with time running down, in any form that `jaxsde.fit` takes, such as an array (n,) or (n, d).
        dt: The time step. With neither `dt` nor `times`, the times are taken from `x`.
        times: The time of each row, (n,), in place of `dt` for uneven sampling.
        model: A `jaxsde.Model` with an explicit prior on the weights.
        points: The states at which to record the drift: (k, d), or (k,) in one dimension.
        stride: Use only every stride-th point.
        periods: The periods of coordinates that are angles, as for `jaxsde.fit`.
        pointwise: Whether `increments` has a term for each increment, as `az.loo` needs. If not, it is one number,
            whose cost does not grow with the series. None takes a term for each up to 10,000 increments.
        effects: The effects, as for `jaxsde.fit`. None takes the model's. Their parameters are integrated out.

    Returns:
        The NumPyro model. Calling it returns the drift, as a function from points (k, d) to values (k, d).

    Raises:
        InputError: If the data cannot be used, the model has a discrete unknown, or a term for each increment would not
            fit in memory.
        NumericalError: If the arithmetic cannot resolve the problem.

    Example:
        >>> from numpyro import handlers
        >>> numpyro_model = jaxsde.numpyro.model_function(x[:51], dt=0.05, model=jaxsde.Model())
        >>> def prior_drift(key):
        ...     drift = handlers.seed(numpyro_model, key)()
        ...     return drift([-0.5, 0.0, 0.5])
        >>> jax.eval_shape(prior_drift, jax.random.key(0)).shape
        (3, 1)
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects)
    plan, regression = unpadded_plan(series, model)
    sampler = Sampler(series, model, plan, regression)
    job, decoder = plan.drift
    # The last test is for more than one candidate lengthscale.
    if plan.noise is not None or isinstance(model.trend, Polynomial) or len(job.design.to_coefficients) > 1:
        raise InputError(
            "Learned noise, a learned lengthscale and a polynomial trend involve discrete choices, which NUTS and SVI "
            "cannot make. Use GibbsKernel, or fix the lengthscale and use parametric noise and trends.Basis."
        )
    if pointwise is None:
        pointwise = series.num_increments <= _MAX_POINTWISE_INCREMENTS
    steps = None
    if validate.flag("pointwise", pointwise):
        assert isinstance(decoder, GibbsDecoder) and regression is not None
        num_bytes = _BYTES_PER_FEATURE * series.values.size * decoder.basis.size
        free_memory.require(num_bytes, "A term for each increment", "Pass pointwise=False.")
        steps = jax.tree.map(lambda *chunks: np.concatenate(chunks), *regression.steps(decoder.basis))
    points = _checked_points(points, series.dim, model)
    noise_given_drift = NoiseGivenDrift.of(plan)
    filter_error_cov = error_covariance(plan, regression)

    def noise_distribution(coefficients: Array) -> dist.Distribution:
        """Return the prior of ςςᵀ, or under a filter its law given the drift's coefficients."""
        if noise_given_drift is None:
            return dist.InverseWishart(job.design.noise_df, jnp.asarray(job.design.noise_scale))
        return _CovarianceDistribution(noise_given_drift.law(coefficients))

    def numpyro_model() -> Callable[[Any], Array]:
        """Sample the prior, add the likelihood, record the sites, and return the drift as a function of points."""
        state = _sample_prior(model.prior, job.design, job.start)
        with jax.default_matmul_precision("highest"):
            coefficients = dense_coefficients(plan.drift, state)
            state = state._replace(noise_cov=numpyro.sample("noise_cov", noise_distribution(coefficients)))
            error_cov = state.noise_cov if filter_error_cov is None else jnp.asarray(filter_error_cov)
            if steps is None:
                numpyro.factor("increments", regression_log_likelihood(plan.drift, state._replace(noise_cov=error_cov)))
            else:
                with numpyro.plate("step", len(steps.weight)):
                    numpyro.factor("increments", _log_densities(steps, coefficients, error_cov))
        for name, value in _site_values(sampler, model, state, points).items():
            if name != "noise_cov":  # which is a sampled site already
                numpyro.deterministic(name, value)
        return lambda points: sampler.drift(state, points)

    return numpyro_model
