"""`fit`, which takes data to a posterior.

It checks the arguments, makes a plan (the Markov chains to run, one for the drift and one for a learned noise), runs
the chains, and assembles their draws into a `Fit`.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax

from jaxsde._api.arguments import series_and_model
from jaxsde._api.base_fit import convergence_text_of, estimate_of, findings_to_warn_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._model.model import Model
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan, make_plan
from jaxsde._planning.warm_start import started_from
from jaxsde._results.assembly import assemble
from jaxsde._running.chains import one_blas_thread
from jaxsde._running.sampling import Settings, require_room, sample
from jaxsde._storage.checkpoint import Checkpoint
from jaxsde._storage.checkpoint_schema import ResumeOptions
from jaxsde._storage.trees import digest
from jaxsde._support import validate
from jaxsde._support.compilation_cache import use_compilation_cache
from jaxsde._support.errors import ConvergenceWarning, DataWarning, InputError, NumericalError, warn
from jaxsde._support.files import PathLike
from jaxsde._support.progress_bars import announce, showing

_MAX_WEIGHT_BYTES = 64 * 2**20  # unless the user says otherwise, the draws of β are kept up to this size
_START_DIGEST_LENGTH = 8  # the characters of a digest by which a checkpoint recognises the weights that it started from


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
    """Sample the posterior of the drift b and the noise σ of dX = b(X) dt + σ(X) dW, given a time series.

    Ctrl-C stops the chains, and returns what they have drawn.

    Args:
        x: The data, with time running down: an array (n,) or (n, d), a pandas, Polars, Arrow or xarray object, a result
            of `jaxsde.read`, or a list of such paths. NaN is a gap.
        dt: The time step. With neither `dt` nor `times`, the object's index or column of times is read as a file's
            would be. A result of `jaxsde.read` carries its own times, and takes neither.
        times: The time of each row, (n,), or a list of them for many paths, in place of `dt` for uneven sampling. Dates
            count in seconds.
        model: A `jaxsde.Model`, which is taken literally, in the data's units. None takes `Model.default()`, which
            chooses every scale from the data.
        chains: The number of Markov chains.
        warmup: The number of draws that each chain discards at its start.
        draws: The number of draws that each chain keeps.
        seed: The seed of the random numbers. The same seed gives the same draws.
        progress: Whether to show progress bars.
        stride: Use only every stride-th point.
        periods: The periods of coordinates that are angles: one for all, one for each column (None where it is not
            periodic), or a mapping from column name to period.
        thin: The number of sweeps of the sampler for each draw, in warm-up too. None takes 1, or more for the samplers
            that mix more slowly.
        keep_weights: Whether to keep the kernel's weights β for every draw of an explicit model. None keeps them if
            that takes at most 64 MiB.
        start: A result of `jaxsde.fit_map` for the same explicit model and data, at which to start the chains.
        dtype: "float64", or "float32" to sample in single precision, which refuses a problem that it cannot resolve.
        checkpoint: A folder to which the run is saved as it goes.
        checkpoint_seconds: About how many seconds pass between saves.
        resume: Whether to go on from `checkpoint`, if it holds a run. More `draws` extend a finished one.
        effects: How the record differs from a directly observed diffusion: a list of names such as "measurement_noise",
            of instances from `jaxsde.effects`, and "auto" for whatever the data call for. [] allows none. None takes
            the model's own, which for the default model is "auto".
        inputs: Measured drivers of the drift and the noise, (n,) or (n, p), or a list of them for many paths. Each
            value acts until the next row. They need the default model's adaptive prior.

    Returns:
        A `Fit`. Print it for a summary, or call its methods, such as `drift`, `drift_interval` and `forecast`.

    Raises:
        InputError: If the data or a setting cannot be used, the run would not fit in memory, or `checkpoint` holds
            another run, or holds one while `resume` is False. The message names the way out.
        NumericalError: If the arithmetic cannot resolve the problem.

    Warns:
        ConvergenceWarning: If the chains have not converged, or were interrupted.
        DataWarning: If the data look misread, or `Fit.check` finds something serious.

    Example:
        With `x` a path of shape (1601,), sampled at a step of 0.05:

        >>> fit = jaxsde.fit(x, dt=0.05)
        >>> fit.drift([-0.5, 0.0, 0.5]).shape
        (3, 1)
        >>> fit.drift_draws([0.5]).shape
        (4, 1000, 1, 1)
    """
    series, model = series_and_model(x, dt, times, stride, periods, model, effects, inputs)
    settings = Settings(
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=1 if thin is None else thin,  # until the plan says how well its sampler mixes
        seed=seed,
        dtype=dtype,
        progress=progress,
        checkpoint_seconds=checkpoint_seconds,
    )
    if keep_weights is not None:
        validate.flag("keep_weights", keep_weights)
    if start is not None and not isinstance(start, MapFit):
        raise InputError(f"start must be the result of fit_map, not {type(start).__name__}.")
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the folder that the run was saved to.")
    memory_hint = ", or set keep_weights=False" if keep_weights else ""
    require_room(settings, hint=memory_hint)

    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, series, model, _options_to_repeat(settings, thin, keep_weights, start))
        if store.has_stored_run and not resume:
            raise InputError(
                f"{checkpoint} already holds a run. Pass resume=True to go on with it, or use another folder."
            )

    use_compilation_cache()
    folder_lock = nullcontext() if store is None else store
    with one_blas_thread(), folder_lock, showing(progress and jax.process_index() == 0):
        if store is not None and store.has_stored_run:
            plan, model = store.stored_plan()
        else:
            plan = _apply_weight_options(make_plan(series, model), settings, keep_weights, start)
        if thin is None:
            settings = replace(settings, thin=plan.sweeps_a_draw)
        require_room(settings, plan.jobs, memory_hint)
        if store is not None and not store.has_stored_run:
            store.begin(plan)
        # The sampler's raw draws get no name, so that their memory is freed before the checks run.
        posterior = Fit(assemble(series, model, plan, sample(plan.jobs, settings, store), settings))
        announce("Checking")
        _warn_of_problems(posterior, settings)
    return posterior


def _options_to_repeat(
    settings: Settings, thin: int | None, keep_weights: bool | None, start: MapFit | None
) -> ResumeOptions:
    """Return the arguments that a checkpoint records, and that a resumed run must repeat."""
    start_digest = None
    if start is not None:
        start_digest = digest("", {"weights": start.weights})[:_START_DIGEST_LENGTH]
    return ResumeOptions(
        seed=settings.seed,
        chains=settings.chains,
        warmup=settings.warmup,
        dtype=settings.dtype,
        thin=None if thin is None else settings.thin,
        keep_weights=keep_weights,
        start=start_digest,
    )


def _apply_weight_options(plan: Plan, settings: Settings, keep_weights: bool | None, start: MapFit | None) -> Plan:
    """Return the plan with its chains starting at the weights of `start`, and keeping their own weights if wanted."""
    if not isinstance(plan.drift.decoder, GibbsDecoder):
        if keep_weights or start is not None:
            raise InputError("keep_weights and start need an explicit model with weights; the adaptive prior has none.")
        return plan
    if keep_weights is None:
        weight_bytes = settings.chains * settings.draws * plan.drift.decoder.centers.nbytes
        keep_weights = weight_bytes <= _MAX_WEIGHT_BYTES
    if start is not None:
        plan = started_from(plan, start.centers, start.weights, estimate_of(start).noise)
    return plan.with_recorded("beta") if keep_weights else plan


def _warn_of_problems(posterior: Fit, settings: Settings) -> None:
    """Warn if the run was interrupted, if it has not converged, and of each serious finding of the checks."""
    num_drawn = estimate_of(posterior).drift.coefficients.shape[1]
    if num_drawn < settings.draws:
        warn(f"Interrupted: the fit holds {num_drawn:,} of the {settings.draws:,} draws asked for.", ConvergenceWarning)
    if not posterior.converged:
        warn(f"The chains have not converged. {convergence_text_of(posterior)}", ConvergenceWarning)
    try:
        problems = list(map(str, findings_to_warn_of(posterior)))
    except NumericalError as failure:  # the draws must not be lost for that
        problems = [f"The fit could not be checked, and should not be trusted. {failure}"]
    for problem in problems:
        warn(problem, DataWarning)
