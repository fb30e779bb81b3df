"""How well a fit predicts data that it has not seen."""

from dataclasses import replace

import numpy as np

from jaxsde._data.series import Series, increments, row_times, time_a_second
from jaxsde._likelihood.hidden.passes import filtered, joined
from jaxsde._likelihood.hidden.tape import make_tape
from jaxsde._likelihood.transport import in_chunks
from jaxsde._planning.hidden.knobs import read_under
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import NumericalError


def time_after(series: Series) -> float:
    """That of the last complete row, from which a forecast starts."""
    return float(row_times(series)[np.flatnonzero(np.isfinite(series.values).all(axis=1))[-1]])


def _first_time(own: Series, other: Series) -> float:
    """On the fitted series' clock: by the stamps if both have them, or else as its sequel, or as further paths."""
    if own.dates is not None and other.dates is not None:
        return float((other.dates[0] - own.dates[0]) * time_a_second(own))  # type: ignore[operator]
    if own.origins is not None and other.origins is not None:
        return float(other.origins[0] - own.origins[0])
    return 0.0 if len(own.path_starts) > 1 else float(row_times(own)[-1]) + own.dt


def _direct(estimate: Estimate, other: Series) -> np.ndarray:
    rows, parts = increments(other), []
    pilot = estimate.pilot(12 * other.dim * len(rows.dt))
    for steps in in_chunks(rows, pilot if estimate.model.finite_step else None, 100):
        root = np.linalg.cholesky(steps.average(pilot.covariance) * steps.rows.dt[:, None, None])
        errors = (steps.rows.velocity - steps.average(pilot.drift)) * steps.rows.dt[:, None]
        misfit = np.sum(np.linalg.solve(root, errors[..., None]) ** 2, axis=(1, 2)) + other.dim * np.log(2 * np.pi)
        jacobian = 0.0 if steps.undo is None else np.linalg.slogdet(steps.undo)[1]
        parts.append(jacobian - misfit / 2 - np.sum(np.log(np.einsum("nkk->nk", root)), axis=1))
    return np.concatenate(parts)


def _filtered(estimate: Estimate, other: Series, time: float | None) -> np.ndarray:
    assert estimate.hidden is not None
    series, other = read_under(estimate.series, estimate.effects), read_under(other, estimate.effects)
    if series.errors is not None and other.errors is None:
        typical = np.sqrt(np.mean(series.errors**2, axis=0, where=np.isfinite(series.values)))
        other = replace(other, errors=np.broadcast_to(typical, other.values.shape))
    tape = make_tape(other, estimate.hidden.longest, estimate.layout.inertia)
    closes, first = tape.ends >= 0, _first_time(series, other) if time is None else time
    tape = tape._replace(rows=tape.rows._replace(time=tape.rows.time + first, counted=closes))
    densities = joined(chunk.outcome.log_density for chunk in filtered(estimate.system, tape))
    return densities[closes & np.isfinite(other.steps[tape.begins])]


def step_scores(estimate: Estimate, other: Series, time: float | None = None) -> np.ndarray:
    """The log density of each increment given those before it. They are the same increments under any effects."""
    scores = _direct(estimate, other) if estimate.hidden is None else _filtered(estimate, other, time)
    if not np.isfinite(scores).all():
        raise NumericalError("The fit gives no density to some of these steps. Check that the data have its units.")
    return scores
