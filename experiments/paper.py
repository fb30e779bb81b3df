"""Every table and figure of the paper, with its hyperparameters, over many paths.

    python -m experiments.paper [--paths 20] [--write]

Figures go to out/paper, or with --write to docs/images.
"""

import argparse
import warnings

import numpy as np

import jaxsde
from experiments import paper_figures
from experiments.common import ROOT, hardware, publish, table
from experiments.paper_models import NAMES, PaperModel

MEASURES = {"mse": "MSE of the drift", "kolmogorov": "Kolmogorov distance", "noise": "Estimate of ς²"}


def measure(paper, model, path, dt):
    run = {"warmup": 100, "draws": 300} if path.shape[1] == 1 else {"warmup": 30, "draws": 70}  # a 3-D sweep is costly
    fit = jaxsde.fit(path, dt, model=model, chains=2, keep_weights=False, progress=False, **run)
    origin = np.zeros((1, path.shape[1]))  # where σ₀ = 1
    found = {
        "mse": np.mean((fit.drift(path) - paper.system.true_drift(path)) ** 2),
        "noise": np.diag(fit.diffusion(origin)[0]).mean(),
    }
    if path.shape[1] == 1:
        found["kolmogorov"] = jaxsde.stationary.kolmogorov_distance(*paper.stationary_laws(fit))
    return found


def entry(values, printed):
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    ours = f"{median:.3g} ({low:.3g} to {high:.3g})"
    return [
        ours,
        "" if np.isnan(printed) else f"{printed:g}" if low <= printed <= high else f"**{printed:g}** (outside)",
    ]


def tables(paper, count):
    found = {}
    for cell in paper.cells:
        paths = paper.paths(cell, count)
        for label, model in paper.models.items():
            found[cell, label] = [measure(paper, model, path, cell[1]) for path in paths]
    parts = [f"### {paper.title}", f"![{paper.title}](images/{paper.name}.png)"]
    for key, printed in paper.printed.items():
        rows = []
        for k, cell in enumerate(paper.cells):
            own = {label: printed[label][k] if label in printed else np.nan for label in paper.models}
            entries = {label: entry([one[key] for one in found[cell, label]], own[label]) for label in paper.models}
            if not np.isnan(list(own.values())).all():
                rows.append([*cell, *entries["t prior"], *entries["horseshoe"], *entries.get("no shrinkage", [])[:1]])
        header = ["T", "Δ", "t prior", "printed", "horseshoe", "printed", "no shrinkage"]
        parts += [f"{MEASURES[key]}:", table(header[: len(rows[0])], rows)]
    return "\n\n".join(parts)


def draw(paper, folder):
    path = paper.paths(paper.figure, 1)[0]
    labels, run = (list(paper.models), {}) if path.shape[1] == 1 else (["horseshoe"], {"warmup": 50, "draws": 150})
    fits = {
        label: jaxsde.fit(path, paper.figure[1], model=paper.models[label], keep_weights=True, progress=False, **run)
        for label in labels
    }
    folder.mkdir(parents=True, exist_ok=True)
    figure = (paper_figures.one_dimension if path.shape[1] == 1 else paper_figures.enzyme)(paper, fits)
    figure.savefig(folder / f"{paper.name}.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--paths", type=int, default=20)
    parser.add_argument("--write", action="store_true", help="put the result in docs/paper.md")
    options, parts = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for paper in map(PaperModel, NAMES):
        draw(paper, ROOT / ("docs/images" if options.write else "out/paper"))
        parts.append(tables(paper, options.paths))
    parts.append(f"{options.paths} paths a cell. Measured on: {hardware()}.")
    publish("paper.md", "paper", "\n\n".join(parts), options.write)


if __name__ == "__main__":
    main()
