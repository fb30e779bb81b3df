"""The paper's figures, from one path and a fit under each prior."""

import numpy as np
from matplotlib.figure import Figure

from jaxsde import stationary

COLORS = {"t prior": "#1f5fa8", "horseshoe": "#c2410c", "no shrinkage": "#5b8c3a"}


def one_dimension(paper, fits):
    figure = Figure((9, 6.4), layout="constrained")
    (drifts, weights), (densities, pp) = figure.subplots(2, 2)
    values = next(iter(fits.values())).series.values
    grid = np.linspace(*np.quantile(values, [0.002, 0.998]), 200)
    drifts.plot(grid, paper.system.true_drift(grid[:, None]), "k--", label="truth", zorder=3)
    pp.plot([0, 1], [0, 1], "k--", zorder=3)
    means = {
        label: fit.to_arviz().posterior["beta"].mean(("chain", "draw")).values.ravel() for label, fit in fits.items()
    }
    reach = 1.2 * np.abs(means["no shrinkage"]).max()
    for label, fit in fits.items():
        style, (nodes, truth, fitted) = {"color": COLORS[label], "label": label}, paper.stationary_laws(fit)
        drifts.plot(grid, fit.drift(grid), **style)
        weights.hist(means[label], 60, (-reach, reach), histtype="step", log=True, **style)
        densities.plot(nodes, fitted, **style)
        pp.plot(*stationary.pp_points(nodes, truth, fitted), **style)
    densities.plot(nodes, truth, "k--")
    drifts.set(title="a. Drift", xlabel="x")
    weights.set(title="b. Posterior means of the weights", xlabel="β", ylabel="count")
    densities.set(title="c. Stationary density", xlabel="x", xlim=(values.min() - 0.3, values.max() + 0.3))
    pp.set(title="d. P-P plot", xlabel="true distribution function", ylabel="fitted")
    drifts.legend(frameon=False)
    figure.suptitle(f"{paper.title}; T = {paper.figure[0]}, Δ = {paper.figure[1]}")
    return figure


def enzyme(paper, fits):
    fit, figure = fits["horseshoe"], Figure((9, 7.4), layout="constrained")
    values = fit.series.values
    near = values[np.abs(values[:, 2] - 1.073) < 0.15]
    free, substrate = np.linspace(*np.quantile(near[:, :2], [0.03, 0.97], axis=0), 15).T
    plane = np.stack([*np.meshgrid(free, substrate), np.full((15, 15), 1.073)], axis=-1).reshape(-1, 3)
    for k, name in enumerate(["a. Drift of E", "b. Drift of S", "c. Drift of P"]):
        ax, axes = figure.add_subplot(2, 2, k + 1, projection="3d"), np.meshgrid(free, substrate)
        ax.plot_surface(*axes, fit.drift(plane)[:, k].reshape(15, 15), color=COLORS["horseshoe"], alpha=0.6)
        ax.plot_wireframe(*axes, paper.system.true_drift(plane)[:, k].reshape(15, 15), color="k", linewidth=0.4)
        ax.set(title=f"{name} at P = 1.073", xlabel="E", ylabel="S")
        ax.locator_params(nbins=4)
    line, ax = np.column_stack([free, np.full(15, 1.06), np.full(15, 1.073)]), figure.add_subplot(2, 2, 4)
    ax.plot(free, paper.system.true_drift(line)[:, 0], "k--", label="truth")
    ax.plot(free, fit.drift(line)[:, 0], color=COLORS["horseshoe"], label="horseshoe")
    ax.fill_between(
        free, *(edge[:, 0] for edge in fit.drift_interval(line)), color=COLORS["horseshoe"], alpha=0.2, label="90% band"
    )
    ax.set(title="d. Drift of E at S = 1.06, P = 1.073", xlabel="E")
    ax.legend(frameon=False)
    figure.suptitle(f"{paper.title}; the mesh is the truth")
    return figure
