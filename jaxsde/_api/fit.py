"""`fit`: from data to a posterior."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax

from jaxsde._api.arguments import series_and_model
from jaxsde._api.fitted import Fit, MapFit, estimate_of, outcome_of
from jaxsde._model.model import Model
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan, make_plan
from jaxsde._planning.warm_start import started_from
from jaxsde._results.assembly import assemble
from jaxsde._running.chains import one_blas_thread
from jaxsde._running.sampling import Settings, require_room, sample
from jaxsde._storage.checkpoint import Checkpoint
from jaxsde._storage.checkpoint_schema import Options
from jaxsde._storage.trees import digest
from jaxsde._support import validate
from jaxsde._support.compiling import use_compilation_cache
from jaxsde._support.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxsde._support.files import PathLike
from jaxsde._support.progress_bars import announce, showing

_MAX_WEIGHT_BYTES = 64 * 2**20  # unasked, β is kept up to this size


def fit(
    x: Any,
    dt: float | None = None,
    *,
    times: Any = None,
    model: Model | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
    progress: bool = True,
    stride: int = 1,
    periods: Any = None,
    thin: int | None = None,
    keep_weights: bool | None = None,
    start: MapFit | None = None,
    dtype: Any = "float64",
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 3.0,
    resume: bool = False,
    effects: Any = None,
    inputs: Any = None,
) -> Fit:
    """Sample the posterior of dX = b(X) dt + σ(X) dW.

    It warns if the chains have not converged, or `Fit.check` finds something serious. Ctrl-C returns what was drawn.

    Args:
        x: (n,), (n, d), a pandas, Polars, Arrow or xarray object, a result of `jaxsde.read`, or a list of such paths.
            NaN is a gap.
        dt: the time step. For uneven sampling pass `times` instead; dates count in seconds. With neither, the
            object's index or column of times is read as a file's would be.
        model: None chooses everything from the data.
        chains, warmup, draws: the number of chains, and the draws that each discards and keeps.
        seed: the same seed gives the same draws.
        stride: use every stride-th point.
        periods: for angles: one period, one a column (None where not periodic), or a mapping from column name.
        thin: sweeps a draw, in warm-up too. None takes 1, or a few for the samplers that mix more slowly.
        keep_weights: whether to keep β for every draw. None keeps it while that takes at most 64 MiB.
        start: a MAP fit of the same model and data, from which to start the chains.
        dtype: "float32" samples in single precision, and refuses a problem that this cannot resolve.
        checkpoint: a folder to which the run is saved every `checkpoint_seconds`.
        resume: go on from `checkpoint`, if it holds a run. More `draws` extend a finished one.
        effects: how the record differs from a directly observed diffusion: a list of names, of instances from
            `jaxsde.effects`, and "auto" for whatever the data call for. None takes the model's: "auto" for the default.
        inputs: measured drivers, (n,) or (n, p), or a list of them for many paths. Each acts until the next row.
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects, inputs)
    settings = Settings(chains, warmup, draws, 1 if thin is None else thin, seed, dtype, progress, checkpoint_seconds)
    if keep_weights is not None:
        validate.flag("keep_weights", keep_weights)
    if start is not None and not isinstance(start, MapFit):
        raise InputError(f"start must be the result of fit_map, not {type(start).__name__}.")
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the folder that the run was saved to.")
    hint = ", or set keep_weights=False" if keep_weights else ""
    require_room(settings, hint=hint)
    store = None
    if checkpoint is not None:
        origin = None if start is None else digest("", {"weights": start.weights})[:8]
        repeated = settings.seed, settings.chains, settings.warmup, settings.dtype, thin and settings.thin
        store = Checkpoint(checkpoint, series, model, Options(*repeated, keep_weights, origin))
        if store.found and not resume:
            raise InputError(
                f"{checkpoint} already holds a run. Pass resume=True to go on with it, or use another folder."
            )

    use_compilation_cache()
    with one_blas_thread(), store or nullcontext(), showing(progress and not jax.process_index()):
        if store is not None and store.found:
            plan, model = store.stored_plan()
        else:
            plan = _with_options(make_plan(series, model), settings, keep_weights, start)
        settings = replace(settings, thin=thin or plan.sweeps_a_draw)
        require_room(settings, plan.jobs, hint)
        if store is not None and not store.found:
            store.begin(plan)
        result = Fit(assemble(series, model, plan, sample(plan.jobs, settings, store), settings))
        announce("Checking")
        _report(result, settings)
    return result


def _with_options(plan: Plan, settings: Settings, keep_weights: bool | None, start: MapFit | None) -> Plan:
    if not isinstance(plan.drift.decoder, GibbsDecoder):
        if keep_weights or start is not None:
            raise InputError("keep_weights and start need an explicit model with weights; the adaptive prior has none.")
        return plan
    if keep_weights is None:
        keep_weights = settings.chains * settings.draws * plan.drift.decoder.centers.nbytes <= _MAX_WEIGHT_BYTES
    if start is not None:
        plan = started_from(plan, start.centers, start.weights, estimate_of(start).noise)
    return plan.keeping("beta") if keep_weights else plan


def _report(result: Fit, settings: Settings) -> None:
    drawn = estimate_of(result).drift.coefficients.shape[1]
    if drawn < settings.draws:
        warn(f"Interrupted: the fit holds {drawn:,} of the {settings.draws:,} draws asked for.", ConvergenceWarning)
    if not result.converged:
        warn(f"The chains have not converged. {outcome_of(result)}", ConvergenceWarning)
    for finding in result.check():
        if finding.serious:
            warn(str(finding), DataWarning)
