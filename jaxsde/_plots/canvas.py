"""What the plots share: colours, axes and their labels, curves with bands, and the choice of a coordinate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsde._api.base_fit import BaseFit, estimate_of, path_of
from jaxsde._data.series import name_with_unit, unit_of
from jaxsde._dynamics.stationary_law import coordinate_index
from jaxsde._functions.frame import thinned
from jaxsde._summaries.notation import rate_unit

Coordinate = int | str  # an index from 0, or a name

FIT_COLOR = "#1f5fa8"
DATA_COLOR = "#c4c8ce"
ACCENT_COLOR = "#c2410c"
REGIME_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")  # Okabe and Ito's
GUIDE_LINE_STYLE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}  # for a line to compare with, such as y = 0

# A longer record is thinned to this many states, which is plenty for each purpose.
_MAX_HISTOGRAM_STATES = 200_000
_MAX_SLICE_STATES = 20_000
_SLICE_QUANTILES = (0.001, 0.999)  # beyond these a few stray states would stretch the axis
NUM_HISTOGRAM_BINS = 50
_HISTOGRAM_HEIGHT = 0.15  # of the axes, for the histogram below a curve


def prepare_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label and style `ax`, or the axes of a new figure if it is None, and return them."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    # A column's name is text, even with dollar signs in it.
    ax.set_xlabel(xlabel, parse_math=False, usetex=False)
    ax.set_ylabel(ylabel, parse_math=False, usetex=False)
    ax.locator_params(nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def state_coordinate(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str]:
    """Return the index and the name of a coordinate of the state. Under inertia, those include the velocities."""
    names = estimate_of(fit).domain.names
    index = coordinate_index(names, coordinate)
    return index, names[index]


def measured_column(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str]:
    """Return the index and the name of a column of the series."""
    index = coordinate_index(fit.names, coordinate)
    return index, fit.names[index]


def equation_index(fit: BaseFit, index: int) -> int:
    """Return which output of the drift goes with coordinate `index`. A position and its velocity share theirs."""
    return index % len(fit.names)


def visited_values(fit: BaseFit, index: int) -> np.ndarray:
    """Return the values that coordinate `index` of the state took over the record, thinned if it is long."""
    estimate = estimate_of(fit)
    if estimate.form.regimes is None:
        return estimate.states(_MAX_HISTOGRAM_STATES)[:, index]
    values = thinned(path_of(fit), _MAX_HISTOGRAM_STATES)[:, index]  # which has the regimes' offsets
    return values[np.isfinite(values)]


def regime_offsets(fit: BaseFit) -> np.ndarray:
    """Return what each of a fit's regimes adds to the readings, (K, d), in the order in which users see them."""
    estimate = estimate_of(fit)
    assert estimate.form.regimes is not None
    return np.asarray(estimate.form.regimes.offset[estimate.regimes.order])


def slice_through_data(fit: BaseFit, index: int, num_points: int = 150) -> np.ndarray:
    """Return states on a line through the middle of the data, as (num_points, coordinates).

    Coordinate `index` runs evenly over all but the outermost data. Each other coordinate follows its linear regression
    on that one, unless either is an angle, and then it stays at its middle.
    """
    estimate = estimate_of(fit)
    states = estimate.states(_MAX_SLICE_STATES)
    low, high = (np.quantile(states[:, index], quantile) for quantile in _SLICE_QUANTILES)
    grid = np.linspace(low, high, num_points)

    is_angle = estimate.domain.periods > 0
    covariance = np.atleast_2d(np.cov(states.T))
    slopes = np.where(is_angle | is_angle[index], 0, covariance[index] / covariance[index, index])
    middle = np.where(is_angle, estimate.frame.center, states.mean(axis=0))
    line = middle + np.outer(grid - states[:, index].mean(), slopes)
    line[:, index] = grid
    return line


def draw_curve(ax: Axes, grid: np.ndarray, curve: np.ndarray, band: Any, prob: float) -> None:
    """Draw a fitted curve over `grid`, and its `band` of probability `prob`: a lower and an upper curve, or None."""
    ax.plot(grid, curve, color=FIT_COLOR, label="fit")
    if band is not None:
        ax.fill_between(grid, *band, color=FIT_COLOR, alpha=0.22, linewidth=0, label=f"{prob:.0%} band")


def add_legend(ax: Axes) -> None:
    """Add a small legend with no frame."""
    ax.legend(frameon=False, fontsize="small")


def draw_histogram_below(ax: Axes, grid: np.ndarray, values: np.ndarray) -> None:
    """Show where the data lie, by a low histogram of `values` along the bottom, and fit the axes to `grid`."""
    x_range = (grid[0], grid[-1])
    counts, edges = np.histogram(values, NUM_HISTOGRAM_BINS, x_range)
    heights = _HISTOGRAM_HEIGHT * counts / max(counts.max(), 1)
    bottom, top = ax.get_ylim()
    ax.stairs(heights, edges, fill=True, color=DATA_COLOR, transform=ax.get_xaxis_transform(), zorder=0, label="data")
    if bottom != 0:  # make room under the curve, but let an axis that starts at 0 stay there
        bottom = bottom - _HISTOGRAM_HEIGHT * (top - bottom)
    ax.set(xlim=x_range, ylim=(bottom, top))


def axis_label(fit: BaseFit, name: str) -> str:
    """Return a coordinate's name, with its unit if the file gave one."""
    return name_with_unit(fit.series, name)


def time_unit_suffix(fit: BaseFit) -> str:
    """Return the end of a time's label, such as " (s)", or "" if the unit is not known."""
    return f" ({fit.series.time_unit})" if fit.series.time_unit else ""


def rate_unit_suffix(fit: BaseFit, name: str = "", power: str = "") -> str:
    """Return the end of a rate's label, such as " (m² per s)", or "" if no unit is known.

    Args:
        fit: The fit, whose series has the units.
        name: The column whose rate it is, or "" for a pure rate.
        power: A superscript for that column's unit.
    """
    unit = rate_unit(unit_of(fit.series, name), fit.series.time_unit, power)
    return f" ({unit})" if unit else ""
