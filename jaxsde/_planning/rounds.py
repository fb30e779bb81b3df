"""The rounds of short pilot runs about which the likelihood of a directly observed diffusion is linearised."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns, inertia_advice
from jaxsde._data.series import Increments, Series, Stream, increments, require_increments, survey
from jaxsde._functions.dictionary import Catalogue
from jaxsde._functions.frame import Frame, drift_unit, linear_fit
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.noise_field import LearnedNoise, covariance_parameters
from jaxsde._functions.tables import held, open_bounds, tabulated, widened
from jaxsde._likelihood.direct import Pass
from jaxsde._likelihood.pooling import pooled
from jaxsde._likelihood.scoring import score_units
from jaxsde._likelihood.transport import SHORT, Pilot, step_size
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import Regressor, is_steady, pilot_run
from jaxsde._planning.beliefs import NOISE_BELIEFS, drift_beliefs
from jaxsde._planning.part import Part
from jaxsde._support.errors import InputError
from jaxsde._support.progress_bars import announce

_ROUNDS = 3  # Euler, then two Gauss-Newton steps
_PILOT_ROWS = 30_000  # of a series that cannot be pooled, the rounds before the last take no more
# Increments, from which the data place the drift at the origin well enough. A zero there would only leave its slope,
# on which rival sets of terms differ, and the chain passes slowly between those.
AMPLE = 50_000
_SHORT_SPREAD = 0.35  # of a step, in sds of the state: two nodes then average the dictionary to about 1%
# In log-likelihood a row; a variance that varies by 6% gains as much. Euler's steps alone give such a dependence, and
# above one dimension a search for it costs a sampler's compilation and a pass for each equation.
_SLIGHT = 1e-3
_FEWEST, _FEWEST_A_COORDINATE = 20, 8  # increments: fewer cannot even set the units of the prior
_NO_NOISE = 1e-16  # of a column's mean square step: rounding
_LOCKSTEP = 1e-7  # the least eigenvalue of the noise's correlations that float64 can work with


class Rounds(NamedTuple):
    drift: Part
    noise: Part
    pilot: Pilot  # the estimate that the last round gave
    method: str


def require_learnable(series: Series, frame: Frame) -> np.ndarray:
    """Refuse data from which no pilot can be learned. Returns a rough σσᵀ."""
    require_increments(series, max(_FEWEST, _FEWEST_A_COORDINATE * series.dim), "learning the model from the data")
    rows, noise = increments(series, slice(200_000)), linear_fit(frame, survey(series))[2]
    total = np.mean(rows.velocity**2 * rows.dt[:, None], axis=0)
    for name, left, whole in zip(series.names, np.diag(noise), total, strict=True):
        if left <= _NO_NOISE * whole:
            if derived := derived_columns(series):
                raise InputError(f"{derived[0]}. {inertia_advice(series, derived)}")
            raise InputError(
                f"Column {name!r} has no noise: its steps are exact. If it is a time or an index, leave it out."
            )
    deviations = np.sqrt(np.diag(noise))
    values, vectors = np.linalg.eigh(noise / np.outer(deviations, deviations))
    if values[0] < _LOCKSTEP:
        tied = [repr(name) for name, weight in zip(series.names, vectors[:, 0], strict=True) if abs(weight) > 0.05]
        raise InputError(f"Columns {', '.join(tied)} move in lockstep, so σσᵀ is singular. Leave one of them out.")
    return noise


def catalogue_method(catalogue: Catalogue) -> str:
    return f"adaptive: {len(catalogue.atoms)} candidate terms and {len(catalogue.columns)} kernels"


def _pilot_rows(rows: Increments | Stream) -> Increments | Stream:
    if rows.size <= _PILOT_ROWS:
        return rows
    return rows.take(np.sort(np.random.default_rng(0).choice(rows.size, _PILOT_ROWS, replace=False)))


def _constant(covariance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda states: np.broadcast_to(covariance, (len(states), *covariance.shape))


def _is_short(rows: Increments, frame: Frame, pilot: Pilot, corrected: bool) -> bool:
    """Whether a step neither relaxes nor spreads by much."""
    rows = rows.take(slice(None, None, -(-rows.size // 1_000)))
    spread = np.sqrt(np.einsum("nkk->nk", pilot.covariance(rows.start)) * rows.dt[:, None]) / frame.scale
    return bool(np.quantile(spread, 0.9) < _SHORT_SPREAD) and step_size(rows, pilot, corrected) < SHORT


def run_rounds(series: Series, model: Model, frame: Frame) -> Rounds:
    """Alternate between the drift and the noise. `model` has the adaptive prior."""
    dim, sample, raw = series.dim, survey(series), Stream(series)
    noise, unit = require_learnable(series, frame), drift_unit(frame, sample)
    everything = pooled(series, frame) or raw
    dictionary, catalogue = build_dictionary(model, frame, sample.start)
    beliefs = drift_beliefs(dim)
    if everything is not raw and series.num_increments > AMPLE:
        beliefs = beliefs._replace(anchor=0.0)
    for_drift, for_noise = (Regressor(dictionary, catalogue, own) for own in (beliefs, NOISE_BELIEFS))
    for_drift.compile_meanwhile(dim)
    offset, units = covariance_parameters(noise), score_units(dim)
    limits, reach = open_bounds(series.bounds, series.periods), widened(series.bounds)
    table = reach, 12 * dim * everything.size

    pilot, steady, short, last = Pilot(np.zeros_like, _constant(noise)), True, False, False
    for turn in range(_ROUNDS):
        # Over short steps with a constant noise, Euler's pilot is close enough.
        last = turn == _ROUNDS - 1 or steady and short
        announce("Last pilot" if last else f"Pilot {turn + 1}")
        data = Pass(
            everything if last else _pilot_rows(everything),
            dictionary,
            len(catalogue.atoms),
            pilot,
            model.known_drift,
            corrected=model.finite_step and turn > 0,
            paired=short and dim > 2,
        )
        variances = np.diag(pilot.covariance(sample.start[:1])[0])
        sums = data.for_drift(for_drift.offer, steady)
        drift = for_drift.part(sums, unit, np.zeros(dim), factors=1 / variances if steady else None)
        drift_field, drift = pilot_run(drift, model.known_drift)
        sums = data.for_noise(for_noise.offer, offset, drift_field)
        slight = _SLIGHT * (dim > 1 and turn == 0)
        noise_field, noise_part = pilot_run(for_noise.part(sums, units, offset, factors=units**-2, slight=slight))
        if last and steady and dim > 1 and turn < _ROUNDS - 1 and not is_steady(noise_part):
            last = False  # the dependence that was passed over is real
        learned, steady = LearnedNoise(noise_field, limits), is_steady(noise_part)
        pilot = Pilot(
            tabulated(held(drift_field.mean, open_bounds(reach, series.periods)), *table),
            _constant(learned.typical(sample.start[:1])[0]) if steady else tabulated(learned.typical, *table),
        )
        if last:
            break
        short = _is_short(sample, frame, pilot, model.finite_step and turn > 0)

    method = catalogue_method(catalogue)
    if everything is not raw:
        method += f", with every increment pooled into {everything.size:,} fine cells"
    return Rounds(drift, noise_part, pilot, method)
