"""The default fit on series that jump, burst or are driven.

    python -m experiments.changes [--only cases,jumpdiff,fold] [--runs 4] [--cases NAME;NAME] [--write]

Scores are kept in out/changes, so that cases can be run apart. Remove that folder to measure afresh.
"""

import argparse

import numpy as np

import jaxsde
from experiments.common import hardware, kept, prepare, publish, table
from experiments.eventful import CASES, DT, PLAIN, Case
from experiments.faults import DRIFTS

RUN = {"chains": 2, "warmup": 100, "draws": 400, "progress": False}


def fitted(case, made, **options):
    return jaxsde.fit(list(made.readings), DT, inputs=list(made.inputs) if case.driver else None, **RUN | options)


def scores(case, drift, made):
    fit, (x, time, u) = fitted(case, made), (own.reshape(made.states.size, -1)[::8] for own in made[1:4])
    # Just after a jump the double well's drift is a hundred times its usual size, and would be the whole error.
    usual = np.abs(x[:, 0]) < (1.6 if case.jumps else np.inf)
    x, time, u = x[usual], time[usual], u[usual]
    at = {"time": time, "inputs": u if case.driver else None}
    truth, (lower, upper) = case.drift(DRIFTS[drift], x, time, u[:, :1]), fit.drift_interval(x, **at)
    covered = {
        f"{effect} {name}": bool(np.quantile(draws, 0.05) <= made.truth[effect][name] <= np.quantile(draws, 0.95))
        for effect in set(case.effects) & set(fit.effects) & set(made.truth)
        for name, draws in fit.effects[effect].items()
    }
    found = set(case.effects) <= set(fit.effects)
    if case.driver:
        real, idle = fit.summary().inputs
        found = real.drift > 0.9 and idle.drift < 0.5
    return {
        "found": found,
        "others": sorted(set(fit.effects) - set(case.effects)),
        "covered": covered,
        "mse": float(np.mean((fit.drift(x, **at) - truth) ** 2)),
        "band": float(np.mean((lower <= truth) & (truth <= upper))),
        "noise": float(fit.diffusion(x).mean()),
        "serious": any(finding.serious for finding in fit.check()),
        "converged": bool(fit.converged),
    }


def _share(values):
    return f"{np.mean(values):.0%}" if len(values) else ""


def cases(runs, chosen):
    def measured(name, case, runs):
        def measure():
            return {drift: [scores(case, drift, made) for made in case.make(drift, runs)] for drift in DRIFTS}

        return kept(f"changes/{name}-{runs}", measure if name in chosen else None)

    plain = measured("plain", PLAIN, 4 * runs)
    results = {name: measured(name, case, runs) for name, case in CASES.items()}
    if not plain or not all(results.values()):
        return None
    rows, covered = [], {}
    for name, found in {"plain": plain, **results}.items():
        every = [own for drift in DRIFTS for own in found[drift]]
        errors = [[np.median([own["mse"] for own in each[drift]]) for drift in DRIFTS] for each in (found, plain)]
        for own in every:
            for key, value in own["covered"].items():
                covered.setdefault(key, []).append(value)
        shares = [_share([own[key] for own in every]) for key in ("found", "band", "serious", "converged")]
        rows.append(
            [
                name,
                CASES.get(name, PLAIN).about,
                shares[0] * (name != "plain"),
                _share([bool(own["others"]) for own in every]),
            ]
            + [
                f"{np.exp(np.mean(np.log(np.divide(*errors)))):.1f}",
                f"{np.median([own['noise'] for own in every]):.2f}",
                *shares[1:],
            ]
        )
    header = [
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
    intervals = [[key, len(covered[key]), _share(covered[key])] for key in sorted(covered)]
    return "\n\n".join(
        [
            table(header, rows),
            table(["Parameter", "Fits", "90% interval covers"], intervals),
            f"Measured on: {hardware()}.",
        ]
    )


def _by_jumpdiff(path):
    """σ² and the rate, from the moments at the middle half of the states, as its manual takes them."""
    import jumpdiff

    edges, moments = jumpdiff.moments(timeseries=path)
    middle = (np.ravel(edges) > np.quantile(path, 0.25)) & (np.ravel(edges) < np.quantile(path, 0.75))
    size = jumpdiff.jump_amplitude(moments=moments[:, middle])
    rate = jumpdiff.jump_rate(moments=moments[:, middle], xi_est=size)
    return float(np.ravel(moments[2, middle].mean() - rate * size)[0] / DT), float(np.ravel(rate)[0] / DT)


def jumpdiff(runs, _):
    rows = []
    for rate, sd in ((0.3, 1.0), (1.5, 0.8)):
        case = Case(f"rate {rate}, sd {sd}", jumps=(rate, 0.0, sd))

        def measure(case=case):
            every = [made for drift in DRIFTS for made in case.make(drift, runs)]
            fits = ((fitted(case, made), made.states[0]) for made in every)
            return [
                [
                    float(fit.diffusion(x[::8]).mean()),
                    float(fit.effects["jumps"].rate.mean()) if "jumps" in fit.effects else 0.0,
                    *_by_jumpdiff(x),
                ]
                for fit, x in fits
            ]

        errors = np.median(
            np.abs(np.array(kept(f"changes/jumpdiff-{rate}-{runs}", measure)) / [1, rate, 1, rate] - 1), axis=0
        )
        rows.append([case.about, *(f"{errors[k]:.0%}" for k in (0, 2, 1, 3))])
    return table(["Jumps", "σ², jaxsde", "σ², jumpdiff", "Rate, jaxsde", "Rate, jumpdiff"], rows)


def toward_a_fold(push, seed, steps=4000, sigma=0.15):
    """dx = (x - x³ + push) dt + σ dW from the lower well, which vanishes at a push of 0.385; cut before it tips."""
    random, x, states = np.random.default_rng(seed), -1.1, []
    for k, white in enumerate(random.normal(size=(steps + 100) * 10).tolist()):
        x += (x - x**3 + push(max(k / 10 - 100, 0) / steps)) * 0.01 + sigma * 0.1 * white
        states.append(x)
    path = np.array(states[1000::10])
    return path[: np.argmax(path > -0.3) - 100] if path.max() > -0.3 else path


def fold(runs, _):
    rows = []
    for label, push, effects in [
        ("The push rises from -0.3 to 0.385", lambda share: -0.3 + 0.685 * share, "auto"),
        ("It stays at 0.1", lambda _: 0.1, "auto"),
        ("It stays at 0.1", lambda _: 0.1, "changing_drift"),
    ]:

        def measure(push=push, effects=effects):
            fits = (jaxsde.fit(toward_a_fold(push, seed), 0.1, effects=effects, **RUN) for seed in range(4 * runs))
            return [fit.summary().falling or 0.0 for fit in fits]

        falling = np.array(kept(f"changes/fold-{len(rows)}-{runs}", measure))
        rows.append([label, f"`{effects}`", f"{np.sum(falling > 0.9)} of {len(falling)}"])
    return table(["Series", "Effects", "Probability of falling above 0.9"], rows)


SECTIONS = {section.__name__: section for section in (cases, jumpdiff, fold)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(SECTIONS))
    parser.add_argument("--runs", type=int, default=4, help="for each of the three drifts")
    parser.add_argument("--cases", default=";".join(["plain", *CASES]))
    parser.add_argument("--write", action="store_true", help="put the results in docs/changes.md")
    options = parser.parse_args()
    prepare()
    for section in options.only.split(","):
        if text := SECTIONS[section](options.runs, options.cases.split(";")):
            publish("changes.md", section, text, options.write)
        else:
            print("The table needs every case. Run the rest.")
