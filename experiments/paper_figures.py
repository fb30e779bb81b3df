"""Draw the paper's figures, from fits to one path of a `paper_models.PaperModel`."""

import numpy as np
from matplotlib.figure import Figure

from jaxsde import stationary

COLORS = {"t prior": "#1f5fa8", "horseshoe": "#c2410c", "no shrinkage": "#5b8c3a"}
# The enzyme's drift is drawn where the product P has this value, and its band where the substrate S has this one too.
PRODUCT = 1.073
SUBSTRATE = 1.06
# The mesh spans the states whose product is within this distance of `PRODUCT`, with so many points a side.
PRODUCT_DISTANCE = 0.15
MESH_POINTS = 15


def mean_weights(fit):
    """Return the posterior means of a fit's weights β, in one flat array."""
    return fit.to_arviz().posterior["beta"].mean(("chain", "draw")).values.ravel()


def one_dimensional_figure(paper, fits):
    """Return a figure of the drift, the weights, the stationary density and a P-P plot, for the fit of each prior."""
    figure = Figure((9, 6.4), layout="constrained")
    (drift_axes, weight_axes), (density_axes, pp_axes) = figure.subplots(2, 2)
    states = next(iter(fits.values())).series.values
    grid = np.linspace(*np.quantile(states, [0.002, 0.998]), 200)
    drift_axes.plot(grid, paper.system.true_drift(grid[:, None]), "k--", label="truth", zorder=3)
    pp_axes.plot([0, 1], [0, 1], "k--", zorder=3)

    weights = {prior: mean_weights(fit) for prior, fit in fits.items()}
    weight_limit = 1.2 * np.abs(weights["no shrinkage"]).max()
    for prior, fit in fits.items():
        style = {"color": COLORS[prior], "label": prior}
        nodes, true_density, fitted_density = paper.stationary_laws(fit)
        drift_axes.plot(grid, fit.drift(grid), **style)
        weight_axes.hist(weights[prior], 60, (-weight_limit, weight_limit), histtype="step", log=True, **style)
        density_axes.plot(nodes, fitted_density, **style)
        pp_axes.plot(*stationary.pp_points(nodes, true_density, fitted_density), **style)
    density_axes.plot(nodes, true_density, "k--")

    drift_axes.set(title="a. Drift", xlabel="x")
    weight_axes.set(title="b. Posterior means of the weights", xlabel="β", ylabel="count")
    density_axes.set(title="c. Stationary density", xlabel="x", xlim=(states.min() - 0.3, states.max() + 0.3))
    pp_axes.set(title="d. P-P plot", xlabel="true distribution function", ylabel="fitted")
    drift_axes.legend(frameon=False)
    duration, dt = paper.figure_cell
    figure.suptitle(f"{paper.title}; T = {duration}, Δ = {dt}")
    return figure


def draw_drift_surfaces(figure, paper, fit, enzyme, substrate):
    """Draw each coordinate's fitted and true drift, over a mesh of these values of E and S, in three panels."""
    mesh = np.meshgrid(enzyme, substrate)
    mesh_shape = (MESH_POINTS, MESH_POINTS)
    states = np.stack([*mesh, np.full(mesh_shape, PRODUCT)], axis=-1).reshape(-1, 3)
    fitted_drift = fit.drift(states)
    true_drift = paper.system.true_drift(states)
    for k, title in enumerate(["a. Drift of E", "b. Drift of S", "c. Drift of P"]):
        axes = figure.add_subplot(2, 2, k + 1, projection="3d")
        axes.plot_surface(*mesh, fitted_drift[:, k].reshape(mesh_shape), color=COLORS["horseshoe"], alpha=0.6)
        axes.plot_wireframe(*mesh, true_drift[:, k].reshape(mesh_shape), color="k", linewidth=0.4)
        axes.set(title=f"{title} at P = {PRODUCT}", xlabel="E", ylabel="S")
        axes.locator_params(nbins=4)


def draw_drift_band(axes, paper, fit, enzyme):
    """Draw the fitted and true drift of E, with the 90% band, along these values of E."""
    states = np.column_stack([enzyme, np.full(MESH_POINTS, SUBSTRATE), np.full(MESH_POINTS, PRODUCT)])
    lower, upper = fit.drift_interval(states)
    axes.plot(enzyme, paper.system.true_drift(states)[:, 0], "k--", label="truth")
    axes.plot(enzyme, fit.drift(states)[:, 0], color=COLORS["horseshoe"], label="horseshoe")
    axes.fill_between(enzyme, lower[:, 0], upper[:, 0], color=COLORS["horseshoe"], alpha=0.2, label="90% band")
    axes.set(title=f"d. Drift of E at S = {SUBSTRATE}, P = {PRODUCT}", xlabel="E")
    axes.legend(frameon=False)


def enzyme_figure(paper, fit):
    """Return a figure of the horseshoe's drift of the free enzyme E, the substrate S and the product P."""
    figure = Figure((9, 7.4), layout="constrained")
    states = fit.series.values
    nearby_states = states[np.abs(states[:, 2] - PRODUCT) < PRODUCT_DISTANCE]
    lowest, highest = np.quantile(nearby_states[:, :2], [0.03, 0.97], axis=0)
    enzyme, substrate = np.linspace(lowest, highest, MESH_POINTS).T
    draw_drift_surfaces(figure, paper, fit, enzyme, substrate)
    draw_drift_band(figure.add_subplot(2, 2, 4), paper, fit, enzyme)
    figure.suptitle(f"{paper.title}; the mesh is the truth")
    return figure
