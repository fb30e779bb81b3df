"""jaxsde inside NumPyro: the Gibbs sampler as a kernel, and the same model as a model function.

Call `numpyro.enable_x64()` first: single precision is too little for many of these problems.
"""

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
from jaxsde._api.sampler import Both, Sampler, dense_coefficients, drift_state, unpadded_plan
from jaxsde._likelihood.collapse import Whitened
from jaxsde._likelihood.hidden.system import Layout
from jaxsde._model.model import Model
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.warm_start import at_weights
from jaxsde._running.sampling import failures_allowed
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import ConvergenceWarning, InputError, NumericalError, warn
from jaxsde.priors import Adaptive, Horseshoe, StudentT
from jaxsde.trends import Polynomial

__all__ = ["GibbsKernel", "model_function"]


_MOST_POINTWISE = 10_000  # increments; beyond, a term for each would cost far more than the rest of a gradient
_FAILURE = "The sampler lost its precision. Call numpyro.enable_x64(), or rescale the data."


class GibbsState(NamedTuple):
    z: dict[str, Array]
    resolved: Array  # False from the first sweep whose arithmetic failed
    inner: Any
    rng_key: Array
    sweeps: Array  # counted from the end of warm-up
    failures: Array  # since then
    moved: Array  # whether any sweep has held

    @property
    def failed(self) -> Array:
        """By the rule of `fit`: float32 may skip a rare sweep."""
        dtype = next(iter(self.z.values())).dtype
        return (self.failures > failures_allowed(self.sweeps, dtype)) | (self.sweeps > 0) & ~self.moved


def _sites(pure: Sampler, model: Model, state: Any, points: np.ndarray | None) -> dict[str, Array]:
    own, sites = drift_state(state), {}
    if pure.centers is not None:
        sites["beta"] = own.weights
        if own.trend.size:
            sites["trend"] = own.trend
    if isinstance(model.prior, Horseshoe):
        sites["tau2"] = own.tau2
    if not isinstance(state, Both):
        sites["noise_cov"] = own.noise_cov
    if points is not None:
        sites["drift"] = pure.drift(state, points)
        if isinstance(state, Both):
            sites["diffusion"] = pure.diffusion(state, points)
    return sites


def _warn_of_failure(newly: Array) -> None:
    if np.any(newly):
        warn(f"{_FAILURE} The samples of the chains that failed are NaN.", ConvergenceWarning)


