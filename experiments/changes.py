"""Score the default fit on series that jump, burst or are driven, beside `jumpdiff`, and on the way to a fold.

An *effect* is a departure from a plain diffusion, such as jumps. A *case* (see `eventful`) is a set of true effects,
which is simulated with each of three drifts.
"""

from collections import defaultdict
from functools import partial

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, coverage, geometric_mean, table
from experiments.eventful import CASES, DT, NO_EFFECT, Case
from experiments.faults import DRIFTS

FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 400, "progress": False}
SERIES_PER_DRIFT = 4
# The baseline and each row of the fold's table have this many times as many series.
LARGER_SAMPLE = 4
BASELINE = "plain"
STATE_STRIDE = 8  # a fit is scored at every 8th state
# Just after a jump the double well's drift is a hundred times its usual size, and would be the whole error. So under
# jumps, only states of a smaller size than this are scored.
LARGEST_STATE_UNDER_JUMPS = 1.6
# An input is found if it has a higher probability of acting on the drift than the first, and the idle one a lower
# probability than the second.
ACTIVE_INPUT_PROBABILITY = 0.9
IDLE_INPUT_PROBABILITY = 0.5
CASE_HEADER = [
    "Series",
    "Truth",
    "Found",
    "Other effects",
    "MSE / plain's",
    "σ²",
    "Band covers",
    "Serious finding",
    "Converged",
]

FOLD_DT = 0.1
FOLD_SUBSTEPS = 10
FOLD_SUBSTEP = 0.01
FOLD_SUBSTEP_ROOT = 0.1  # its square root
FOLD_BURN_IN = 100
TIPPED_ABOVE = -0.3
STEPS_CUT_BEFORE_TIPPING = 100
WARNING_PROBABILITY = 0.9


def fit_series(case, series):
    """Return the default fit of a simulated series, which is told of the inputs only if one of them acts."""
    inputs = list(series.inputs) if case.driver else None
    return jaxsde.fit(list(series.readings), DT, inputs=inputs, **FIT_OPTIONS)


def scored_points(case, series):
    """Return the true states (k, 1), times (k, 1) and inputs (k, 2) at which a fit's drift is scored."""
    size = series.states.size
    states = series.states.reshape(size, -1)[::STATE_STRIDE]
    times = series.times.reshape(size, -1)[::STATE_STRIDE]
    inputs = series.inputs.reshape(size, -1)[::STATE_STRIDE]
    limit = LARGEST_STATE_UNDER_JUMPS if case.jumps else np.inf
    is_scored = np.abs(states[:, 0]) < limit
    return states[is_scored], times[is_scored], inputs[is_scored]


def parameters_covered(case, series, fit):
    """Return whether the 90% interval holds the truth, for each parameter of the true effects that the fit has."""
    covered = {}
    for effect in set(case.effects) & set(fit.effects) & set(series.truth):
        for name, draws in fit.effects[effect].items():
            truth = series.truth[effect][name]
            covered[f"{effect} {name}"] = bool(np.quantile(draws, 0.05) <= truth <= np.quantile(draws, 0.95))
    return covered


def finds_the_truth(case, fit):
    """Return whether a fit has every true effect; or, where an input acts, whether it tells that from the idle one."""
    if case.driver:
        active, idle = fit.summary().inputs
        return active.drift > ACTIVE_INPUT_PROBABILITY and idle.drift < IDLE_INPUT_PROBABILITY
    return set(case.effects) <= set(fit.effects)


