"""The README's picture: python -m experiments.readme_figure."""

import numpy as np
from matplotlib.figure import Figure

import jaxsde
from experiments.common import ROOT
from experiments.systems import double_well

if __name__ == "__main__":
    path = jaxsde.simulate(double_well, 1.0, 1.0, dt=0.05, steps=4000, substeps=50)
    readings = path + np.random.default_rng(0).normal(0, 0.25, path.shape)
    fit, plain = jaxsde.fit(readings, 0.05), jaxsde.fit(readings, 0.05, effects=[])
    figure, grid = Figure((10, 2.9), layout="constrained"), np.linspace(-2, 2, 400)
    record, drift = figure.subplots(1, 2, width_ratios=(1.6, 1))
    first = np.argmax(path < -1) - 100
    jaxsde.plots.states(fit, rows=slice(first, first + 240), ax=record)
    jaxsde.plots.drift(fit, ax=drift).autoscale(False)
    drift.plot(grid, plain.drift(grid), color="#c2410c", linewidth=1, label="noise ignored")
    drift.plot(grid, double_well(grid), "k--", linewidth=1, label="truth")
    shown = [
        (line, label) for line, label in zip(*drift.get_legend_handles_labels(), strict=True) if "band" not in label
    ]
    drift.legend(
        *zip(*shown, strict=True), frameon=False, fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "demo.png", dpi=110)
    print(fit)
