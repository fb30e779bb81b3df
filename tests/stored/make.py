"""Writes the samples of a new format version: python -m tests.stored.make. Older ones are never rewritten."""

from pathlib import Path

import numpy as np

import jaxsde
from jaxsde._running.archive import FORMAT_VERSION
from tests.support import linear_path, paper_model

RUN = {"chains": 2, "warmup": 20, "draws": 10, "progress": False}


def answers(fit):
    points = np.linspace(-1, 1, 5)
    return np.concatenate([fit.drift(points).ravel(), fit.diffusion(points).ravel()])


if __name__ == "__main__":
    folder, path = Path(__file__).parent / f"format{FORMAT_VERSION}", linear_path(60, 0)
    folder.mkdir()
    models = {"default": None, "horseshoe": paper_model(jaxsde.priors.Horseshoe(), trend=jaxsde.trends.Polynomial(1))}
    fits = {
        name: jaxsde.fit(path, 0.05, model=model, checkpoint=folder / name, **RUN) for name, model in models.items()
    }
    fits["map"] = jaxsde.fit_map(path, 0.05, model=paper_model(noise=jaxsde.noise.Learned()))
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
        np.savetxt(folder / f"{name}.txt", answers(fit))
    for plan in folder.glob("*/plan.npz"):  # compressed, to keep the repository small
        np.savez_compressed(plan, **dict(np.load(plan)))
