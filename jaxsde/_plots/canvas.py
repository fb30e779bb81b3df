"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._data.series import name_with_unit, unit_of
from jaxsde._dynamics.stationary_law import coordinate_index
from jaxsde._summaries.notation import rate_unit

Coordinate = int | str
FIT, DATA, ACCENT = "#1f5fa8", "#c4c8ce", "#c2410c"


def new_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    # A column's name is text, even with dollar signs in it.
    ax.set_xlabel(xlabel, parse_math=False, usetex=False)
    ax.set_ylabel(ylabel, parse_math=False, usetex=False)
    ax.locator_params(nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def state_column(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str, np.ndarray]:
    names = estimate_of(fit).domain.names
    k = coordinate_index(names, coordinate)
    return k, names[k], estimate_of(fit).states(200_000)[:, k]


def measured_column(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str]:
    k = coordinate_index(fit.names, coordinate)
    return k, fit.names[k]


def line_along(fit: BaseFit, k: int, size: int = 150) -> np.ndarray:
    """States along coordinate k, over all but the outermost data. The other coordinates follow its linear trend."""
    visited = estimate_of(fit).states(20_000)
    grid = np.linspace(np.quantile(visited[:, k], 0.001), np.quantile(visited[:, k], 0.999), size)
    covariance, periodic = np.atleast_2d(np.cov(visited.T)), estimate_of(fit).domain.periods > 0
    slopes = np.where(periodic | periodic[k], 0, covariance[k] / covariance[k, k])
    middle = np.where(periodic, estimate_of(fit).frame.center, visited.mean(axis=0))
    line = middle + np.outer(grid - visited[:, k].mean(), slopes)
    line[:, k] = grid
    return line


def draw_curve(ax: Axes, grid: np.ndarray, mean: np.ndarray, band: Any, prob: float) -> None:
    ax.plot(grid, mean, color=FIT, label="fit")
    if band is not None:
        ax.fill_between(grid, *band, color=FIT, alpha=0.22, linewidth=0, label=f"{prob:.0%} band")


def with_data_below(ax: Axes, grid: np.ndarray, values: np.ndarray) -> Axes:
    """Show along the bottom where the data lie."""
    counts, edges = np.histogram(values, 50, (grid[0], grid[-1]))
    heights = 0.15 * counts / max(counts.max(), 1)
    low, high = ax.get_ylim()
    ax.stairs(heights, edges, fill=True, color=DATA, transform=ax.get_xaxis_transform(), zorder=0, label="data")
    ax.set(xlim=(grid[0], grid[-1]), ylim=(low and low - 0.15 * (high - low), high))
    ax.legend(frameon=False, fontsize="small")
    return ax


def labelled(fit: BaseFit, name: str) -> str:
    return name_with_unit(fit.series, name)


def per_unit(fit: BaseFit, name: str = "", power: str = "") -> str:
    """The unit of a rate: of the column `name`, to some `power`, if the file gave that one."""
    unit = rate_unit(unit_of(fit.series, name), fit.series.time_unit, power)
    return f" ({unit})" if unit else ""
