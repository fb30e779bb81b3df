"""Each coordinate's steps, with flexible functions of the state to regress them on."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments, survey
from jaxsde._functions.frame import Frame, Monomials, evenly_spaced_runs

NUM_BUMPS = 8  # along each coordinate, beside the monomials
_FARTHEST = 1.5  # that a state counts as lying beyond the middle 90% of them, in that range's width
_ROWS_PER_TERM = 25  # with fewer, the regression would make correlations of its own


class Column(NamedTuple):
    """One coordinate's n steps, in units of their typical size and of the median step's duration.

    Attributes:
        change: (n,), the steps.
        length: (n,), their durations.
        place: (n,), how many steps come before each without a gap.
        terms: (n, q), functions of the reading at each one's start and of the inputs, times its duration.
        position: (n,), that reading, about the middle of the data.
        bar_variances: (2, n), the squared error bars at each one's start and end.
        unit: The typical size of a step, in the data's unit.
        rows: (n,), the row of the series at which each starts.
        axis: (n,), the reading there, in sds.
        num_state_terms: How many of the terms, from the first, are functions of the state alone.
    """

    change: np.ndarray
    length: np.ndarray
    place: np.ndarray
    terms: np.ndarray
    position: np.ndarray
    bar_variances: np.ndarray
    unit: float
    rows: np.ndarray
    axis: np.ndarray
    num_state_terms: int

    def at_steady_variance(self, variances: np.ndarray) -> "Column":
        """Return the column as it would be, were the noise not multiplied by these factors (n,) on its variance."""
        sds = np.sqrt(variances)
        return self._replace(
            change=self.change / sds, terms=self.terms / sds[:, None], bar_variances=self.bar_variances / variances
        )


def bumps(axis: np.ndarray, count: int) -> np.ndarray:
    """Return Gaussian bumps (n, count) that are spread evenly over the bulk of some values."""
    low, high = np.quantile(axis, [0.02, 0.98])
    centers = np.linspace(low, high, count)
    return np.exp(-0.5 * ((axis[:, None] - centers) / max(centers[1] - centers[0], 1e-3)) ** 2)


def _input_terms(inputs: np.ndarray, axis: np.ndarray) -> list[np.ndarray]:
    """Return the inputs, their products with the coordinate, and bumps in each."""
    inputs = (inputs - inputs.mean(axis=0)) / np.maximum(inputs.std(axis=0), 1e-300)
    return [inputs, inputs * axis[:, None], *(bumps(values, NUM_BUMPS // 2) for values in inputs.T)]


def pulled_in(states: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return the states with none very far out. A wild reading would have the leverage to explain the step back."""
    low, high = np.quantile(states, [0.05, 0.95], axis=0)
    margin = np.where((periods > 0) | (low == high), np.inf, _FARTHEST * (high - low))
    return np.clip(states, low - margin, high + margin)


def columns_of(series: Series, max_steps: int, run_length: int) -> list[Column]:
    """Return a column for each coordinate. Of a long series they take `max_steps`, in runs spread through it."""
    chosen = evenly_spaced_runs(series.num_increments, max_steps, run_length)
    steps, rows = increments(series, chosen), increment_rows(series, chosen)
    starts = pulled_in(steps.start, series.periods)
    frame = Frame.of(starts if (starts != steps.start).any() else survey(series).start, series.periods)
    index = np.arange(len(rows))
    place = index - np.maximum.accumulate(np.where(np.diff(rows, prepend=-2) == 1, 0, index))
    monomials = Monomials.of(frame, starts, 3 if series.dim <= 3 else 1)(starts)
    axes = frame.embed(starts)
    max_terms = max(1 + axes.shape[1], len(rows) // _ROWS_PER_TERM)
    length = steps.dt / series.dt

    columns = []
    for k in range(series.dim):
        state_terms = np.hstack([monomials, bumps(axes[:, k], NUM_BUMPS)])[:, :max_terms]
        input_terms = [] if series.inputs is None else _input_terms(series.inputs[rows], axes[:, k])
        change = steps.velocity[:, k] * steps.dt
        unit = float(np.sqrt(np.mean(change**2))) or 1.0
        bars = np.zeros((2, len(rows))) if series.errors is None else series.errors[[rows, rows + 1], k]
        column = Column(
            change=change / unit,
            length=length,
            place=place,
            terms=np.hstack([state_terms, *input_terms]) * length[:, None],
            position=axes[:, k] * frame.scale[k] / unit,
            bar_variances=(bars / unit) ** 2,
            unit=unit,
            rows=rows,
            axis=axes[:, k],
            num_state_terms=state_terms.shape[1],
        )
        columns.append(column)
    return columns
