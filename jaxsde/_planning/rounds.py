"""The rounds of short pilot runs about which the likelihood of a directly observed diffusion is linearised."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns, inertia_advice
from jaxsde._data.series import Increments, Series, increments, require_increments
from jaxsde._errors import InputError
from jaxsde._functions.dictionary import Catalogue, Dictionary, build_dictionary
from jaxsde._functions.field import Field, known_drift
from jaxsde._functions.frame import Frame, drift_unit, linear_fit
from jaxsde._functions.noise_field import LearnedNoise, covariance_parameters
from jaxsde._functions.tables import held, open_bounds, tabulated, widened
from jaxsde._likelihood.pooling import pooled
from jaxsde._likelihood.regression import Batch
from jaxsde._likelihood.scoring import local_level, score_units, scores
from jaxsde._likelihood.transport import Pilot, Steps, in_chunks
from jaxsde._model import Model
from jaxsde._planning.adaptive_job import adaptive_part, pilot_run
from jaxsde._planning.beliefs import NOISE_BELIEFS, Beliefs, drift_beliefs
from jaxsde._planning.part import Part
from jaxsde._progress import announce, counted

_ROUNDS = 3  # Euler, then two Gauss-Newton steps
_PILOT_ROWS = 30_000  # of a series that cannot be pooled, the rounds before the last take no more
_CACHED_FEATURES = 3e7  # 240 MB: up to this, the features are kept between the drift's pass and the noise's
_FEWEST, _FEWEST_A_COORDINATE = 20, 8  # increments: fewer cannot even set the units of the prior
_NO_NOISE = 1e-16  # of a column's mean square step: rounding
_LOCKSTEP = 1e-7  # the least eigenvalue of the noise's correlations that float64 can work with


class Rounds(NamedTuple):
    drift: Part
    noise: Part
    pilot: Pilot  # the estimate that the last round gave
    method: str


class _Stretch(NamedTuple):
    steps: Steps
    features: np.ndarray  # A[φ]
    velocity: np.ndarray  # less the known drift
    covariance: np.ndarray  # A[σσᵀ] under the pilot


def require_learnable(series: Series, frame: Frame) -> np.ndarray:
    """Refuse data from which no pilot can be learned. Returns a rough σσᵀ."""
    require_increments(series, max(_FEWEST, _FEWEST_A_COORDINATE * series.dim), "learning the model from the data")
    rows, noise = increments(series).take(slice(200_000)), linear_fit(frame, increments(series))[2]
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


def run_rounds(series: Series, model: Model, frame: Frame) -> Rounds:
    """Alternate between the drift and the noise. `model` has the adaptive prior."""
    dim, raw = series.dim, increments(series)
    noise, unit = require_learnable(series, frame), drift_unit(frame, raw)
    everything = pooled(raw, frame)
    dictionary, catalogue = build_dictionary(model, frame, raw.start)
    offset = covariance_parameters(noise)
    limits, reach = open_bounds(series.bounds, series.periods), widened(series.bounds)

    def regression(batches: Iterator[Batch], beliefs: Beliefs, unit: np.ndarray, offset: np.ndarray) -> Part:
        return adaptive_part(batches, dictionary, catalogue, beliefs, unit, offset)

    pilot = Pilot(np.zeros_like, lambda states: np.broadcast_to(noise, (len(states), dim, dim)))
    for turn in range(_ROUNDS):
        announce(f"Pilot {turn + 1} of {_ROUNDS}")
        rows = everything
        if turn < _ROUNDS - 1 and len(rows.dt) > _PILOT_ROWS:
            rows = rows.take(np.sort(np.random.default_rng(0).choice(len(rows.dt), _PILOT_ROWS, replace=False)))
        stretches = _stretches(rows, dictionary, model, pilot, corrected=model.finite_step and turn > 0)
        drift = regression(map(_drift_batch, stretches()), drift_beliefs(dim), unit, np.zeros(dim))
        drift_field = pilot_run(drift, model.known_drift)
        batches = (_noise_batch(part, frame, drift_field, pilot) for part in stretches())
        noise_part = regression(batches, NOISE_BELIEFS, score_units(dim), offset)
        learned = LearnedNoise(pilot_run(noise_part), limits)
        table = reach, 12 * dim * len(everything.dt)
        pilot = Pilot(
            tabulated(held(drift_field.mean, open_bounds(reach, series.periods)), *table),
            tabulated(learned.typical, *table),
        )

    method = catalogue_method(catalogue)
    if everything is not raw:
        method += f", with every increment pooled into {len(everything.dt):,} fine cells"
    return Rounds(drift, noise_part, pilot, method)


def _stretches(
    rows: Increments, dictionary: Dictionary, model: Model, pilot: Pilot, *, corrected: bool
) -> Callable[[], Iterator[_Stretch]]:
    """A pass over the data that can be made twice; a small one is kept from the first time."""

    def compute() -> Iterator[_Stretch]:
        for steps in in_chunks(rows, pilot if corrected else None, dictionary.size // 2):
            velocity = steps.rows.velocity - steps.average(
                lambda x: np.zeros_like(x) + known_drift(model.known_drift, x)
            )
            yield _Stretch(steps, steps.average(dictionary), velocity, steps.average(pilot.covariance))

    if len(rows.dt) * dictionary.size > _CACHED_FEATURES:
        return compute
    kept = list(compute())
    return lambda: counted(kept, len(kept))


def _drift_batch(part: _Stretch) -> Batch:
    rows = part.steps.rows
    return Batch(part.features, part.velocity, (rows.dt * rows.count)[:, None] / np.einsum("nkk->nk", part.covariance))


def _noise_batch(part: _Stretch, frame: Frame, drift: Field, pilot: Pilot) -> Batch:
    rows, dim = part.steps.rows, part.velocity.shape[1]
    residuals = part.velocity - part.features @ drift.mean_coefficients.T
    squares = rows.dt[:, None, None] * residuals[:, :, None] * residuals[:, None, :]
    if rows.spread is not None:
        squares = squares + rows.spread / rows.count[:, None, None]
    ratios = np.einsum("nkk->nk", squares) / np.einsum("nkk->nk", part.covariance)
    level = local_level(frame.embed(rows.start), ratios, rows.count)
    about = part.steps.average(lambda states: covariance_parameters(pilot.covariance(states)))
    about[:, :dim] += np.log(level)
    step = scores(squares, part.covariance * np.sqrt(level[:, :, None] * level[:, None, :]), rows.count)
    return Batch(part.features, about + step, rows.count[:, None] / 2)
