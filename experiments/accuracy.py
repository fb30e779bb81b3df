"""Compare the default model's drift with that of the paper's t prior and of other libraries, on simulated paths.

A *peer* is another library. Each is tried at several settings, and shown at the one that did best on that SDE.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import jaxsde
from experiments import peers
from experiments.common import cache_compiled_code, coverage, geometric_mean, scores_by_name, table
from experiments.systems import SYSTEMS, System

DT = 0.05
PATHS = 40
# The name of each setting begins with one of these.
PEER_PREFIXES = ("SFI", "PyDaddy", "kramers")
SUMMARY_HEADER = [
    "SDEs",
    "MSE / t prior's, not polynomial",
    "polynomial",
    "worst SDE",
    "MSE / best peer's",
    "coverage",
    "worst SDE",
    "paths with a finding",
]
DETAIL_HEADER = [
    "SDE",
    "drift; noise if not 1",
    "default",
    "t prior",
    "SFI",
    "PyDaddy",
    "kramersmoyal",
    "best peer setting",
    "coverage (t prior)",
    "σ² / true (t prior)",
]


def posterior_scores(system, path, model, **options):
    """Fit a model to one path, and score the fit against the true SDE at the path's own states.

    Returns:
        A dict of the drift's mean squared error, the coverage of its 90% band (at every 4th state), the mean ratio of
        the noise variance to the true one (at every 16th), and whether any check raised a finding.
    """
    fit = jaxsde.fit(path, DT, model=model, chains=2, progress=False, **options)
    states = path[:-1]
    truth = system.true_drift(states)
    lower, upper = fit.drift_interval(states[::4])
    noise_shape = 1.0 if system.shape is None else np.asarray(system.shape(states[::16]))
    variances = np.einsum("nkk->nk", fit.diffusion(states[::16]))
    return {
        "mse": np.mean((fit.drift(states) - truth) ** 2),
        "coverage": coverage(lower, upper, truth[::4]),
        "noise": np.mean(variances / (system.sigma * noise_shape) ** 2),
        "finding": bool(fit.check()),
    }


def default_scores(system, path):
    """Return the scores of the default model on one path."""
    return posterior_scores(system, path, model=None, warmup=100, draws=300)


def paper_scores(system, path):
    """Return the scores on one path of the paper's t prior, with its settings and told the noise's shape σ₀."""
    # The scalar variant gives the weights the same t law as matrices Λ_i do.
    prior = jaxsde.priors.StudentT(2, 4.0, scalar=True)
    model = jaxsde.Model(prior=prior, noise=jaxsde.noise.Parametric(shape=system.shape))
    return posterior_scores(system, path, model, warmup=30, draws=150, keep_weights=False)


def peer_scores(system, path):
    """Return the drift's mean squared error on one path for each setting of each peer; infinite where it is NaN."""
    truth = system.true_drift(path[:-1])
    errors = {}
    for peer in (peers.sfi, peers.pydaddy, peers.kramersmoyal):
        for setting, drift in peer(path, DT):
            errors[setting] = np.nan_to_num(np.mean((drift - truth) ** 2), nan=np.inf)
    return errors


METHODS = {"default": default_scores, "paper": paper_scores, "peers": peer_scores}


def measure(method, system, count):
    """Return the scores of a method on `count` paths of a system, as a list for each score."""
    return scores_by_name(METHODS[method](system, path) for path in system.paths(count))


class Comparison(NamedTuple):
    """The scores of every method on one SDE.

    Attributes:
        name: The SDE's key in `SYSTEMS`.
        system: The SDE.
        default: The default model's scores, as a list over paths for each score.
        paper: The t prior's scores, likewise.
        peer_errors: The median over paths of the mean squared error, for each setting of each peer.
    """

    name: str
    system: System
    default: dict
    paper: dict
    peer_errors: dict

    @property
    def ratio_to_paper(self):
        """Return the default's median error over the t prior's."""
        return np.median(self.default["mse"]) / np.median(self.paper["mse"])

    @property
    def ratio_to_best_peer(self):
        """Return the default's median error over that of the best setting of any peer."""
        return np.median(self.default["mse"]) / min(self.peer_errors.values())


def detail_row(comparison):
    """Return the row of one SDE, under `DETAIL_HEADER`."""
    name, system, default, paper, peer_errors = comparison
    peer_cells = []
    for prefix in PEER_PREFIXES:
        errors = [error for setting, error in peer_errors.items() if setting.startswith(prefix)]
        peer_cells.append(f"{min(errors):.3f}" if errors else "")
    return [
        f"{name} (P)" if system.polynomial else name,
        system.formula,
        f"**{np.median(default['mse']):.3f}**",
        f"{np.median(paper['mse']):.3f}",
        *peer_cells,
        min(peer_errors, key=peer_errors.get),
        f"{np.mean(default['coverage']):.0%} ({np.mean(paper['coverage']):.0%})",
        f"{np.median(default['noise']):.3f} ({np.median(paper['noise']):.2f})",
    ]


def summary_row(label, comparisons):
    """Return the row of a group of SDEs, under `SUMMARY_HEADER`."""
    polynomial_ratios = [sde.ratio_to_paper for sde in comparisons if sde.system.polynomial]
    nonpolynomial_ratios = [sde.ratio_to_paper for sde in comparisons if not sde.system.polynomial]
    peer_ratios = [sde.ratio_to_best_peer for sde in comparisons]
    coverages = [np.mean(sde.default["coverage"]) for sde in comparisons]
    finding_rates = [np.mean(sde.default["finding"]) for sde in comparisons]
    return [
        label,
        f"{geometric_mean(nonpolynomial_ratios):.2f}",
        f"{geometric_mean(polynomial_ratios):.2f}",
        f"{max(sde.ratio_to_paper for sde in comparisons):.2f}",
        f"{geometric_mean(peer_ratios):.2f}",
        f"{np.mean(coverages):.0%}",
        f"{min(coverages):.0%}",
        f"{np.mean(finding_rates):.1%}",
    ]


def accuracy_tables(run):
    """Score every method on every SDE, and return a summary and the tables of the development and held-out SDEs."""
    cache_compiled_code()
    count = run.repeats(PATHS)
    scores = run.measure(
        {(method, name): partial(measure, method, SYSTEMS[name], count) for name in SYSTEMS for method in METHODS}
    )

    comparisons = []
    for name, system in SYSTEMS.items():
        peer_errors = {setting: np.median(errors) for setting, errors in scores["peers", name].items()}
        comparisons.append(Comparison(name, system, scores["default", name], scores["paper", name], peer_errors))
    development = [sde for sde in comparisons if not sde.system.held_out]
    held_out = [sde for sde in comparisons if sde.system.held_out]

    groups = {"development": development, "held out": held_out, "all": comparisons}
    paragraphs = [
        table(SUMMARY_HEADER, [summary_row(label, group) for label, group in groups.items()]),
        "Development SDEs:",
        table(DETAIL_HEADER, [detail_row(sde) for sde in development]),
        "Held out:",
        table(DETAIL_HEADER, [detail_row(sde) for sde in held_out]),
    ]
    return "\n\n".join(paragraphs)
