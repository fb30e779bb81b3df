"""Draw the README's picture: noisy readings of a double well, and the drift learned with and without that noise."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import jaxsde
from experiments.systems import double_well

DT = 0.05
MEASUREMENT_SD = 0.25
# The picture shows so many readings, from so many before the path first reaches the lower well.
SHOWN_ROWS = 240
ROWS_BEFORE_CROSSING = 100


def draw_drifts(axes, fit, fit_ignoring_noise):
    """Draw the fit's drift with its band, the drift that ignores the measurement noise, and the truth."""
    grid = np.linspace(-2, 2, 400)
    jaxsde.plots.drift(fit, ax=axes).autoscale(False)
    axes.plot(grid, fit_ignoring_noise.drift(grid), color="#c2410c", linewidth=1, label="noise ignored")
    axes.plot(grid, double_well(grid), "k--", linewidth=1, label="truth")
    handles, labels = axes.get_legend_handles_labels()
    lines = {label: handle for handle, label in zip(handles, labels, strict=True) if "band" not in label}
    axes.legend(
        list(lines.values()),
        list(lines),
        frameon=False,
        fontsize="small",
        ncols=4,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )


def save_figure(file):
    """Simulate and fit the series, save the picture, and print the fit."""
    path = jaxsde.simulate(double_well, 1.0, 1.0, dt=DT, steps=4000, substeps=50)
    readings = path + np.random.default_rng(0).normal(0, MEASUREMENT_SD, path.shape)
    fit = jaxsde.fit(readings, DT)
    fit_ignoring_noise = jaxsde.fit(readings, DT, effects=[])

    figure = Figure((10, 2.9), layout="constrained")
    record_axes, drift_axes = figure.subplots(1, 2, width_ratios=(1.6, 1))
    first_row = np.argmax(path < -1) - ROWS_BEFORE_CROSSING
    jaxsde.plots.states(fit, rows=slice(first_row, first_row + SHOWN_ROWS), ax=record_axes)
    draw_drifts(drift_axes, fit, fit_ignoring_noise)
    figure.savefig(file, dpi=110)
    print(fit)


def readme_figure(run):
    """Draw the picture, and return the Markdown that shows it in docs/images/README.md."""
    run.measure({"figure": partial(save_figure, run.figure_file("demo.png"))})
    return "![Noisy readings of a double well, and the drift learned from them](demo.png)"
