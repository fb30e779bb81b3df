"""This module finds the pilot about which the likelihood of a directly observed diffusion is linearised.

A *pilot* is a rough estimate of the drift and the noise. A *round* improves it: given the last pilot, it makes a short
run of the adaptive sampler for the drift, and then one for the noise. The first round has the Euler-Maruyama
likelihood, and later ones may correct for the finite step. The jobs of the last round are those that a fit samples.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns, inertia_advice
from jaxsde._data.series import Increments, Series, Stream, increments, require_increments, survey
from jaxsde._functions.dictionary import Catalogue
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, drift_unit, linear_fit
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.noise_field import LearnedNoise, covariance_parameters
from jaxsde._functions.tables import constant_beyond, open_bounds, tabulated, widened
from jaxsde._likelihood.direct import LinearisedIncrements
from jaxsde._likelihood.finite_step import SHORT_STEP, Pilot, relaxations_per_step
from jaxsde._likelihood.pooling import pooled
from jaxsde._likelihood.scoring import score_units
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import AdaptiveJobBuilder, is_constant_function, pilot_run
from jaxsde._planning.adaptive_prior import ADAPTIVE_NOISE_PRIOR, adaptive_drift_prior
from jaxsde._planning.function_job import FunctionJob
from jaxsde._support.errors import InputError
from jaxsde._support.progress_bars import announce

_MAX_ROUNDS = 3  # Euler, then two Gauss-Newton steps
_MAX_EARLY_ROUND_ROWS = 30_000  # of a series that cannot be pooled, the rounds before the last take no more
# From this many increments, the data place the drift at the origin well enough, and the prior stops favouring a
# zero there. That would leave only its slope, on which rival sets of terms differ, and the chain mixes slowly on those.
AMPLE_INCREMENTS = 50_000
# The sd of a short step, in sds of the state. Up to this, two quadrature nodes average the dictionary to about 1%.
_MAX_SHORT_STEP_SD = 0.35
_SHORT_STEP_QUANTILE = 0.9  # the share of the steps that must be so short
_SHORT_STEP_SAMPLE_SIZE = 1_000  # steps, which are plenty for that quantile
# In log-likelihood for each row; a variance that varies by 6% gains as much. Euler's steps alone give such a
# dependence, and above one dimension a search for it costs a sampler's compilation and a pass for each equation.
_NEGLIGIBLE_GAIN = 1e-3
_PILOT_EVALUATIONS = 12  # about how often a round evaluates the pilot, for each row and coordinate

# With fewer increments than these, the data cannot even set the units of the prior.
_MIN_INCREMENTS = 20
_MIN_INCREMENTS_PER_COORDINATE = 8
_NOISE_CHECK_ROWS = 200_000  # enough for the mean square of a step
_MIN_NOISE_SHARE = 1e-16  # of a column's mean square step: any less is rounding
_MIN_CORRELATION_EIGENVALUE = 1e-7  # the least eigenvalue of the noise's correlations that float64 can work with
_MIN_TIED_LOADING = 0.05  # a column with less in that eigenvalue's vector is not named as one of those in lockstep


class Rounds(NamedTuple):
    """This is the outcome of the rounds.

    Attributes:
        drift: The last round's job for the drift, with its decoder.
        noise: The same for the noise.
        pilot: The estimate that the last round gave.
        method: A sentence on the method, for the user.
    """

    drift: FunctionJob
    noise: FunctionJob
    pilot: Pilot
    method: str


def _require_noise_in_each_column(series: Series, noise_cov: np.ndarray) -> None:
    """Raise an `InputError` if a linear drift explains a column's steps to within rounding."""
    rows = increments(series, slice(_NOISE_CHECK_ROWS))
    mean_squares = np.mean(rows.velocity**2 * rows.dt[:, None], axis=0)
    for name, noise_variance, mean_square in zip(series.names, np.diag(noise_cov), mean_squares, strict=True):
        if noise_variance <= _MIN_NOISE_SHARE * mean_square:
            if derived := derived_columns(series):
                raise InputError(f"{derived[0]}. {inertia_advice(series, derived)}")
            raise InputError(
                f"Column {name!r} has no noise: its steps are exact. If it is a time or an index, leave it out."
            )


