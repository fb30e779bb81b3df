"""A series that is odd but ordinary gives a finite fit or one of the library's errors, and never another exception."""

import re

import numpy as np
import pytest

import jaxsde
from tests.support import QUICK

pytestmark = pytest.mark.study
ODDITIES = ("uneven", "bunched", "stuck", "short", "rounded", "trending", "gaps")


def odd_series(seed):
    """Return the times (n,), the readings (n, d) and the oddities of a linear diffusion that is oddly recorded.

    The first seeds have one oddity each, and the later ones two or three.
    """
    random = np.random.default_rng(seed)
    if seed < len(ODDITIES):
        oddities = [ODDITIES[seed]]
    else:
        oddities = random.choice(ODDITIES, random.integers(2, 4), replace=False).tolist()
    num_rows = random.integers(8, 60) if "short" in oddities else random.integers(200, 601)
    dim = 2 if random.random() < 0.15 else 1

    steps = np.full(num_rows, 0.05)
    if "uneven" in oddities:
        steps *= random.lognormal(0, random.uniform(0.3, 1.2), num_rows)
    times = np.cumsum(steps)
    rate = random.uniform(0.5, 6)
    readings = np.zeros((num_rows, dim))
    for row in range(1, num_rows):
        retained = np.exp(-rate * steps[row])
        readings[row] = retained * readings[row - 1] + np.sqrt(1 - retained**2) * random.normal(size=dim)

    if "bunched" in oddities:  # a logger stamps a few readings at once, when it empties its buffer
        place_in_bunch = np.arange(num_rows) % random.integers(2, 5)
        first_of_bunch = np.arange(num_rows) - place_in_bunch
        times = times[first_of_bunch] + steps.min() * 0.02 * (place_in_bunch + random.uniform(0, 0.9, num_rows))
    if "trending" in oddities:
        readings += random.uniform(3, 100) * np.linspace(0, 1, num_rows)[:, None] ** random.integers(1, 3)
    if "stuck" in oddities:
        start = random.integers(num_rows // 2)
        readings[start : start + int(num_rows * random.uniform(0.1, 0.5))] = readings[start]
    if "rounded" in oddities:
        resolution = random.uniform(0.5, 2)
        readings = resolution * np.round(readings / resolution)
    if "gaps" in oddities:
        readings[random.random(num_rows) < random.uniform(0.05, 0.4)] = np.nan
        start = random.integers(num_rows)
        readings[start : start + num_rows // 10] = np.nan
    return times, readings * 10.0 ** random.integers(-3, 4), oddities


@pytest.mark.parametrize("seed", range(10), ids=lambda seed: "-".join([str(seed), *odd_series(seed)[2]]))
def test_an_odd_series_is_fitted_or_refused(seed):
    times, readings, _ = odd_series(seed)
    try:
        fit = jaxsde.fit(readings, times=times, **QUICK)
    except (jaxsde.InputError, jaxsde.NumericalError):
        return
    text = "\n".join([str(fit), *map(str, fit.check())])
    # Only the upper end of an interval may be infinite, as that of a relaxation time is where a point may be unstable.
    assert not re.search(r"\bnan\b|\binf\b(?!])", text), text
    states = readings[np.isfinite(readings).all(axis=1)][::10]
    assert np.isfinite(fit.drift(states)).all() and np.isfinite(fit.diffusion(states)).all()
    assert all(np.isfinite(draws).all() for parameters in fit.effects.values() for draws in parameters.values())
