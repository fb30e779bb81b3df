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
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxsde import _validate
from jaxsde._errors import InputError, NumericalError
from jaxsde._model import Model
from jaxsde._sampler import Both, Sampler, sampler
from jaxsde.priors import Horseshoe, StudentT

__all__ = ["GibbsKernel", "model_function"]


class GibbsState(NamedTuple):
    z: dict[str, Array]
    resolved: Array  # False from the first sweep whose arithmetic failed
    inner: Any
    rng_key: Array


def _sites(pure: Sampler, state: Any, points: np.ndarray | None) -> dict[str, Array]:
    own, sites = state.drift if isinstance(state, Both) else state, {}
    if pure.centers is not None:
        sites["beta"] = own.weights
        if own.trend.size:
            sites["trend"] = own.trend
    if isinstance(pure._model.prior, Horseshoe):
        sites["tau2"] = own.tau2
    if not isinstance(state, Both):
        sites["noise_cov"] = own.noise_cov
    if points is not None:
        sites["drift"] = pure.drift(state, points)
        if isinstance(state, Both):
            sites["diffusion"] = pure.diffusion(state, points)
    return sites


class GibbsKernel(MCMCKernel):
    """The Gibbs sampler, for `numpyro.infer.MCMC`. The arguments are as for `jaxsde.fit`.

    The samples are `beta`, `noise_cov` and `tau2` where the model has them, and `drift` at `points`. With learned noise
    they include `diffusion` at `points` too.
    """

    sample_field = "z"
    default_fields = ("z", "resolved")
    model = None

    def __init__(
        self, x: Any, dt: float | None = None, *, times: Any = None, model: Model | None = None, points: Any = None
    ) -> None:
        self._pure = sampler(x, dt, times=times, model=model)
        if points is None and self._pure.centers is None:
            raise InputError("The adaptive prior has no weights to return. Pass points=, at which to return the drift.")
        self._points = None if points is None else _validate.points(points, self._pure._series.dim)

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> GibbsState:
        def one(key: Array) -> GibbsState:
            key, start = jax.random.split(key)
            inner = self._pure.init(start)
            return GibbsState(_sites(self._pure, inner, self._points), jnp.array(True), inner, key)

        return one(rng_key) if is_prng_key(rng_key) else jax.vmap(one)(rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        def one(state: GibbsState) -> GibbsState:
            key, now = jax.random.split(state.rng_key)
            inner, info = self._pure.step(now, state.inner)
            return GibbsState(_sites(self._pure, inner, self._points), state.resolved & info.resolved, inner, key)

        return one(state) if state.resolved.ndim == 0 else jax.vmap(one)(state)

    def get_diagnostics_str(self, state: GibbsState) -> str:
        """NumPyro calls this outside `jit` while it shows progress, which is the one place where a kernel can raise."""
        if not np.all(state.resolved):
            raise NumericalError("The sampler lost its precision. Call numpyro.enable_x64(), or rescale the data.")
        return ""


def _f_variable(name: str, tail: float, peak: float, rate: float, shape: tuple[int, ...]) -> Array:
    if tail == peak == 0.5:
        return numpyro.sample(f"{name}_scale", dist.HalfCauchy(rate**-0.5).expand(shape).to_event()) ** 2
    above = numpyro.sample(f"{name}_numerator", dist.Gamma(peak, rate).expand(shape).to_event())
    return above / numpyro.sample(f"{name}_denominator", dist.Gamma(tail).expand(shape).to_event())


def model_function(
    x: Any, dt: float | None = None, *, times: Any = None, model: Model, points: Any = None
) -> Callable[[], Callable[[Any], Array]]:
    """The model as a NumPyro model of no arguments, for NUTS, SVI, or a call inside a larger model.

    It has the sites of `GibbsKernel` and non-centred ones besides. Calling it returns the drift, as a function from
    points to (k, d). The model can have no discrete part: no learned noise or lengthscale, and no polynomial trend.
    """
    pure = sampler(x, dt, times=times, model=model)
    job, prior = pure._plan.jobs["drift"], model.prior
    if pure._plan.noise is not None or job.sampler.sparse_trend or len(job.design.to_coefficients) > 1:
        raise InputError(
            "Learned noise, a learned lengthscale and a polynomial trend involve discrete choices, which NUTS and SVI "
            "cannot make. Use GibbsKernel, or fix the lengthscale and use parametric noise and trends.Basis."
        )
    design, (count, dim) = job.design, job.start.weights.shape
    grid = None if points is None else _validate.points(points, dim)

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
        numpyro.factor("increments", pure.log_likelihood(state))
        for name, value in _sites(pure, state, grid).items():
            if name != "noise_cov":
                numpyro.deterministic(name, value)
        return lambda points: pure.drift(state, points)

    return run