def series_scores(case, drift, series):
    """Fit one series of a case, simulated with the named drift, and return a dict of its scores."""
    fit = fit_series(case, series)
    states, times, inputs = scored_points(case, series)
    circumstances = {"time": times, "inputs": inputs if case.driver else None}
    truth = case.drift(DRIFTS[drift], states, times, inputs[:, :1])
    lower, upper = fit.drift_interval(states, **circumstances)
    return {
        "parameters_covered": parameters_covered(case, series, fit),
        "found": finds_the_truth(case, fit),
        "false_effects": sorted(set(fit.effects) - set(case.effects)),
        "mse": float(np.mean((fit.drift(states, **circumstances) - truth) ** 2)),
        "band_coverage": float(coverage(lower, upper, truth)),
        "noise": float(fit.diffusion(states).mean()),
        "serious": any(finding.serious for finding in fit.check()),
        "converged": bool(fit.converged),
    }


def measure_case(case, drift, count):
    """Return the scores of `count` series of a case, simulated with the named drift."""
    return [series_scores(case, drift, series) for series in case.make(drift, count)]


def case_row(name, case, results):
    """Return a case's row under `CASE_HEADER`, from the scores of each series by (case's name, drift)."""
    fits = [scores for drift in DRIFTS for scores in results[name, drift]]

    def share(score):
        return f"{np.mean([scores[score] for scores in fits]):.0%}"

    def median_error(case_name, drift):
        return np.median([scores["mse"] for scores in results[case_name, drift]])

    error_ratios = [median_error(name, drift) / median_error(BASELINE, drift) for drift in DRIFTS]
    return [
        name,
        case.description,
        "" if name == BASELINE else share("found"),
        f"{np.mean([bool(scores['false_effects']) for scores in fits]):.0%}",
        f"{geometric_mean(error_ratios):.1f}",
        f"{np.median([scores['noise'] for scores in fits]):.2f}",
        share("band_coverage"),
        share("serious"),
        share("converged"),
    ]


def parameter_rows(results):
    """Return for each effect parameter its name, its number of fits, and the coverage of its 90% interval."""
    outcomes = defaultdict(list)
    for fits in results.values():
        for scores in fits:
            for parameter, is_covered in scores["parameters_covered"].items():
                outcomes[parameter].append(is_covered)
    return [[name, len(outcomes[name]), f"{np.mean(outcomes[name]):.0%}"] for name in sorted(outcomes)]


def case_tables(run):
    """Score every case, and return the table of the cases and that of the coverage of their effect parameters."""
    cache_compiled_code()
    cases = {BASELINE: NO_EFFECT, **CASES}
    measurements = {}
    for name, case in cases.items():
        count = run.repeats(SERIES_PER_DRIFT)
        if name == BASELINE:
            count *= LARGER_SAMPLE
        for drift in DRIFTS:
            measurements[name, drift] = partial(measure_case, case, drift, count)
    results = run.measure(measurements)

    by_case = table(CASE_HEADER, [case_row(name, case, results) for name, case in cases.items()])
    by_parameter = table(["Parameter", "Fits", "90% interval covers"], parameter_rows(results))
    return f"{by_case}\n\n{by_parameter}"


def jumpdiff_estimates(path):
    """Return jumpdiff's σ² and rate of jumps, from the moments at the middle half of the states, as in its manual."""
    import jumpdiff

    edges, moments = jumpdiff.moments(timeseries=path)
    middle = (np.ravel(edges) > np.quantile(path, 0.25)) & (np.ravel(edges) < np.quantile(path, 0.75))
    amplitude = jumpdiff.jump_amplitude(moments=moments[:, middle])
    rate = jumpdiff.jump_rate(moments=moments[:, middle], xi_est=amplitude)
    step_variance = np.ravel(moments[2, middle].mean() - rate * amplitude)[0]
    return float(step_variance / DT), float(np.ravel(rate)[0] / DT)


def measure_jump_estimates(case, drift, count):
    """Return for each of `count` series four estimates: σ² by jaxsde and by jumpdiff, then the rate by each."""
    estimates = []
    for series in case.make(drift, count):
        fit = fit_series(case, series)
        path = series.states[0]
        variance = float(fit.diffusion(path[::STATE_STRIDE]).mean())
        rate = float(fit.effects["jumps"].rate.mean()) if "jumps" in fit.effects else 0.0
        jumpdiff_variance, jumpdiff_rate = jumpdiff_estimates(path)
        estimates.append([variance, jumpdiff_variance, rate, jumpdiff_rate])
    return estimates