def _require_nonsingular_noise(series: Series, noise_cov: np.ndarray) -> None:
    """Raise an `InputError` if the noise of some columns is perfectly correlated."""
    sds = np.sqrt(np.diag(noise_cov))
    eigenvalues, eigenvectors = np.linalg.eigh(noise_cov / np.outer(sds, sds))
    if eigenvalues[0] < _MIN_CORRELATION_EIGENVALUE:
        loadings = zip(series.names, eigenvectors[:, 0], strict=True)
        tied = [repr(name) for name, loading in loadings if abs(loading) > _MIN_TIED_LOADING]
        raise InputError(f"Columns {', '.join(tied)} move in lockstep, so σσᵀ is singular. Leave one of them out.")


def require_learnable(series: Series, frame: Frame) -> np.ndarray:
    """Refuse data from which no pilot can be learned, and return a rough σσᵀ, (d, d), from a linear fit.

    Raises:
        InputError: If there are too few increments, a column has no noise, or some columns move in lockstep.
    """
    min_increments = max(_MIN_INCREMENTS, _MIN_INCREMENTS_PER_COORDINATE * series.dim)
    require_increments(series, min_increments, "learning the model from the data")
    _, _, noise_cov = linear_fit(frame, survey(series))
    _require_noise_in_each_column(series, noise_cov)
    _require_nonsingular_noise(series, noise_cov)
    return noise_cov


def catalogue_method(catalogue: Catalogue) -> str:
    """Return the sentence that tells a user what the adaptive prior had to choose from."""
    return f"adaptive: {len(catalogue.atoms)} candidate terms and {len(catalogue.columns)} kernels"


def _early_round_rows(rows: Increments | Stream) -> Increments | Stream:
    """Return the rows for a round before the last: all of them, or of very many a fixed random sample."""
    if rows.size <= _MAX_EARLY_ROUND_ROWS:
        return rows
    chosen = np.random.default_rng(0).choice(rows.size, _MAX_EARLY_ROUND_ROWS, replace=False)
    return rows.take(np.sort(chosen))


