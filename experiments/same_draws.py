"""Show that a change moved no result: python -m experiments.same_draws COMMIT.

It makes a dozen small fits, with and without effects, by the code of COMMIT and by the working tree, and compares their
draws and what is derived from them. The results of a commit are kept in out/draws, so they are computed only once on a
machine. The exit status is 1 if anything differs by more than --tolerance, which by default allows no difference.

Only public names are used here, so that the same file runs against any release since 947278f.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxsde

ROOT = Path(__file__).parent.parent
DT = 0.05
SHORT_RUN = {"chains": 2, "warmup": 30, "draws": 40, "progress": False}


def euler_path(drift, seed, steps=800, dim=1, dt=DT, sigma=lambda x, time: 1.0, jump_rate=0.0):
    """Return a path of shape (steps + 1, dim), simulated in NumPy so that it does not depend on the code under test."""
    random = np.random.default_rng(seed)
    substeps = 10
    substep = dt / substeps
    state = np.full(dim, 0.5)
    path = [state]
    for index in range(steps * substeps):
        time = index * substep
        state = state + drift(state, time) * substep + sigma(state, time) * random.normal(size=dim) * substep**0.5
        if random.random() < jump_rate * substep:
            state = state + 1.5 * random.normal(size=dim)
        path.append(state)
    return np.array(path[::substeps])


def double_well(x, time):
    """Return the drift 4x(1 - x²)."""
    return 4 * x * (1 - x**2)


def spring(state, time):
    """Return the drift of a damped oscillator, whose state is its position and its velocity."""
    return np.array([state[1], -4 * state[0] - state[1]])


def small_fits():
    """Return, by name, functions that each make one small fit."""
    random = np.random.default_rng(0)
    well = euler_path(double_well, 1)
    noisy_well = well + 0.2 * random.normal(size=well.shape)
    plane = euler_path(spring, 2, dim=2, sigma=lambda x, time: np.array([1.0, np.sqrt(1 + x[0] ** 2)]))
    angle = euler_path(lambda x, time: 1 - 1.5 * np.sin(x), 3) % (2 * np.pi)
    angle[300:303] = np.nan
    uneven_times = np.cumsum(random.uniform(0.04, 0.06, len(angle)))
    positions = euler_path(spring, 4, dim=2, sigma=lambda x, time: np.array([0.0, 1.0]))[:, 0]
    jumping = euler_path(lambda x, time: -2 * x, 5, jump_rate=0.5, sigma=lambda x, time: 1 + (time > 20))
    jumping[::97] += 4
    heat = np.sin(np.arange(801) * DT / 3)
    forced = euler_path(lambda x, time: -2 * x + 3 * np.sin(2 * time) + 2 * np.sin(time / 3), 6)

    kernels, priors, trends = jaxsde.kernels, jaxsde.priors, jaxsde.trends
    horseshoe = jaxsde.Model(kernels.Gaussian("learn"), priors.Horseshoe(), trend=trends.Polynomial(3))
    student = jaxsde.Model(kernels.Matern(2.0), priors.StudentT(3, 2.0), jaxsde.noise.Learned(), finite_step=True)

    def sampled(x, dt=DT, **options):
        return lambda: jaxsde.fit(x, dt, **options, **SHORT_RUN)

    return {
        "default": sampled(well),
        "default, two coordinates": sampled(plane),
        "angle, uneven, with a gap": sampled(angle, None, times=uneven_times, periods=2 * np.pi, effects=[]),
        "horseshoe with a trend": sampled(well[:300], model=horseshoe),
        "t prior, learned noise": sampled(plane[:200], model=student),
        "MAP, lasso": lambda: jaxsde.fit_map(well, DT, penalty=jaxsde.penalties.Lasso(0.5)),
        "measurement noise, found": sampled(noisy_well),
        "blur and memory, explicit model": sampled(well, model=jaxsde.Model(), effects="blur,memory"),
        "inertia": sampled(positions, effects="inertia"),
        "jumps, outliers and changing noise, found": sampled(jumping),
        "forcing, found, beside an input": sampled(forced, inputs=heat),
        "MAP, measurement noise": lambda: jaxsde.fit_map(noisy_well, DT, effects="measurement_noise"),
    }


def results_of(fit):
    """Return, by name, the draws of a fit and what users derive from them, each as an array."""
    states = fit.states()
    points = states.mean[[10, 50, 90]]
    held_inputs = {} if fit.series.inputs is None else {"inputs": [0.5]}
    results = {
        "drift": fit.drift(points),
        "diffusion": fit.diffusion(points),
        "states": np.stack(states),
        "simulation": fit.simulate(5, paths=4, **held_inputs),
        "score": fit.score(fit.series),
        "summary": str(fit),
        "findings": str(fit.check()),
    }
    for effect, parameters in fit.effects.items():
        results |= {f"{effect} {name}": draws for name, draws in parameters.items()}
    if isinstance(fit, jaxsde.Fit):
        results["drift draws"] = fit.drift_draws(points)
        results["diffusion interval"] = np.stack(fit.diffusion_interval(points))
        arviz_data = fit.to_arviz(points, log_likelihood=True, posterior_predictive=True)
        for group in ("posterior", "log_likelihood", "posterior_predictive"):
            results |= {f"{group} {name}": array.values for name, array in arviz_data[group].data_vars.items()}
    return results


def record(file):
    """Make every fit with the jaxsde that was imported, and save the results."""
    warnings.simplefilter("ignore")
    results = {}
    for fit_name, make_fit in small_fits().items():
        print(f"  {fit_name}", flush=True)
        results |= {f"{fit_name}: {name}": value for name, value in results_of(make_fit()).items()}
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_suffix(".partial.npz")
    np.savez_compressed(unfinished, **results)
    unfinished.replace(file)


def recorded_at(commit):
    """Return the file of a commit's results, which is first made if it is not there."""
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", commit], cwd=ROOT, text=True).strip()
    file = ROOT / "out" / "draws" / f"{commit}.npz"
    if not file.exists():
        print(f"Recording {commit}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", commit, "jaxsde"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            # The option -P keeps this file's folder off the path, and PYTHONPATH comes before an installed jaxsde.
            command = [sys.executable, "-P", __file__, "--record", file]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, check=True)
    return file


