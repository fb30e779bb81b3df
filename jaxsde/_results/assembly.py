"""From a plan and its draws to an estimate."""

from jaxsde._data.series import Series
from jaxsde._functions.fingerprint import function_values
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise
from jaxsde._functions.tables import open_bounds
from jaxsde._model import Model
from jaxsde._planning.adaptive_job import AdaptiveDecoder
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan
from jaxsde._results.estimate import Estimate, SamplerRun
from jaxsde._results.variables import adaptive_variables, gibbs_variables
from jaxsde._running.sampling import Draws, Settings
from jaxsde._version import versions
from jaxsde.noise import Parametric


def assemble(series: Series, model: Model, plan: Plan, draws: Draws, settings: Settings) -> Estimate:
    own, decoder = draws[0], plan.drift.decoder
    drift = plan.drift.field(own, model.known_drift)
    noise: NoiseField
    if plan.noise is not None:
        noise = LearnedNoise(plan.noise.field(draws[1]), open_bounds(series.bounds, series.periods))
    else:
        assert isinstance(model.noise, Parametric)
        noise = ShapedNoise(own.noise_cov.astype(float), model.noise.shape)
    if isinstance(decoder, GibbsDecoder):
        centers, named = decoder.centers, gibbs_variables(decoder, own, series)
    else:
        assert isinstance(decoder, AdaptiveDecoder)
        centers, named = None, adaptive_variables(decoder, own, drift, series)
    run = SamplerRun(
        settings.chains,
        settings.warmup,
        settings.draws,
        settings.thin,
        settings.seed,
        settings.dtype,
        versions=versions(),
    )
    return Estimate(series, model, drift, noise, centers, *named, plan.method, run, function_values(model, series))