def _constant_function(covariance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that gives this (d, d) covariance at each of k states, as (k, d, d)."""
    return lambda states: np.broadcast_to(covariance, (len(states), *covariance.shape))


def _steps_are_short(rows: Increments, frame: Frame, pilot: Pilot, is_corrected: bool) -> bool:
    """Return whether the state neither diffuses nor relaxes by much in a step.

    `is_corrected` says whether the pilot was fitted with the correction for the finite step.
    """
    stride = math.ceil(rows.size / _SHORT_STEP_SAMPLE_SIZE)
    rows = rows.take(slice(None, None, stride))
    variances = np.einsum("nkk->nk", pilot.covariance(rows.start))
    relative_sds = np.sqrt(variances * rows.dt[:, None]) / frame.scale
    diffuses_little = bool(np.quantile(relative_sds, _SHORT_STEP_QUANTILE) < _MAX_SHORT_STEP_SD)
    return diffuses_little and relaxations_per_step(rows, pilot, is_corrected) < SHORT_STEP


def _as_pilot(series: Series, drift: Field, noise: Field, noise_is_constant: bool, num_rows: int) -> Pilot:
    """Return the point estimate of a round's draws, in a form that is cheap to evaluate over `num_rows` rows."""
    table_bounds = widened(series.bounds)
    num_evaluations = _PILOT_EVALUATIONS * series.dim * num_rows
    bounded_drift = constant_beyond(drift.mean, open_bounds(table_bounds, series.periods))
    pilot_drift = tabulated(bounded_drift, table_bounds, num_evaluations)
    covariance = LearnedNoise(noise, open_bounds(series.bounds, series.periods)).typical
    if noise_is_constant:
        first_state = survey(series).start[:1]
        return Pilot(pilot_drift, _constant_function(covariance(first_state)[0]))
    return Pilot(pilot_drift, tabulated(covariance, table_bounds, num_evaluations))


def run_rounds(series: Series, model: Model, frame: Frame) -> Rounds:
    """Estimate the drift and the noise in turn, until the pilot is close enough. `model` has the adaptive prior."""
    dim = series.dim
    sample = survey(series)  # all the increments, or of a very long series some from all along it
    rough_noise_cov = require_learnable(series, frame)
    drift_units = drift_unit(frame, sample)
    noise_units = score_units(dim)
    noise_offset = covariance_parameters(rough_noise_cov)
    pooled_rows = pooled(series, frame)  # a long series in few dimensions is summed within fine cells
    all_rows = Stream(series) if pooled_rows is None else pooled_rows

    dictionary, catalogue = build_dictionary(model, frame, sample.start)
    drift_prior = adaptive_drift_prior(dim)
    if pooled_rows is not None and series.num_increments > AMPLE_INCREMENTS:
        drift_prior = drift_prior._replace(anchor_weight=0.0)
    drift_builder = AdaptiveJobBuilder(dictionary, catalogue, drift_prior)
    noise_builder = AdaptiveJobBuilder(dictionary, catalogue, ADAPTIVE_NOISE_PRIOR)
    drift_builder.compile_meanwhile(dim)

    pilot = Pilot(np.zeros_like, _constant_function(rough_noise_cov))
    noise_is_constant = True
    steps_are_short = False
    for round_index in range(_MAX_ROUNDS):
        is_out_of_rounds = round_index == _MAX_ROUNDS - 1
        # Over short steps with a constant noise, Euler's pilot is close enough.
        is_last = is_out_of_rounds or (noise_is_constant and steps_are_short)
        is_corrected = model.finite_step and round_index > 0
        announce("Last pilot" if is_last else f"Pilot {round_index + 1}")
        data_pass = LinearisedIncrements(
            all_rows if is_last else _early_round_rows(all_rows),
            dictionary,
            len(catalogue.atoms),
            pilot,
            model.known_drift,
            corrected=is_corrected,
            paired=steps_are_short and dim > 2,
        )

        # Under a constant noise the equations share their sums, and only a factor on the weights tells them apart.
        variances = np.diag(pilot.covariance(sample.start[:1])[0])
        weight_factors = 1 / variances if noise_is_constant else None
        sums = data_pass.drift_sums(drift_builder.offer, noise_is_constant)
        drift_job = drift_builder.build(sums, drift_units, np.zeros(dim), weight_factors=weight_factors)
        drift_draws, drift_job = pilot_run(drift_job, model.known_drift)

        sums = data_pass.noise_sums(noise_builder.offer, noise_offset, drift_draws)
        negligible_gain = _NEGLIGIBLE_GAIN if dim > 1 and round_index == 0 else 0.0
        noise_job = noise_builder.build(
            sums, noise_units, noise_offset, weight_factors=noise_units**-2, negligible_gain=negligible_gain
        )
        noise_draws, noise_job = pilot_run(noise_job)

        noise_is_constant = is_constant_function(noise_job)
        if dim > 1 and not noise_is_constant and not is_out_of_rounds:
            is_last = False  # a dependence that the first round passed over as negligible is real
        pilot = _as_pilot(series, drift_draws, noise_draws, noise_is_constant, all_rows.size)
        if is_last:
            break
        steps_are_short = _steps_are_short(sample, frame, pilot, is_corrected)

    method = catalogue_method(catalogue)
    if pooled_rows is not None:
        method += f", with every increment pooled into {pooled_rows.size:,} fine cells"
    return Rounds(drift_job, noise_job, pilot, method)
