"""Jobs for the adaptive sampler, and the rounds of short pilot runs that they are linearised about."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._data.series import Increments, Series, increments, require_increments
from jaxsde._design.dictionary import build_dictionary
from jaxsde._design.field import (
    Field,
    LearnedNoise,
    covariance_parameters,
    known_drift,
    open_bounds,
    tabulated,
)
from jaxsde._design.frame import Frame, drift_unit, linear_fit
from jaxsde._design.pooling import pooled
from jaxsde._design.regression import NOISE_BELIEFS, Batch, Beliefs, Decoder, build_regression, drift_beliefs
from jaxsde._design.scoring import local_level, score_units, scores
from jaxsde._design.transport import Pilot, Steps, in_chunks
from jaxsde._errors import InputError, NumericalError
from jaxsde._inference.adaptive import EMPTY, Design, Regressions, State
from jaxsde._model import Model
from jaxsde._running.chains import Chains, Job

_ROUNDS = 3  # Euler, then two Gauss-Newton steps
_PILOT_SWEEPS = np.array([60] + [1] * 60)  # the first entry is warm-up
_PILOT_ROWS = 30_000  # of a series that cannot be pooled, the rounds before the last take no more
_CACHED_FEATURES = 3e7


class Pair(NamedTuple):
    job: Job
    decoder: Decoder


class Rounds(NamedTuple):
    drift: Pair
    noise: Pair
    pilot: Pilot  # the estimate that the last round gave
    method: str


class _Part(NamedTuple):
    steps: Steps
    features: np.ndarray  # A[φ]
    velocity: np.ndarray  # less the known drift
    covariance: np.ndarray  # A[σσᵀ] under the pilot


def _pair(arrays: dict[str, Any], slots: int, decoder: Decoder) -> Pair:
    equations, size = arrays["gram"].shape[:2]
    atoms = np.full((equations, slots), size + EMPTY, np.int32)
    atoms[:, 0] = 0
    index, ones = np.zeros(equations, np.int32), np.ones((equations, slots))
    start = State(atoms, ones, 0 * ones, index, index, np.zeros(arrays["power"][:, 0].shape), np.ones(equations))
    return Pair(Job(Regressions(), Design(**arrays), start), decoder)


def _pilot_run(pair: Pair, known: Any = None) -> Field:
    """A short run with a seed of its own, so that the posterior sampled in the end depends on the data alone."""
    chains = Chains({"pilot": pair.job}, chains=2, seed=0, devices=jax.local_devices()[:1])
    chunk = chains.advance(chains.initial(), 0, _PILOT_SWEEPS)["pilot"]
    field = pair.decoder.field({name: draws[:, 1:] for name, draws in chunk.draws.items()}, known)
    if not np.isfinite(field.coefficients).all():
        raise NumericalError(
            "The pilot fit failed: the series has too little noise for float64 to resolve, or extreme outliers. "
            "Mark outliers as NaN, try a longer stride, or give an explicit model."
        )
    return field


def _require_noise(series: Series, rows: Increments, noise: np.ndarray) -> None:
    total = np.mean(rows.velocity**2 * rows.dt[:, None], axis=0)
    for name, left, whole in zip(series.names, np.diag(noise), total, strict=True):
        if left <= 1e-16 * whole:
            raise InputError(
                f"Column {name!r} has no noise: its steps are exact. If it is a time or an index, leave it out."
            )
    deviations = np.sqrt(np.diag(noise))
    values, vectors = np.linalg.eigh(noise / np.outer(deviations, deviations))
    if values[0] < 1e-7:
        tied = [repr(name) for name, weight in zip(series.names, vectors[:, 0], strict=True) if abs(weight) > 0.05]
        raise InputError(f"Columns {', '.join(tied)} move in lockstep, so σσᵀ is singular. Leave one of them out.")


def run_rounds(series: Series, model: Model, frame: Frame) -> Rounds:
    """Alternate between the drift and the noise. `model` has the adaptive prior."""
    dim, raw = series.dim, increments(series)
    require_increments(series, max(20, 8 * dim), "learning the model from the data")
    unit, noise = drift_unit(frame, raw), linear_fit(frame, raw)[2]
    _require_noise(series, raw.take(slice(200_000)), noise)
    everything = pooled(raw, frame)
    dictionary, catalogue = build_dictionary(model, frame, raw.start)
    offset = covariance_parameters(noise)
    margin = np.array([[-0.1], [0.1]]) * np.ptp(series.bounds, axis=0)
    limits = open_bounds(series.bounds, series.periods)

    def regression(batches: Iterator[Batch], beliefs: Beliefs, unit: np.ndarray, offset: np.ndarray) -> Pair:
        return _pair(*build_regression(batches, dictionary, catalogue, beliefs, unit, offset))

    pilot = Pilot(np.zeros_like, lambda states: np.broadcast_to(noise, (len(states), dim, dim)))
    for turn in range(_ROUNDS):
        rows = everything
        if turn < _ROUNDS - 1 and len(rows.dt) > _PILOT_ROWS:
            rows = rows.take(np.sort(np.random.default_rng(0).choice(len(rows.dt), _PILOT_ROWS, replace=False)))
        parts = _parts(rows, dictionary, model, pilot, corrected=model.finite_step and turn > 0)
        drift = regression(map(_drift_batch, parts()), drift_beliefs(dim), unit, np.zeros(dim))
        drift_field = _pilot_run(drift, model.known_drift)
        batches = (_noise_batch(part, frame, drift_field, pilot) for part in parts())
        noise_pair = regression(batches, NOISE_BELIEFS, score_units(dim), offset)
        learned = LearnedNoise(_pilot_run(noise_pair), limits)
        table = series.bounds + margin, 12 * dim * len(everything.dt)
        pilot = Pilot(tabulated(_held(drift_field.mean, limits + margin), *table), tabulated(learned.typical, *table))

    method = f"adaptive: {len(catalogue.atoms)} candidate terms and {len(catalogue.columns)} kernels"
    if everything is not raw:
        method += f", with every increment pooled into {len(everything.dt):,} fine cells"
    return Rounds(drift, noise_pair, pilot, method)


def _held(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Constant beyond `bounds`, where a polynomial would run away."""
    return lambda states: function(np.clip(states, *bounds))


def _parts(
    rows: Increments, dictionary: Any, model: Model, pilot: Pilot, *, corrected: bool
) -> Callable[[], Iterator[_Part]]:
    """A pass over the data that can be made twice; a small one is kept from the first time."""

    def compute() -> Iterator[_Part]:
        for steps in in_chunks(rows, pilot if corrected else None, dictionary.size // 2):
            velocity = steps.rows.velocity - steps.average(
                lambda x: np.zeros_like(x) + known_drift(model.known_drift, x)
            )
            yield _Part(steps, steps.average(dictionary), velocity, steps.average(pilot.covariance))

    if len(rows.dt) * dictionary.size > _CACHED_FEATURES:
        return compute
    kept = list(compute())
    return lambda: iter(kept)


def _drift_batch(part: _Part) -> Batch:
    rows = part.steps.rows
    return Batch(part.features, part.velocity, (rows.dt * rows.count)[:, None] / np.einsum("nkk->nk", part.covariance))


def _noise_batch(part: _Part, frame: Frame, drift: Field, pilot: Pilot) -> Batch:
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
