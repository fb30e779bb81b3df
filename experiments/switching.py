"""Simulate records that switch between regimes, and see how well `auto` tells them, beside `hmmlearn`."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import jaxsde
from experiments.common import cache_compiled_code, coverage, table

DT, STEPS = 0.05, 3_000
SUBSTEPS = 10
REPEATS = 10
HMM_STARTS = 5
FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def symmetric_rates(count, rate):
    """Return the matrix of a chain that leaves each regime at one rate, for any other alike."""
    return rate * (1 - count * np.eye(count)) / (count - 1)


def chain_of(rates, step, num_steps, random):
    """Return the regime of a chain with a matrix of rates, at so many times a step apart."""
    regimes, times = [random.integers(len(rates))], [0.0]
    while times[-1] < step * num_steps:
        row = rates[regimes[-1]]
        times.append(times[-1] + random.exponential(-1 / row[regimes[-1]]))
        regimes.append(random.choice(len(rates), p=np.maximum(row, 0) / np.maximum(row, 0).sum()))
    return np.array(regimes)[np.searchsorted(times, step * np.arange(num_steps), side="right") - 1]


class Case(NamedTuple):
    """In regime k, dx = -pull (x - places[k]) dt + sigmas[k] dW, and x + offsets[k] is read with an error."""

    rates: np.ndarray
    pull: float = 0.0
    places: tuple = ()
    sigmas: tuple = ()
    offsets: tuple = ()
    error_sd: float = 0.0

    @property
    def levels(self):
        """Return the true levels, or () if the regimes differ only in their noise."""
        return self.places or self.offsets

    def record(self, random, steps=STEPS):
        """Return the readings (steps + 1,), and the regime at each."""
        h, zeros = DT / SUBSTEPS, np.zeros(len(self.rates))
        regimes = chain_of(self.rates, h, steps * SUBSTEPS + 1, random)
        places, sigmas, offsets = (
            np.array(part or zeros)[regimes] for part in (self.places, self.sigmas, self.offsets)
        )
        kicks = self.pull * h * places + sigmas * np.sqrt(h) * random.normal(size=len(regimes))
        kicks[0] = places[0]
        readings = (lfilter([1], [1, self.pull * h - 1], kicks) + offsets)[::SUBSTEPS]
        return readings + self.error_sd * random.normal(size=steps + 1), regimes[::SUBSTEPS]


CASES = {
    "Levels 0 and 2, read with sd 1": Case(symmetric_rates(2, 0.5), offsets=(0, 2), error_sd=1.0),
    "Levels 0, 1 and 3, read with sd 0.4": Case(symmetric_rates(3, 0.5), offsets=(0, 1, 3), error_sd=0.4),
    "b = -3(x ∓ 1.2), σ = 1": Case(symmetric_rates(2, 0.3), pull=3.0, places=(-1.2, 1.2), sigmas=(1, 1)),
    "Levels ∓1 added to a state with b = -2x, σ = 1": Case(symmetric_rates(2, 0.3), 2.0, (), (1, 1), (-1, 1)),
    "Free, with σ = 0.25 or 1": Case(symmetric_rates(2, 0.5), sigmas=(0.25, 1.0)),
}


def share_told(labels, regimes, count):
    """Return the share of the rows whose regime is told rightly, under the best naming of some labels."""
    counts = np.zeros((max(labels.max() + 1, count), count))
    np.add.at(counts, (labels, regimes), 1)
    namings = itertools.permutations(range(len(counts)), count)
    return max(counts[naming, range(count)].sum() for naming in namings) / len(labels)


def hmm_labels(features, count):
    """Return the likeliest regime of each row by hmmlearn's Gaussian model, at the best of several starts."""
    from hmmlearn.hmm import GaussianHMM

    models = [GaussianHMM(count, n_iter=100, random_state=seed).fit(features[:, None]) for seed in range(HMM_STARTS)]
    return max(models, key=lambda model: model.score(features[:, None])).predict_proba(features[:, None]).argmax(axis=1)


def measure(case, seed):
    """Return whether a fit has the true number of regimes, how its intervals do, and how well both tell the regimes."""
    readings, regimes = case.record(np.random.default_rng(seed))
    count = len(case.rates)
    features = readings if case.levels else np.diff(readings, prepend=readings[0])
    result = {"found": False, "hmm": share_told(hmm_labels(features, count), regimes, count), "covered": []}
    fit = jaxsde.fit(readings, DT, **FIT_OPTIONS)
    if "regimes" not in fit.effects:
        return result | {"told": share_told(0 * regimes, regimes, count)}
    result["told"] = share_told(fit.regimes().argmax(axis=1), regimes, count)
    draws = fit.effects["regimes"]
    if draws.dwell.shape[2] == count:
        truths = [(draws.dwell, -1 / np.diag(case.rates))]
        if case.levels:
            truths.append((draws.level[..., 0], np.array(case.levels)))
        covered = [coverage(*np.quantile(values, [0.05, 0.95], axis=(0, 1)), truth) for values, truth in truths]
        result |= {"found": True, "covered": covered}
    return result


def regime_table(run):
    """Return the table of each kind of record."""
    cache_compiled_code()
    seeds = range(run.repeats(REPEATS))
    results = run.measure(
        {(name, seed): partial(measure, case, seed) for name, case in CASES.items() for seed in seeds}
    )
    rows = []
    for name in CASES:
        of_case = [results[name, seed] for seed in seeds]
        covered = [result["covered"] for result in of_case if result["found"]]
        coverages = [f"{share:.0%}" for share in np.mean(covered, axis=0)] if covered else []
        told = [f"{np.mean([result[key] for result in of_case]):.2%}" for key in ("told", "hmm")]
        rows.append([name, f"{len(covered)} of {len(seeds)}", *[*coverages, "", ""][:2], *told])
    return table(
        ["Record", "Number found", "Dwell times covered", "Levels covered", "Rows told", "By `hmmlearn`"], rows
    )
