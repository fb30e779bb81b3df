"""Estimate the anomalous exponent of tracks from `andi-datasets`, beside a fit to their mean squared displacement."""

from functools import partial

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, table

EXPONENTS = (0.3, 0.6, 0.9, 1.3, 1.7)
# The number of tracks, the length of each, and the sd of the errors of localisation, in sds of a step.
LAYOUTS = {
    "One track of 500 steps": (1, 500, 0.1),
    "30 tracks of 30 steps": (30, 30, 0.1),
    "10 of 100, noisy": (10, 100, 0.5),
}
REPEATS = 2
NUM_LAGS = (4, 10)  # at which a straight line is fitted to the logarithms, as is usual
FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def tracks_of(exponent, num_tracks, length, error_sd, seed):
    """Return tracks (tracks, length + 1) of fractional Brownian motion, read with errors."""
    from andi_datasets.models_theory import models_theory

    random = np.random.default_rng([seed, round(100 * exponent)])
    np.random.seed(random.integers(2**32))  # which is what that package draws from
    tracks = np.array([np.ravel(models_theory().fbm(T=length + 1, alpha=exponent)) for _ in range(num_tracks)])
    return tracks / np.sqrt(np.mean(np.diff(tracks) ** 2)) + error_sd * random.normal(size=tracks.shape)


def exponent_by_displacements(tracks, num_lags):
    """Return the slope of the mean squared displacement against the lag, on logarithmic axes."""
    lags = np.arange(1, num_lags + 1)
    mean_squares = [np.mean((tracks[:, lag:] - tracks[:, :-lag]) ** 2) for lag in lags]
    return np.polyfit(np.log(lags), np.log(mean_squares), 1)[0]


def measure(exponent, layout, seed):
    """Return the error of the fit's exponent, and those of the fits to the displacements."""
    tracks = tracks_of(exponent, *layout, seed)
    fit = jaxsde.fit(list(tracks), 1.0, effects=["long_memory", "auto"], **FIT_OPTIONS)
    estimates = [2 * fit.effects["long_memory"].hurst.mean()]
    estimates += [exponent_by_displacements(tracks, num_lags) for num_lags in NUM_LAGS]
    return np.array(estimates) - exponent


def exponent_table(run):
    """Return the table of the mean absolute errors."""
    cache_compiled_code()
    keys = [
        (name, exponent, seed) for name in LAYOUTS for exponent in EXPONENTS for seed in range(run.repeats(REPEATS))
    ]
    errors = run.measure({key: partial(measure, key[1], LAYOUTS[key[0]], key[2]) for key in keys})
    groups = {name: [key for key in keys if key[0] == name] for name in LAYOUTS} | {"All": keys}
    rows = [
        [name, *(f"{error:.3f}" for error in np.mean(np.abs([errors[key] for key in group]), axis=0))]
        for name, group in groups.items()
    ]
    return table(["Tracks", "jaxsde", *(f"Displacements, {num_lags} lags" for num_lags in NUM_LAGS)], rows)
