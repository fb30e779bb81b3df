"""Simulate series of 1,600 steps that have one clear fault each, and sound series, which have none.

A *fault* is a way in which a series departs from a plain diffusion, and which one of a fit's checks should name.
"""

from functools import partial

import numpy as np

DRIFTS = {
    "linear": lambda x: -2 * x,
    "double well": lambda x: 4 * x * (1 - x**2),
    "saturating": lambda x: -2 * np.tanh(2 * x),
}
STEPS = 1600
DT = 0.05
SUBSTEPS = 10  # Euler steps between two readings
BURN_IN = 50  # readings dropped from the start of a path
START = 0.5
JUMP_SD = 1.2
# The state is clipped to this range.
LOWEST_STATE = -4.0
HIGHEST_STATE = 6.0
RELAXATION_TIME = 0.1  # of the velocity under inertia: two steps
NOISE_SEED_OFFSET = 10_000  # so that measurement noise does not repeat the draws of the path


def sampled(
    drift, seed, *, dt=DT, substeps=SUBSTEPS, sigma=lambda x, share: 1.0, centre=lambda share: 0.0, jump_rate=0.0
):
    """Simulate dx = b(x - centre) dt + σ dW + jumps by Euler's scheme, and return 1,601 readings after a burn-in.

    Args:
        drift: The name of b in `DRIFTS`.
        seed: The seed of the noise and the jumps.
        dt: The time between readings.
        substeps: The number of Euler steps between readings.
        sigma: σ, as a function of the state and of the share of the simulation that has passed.
        centre: The shift of the drift along x, as a function of that share.
        jump_rate: The mean number of jumps in a unit of time.
    """
    random = np.random.default_rng(seed)
    h = dt / substeps
    count = (BURN_IN + STEPS + 1) * substeps
    has_jump = random.random(count) < jump_rate * h
    jumps = np.where(has_jump, random.normal(size=count) * JUMP_SD, 0)
    wiener_increments = random.normal(size=count) * h**0.5
    x = START
    states = []
    for k, (dw, jump) in enumerate(zip(wiener_increments.tolist(), jumps.tolist(), strict=True)):
        share = k / count
        x += DRIFTS[drift](x - centre(share)) * h + sigma(x, share) * dw + jump
        x = min(max(x, LOWEST_STATE), HIGHEST_STATE)
        states.append(x)
    return np.array(states)[BURN_IN * substeps :: substeps]


def inertial(drift, seed):
    """Simulate the position of a mass whose velocity relaxes in two steps."""
    h = DT / SUBSTEPS
    wiener_increments = np.random.default_rng(seed).normal(size=(STEPS + 1) * SUBSTEPS) * h**0.5
    x = START
    velocity = 0.0
    states = []
    for dw in wiener_increments.tolist():
        velocity += ((DRIFTS[drift](x) - velocity) * h + dw) / RELAXATION_TIME
        x += velocity * h
        states.append(x)
    return np.array(states[::SUBSTEPS])


def noisy(drift, seed):
    """Simulate a series that is read with measurement noise of sd 0.2."""
    return sampled(drift, seed) + 0.2 * np.random.default_rng(seed + NOISE_SEED_OFFSET).normal(size=STEPS + 1)


def averaged(drift, seed):
    """Simulate a series, and return its moving average of three readings."""
    return np.convolve(sampled(drift, seed), np.ones(3) / 3, "valid")


def rounded(drift, seed):
    """Simulate a series, and round it to multiples of 0.2."""
    return np.round(sampled(drift, seed) / 0.2) * 0.2


# For each fault, the kind of finding that it should raise, and a function from a drift's name and a seed to a series.
FAULTS = {
    "measurement noise, sd 0.2": ("measurement_noise", noisy),
    "inertia, two steps": ("inertia", inertial),
    "moving average of 3": ("inertia", averaged),
    "step of 2": ("coarse_step", partial(sampled, dt=2.0, substeps=100)),
    "jumps in 1% of steps": ("jumps", partial(sampled, jump_rate=0.2)),
    "rounded to 0.2": ("rounding", rounded),
    "σ rises by half midway": ("nonstationary", partial(sampled, sigma=lambda x, share: 1.5 if share > 0.5 else 1.0)),
    "level swings by ±1, in 200 steps": (
        "forcing",
        partial(sampled, centre=lambda share: np.sin(16.5 * np.pi * share)),
    ),
    "level moves by 1 midway": ("nonstationary", partial(sampled, centre=lambda share: 1.0 if share > 0.5 else 0.0)),
}

# For each sound series, a function from a seed to that series.
SOUND = {
    **{name: partial(sampled, name) for name in DRIFTS},
    "growing noise": partial(sampled, "linear", sigma=lambda x, share: (1 + x * x) ** 0.5),
    "random walk": lambda seed: np.random.default_rng(seed).normal(size=STEPS + 1).cumsum(),
}
