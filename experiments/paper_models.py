"""The paper's three models, as the files in configs/ describe them."""

import tomllib
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.common import ROOT
from experiments.systems import System, double_well, growing_noise, soft_double_well
from jaxsde._cli.config import build_part
from jaxsde._dynamics.stationary_law import by_quadrature

NAMES = ("model1", "model2", "model2_low_noise", "model3")


def enzyme(x, k1, km1, k2, km2, total):
    free, substrate, product = x
    bound = total - free
    substrate_rate, product_rate = km1 * bound - k1 * free * substrate, k2 * bound - km2 * free * product
    return jnp.array([substrate_rate + product_rate, substrate_rate, product_rate])


class PaperModel:
    def __init__(self, name):
        config = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text("utf-8"))
        about = config["system"]
        drift, shape = {
            "double_well": (double_well, None),
            "multiplicative": (soft_double_well, growing_noise),
            "enzyme": (partial(enzyme, **about.get("rates", {})), None),
        }[about["name"]]
        self.name, self.title, self.printed = name, about["title"], config["printed"]
        self.cells, self.figure = [tuple(cell) for cell in about["cells"]], tuple(about["figure"])
        self.system = System(name, drift, tuple(about["start"]), shape, about["sigma"])
        kernel = build_part("kernel", config["kernel"])
        noise = replace(build_part("noise", config["noise"]), shape=shape)
        self.models = {
            label: jaxsde.Model(kernel, build_part("prior", prior), noise) for label, prior in config["priors"].items()
        }

    def paths(self, cell, count):
        """Of the Euler chain at the sampling step. A path that blows up, as at the longest step, is redrawn."""
        (length, dt), system, found = cell, self.system, []
        sigma = system.sigma if system.shape is None else lambda x: system.sigma * system.shape(x)
        for seed in range(10 * count):
            try:
                found.append(
                    jaxsde.simulate(
                        system.drift, sigma, system.start, dt=dt, steps=round(length / dt), substeps=1, seed=seed
                    )
                )
            except jaxsde.NumericalError:
                continue
            if np.abs(found[-1]).max() > 10:
                found.pop()
            if len(found) == count:
                break
        return found

    def stationary_laws(self, fit):
        """A grid, the true density, and that of the SDE with the estimated drift and noise on the data's range."""
        grid, system = np.linspace(-6, 6, 2401), self.system
        inside = (grid >= fit.series.bounds[0]) & (grid <= fit.series.bounds[1])
        nodes, drift, sigma = grid[inside], fit.drift(grid[inside])[:, 0], np.sqrt(fit.diffusion(grid[inside])[:, 0, 0])
        fitted = np.zeros(len(grid))
        fitted[inside] = by_quadrature(drift, sigma**2, nodes)
        variance = system.sigma**2 * (1 if system.shape is None else np.asarray(system.shape(grid), float) ** 2)
        return grid, by_quadrature(system.true_drift(grid[:, None])[:, 0], variance, grid), fitted
