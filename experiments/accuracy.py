"""The default model against the paper's t prior and against other libraries, on simulated paths.

    python -m experiments.accuracy [--paths 40] [--methods default,paper,peers] [--write]

Scores are kept in out/accuracy, so that methods can be run apart. Remove that folder to measure afresh.
"""

from collections import defaultdict

import numpy as np

import jaxsde
from experiments import peers
from experiments.common import by_key, compare, geometric_mean, hardware, table
from experiments.systems import SYSTEMS

DT = 0.05


def posterior_scores(system, path, model, **options):
    fit = jaxsde.fit(path, DT, model=model, chains=2, progress=False, **options)
    states = path[:-1]
    truth, (lower, upper) = system.true_drift(states), fit.drift_interval(states[::4])
    shape = 1.0 if system.shape is None else np.asarray(system.shape(states[::16]))
    variances = np.einsum("nkk->nk", fit.diffusion(states[::16]))
    return {
        "mse": np.mean((fit.drift(states) - truth) ** 2),
        "coverage": np.mean((lower <= truth[::4]) & (truth[::4] <= upper)),
        "noise": np.mean(variances / (system.sigma * shape) ** 2),
        "finding": bool(fit.check()),
    }


def default_scores(system, path):
    return posterior_scores(system, path, None, warmup=100, draws=300)


def paper_scores(system, path):
    """The paper's settings, told σ₀. The scalar variant gives the weights the same t law as matrices Λ_i do."""
    prior, noise = jaxsde.priors.StudentT(2, 4.0, scalar=True), jaxsde.noise.Parametric(shape=system.shape)
    return posterior_scores(
        system, path, jaxsde.Model(prior=prior, noise=noise), warmup=30, draws=150, keep_weights=False
    )


def peer_scores(system, path):
    truth = system.true_drift(path[:-1])
    estimates = [pair for peer in (peers.sfi, peers.pydaddy, peers.kramersmoyal) for pair in peer(path, DT)]
    return {setting: np.nan_to_num(np.mean((drift - truth) ** 2), nan=np.inf) for setting, drift in estimates}


METHODS = {"default": default_scores, "paper": paper_scores, "peers": peer_scores}


def measure(method, system, count):
    return by_key(METHODS[method](system, path) for path in system.paths(count))


def report(results):
    rows, facts = defaultdict(list), []
    for name, found in results.items():
        system, ours, paper = SYSTEMS[name], found["default"], found["paper"]
        medians = {setting: np.median(values) for setting, values in found["peers"].items()}
        best, mse = min(medians, key=medians.get), np.median(ours["mse"])
        fact = {
            "paper": mse / np.median(paper["mse"]),
            "peer": mse / medians[best],
            "coverage": np.mean(ours["coverage"]),
        }
        facts.append({**fact, "system": system, "finding": np.mean(ours["finding"])})
        best_of = [
            min((v for k, v in medians.items() if k.startswith(p)), default=None) for p in ("SFI", "PyDaddy", "kramers")
        ]
        rows[system.held_out].append(
            [f"{name}{' (P)' * system.polynomial}", system.formula, f"**{mse:.3f}**", f"{np.median(paper['mse']):.3f}"]
            + ["" if value is None else f"{value:.3f}" for value in best_of]
            + [
                best,
                f"{fact['coverage']:.0%} ({np.mean(paper['coverage']):.0%})",
                f"{np.median(ours['noise']):.3f} ({np.median(paper['noise']):.2f})",
            ]
        )
    overall = [
        [label]
        + [geometric_mean([f["paper"] for f in part if f["system"].polynomial == kind]) for kind in (False, True)]
        + [f"{max(f['paper'] for f in part):.2f}", geometric_mean([f["peer"] for f in part])]
        + [f"{np.mean([f['coverage'] for f in part]):.0%}", f"{min(f['coverage'] for f in part):.0%}"]
        + [f"{np.mean([f['finding'] for f in part]):.1%}"]
        for label, kinds in {"development": [False], "held out": [True], "all": [False, True]}.items()
        for part in [[fact for fact in facts if fact["system"].held_out in kinds]]
    ]
    summary = [
        "SDEs",
        "MSE / t prior's, not polynomial",
        "polynomial",
        "worst SDE",
        "MSE / best peer's",
        "coverage",
        "worst SDE",
        "paths with a finding",
    ]
    detail = [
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
    parts = [
        table(summary, overall),
        "Development SDEs:",
        table(detail, rows[False]),
        "Held out:",
        table(detail, rows[True]),
    ]
    return "\n\n".join([*parts, f"Measured on: {hardware()}."])


if __name__ == "__main__":
    compare(__doc__, "accuracy", "accuracy", SYSTEMS, METHODS, measure, report, paths=40)
