"""Turn the raw draws of the samplers into the `Estimate` that a fit holds."""

from dataclasses import replace

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.domain import Domain
from jaxsde._functions.field import Field, blocks
from jaxsde._functions.fingerprint import function_values
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_root
from jaxsde._functions.products import Products, average_over_drivers
from jaxsde._inference.joint import EffectPosterior, JointDraws
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan
from jaxsde._planning.statespace.setup import domain_of
from jaxsde._results.estimate import Driven, Estimate, SamplerRun
from jaxsde._results.variables import adaptive_variables, gibbs_variables
from jaxsde._running.sampling import Draws, Settings
from jaxsde._support.arrays import transposed
from jaxsde._version import versions
from jaxsde.noise import Parametric

# The states of the record over which the mean of a variance is taken.
_NUM_AVERAGING_STATES = 1_000


def _summed_variances(noise_parameters: Field, points: np.ndarray, dim: int) -> np.ndarray:
    """Return each draw's diagonal of σσᵀ, summed over the points: (chain, draw, d).

    The first d of a noise's parameters are the logarithms of that diagonal.
    """
    point_blocks = blocks(points, noise_parameters.num_draws * dim**2)
    return np.asarray(sum(np.exp(noise_parameters.draws(block)[..., :dim]).sum(axis=2) for block in point_blocks))


def _noise_averaged_over_drivers(noise_parameters: Field, domain: Domain) -> Field:
    """Return the noise's parameters as a function of the state alone, averaged over the drivers of the record.

    The parameters hold log variances, and the mean of a variance is more than the exponential of the mean of its
    logarithm. So each log variance is shifted by the constant that restores the mean variance over the record.
    """
    averaged = average_over_drivers(noise_parameters, domain.drivers)
    depends_on_drivers = noise_parameters.basis.size > averaged.basis.size
    if not depends_on_drivers:
        return averaged
    points = domain.points(_NUM_AVERAGING_STATES)
    dim = domain.dim - domain.num_velocities
    variance_with_drivers = _summed_variances(noise_parameters, points, dim)
    variance_without = _summed_variances(averaged, points[:, : domain.dim], dim)
    coefficients = averaged.coefficients.copy()
    coefficients[:, :, :dim, 0] += np.log(variance_with_drivers / variance_without)  # the first slot is the constant
    return replace(averaged, coefficients=coefficients)


def _completed(posterior: EffectPosterior, drift: Field, learned_noise: Field | None, seed: int) -> JointDraws:
    """Finish each sweep: draw the noise given the drift, and the effects' parameters given both."""
    noise_values = None if learned_noise is None else learned_noise.draws(posterior.points)
    return posterior.draws(seed, replace(drift, known=None).draws(posterior.points), noise_values)


def _shifted(noise_parameters: Field, shifts: np.ndarray) -> Field:
    """Return draws of the noise's parameters, each with a constant (chain, draw, q) added."""
    coefficients = noise_parameters.coefficients.copy()
    coefficients[..., 0] += shifts  # the first slot is the constant
    return replace(noise_parameters, coefficients=coefficients)


def assemble(series: Series, model: Model, plan: Plan, draws: Draws, settings: Settings) -> Estimate:
    """Return the estimate that a finished or interrupted run gives.

    Args:
        series: The data.
        model: The model that was fitted.
        plan: The jobs that were run, with what is needed to decode their draws.
        draws: The raw draws of the drift's job, and then of the noise's if the noise is learned as a function.
        settings: The settings of the run.
    """
    drift_draws = draws[0]
    drift = plan.drift.field(drift_draws, model.known_drift)
    domain = domain_of(series, plan.filter_setup)
    learned_noise = None if plan.noise is None else plan.noise.field(draws[1])
    joint = None
    if plan.effect_posterior is not None:
        joint = _completed(plan.effect_posterior, drift, learned_noise, settings.seed)

    noise: NoiseField
    driven = None
    if learned_noise is None:
        assert isinstance(model.noise, Parametric)
        if joint is None:
            noise_cov = drift_draws.noise_cov.astype(float)
        else:
            noise_cov = covariance_root(joint.noise) @ transposed(covariance_root(joint.noise))
        noise = ShapedNoise(noise_cov, model.noise.shape)
    else:
        if joint is not None:
            learned_noise = _shifted(learned_noise, joint.noise)
        if isinstance(drift.basis, Products):
            driven = Driven(drift, learned_noise)
            drift = average_over_drivers(drift, domain.drivers)
            learned_noise = _noise_averaged_over_drivers(learned_noise, domain)
        noise = LearnedNoise(learned_noise, domain.clip_bounds)

    decoder = plan.drift.decoder
    if isinstance(decoder, GibbsDecoder):
        centers = decoder.centers
        variables, statistics = gibbs_variables(decoder, drift_draws, series.dim, plan.drift.job.design.increments)
    else:
        assert isinstance(decoder, AdaptiveDecoder)
        centers = None
        variables, statistics = adaptive_variables(decoder, drift_draws, drift, series.dim)

    run = SamplerRun(
        chains=settings.chains,
        warmup=settings.warmup,
        draws=settings.draws,
        thin=settings.thin,
        seed=settings.seed,
        dtype=settings.dtype,
        versions=versions(),
    )
    return Estimate(
        series=series,
        model=model,
        drift=drift,
        noise=noise,
        centers=centers,
        variables=variables,
        statistics=statistics,
        method=plan.method,
        run=run,
        function_values=function_values(model, series),
        selection=plan.selection,
        filter_setup=plan.filter_setup,
        effect_parameters=None if joint is None else joint.effect_parameters,
        driven=driven,
    )