def jumpdiff_table(run):
    """Return the table of the median relative errors in σ² and in the rate of jumps, of jaxsde and of jumpdiff."""
    cache_compiled_code()
    count = run.repeats(SERIES_PER_DRIFT)
    cases = [Case(f"rate {rate}, sd {sd}", jumps=(rate, 0.0, sd)) for rate, sd in ((0.3, 1.0), (1.5, 0.8))]
    results = run.measure(
        {
            (case.description, drift): partial(measure_jump_estimates, case, drift, count)
            for case in cases
            for drift in DRIFTS
        }
    )
    rows = []
    for case in cases:
        rate, _, _ = case.jumps
        estimates = np.concatenate([results[case.description, drift] for drift in DRIFTS])
        errors = np.median(np.abs(estimates / [1, 1, rate, rate] - 1), axis=0)
        rows.append([case.description, *(f"{error:.0%}" for error in errors)])
    return table(["Jumps", "σ², jaxsde", "σ², jumpdiff", "Rate, jaxsde", "Rate, jumpdiff"], rows)


def toward_a_fold(push, seed, steps=4000, sigma=0.15):
    """Simulate dx = (x - x³ + push) dt + σ dW from the lower well, which vanishes at a push of 0.385.

    Args:
        push: The push, as a function of the share of the record that has passed.
        seed: The seed of the noise.
        steps: The number of readings, 0.1 apart.
        sigma: The noise σ.

    Returns:
        The path, of shape (n,). If it tips into the upper well, it is cut 100 steps before.
    """
    normals = np.random.default_rng(seed).normal(size=(steps + FOLD_BURN_IN) * FOLD_SUBSTEPS)
    x = -1.1
    states = []
    for k, normal in enumerate(normals.tolist()):
        share = max(k / FOLD_SUBSTEPS - FOLD_BURN_IN, 0) / steps
        x += (x - x**3 + push(share)) * FOLD_SUBSTEP + sigma * FOLD_SUBSTEP_ROOT * normal
        states.append(x)
    path = np.array(states[FOLD_BURN_IN * FOLD_SUBSTEPS :: FOLD_SUBSTEPS])
    if path.max() > TIPPED_ABOVE:
        return path[: np.argmax(path > TIPPED_ABOVE) - STEPS_CUT_BEFORE_TIPPING]
    return path


def probabilities_of_falling(push, effects, count):
    """Return, for each of `count` paths under this push, the posterior probability that its stability is falling."""
    probabilities = []
    for seed in range(count):
        fit = jaxsde.fit(toward_a_fold(push, seed), FOLD_DT, effects=effects, **FIT_OPTIONS)
        probabilities.append(fit.summary().falling or 0.0)
    return probabilities


def fold_table(run):
    """Return the table of how often a fit warns of falling stability, on the way to a fold and under a steady push."""
    cache_compiled_code()
    count = LARGER_SAMPLE * run.repeats(SERIES_PER_DRIFT)
    settings = [
        ("The push rises from -0.3 to 0.385", lambda share: -0.3 + 0.685 * share, "auto"),
        ("It stays at 0.1", lambda share: 0.1, "auto"),
        ("It stays at 0.1", lambda share: 0.1, "changing_drift"),
    ]
    results = run.measure(
        {(label, effects): partial(probabilities_of_falling, push, effects, count) for label, push, effects in settings}
    )
    rows = []
    for (label, effects), probabilities in results.items():
        warning_count = sum(probability > WARNING_PROBABILITY for probability in probabilities)
        rows.append([label, f"`{effects}`", f"{warning_count} of {count}"])
    return table(["Series", "Effects", f"Probability of falling above {WARNING_PROBABILITY}"], rows)
