"""The README's picture: python -m experiments.readme_figure."""

import numpy as np
from matplotlib.figure import Figure

import jaxsde
from experiments.common import ROOT
from experiments.systems import double_well

if __name__ == "__main__":
    path = jaxsde.simulate(double_well, 1.0, 1.0, dt=0.05, steps=1600, substeps=50)
    fit, figure, grid = jaxsde.fit(path, 0.05), Figure((10, 2.7), layout="constrained"), np.linspace(-2, 2, 400)
    truths = double_well(grid), np.ones(400), jaxsde.stationary.density(double_well, 1.0, grid)
    for ax, plot, truth in zip(figure.subplots(1, 3), ("drift", "diffusion", "stationary"), truths, strict=True):
        getattr(jaxsde.plots, plot)(fit, ax=ax).autoscale(False)
        ax.plot(grid, truth, "k--", linewidth=1, label="truth")
        ax.get_legend().remove()
    figure.axes[0].legend(frameon=False, fontsize="small", ncols=2, loc="upper right")
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "demo.png", dpi=110)
