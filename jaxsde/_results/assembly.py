"""From a plan and its draws to an estimate."""

from dataclasses import replace

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.domain import Domain
from jaxsde._functions.field import Field, blocks
from jaxsde._functions.fingerprint import function_values
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_root
from jaxsde._functions.products import Products, of_state
from jaxsde._likelihood.hidden.system import Knobs
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan, domain_of
from jaxsde._results.estimate import Driven, Estimate, SamplerRun
from jaxsde._results.variables import adaptive_variables, gibbs_variables
from jaxsde._running.sampling import Draws, Settings
from jaxsde._support.arrays import transposed
from jaxsde._version import versions
from jaxsde.noise import Parametric

_AVERAGED_OVER = 1_000  # states


def _averaged_noise(noise: Field, domain: Domain) -> Field:
    """Over the record. The mean of a variance is more than the exponential of the mean of its logarithm."""
    own, points, dim = of_state(noise, domain.drivers), domain.points(_AVERAGED_OVER), domain.dim - domain.velocities
    if noise.basis.size > own.basis.size:
        with_inputs, plain = (
            sum(np.exp(field.draws(part)[..., :dim]).sum(axis=2) for part in blocks(at, field.num_draws * dim**2))
            for field, at in ((noise, points), (own, points[:, : domain.dim]))
        )
        coefficients = own.coefficients.copy()
        coefficients[:, :, :dim, 0] += np.log(with_inputs / plain)  # the first slot holds the constant
        return replace(own, coefficients=coefficients)
    return own


def assemble(series: Series, model: Model, plan: Plan, draws: Draws, settings: Settings) -> Estimate:
    own, decoder = draws[0], plan.drift.decoder
    drift = plan.drift.field(own, model.known_drift)
    noise: NoiseField
    knobs, domain = None, domain_of(series, plan.hidden)
    extras = plan.extras.draws(settings.seed + 1, *drift.coefficients.shape[:2]) if plan.extras else None
    driven = None
    if plan.knobs is not None:
        drawn = plan.knobs.draws(settings.seed, *drift.coefficients.shape[:2])
        knobs, constants = np.split(drawn, [len(Knobs.off(series.dim, 1.0).flat)], axis=-1)
    if plan.noise is not None and isinstance(drift.basis, Products):
        driven = Driven(drift, plan.noise.field(draws[1]))
        drift = of_state(drift, domain.drivers)
        noise = LearnedNoise(_averaged_noise(driven.noise, domain), domain.inside)
    elif plan.noise is not None:
        noise = LearnedNoise(plan.noise.field(draws[1]), domain.inside)
    else:
        assert isinstance(model.noise, Parametric)
        noise_cov = own.noise_cov.astype(float)
        if knobs is not None:
            noise_cov = covariance_root(constants) @ transposed(covariance_root(constants))
        noise = ShapedNoise(noise_cov, model.noise.shape)
    if isinstance(decoder, GibbsDecoder):
        centers, named = decoder.centers, gibbs_variables(decoder, own, series.dim, plan.drift.job.design.increments)
    else:
        assert isinstance(decoder, AdaptiveDecoder)
        centers, named = None, adaptive_variables(decoder, own, drift, series.dim)
    run = SamplerRun(
        settings.chains,
        settings.warmup,
        settings.draws,
        settings.thin,
        settings.seed,
        settings.dtype,
        versions=versions(),
    )
    functions = function_values(model, series)
    return Estimate(
        series,
        model,
        drift,
        noise,
        centers,
        *named,
        plan.method,
        run,
        functions,
        plan.selection,
        plan.hidden,
        knobs,
        extras,
        driven,
    )
