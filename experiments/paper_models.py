"""Build the three models of Ganguly, Mitra and Zhou's paper, as the files in configs/ describe them.

A *cell* is a setting (T, Δ) of the paper's tables: the length of a path, and the time between its readings.
"""

import tomllib
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.common import ROOT
from experiments.systems import System, double_well, growing_noise, soft_double_well
from jaxsde._cli.config import build_component
from jaxsde._dynamics.stationary_law import density_by_quadrature

NAMES = ("model1", "model2", "model2_low_noise", "model3")
BLOWN_UP = 10  # a path with a coordinate larger than this is redrawn
SEEDS_PER_PATH = 10  # the most seeds to try, on average, for each path that is wanted


def enzyme_drift(x, k1, km1, k2, km2, total):
    """Return the drift of Michaelis-Menten kinetics, E + S ⇌ ES ⇌ E + P, at x = (E, S, P).

    The rates k1 and k2 are those from left to right, and km1 and km2 those back. `total` is E + ES.
    """
    free, substrate, product = x
    bound = total - free
    substrate_rate = km1 * bound - k1 * free * substrate
    product_rate = k2 * bound - km2 * free * product
    return jnp.array([substrate_rate + product_rate, substrate_rate, product_rate])


class PaperModel:
    """One of the paper's examples: its true SDE, the models that are fitted to it, and the results that it prints.

    Attributes:
        name: The name of its file in configs/, without the suffix.
        title: Its heading in the docs.
        printed: The paper's values, by score and then by prior, as a list over cells with NaN where there is none.
        cells: The (T, Δ) of each row of its tables.
        figure_cell: The (T, Δ) of its figure.
        system: The true SDE.
        models: The `jaxsde.Model` for each prior's name.
    """

    def __init__(self, name):
        """Read the example from configs/`name`.toml."""
        config = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text("utf-8"))
        settings = config["system"]
        drifts_and_noise_shapes = {
            "double_well": (double_well, None),
            "multiplicative": (soft_double_well, growing_noise),
            "enzyme": (partial(enzyme_drift, **settings.get("rates", {})), None),
        }
        drift, noise_shape = drifts_and_noise_shapes[settings["name"]]
        self.name = name
        self.title = settings["title"]
        self.printed = config["printed"]
        self.cells = [tuple(cell) for cell in settings["cells"]]
        self.figure_cell = tuple(settings["figure"])
        self.system = System(name, drift, tuple(settings["start"]), shape=noise_shape, sigma=settings["sigma"])
        kernel = build_component("kernel", config["kernel"])
        noise = replace(build_component("noise", config["noise"]), shape=noise_shape)
        self.models = {
            label: jaxsde.Model(kernel, build_component("prior", prior), noise)
            for label, prior in config["priors"].items()
        }

    def paths(self, cell, count):
        """Simulate a list of `count` paths of the Euler chain at the cell's own step.

        A path that blows up, as some do at the longest step, is redrawn with the next seed.
        """
        duration, dt = cell
        steps = round(duration / dt)
        drift = self.system.drift
        noise = self.system.noise
        paths = []
        for seed in range(SEEDS_PER_PATH * count):
            try:
                path = jaxsde.simulate(drift, noise, self.system.start, dt=dt, steps=steps, substeps=1, seed=seed)
            except jaxsde.NumericalError:
                continue
            if np.abs(path).max() > BLOWN_UP:
                continue
            paths.append(path)
            if len(paths) == count:
                break
        return paths

    def stationary_laws(self, fit):
        """Return a grid, the true stationary density on it, and that of the fitted SDE, for one coordinate.

        The fitted density is that of the estimated drift and noise on the data's range, and is 0 outside it.
        """
        grid = np.linspace(-6, 6, 2401)
        is_inside = (grid >= fit.series.bounds[0]) & (grid <= fit.series.bounds[1])
        nodes = grid[is_inside]
        fitted_drift = fit.drift(nodes)[:, 0]
        fitted_sigma = np.sqrt(fit.diffusion(nodes)[:, 0, 0])
        fitted_density = np.zeros(len(grid))
        fitted_density[is_inside] = density_by_quadrature(fitted_drift, fitted_sigma**2, nodes)

        system = self.system
        squared_shape = 1 if system.shape is None else np.asarray(system.shape(grid), float) ** 2
        true_drift = system.true_drift(grid[:, None])[:, 0]
        true_density = density_by_quadrature(true_drift, system.sigma**2 * squared_shape, grid)
        return grid, true_density, fitted_density
