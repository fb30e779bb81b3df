"""Writes the samples that the present format lacks: python -m tests.stored.make [FOLDER]. None is ever rewritten."""

import sys
from pathlib import Path

import numpy as np

import jaxsde
from jaxsde._storage.migrations import format_version
from tests.support import linear_path, paper_model

RUN = {"chains": 2, "warmup": 20, "draws": 10, "progress": False}


def answers(fit):
    points = np.linspace(-1, 1, 5)
    return np.concatenate([fit.drift(points).ravel(), fit.diffusion(points).ravel()])


def sampled(model, steps=60):
    return lambda folder: jaxsde.fit(linear_path(steps, 0), 0.05, model=model, checkpoint=folder, **RUN)


def heavy_readings():
    return linear_path(120, 0) + 0.2 * np.random.default_rng(1).standard_t(3, size=121)


# The default model's plan takes 1 MB, so it has a checkpoint only in the formats that changed it much.
SAMPLES = {
    "default": sampled(None, steps=1200),
    "horseshoe": sampled(paper_model(jaxsde.priors.Horseshoe(), trend=jaxsde.trends.Polynomial(1))),
    "moments": sampled(paper_model(jaxsde.priors.Horseshoe()), steps=128),
    "effects": lambda _: jaxsde.fit(
        linear_path(100, 0) + linear_path(100, 1, 50), 0.05, effects="measurement_noise,blur", **RUN
    ),
    "changes": lambda _: jaxsde.fit(
        linear_path(120, 0), 0.05, inputs=linear_path(120, 1), effects="jumps,changing_noise,forcing", **RUN
    ),
    "shocks": sampled(paper_model(effects="outliers")),
    "events": sampled(paper_model(effects="memory,jumps,changing_noise"), steps=120),
    "heavy": lambda folder: jaxsde.fit(
        heavy_readings(), 0.05, model=paper_model(effects="measurement_noise,heavy_errors"), checkpoint=folder, **RUN
    ),
    "bounded": lambda folder: jaxsde.fit(
        np.abs(linear_path(120, 0)),
        0.05,
        model=paper_model(effects=["long_memory", jaxsde.effects.Bounds(lower=0.0, upper=np.inf)]),
        checkpoint=folder,
        **RUN,
    ),
    "switching": lambda folder: jaxsde.fit(
        linear_path(120, 0) + 3 * (np.arange(121) // 15 % 2),
        0.05,
        model=paper_model(effects=[jaxsde.effects.Regimes(2)]),
        checkpoint=folder,
        **RUN,
    ),
    "map": lambda _: jaxsde.fit_map(linear_path(60, 0), 0.05, model=paper_model(noise=jaxsde.noise.Learned())),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / f"format{format_version()}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in SAMPLES.items():
        if (folder / f"{name}.nc").exists():
            continue
        fit = make(folder / name)
        fit.save(folder / f"{name}.nc")
        np.savetxt(folder / f"{name}.txt", answers(fit))
        (folder / name / ".lock").unlink(missing_ok=True)
        for plan in folder.glob(f"{name}/plan.npz"):  # compressed, to keep the repository small
            np.savez_compressed(plan, **dict(np.load(plan)))