class GibbsKernel(MCMCKernel):
    """The Gibbs sampler, for `numpyro.infer.MCMC`. The arguments are as for `jaxsde.fit`.

    The samples are `beta`, `trend`, `noise_cov` and `tau2` where the model has them, and `drift` at `points`. With
    learned noise they include `diffusion` at `points` too. `init_params` may set any of the first four. A chain whose
    arithmetic fails gives a warning, and NaN from then on.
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
        series, self._model = series_and_model(x, dt, times, stride, periods, model, effects)
        if points is None and isinstance(self._model.prior, Adaptive):
            raise InputError("The adaptive prior has no weights to return. Pass points=, at which to return the drift.")
        self._plan = unpadded_plan(series, self._model)[0]
        self._pure = Sampler(series, self._model, self._plan)
        self._points = (
            None if points is None else validate.points(points, Layout.of(series.dim, self._model.effects).arguments)
        )

    def _started(self, state: Any, given: dict[str, Any]) -> Any:
        sites, own = _sites(self._pure, self._model, state, None), drift_state(state)
        if unused := sorted(set(given) - set(sites) - ({"drift", "diffusion"} if sites else set())):
            warn(
                f"init_params cannot set {', '.join(unused)}; it takes {', '.join(sites) or 'nothing here'}.",
                UserWarning,
            )
        values = {name: jnp.asarray(given[name], sites[name].dtype) for name in sites if name in given}
        for name, value in values.items():
            if value.shape != sites[name].shape:
                raise InputError(
                    f"init_params[{name!r}] must have shape {sites[name].shape} a chain, not {value.shape}."
                )
        weights = values.pop("beta", None)
        own = own._replace(**values)
        own = own if weights is None else at_weights(self._plan.drift.job, own, weights)
        return state._replace(drift=own) if isinstance(state, Both) else own

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> GibbsState:
        def one(key: Array, given: dict[str, Any]) -> GibbsState:
            key, start = jax.random.split(key)
            inner = self._started(self._pure.init(start), given)
            sites = _sites(self._pure, self._model, inner, self._points)
            counts = jnp.int32(-num_warmup), jnp.int32(0)
            return GibbsState(sites, jnp.array(True), inner, key, *counts, jnp.array(False))

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, dict(init_params or {}))

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        def one(old: GibbsState) -> GibbsState:
            key, now = jax.random.split(old.rng_key)
            inner, (held,) = self._pure.step(now, old.inner)
            counts = old.sweeps + 1, old.failures + (~held & (old.sweeps >= 0))
            sites = _sites(self._pure, self._model, inner, self._points)
            new = GibbsState(sites, old.resolved & held, inner, key, *counts, old.moved | held)
            return new._replace(z=jax.tree.map(lambda site: jnp.where(new.failed, jnp.nan, site), sites))

        new = one(state) if state.resolved.ndim == 0 else jax.vmap(one)(state)
        newly = jnp.any(new.failed & ~state.failed)
        lax.cond(newly, lambda: jax.debug.callback(_warn_of_failure, newly), lambda: None)
        return new

    def get_diagnostics_str(self, state: GibbsState) -> str:
        """NumPyro calls this outside `jit` while it shows progress, which is the one place where a kernel can raise."""
        if np.any(state.failed):
            raise NumericalError(_FAILURE)
        return ""


def _f_variable(name: str, tail: float, peak: float, rate: float, shape: tuple[int, ...]) -> Array:
    if tail == peak == 0.5:
        return numpyro.sample(f"{name}_scale", dist.HalfCauchy(rate**-0.5).expand(shape).to_event()) ** 2
    above = numpyro.sample(f"{name}_numerator", dist.Gamma(peak, rate).expand(shape).to_event())
    return above / numpyro.sample(f"{name}_denominator", dist.Gamma(tail).expand(shape).to_event())


def _log_densities(steps: Whitened, coefficients: Array, noise_cov: Array) -> Array:
    errors = steps.response - (steps.features @ coefficients.T).reshape(steps.response.shape)
    root = jnp.linalg.cholesky(noise_cov)
    white = jax.scipy.linalg.solve_triangular(root, errors.T * steps.weight, lower=True)
    return steps.log_constant - 0.5 * jnp.sum(white**2, axis=0) - jnp.sum(jnp.log(jnp.diag(root)))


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
    """The model as a NumPyro model of no arguments, for NUTS, SVI, or a call inside a larger model.

    It has the sites of `GibbsKernel` and non-centred ones besides. Calling it returns the drift, as a function from
    points to (k, d). The model can have no discrete part: no learned noise or lengthscale, and no polynomial trend.

    With `pointwise`, the site `increments` has a term for each increment, as `az.loo` needs. Without, it is one number,
    whose cost does not grow with the series. None takes a term for each up to 10,000.
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects)
    plan, data = unpadded_plan(series, model)
    pure, (job, decoder), prior = Sampler(series, model, plan), plan.drift, model.prior
    if plan.noise is not None or isinstance(model.trend, Polynomial) or len(job.design.to_coefficients) > 1:
        raise InputError(
            "Learned noise, a learned lengthscale and a polynomial trend involve discrete choices, which NUTS and SVI "
            "cannot make. Use GibbsKernel, or fix the lengthscale and use parametric noise and trends.Basis."
        )
    design, (count, dim), steps = job.design, job.start.weights.shape, None
    if series.num_increments <= _MOST_POINTWISE if pointwise is None else validate.flag("pointwise", pointwise):
        assert isinstance(decoder, GibbsDecoder) and data is not None
        free_memory.require(
            16.0 * series.values.size * decoder.basis.size, "A term for each increment", "Pass pointwise=False."
        )
        steps = jax.tree.map(lambda *parts: np.concatenate(parts), *data.steps(decoder.basis))
    grid = None if points is None else validate.points(points, Layout.of(dim, model.effects).arguments)

    def run() -> Callable[[Any], Array]:
        state = jax.tree.map(jnp.asarray, job.start)
        variance = jnp.ones(count)
        if isinstance(prior, Horseshoe):
            state = state._replace(
                tau2=_f_variable("global", prior.global_tail, prior.global_peak, prior.global_rate, ())
            )
            variance = state.tau2 * _f_variable("local", prior.local_tail, prior.local_peak, prior.local_rate, (count,))
        elif isinstance(prior, StudentT):  # one scalar a weight gives the same t law as a matrix Λ_i
            variance = numpyro.sample("local", dist.InverseGamma(prior.df / 2, 0.5).expand([count]).to_event())
        white = numpyro.sample("white", dist.Normal().expand([count, dim]).to_event())
        state = state._replace(weights=jnp.sqrt(variance)[:, None] * white @ design.weight_root.T)
        if state.trend.size:
            white = numpyro.sample("white_trend", dist.Normal().expand(state.trend.shape).to_event())
            state = state._replace(trend=np.sqrt(design.trend_variance) * white)
        law = dist.InverseWishart(design.noise_df, jnp.asarray(design.noise_scale))
        state = state._replace(noise_cov=numpyro.sample("noise_cov", law))
        if steps is None:
            numpyro.factor("increments", pure.log_likelihood(state))
        else:
            with numpyro.plate("step", len(steps.weight)), jax.default_matmul_precision("highest"):
                coefficients = dense_coefficients(plan.drift, state)
                numpyro.factor("increments", _log_densities(steps, coefficients, state.noise_cov))
        for name, value in _sites(pure, model, state, grid).items():
            if name != "noise_cov":
                numpyro.deterministic(name, value)
        return lambda points: pure.drift(state, points)

    return run
