"""Reproduce every table and figure of Ganguly, Mitra and Zhou's paper, with its hyperparameters, over many paths.

A *cell* is a setting (T, Δ) of the paper's tables: the length of a path, and the time between its readings. Throughout,
`paper` is one of the paper's examples, a `PaperModel`.
"""

from functools import partial

import numpy as np

import jaxsde
from experiments import paper_figures
from experiments.common import scores_by_name, table
from experiments.paper_models import NAMES, PaperModel

PATHS = 20
SCORE_TITLES = {"mse": "MSE of the drift", "kolmogorov": "Kolmogorov distance", "noise": "Estimate of ς²"}
# The paper prints values for these priors. Its models of one coordinate are also fitted with no shrinkage.
PRINTED_PRIORS = ("t prior", "horseshoe")
NO_SHRINKAGE = "no shrinkage"


def path_scores(paper, model, path, dt):
    """Fit one path, and return the drift's error, the estimate of ς² and, in one dimension, the Kolmogorov distance."""
    dim = path.shape[1]
    lengths = {"warmup": 100, "draws": 300} if dim == 1 else {"warmup": 30, "draws": 70}  # a 3-D sweep is costly
    fit = jaxsde.fit(path, dt, model=model, chains=2, keep_weights=False, progress=False, **lengths)
    origin = np.zeros((1, dim))  # where σ₀ = 1
    scores = {
        "mse": np.mean((fit.drift(path) - paper.system.true_drift(path)) ** 2),
        "noise": np.diag(fit.diffusion(origin)[0]).mean(),
    }
    if dim == 1:
        scores["kolmogorov"] = jaxsde.stationary.kolmogorov_distance(*paper.stationary_laws(fit))
    return scores


def measure(paper, cell, prior, count):
    """Return the scores of the named prior on `count` paths of a cell, as a list for each score."""
    _, dt = cell
    return scores_by_name(path_scores(paper, paper.models[prior], path, dt) for path in paper.paths(cell, count))


def median_and_range(values):
    """Return the median of some scores with their 10% to 90% range, as text."""
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def printed_value(printed, values):
    """Return the paper's value as text, marked if it is outside the 10% to 90% range of ours; nothing for NaN."""
    if np.isnan(printed):
        return ""
    low, high = np.quantile(values, [0.1, 0.9])
    if low <= printed <= high:
        return f"{printed:g}"
    return f"**{printed:g}** (outside)"


def score_table(paper, score, results):
    """Return the table of one score, with a row for each cell for which the paper prints a value.

    Args:
        paper: The `PaperModel`.
        score: A key of `SCORE_TITLES`.
        results: The scores of the paths, by (model's name, T, Δ, prior).
    """
    header = ["T", "Δ", "t prior", "printed", "horseshoe", "printed"]
    if NO_SHRINKAGE in paper.models:
        header.append(NO_SHRINKAGE)
    rows = []
    for k, cell in enumerate(paper.cells):
        printed = {prior: values[k] for prior, values in paper.printed[score].items()}
        if np.isnan(list(printed.values())).all():
            continue
        ours = {prior: results[paper.name, *cell, prior][score] for prior in paper.models}
        row = list(cell)
        for prior in PRINTED_PRIORS:
            row.append(median_and_range(ours[prior]))
            row.append(printed_value(printed.get(prior, np.nan), ours[prior]))
        if NO_SHRINKAGE in paper.models:
            row.append(median_and_range(ours[NO_SHRINKAGE]))
        rows.append(row)
    return table(header, rows)


def save_figure(paper, file):
    """Fit the first path of the cell that the paper draws, and save its figure."""
    path = paper.paths(paper.figure_cell, 1)[0]
    _, dt = paper.figure_cell

    def fit_under(prior, **lengths):
        return jaxsde.fit(path, dt, model=paper.models[prior], keep_weights=True, progress=False, **lengths)

    if path.shape[1] == 1:
        figure = paper_figures.one_dimensional_figure(paper, {prior: fit_under(prior) for prior in paper.models})
    else:
        figure = paper_figures.enzyme_figure(paper, fit_under("horseshoe", warmup=50, draws=150))
    figure.savefig(file, dpi=100)


def paper_tables(run):
    """Draw the figure of each of the paper's models, and return the tables of them all under headings."""
    count = run.repeats(PATHS)
    papers = [PaperModel(name) for name in NAMES]
    measurements = {}
    for paper in papers:
        measurements[paper.name, "figure"] = partial(save_figure, paper, run.figure_file(f"{paper.name}.png"))
        for cell in paper.cells:
            for prior in paper.models:
                measurements[paper.name, *cell, prior] = partial(measure, paper, cell, prior, count)
    results = run.measure(measurements)

    paragraphs = []
    for paper in papers:
        paragraphs += [f"### {paper.title}", f"![{paper.title}](images/{paper.name}.png)"]
        for score in paper.printed:
            paragraphs += [f"{SCORE_TITLES[score]}:", score_table(paper, score, results)]
    paragraphs.append(f"{count} paths a cell.")
    return "\n\n".join(paragraphs)
