"""The log density that a fit's point estimate gives to the steps of new data, which measures how well it predicts."""

from dataclasses import replace

import numpy as np

from jaxsde._data.series import Series, increments, row_times, time_units_per_second
from jaxsde._likelihood.finite_step import in_chunks
from jaxsde._likelihood.statespace.passes import filtered
from jaxsde._planning.statespace.setup import read_under
from jaxsde._results.estimate import PILOT_EVALUATIONS_PER_VALUE, Estimate
from jaxsde._support.errors import NumericalError

# The memory allowed for each increment, in numbers, which sets the size of a chunk.
_NUMBERS_PER_INCREMENT = 100


def _start_time(fitted: Series, new: Series) -> float:
    """Return the time of the new series' first row, on the clock of the fitted series.

    It comes from the time stamps, if both have them. Otherwise, if one path was fitted, the new series follows on from
    it; and if several were, it starts at 0, as a further path would.
    """
    if fitted.dates is not None and new.dates is not None:
        return float((new.dates[0] - fitted.dates[0]) * time_units_per_second(fitted))  # type: ignore[operator]
    if fitted.origins is not None and new.origins is not None:
        return float(new.origins[0] - fitted.origins[0])
    if len(fitted.path_starts) > 1:
        return 0.0
    return float(row_times(fitted)[-1]) + fitted.dt


def _direct_scores(estimate: Estimate, new: Series) -> np.ndarray:
    """Return the normal log density of each increment of `new`, for a fit with no filter."""
    new_increments = increments(new)
    pilot = estimate.pilot(PILOT_EVALUATIONS_PER_VALUE * new.dim * len(new_increments.dt))
    correction_pilot = pilot if estimate.model.finite_step else None
    scores = []
    for steps in in_chunks(new_increments, correction_pilot, _NUMBERS_PER_INCREMENT):
        factor = np.linalg.cholesky(steps.average(pilot.covariance) * steps.rows.dt[:, None, None])
        residuals = (steps.rows.velocity - steps.average(pilot.drift)) * steps.rows.dt[:, None]
        squared_distance = np.sum(np.linalg.solve(factor, residuals[..., None]) ** 2, axis=(1, 2))
        half_log_determinant = np.sum(np.log(np.einsum("nkk->nk", factor)), axis=1)
        # The finite-step correction multiplies each residual by the matrix `steps.residual_transform`.
        log_jacobian = 0.0 if steps.residual_transform is None else np.linalg.slogdet(steps.residual_transform)[1]
        scores.append(log_jacobian - (squared_distance + new.dim * np.log(2 * np.pi)) / 2 - half_log_determinant)
    return np.concatenate(scores)


def _filtered_scores(estimate: Estimate, new: Series, start_time: float | None) -> np.ndarray:
    """Return the filter's log density of each increment of `new`, given the readings before it."""
    fitted = read_under(estimate.series, estimate.effects)
    new = read_under(new, estimate.effects)
    if fitted.errors is not None and new.errors is None:
        # The fitted measurement noise is what the error bars left over, so data without any get the typical ones.
        typical_error = np.sqrt(np.mean(fitted.errors**2, axis=0, where=np.isfinite(fitted.values)))
        new = replace(new, errors=np.broadcast_to(typical_error, new.values.shape))
    time_grid = estimate.time_grid(new)
    if start_time is None:
        start_time = _start_time(fitted, new)

    # Every reading is counted, and steps across a gap are then left out, so that any effects score the same steps.
    time_grid = time_grid.with_substeps(time=time_grid.substeps.time + start_time, is_counted=time_grid.ends_step)
    log_densities = filtered(estimate.state_space_model, time_grid, lambda outputs: outputs.log_density)
    return log_densities[time_grid.ends_step & np.isfinite(new.steps[time_grid.first_rows])]


def step_scores(estimate: Estimate, new: Series, time: float | None = None) -> np.ndarray:
    """Return the log density of each increment of `new` given those before it, under the point estimate.

    They are the same increments whatever the effects, so that fits can be compared.

    Args:
        estimate: What the fit holds.
        new: The data to score.
        time: The time of their first row on the fit's clock. None infers it from the two series.

    Raises:
        NumericalError: If some increment has no density.
    """
    scores = _direct_scores(estimate, new) if estimate.filter_setup is None else _filtered_scores(estimate, new, time)
    if not np.isfinite(scores).all():
        raise NumericalError("The fit gives no density to some of these steps. Check that the data have its units.")
    return scores


def last_complete_time(series: Series) -> float:
    """Return the time of the last row that has no missing value, from which a forecast starts."""
    complete_rows = np.flatnonzero(np.isfinite(series.values).all(axis=1))
    return float(row_times(series)[complete_rows[-1]])
