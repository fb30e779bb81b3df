"""Series of 1,600 steps with one clear fault each, and sound ones. A maker takes a seed; a fault, a drift too."""

import numpy as np

DRIFTS = {
    "linear": lambda x: -2 * x,
    "double well": lambda x: 4 * x * (1 - x**2),
    "saturating": lambda x: -2 * np.tanh(2 * x),
}
STEPS, DT = 1600, 0.05


def path(drift, seed, *, dt=DT, substeps=10, sigma=lambda x, progress: 1.0, level=lambda progress: 0.0, jump_rate=0.0):
    """Every substep of the path, after a burn-in."""
    random, h, x, states = np.random.default_rng(seed), dt / substeps, 0.5, []
    count = (STEPS + 51) * substeps
    jumps = (random.random(count) < jump_rate * h) * random.normal(size=count) * 1.2
    for k, (kick, jump) in enumerate(zip((random.normal(size=count) * h**0.5).tolist(), jumps.tolist(), strict=True)):
        x += DRIFTS[drift](x - level(k / count)) * h + sigma(x, k / count) * kick + jump
        x = min(max(x, -4.0), 6.0)
        states.append(x)
    return np.array(states).reshape(-1, substeps)[50:]


def sampled(drift, seed, **options):
    return path(drift, seed, **options)[:, 0]


def inertial(drift, seed):
    """A mass whose velocity relaxes in two steps."""
    random, h, x, v, states = np.random.default_rng(seed), DT / 10, 0.5, 0.0, []
    for kick in (random.normal(size=(STEPS + 1) * 10) * h**0.5).tolist():
        v += ((DRIFTS[drift](x) - v) * h + kick) / 0.1
        x += v * h
        states.append(x)
    return np.array(states[::10])


def noisy(drift, seed):
    return sampled(drift, seed) + 0.2 * np.random.default_rng(seed + 10_000).normal(size=STEPS + 1)


FAULTS = {
    "measurement noise, sd 0.2": ("measurement_noise", noisy),
    "inertia, two steps": ("inertia", inertial),
    "moving average of 3": ("inertia", lambda drift, seed: np.convolve(sampled(drift, seed), np.ones(3) / 3, "valid")),
    "step of 2": ("coarse_step", lambda drift, seed: sampled(drift, seed, dt=2.0, substeps=100)),
    "jumps in 1% of steps": ("jumps", lambda drift, seed: sampled(drift, seed, jump_rate=0.2)),
    "rounded to 0.2": ("rounding", lambda drift, seed: np.round(sampled(drift, seed) / 0.2) * 0.2),
    "σ rises by half midway": (
        "nonstationary",
        lambda drift, seed: sampled(drift, seed, sigma=lambda x, t: 1 + 0.5 * (t > 0.5)),
    ),
    "level swings by ±1, in 200 steps": (
        "forcing",
        lambda drift, seed: sampled(drift, seed, level=lambda t: np.sin(16.5 * np.pi * t)),
    ),
    "level moves by 1 midway": (
        "nonstationary",
        lambda drift, seed: sampled(drift, seed, level=lambda t: float(t > 0.5)),
    ),
}

SOUND = {
    **{name: lambda seed, name=name: sampled(name, seed) for name in DRIFTS},
    "growing noise": lambda seed: sampled("linear", seed, sigma=lambda x, t: (1 + x * x) ** 0.5),
    "random walk": lambda seed: np.random.default_rng(seed).normal(size=STEPS + 1).cumsum(),
}
