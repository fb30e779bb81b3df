"""Paths that go on from the record, or from a given start."""

from typing import Any

import numpy as np

from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.outside import Schedule
from jaxsde._results.circumstances import checked_inputs
from jaxsde._results.estimate import Estimate
from jaxsde._results.score import last_complete_time
from jaxsde._results.states import final_state_moments
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn


def _starts(estimate: Estimate, x0: Any, paths: int, random: np.random.Generator) -> np.ndarray:
    if x0 is None and estimate.hidden is not None:
        mean, covariance = final_state_moments(estimate)
        spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(np.clip(covariance / spread / spread[:, None], -1, 1))
        return mean + spread * (random.normal(size=(paths, len(mean))) * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    values = estimate.series.values
    start = validate.points(
        values[np.isfinite(values).all(axis=1)][-1] if x0 is None else x0, estimate.domain.dim, "x0"
    )
    if len(start) not in (1, paths):
        raise InputError(f"x0 holds {len(start)} states for {paths} paths. Give one, or one a path.")
    return np.broadcast_to(start, (paths, start.shape[1]))


def _schedule(estimate: Estimate, steps: int, paths: int, time: Any, inputs: Any, from_last: bool) -> Schedule:
    names = estimate.series.input_names
    if names and inputs is None:
        raise InputError(
            f"This fit has inputs ({', '.join(names)}), so its paths depend on their future values. Give inputs: one "
            "row for all the steps, or one for each."
        )
    values = np.zeros((1, 0)) if inputs is None else checked_inputs(estimate, inputs, (steps, steps + 1), "steps")
    start = last_complete_time(estimate.series) if time is None else validate.finite("time", time)
    if np.ndim(start):
        raise InputError("time must be one number: when the paths start, counted from the first row.")
    return Schedule(np.full(paths, start), values[:steps, None], from_last and time is None)


def predictive_paths(
    estimate: Estimate,
    x0: Any,
    steps: int,
    paths: int,
    dt: Any,
    substeps: Any,
    seed: int,
    time: Any = None,
    inputs: Any = None,
) -> np.ndarray:
    series, paths, hidden = estimate.series, validate.whole("paths", paths), estimate.hidden
    dt = series.dt if dt is None else validate.positive("dt", dt)
    if substeps is None:  # an Euler fit describes the chain at the data's own step, and a corrected one the SDE
        rows = int(np.ceil(dt / (series.dt if hidden is None else hidden.longest) - 1e-9))
        substeps = rows * (8 if estimate.model.finite_step or hidden is not None else 1)
    random = np.random.default_rng(validate.whole("seed", seed, 0))
    draws = random.integers(estimate.drift.num_draws, size=paths)
    schedule = _schedule(estimate, validate.whole("steps", steps), paths, time, inputs, x0 is None)
    simulator = Simulator(estimate, draws, 1, steps, substeps, walled=False)
    result = simulator.visible(simulator.stretch(_starts(estimate, x0, paths, random), dt, schedule, seed)[0])
    low, high = estimate.domain.inside
    if strayed := int(((result < low) | (result > high)).any(axis=(1, 2)).sum()):
        warn(
            f"{strayed} of {paths} paths leave the range that the data covered. Out there the drift and noise are "
            "extrapolated, and nothing measured supports them.",
            DataWarning,
        )
    return result
