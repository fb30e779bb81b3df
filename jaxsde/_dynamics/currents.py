"""The stationary probability current J = pv, and the entropy production ∫ p vᵀD⁻¹v, with D = σσᵀ/2.

The second is a square, so the posterior's own spread adds to it twice over: once through the error of the mean, and
once through each draw's distance from that. Both are taken off, and what would fall below 0 is 0.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._dynamics import line
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.plane import SIDES, Plane, extrapolated
from jaxsde._dynamics.stationary_law import STEP, by_quadrature, is_diffusion, paces, replayed, stationary_samples
from jaxsde._dynamics.subsets import coefficient_draws, some_draws, without_scatter
from jaxsde._functions.field import blocks
from jaxsde._functions.frame import Monomials
from jaxsde._functions.lowrank import inverse_root
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.memory import Memory
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.derived import Irreversibility, Quantity
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import InputError
from jaxsde._support.threads import in_order

_NODES = 801
_DRAWS = {False: (10**9, 400, 48), True: (1_000, 100, 20)}  # on a circle, on a plane and above, by whether it is brief
_MOST_POTENTIALS, _BUMPS = 220, 12  # monomials; and bumps along each coordinate
_NUDGE = 1e-4  # sds
_UNDEFINED = {
    Inertia.name: "it depends on which forces would reverse with the velocity, and the record does not say",
    Memory.name: "it depends on whether the hidden force is a bath's or a motor's, and the record does not say",
    Jumps.name: "jumps add to it in a way that their normal law cannot be trusted for",
    Forcing.name: "a forced system has no stationary state",
}


class Production(NamedTuple):
    """For some draws."""

    rate: np.ndarray
    speed: np.ndarray | None = None  # round a circle


def undefined(estimate: Estimate) -> str:
    """Why the fit has no entropy production, if so."""
    return next((f"under {own.name}: {_UNDEFINED[own.name]}" for own in estimate.effects if own.name in _UNDEFINED), "")


def _circle(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grid, parts = estimate.series.bounds[0, 0] + np.linspace(0, estimate.series.periods[0], _NODES), []
    for drift, covariance in coefficient_draws(estimate, draws, grid[:, None]):
        drift, variance = drift[..., 0], covariance[..., 0, 0]
        parts.append(line.round_a_circle(drift, variance, by_quadrature(drift, variance, grid, periodic=True), grid))
    current, affinity = np.hstack(parts)
    return current, affinity


def _square(velocity: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return 2 * np.sum(velocity * np.linalg.solve(covariance, velocity[..., None])[..., 0], axis=-1)


def _on_plane(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, float]:
    """And the draws' mean squared distance from the mean."""
    means = []
    for side in SIDES[::-1]:
        plane = Plane(estimate, side)
        covariance = estimate.noise.typical(plane.points)
        usual, middle = plane.flow(estimate.drift.mean(plane.points), covariance)
        means.append(usual @ _square(middle, covariance))

    def squares(own: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        chances, velocity = plane.flow(*own)
        return chances @ _square(velocity, own[1]), np.minimum(chances, usual) @ _square(velocity - middle, own[1])

    each = (one for some in coefficient_draws(estimate, draws, plane.points) for one in zip(*some, strict=True))
    rates, distances = np.transpose(list(in_order(squares, each)))
    return rates + extrapolated(means[1], means[0]) - means[2], float(distances.mean())


def _potential_slopes(estimate: Estimate, monomials: Monomials, states: np.ndarray) -> np.ndarray:
    """(n, d, ·): the gradients of some monomials, and of bumps along each coordinate."""
    frame, hubs = estimate.frame, np.linspace(-2.5, 2.5, _BUMPS)

    def values(points: np.ndarray) -> np.ndarray:
        bumps = np.exp(-0.5 * ((frame.embed(points)[..., None] - hubs) / (hubs[1] - hubs[0])) ** 2)
        return np.hstack([monomials(points)[:, 1:], bumps.reshape(len(points), -1)])

    return np.stack(
        [(values(states + own) - values(states - own)) / (2 * own.sum()) for own in _NUDGE * np.diag(frame.scale)],
        axis=1,
    )


def _by_projection(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, float]:
    """v is what is left of b - ∇·D after the nearest D∇φ, in the mean over the draw's own stationary states."""
    ladder = (Monomials.of(estimate.frame, estimate.states(2_000), degree) for degree in (2, 3, 4))
    monomials = [own for k, own in enumerate(ladder) if not k or len(own.norms) <= _MOST_POTENTIALS][-1]

    def squares(own: tuple[int, np.ndarray]) -> np.ndarray:
        """On all the states and on each half: of the draw, and of its distance from the mean."""
        states, one = own[1].reshape(-1, estimate.series.dim), np.array(own[:1])
        drift, noise = estimate.drift.taken(one).mean(states), estimate.noise.taken(one).typical
        divergence = sum(
            (noise(states + step) - noise(states - step))[:, k] / (4 * step[k])
            for k, step in enumerate(_NUDGE * np.diag(estimate.frame.scale))
        )
        root = np.linalg.cholesky(noise(states) / 2)
        fields = np.linalg.solve(root, np.stack([drift - divergence, drift - estimate.drift.mean(states)], axis=2))
        table = np.concatenate([root.swapaxes(1, 2) @ _potential_slopes(estimate, monomials, states), fields], axis=2)
        halves = [part.T @ part * 2 / len(states) for part in table.reshape(2, -1, table.shape[2])]
        grams = [(halves[0] + halves[1]) / 2, *halves]
        return np.array(
            [np.diag(g)[-2:] - np.sum((g[-2:, :-2] @ inverse_root(g[:-2, :-2])) ** 2, axis=1) for g in grams]
        )

    samples = stationary_samples(estimate, draws, 250)
    whole, first, second = np.moveaxis(np.array(list(in_order(squares, zip(draws, samples, strict=True)))), 1, 0)
    found = 2 * whole - (first + second) / 2  # a fit to few states takes away too much, and to half as many twice that
    return without_scatter(found[:, 0], (first - second)[:, 0] ** 2 / 4), float(found[:, 1].mean())


def entropy_production(estimate: Estimate, *, brief: bool = False) -> Production:
    if reason := undefined(estimate):
        raise InputError(
            f"The entropy production is not defined {reason}. `current` still shows any circulation. If that effect is "
            "slight, fit again without it."
        )
    estimate, dim = Circumstances(estimate, None, None).autonomous_estimate(), estimate.series.dim
    draws, speed = some_draws(estimate, _DRAWS[brief][min(dim, 3) - 1]), None
    if dim == 1 and not estimate.series.periods[0]:
        return Production(np.zeros(len(draws)))
    if dim == 1:
        current, affinity = _circle(estimate, draws)
        rates, speed = current * affinity, current * estimate.series.periods[0]
        spread = rates.mean() * affinity.var() / max(np.mean(affinity**2), 1e-300)
    else:
        rates, spread = (_on_plane if dim == 2 else _by_projection)(estimate, draws)
    return Production(np.maximum(rates - 2 * spread, 0), speed)


def irreversibility(estimate: Estimate) -> Irreversibility | None:
    """None where there can be no current, or no entropy production."""
    if undefined(estimate) or estimate.series.dim == 1 and not estimate.series.periods[0]:
        return None
    rate, speed = entropy_production(estimate, brief=True)
    return Irreversibility(float(np.mean(rate > 0)), Quantity.of(rate), None if speed is None else Quantity.of(speed))


def _by_steps(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """A kernel's mean of simulated steps, each placed at its middle."""
    random, dim, draws = np.random.default_rng(0), estimate.series.dim, some_draws(estimate, 32)
    simulator, dt = Simulator(estimate, draws, 1_024 // len(draws), 600, 1, walled=True), STEP / paces(estimate)[0]
    start = estimate.domain.states[random.integers(len(estimate.domain.states), size=len(simulator.draws))]
    paths = simulator.stretch(start, dt, replayed(estimate, simulator, dt, random), 0)[0][:, 100:, :dim]
    middles, steps = ((paths[:, 1:] + paths[:, :-1]) / 2).reshape(-1, dim), np.diff(paths, axis=1).reshape(-1, dim)
    width = estimate.frame.scale[:dim] * (len(steps) / 50) ** (-1 / (dim + 4))

    def summed(part: np.ndarray) -> np.ndarray:
        # Gaussian kernels of two widths, whose blurs cancel to first order.
        squares = np.sum((wrap(middles - part[:, None], estimate.series.periods) / width) ** 2, axis=2)
        return (2 * np.exp(-squares / 2) - np.exp(-squares / 4) / 2 ** (dim / 2)) @ steps

    total = np.concatenate(list(in_order(summed, blocks(points, middles.size))))
    return total / (len(steps) * dt * np.prod(width * np.sqrt(2 * np.pi)))


def current(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """(k, d), at positions (k, d): the mean over the posterior."""
    dim = estimate.series.dim
    if dim == 1 and not estimate.series.periods[0] and Jumps() not in estimate.effects:
        return np.zeros(points.shape)
    if dim > 2 or not is_diffusion(estimate):
        return _by_steps(estimate, points)
    if dim == 1:
        return np.full(points.shape, _circle(estimate, some_draws(estimate, 1_000))[0].mean())

    def at_points(plane: Plane, drift: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        chances, velocity = plane.flow(drift, covariance)
        return np.column_stack([plane.at(chances * own / plane.area, points) for own in velocity.T])

    planes = [Plane(estimate, side) for side in SIDES]
    own, *finer = (at_points(p, estimate.drift.mean(p.points), estimate.noise.typical(p.points)) for p in planes)
    each = coefficient_draws(estimate, some_draws(estimate, 100), planes[0].points)
    mean = np.mean([at_points(planes[0], *one) for some in each for one in zip(*some, strict=True)], axis=0)
    return (mean + extrapolated(*finer) - own) * planes[-1].holds(points)[:, None]