def differences(before, after, tolerance=0.0):
    """Yield a sentence for each result that differs by more than `tolerance` times its largest magnitude."""
    for name in sorted({*before, *after}):
        if name not in before or name not in after:
            yield f"{name} is in only one of the two."
            continue
        old, new = before[name], after[name]
        if old.shape != new.shape:
            yield f"{name} had the shape {old.shape}, and has {new.shape}."
        elif old.dtype.kind == "U":
            if old != new:
                yield f"{name} was\n{old}\nand is\n{new}"
        elif not np.array_equal(old, new, equal_nan=True):
            gap = np.max(np.abs(np.subtract(new, old, dtype=float))) / np.max(np.abs(old))
            if not gap <= tolerance:
                yield f"{name} differs by {gap:.2g} of its largest value."


def main():
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", nargs="?", default="HEAD", help="the commit to compare with")
    parser.add_argument("--tolerance", type=float, default=0.0, help="the relative difference that is allowed")
    parser.add_argument("--record", type=Path, metavar="FILE", help="only save the results to this .npz file")
    options = parser.parse_args()
    if options.record:
        record(options.record)
        return 0
    before = recorded_at(options.commit)
    after = before.with_name("working-tree.npz")
    print("Recording the working tree", flush=True)
    record(after)
    with np.load(before) as old, np.load(after) as new:
        sentences = list(differences(old, new, options.tolerance))
        print(*sentences, f"{len(sentences)} of {len(old)} results differ from {before.stem}.", sep="\n")
    return 1 if sentences else 0


if __name__ == "__main__":
    sys.exit(main())
