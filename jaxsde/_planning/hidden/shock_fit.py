"""The shocks' parameters: their priors, their best values for given readings, and their posterior."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.hidden.shocks import Shocks, level_factors
from jaxsde._likelihood.hidden.switching import Switching
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.outliers import Outliers
from jaxsde._support.threads import in_order

JUMPS, OUTLIERS, LEVEL = Jumps.name, Outliers.name, ChangingNoise.name
_LEAST_SIZE, _STIFFNESS = 2.5, 30.0  # of an event, in sds of a step: the prior falls steeply below it
_ITERATIONS, _TOLERANCE = 40, 0.03  # in log-likelihood
_WANDERS, _SPREADS = (3e-4, 5e-3, 0.06), (0.4, 1.3)  # first guesses
_SPREAD_DRAWS, _SPREAD_READINGS = (12, 40), 200_000  # at least and at most, and about as many as take these readings
_LARGEST_SQUARE = 25.0
_NUDGE = 0.3  # of a rough standard error, for the curvature


class _Parameter(NamedTuple):
    """In a transformed unit, in which its prior is normal."""

    effect: str | None
    transform: str  # log, asinh or plain
    prior: tuple[float, float]  # mean and sd
    bounds: tuple[float, float]
    pace: float  # a rough standard error, for 1,000 readings


_PARAMETERS = {
    "rate": _Parameter(JUMPS, "log", (-4.5, 2.5), (-16, -1.4), 0.3),  # a step
    "jump_mean": _Parameter(JUMPS, "asinh", (0, 2.0), (-25, 25), 0.6),  # in sds of a step
    "jump_sd": _Parameter(JUMPS, "log", (1.6, 1.5), (-2, 25), 0.25),
    "share": _Parameter(OUTLIERS, "log", (-4.5, 2.5), (-16, -1.2), 0.3),
    "outlier_scale": _Parameter(OUTLIERS, "log", (1.8, 3.0), (-2, 25), 0.3),
    "center": _Parameter(None, "plain", (0, 5.0), (-12, 6), 0.06),
    "spread": _Parameter(LEVEL, "log", (-0.4, 1.2), (-4, 1.4), 0.2),
    "wander": _Parameter(LEVEL, "log", (-6, 3.0), (-15, -1.4), 0.6),
    "renewal": _Parameter(LEVEL, "log", (-8, 3.0), (-15, -2.3), 1.2),
    "season": _Parameter(LEVEL, "plain", (0, 0.7), (-5, 5), 0.08),
}
_FORWARD: dict[str, Callable[..., np.ndarray]] = {
    "log": lambda own: np.log(own + 1e-300),
    "asinh": np.arcsinh,
    "plain": np.asarray,
}
_BACK: dict[str, Callable[..., np.ndarray]] = {"log": np.exp, "asinh": np.sinh, "plain": np.asarray}
_SLOPE: dict[str, Callable[..., np.ndarray]] = {"log": np.exp, "asinh": np.cosh, "plain": np.ones_like}


def present(shocks: Shocks) -> frozenset[str]:
    return frozenset(
        name for name, size in ((JUMPS, shocks.rate), (OUTLIERS, shocks.share), (LEVEL, shocks.spread)) if size
    )


def without(shocks: Shocks, name: str) -> Shocks:
    zero = np.zeros(())
    off: dict[str, dict[str, np.ndarray]] = {
        JUMPS: {"rate": zero},
        OUTLIERS: {"share": zero},
        LEVEL: {"spread": zero, "season": np.zeros(4), "season_frequency": zero},
    }
    return shocks._replace(**off[name])


class ShockProblem:
    """The posterior of the parameters of those effects that `start` has."""

    def __init__(self, switching: Switching, start: Shocks) -> None:
        self.switching, self.start, readings = switching, start, switching.readings
        counted = readings.seen.any(axis=1)
        variances = np.einsum("nkk->nk", readings.spread[counted, 0]) / readings.loudness[counted]
        self.step, self.error = np.median(readings.step), np.sqrt(np.median(variances, axis=0))
        self.jump = self.error / np.sqrt(np.median(readings.reach[counted, 1]))
        self._units = {"rate": 1 / self.step, "jump_mean": self.jump, "jump_sd": self.jump, "outlier_scale": self.error}
        names = [name for name, own in _PARAMETERS.items() if own.effect in (None, *present(start))]
        self._names = [name for name in names if name != "season" or start.season_frequency]
        self._ends = np.cumsum([np.size(getattr(start, name)) for name in self._names])
        each = [_PARAMETERS[name] for name in self._names for _ in range(np.size(getattr(start, name)))]
        self._prior, self._bounds = (np.array([getattr(own, part) for own in each]).T for part in ("prior", "bounds"))
        self._pace = np.array([own.pace for own in each]) * min(1.0, 1000 / switching.size) ** 0.4

    def point(self, shocks: Shocks) -> np.ndarray:
        parts = (
            _FORWARD[_PARAMETERS[name].transform](getattr(shocks, name) / self._units.get(name, 1))
            for name in self._names
        )
        return np.clip(np.concatenate([np.ravel(own) for own in parts]), *self._bounds)

    def _each(self, point: np.ndarray, table: dict[str, Callable[..., np.ndarray]]) -> dict[str, np.ndarray]:
        return {
            name: np.reshape(
                table[_PARAMETERS[name].transform](own) * self._units.get(name, 1), np.shape(getattr(self.start, name))
            )
            for name, own in zip(self._names, np.split(point, self._ends[:-1]), strict=True)
        }

    def shocks(self, point: np.ndarray) -> Shocks:
        return self.start._replace(**self._each(np.clip(point, *self._bounds), _BACK))

    def sizes(self, shocks: Shocks) -> dict[str, float]:
        """Of each kind of event that there is, in sds of a step."""
        both = {
            JUMPS: np.hypot(shocks.jump_mean, shocks.jump_sd) / self.jump,
            OUTLIERS: shocks.outlier_scale / self.error,
        }
        return {name: float(np.linalg.norm(size)) for name, size in both.items() if name in present(shocks)}

    def _log_prior(self, point: np.ndarray) -> float:
        short = np.minimum(np.log([size / _LEAST_SIZE for size in self.sizes(self.shocks(point)).values()]), 0)
        return float(-np.sum(((point - self._prior[0]) / self._prior[1]) ** 2) / 2 - _STIFFNESS * short @ short)

    def _loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.switching.hindsight(self.shocks(point))
        gradient = np.concatenate(
            [np.ravel(getattr(found.gradient, name) * own) for name, own in self._each(point, _SLOPE).items()]
        )
        prior = self._log_prior(point)
        gradient += [
            (self._log_prior(point + own) - self._log_prior(point - own)) / 2e-5 for own in 1e-5 * np.eye(len(point))
        ]
        if not np.isfinite(found.log_density + gradient.sum()):
            return 1e300, np.zeros(len(point))
        return -found.log_density - prior, -gradient

    def best(self) -> tuple[Shocks, float]:
        """And the log-likelihood there."""
        from scipy.optimize import minimize  # slow to import, and most series do not get this far

        start, first = self.point(self.start), list[float]()

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._loss(start + steps * self._pace)
            first.append(value)
            return value - first[0] + 1e6, gradient * self._pace  # so that the relative tolerance is an absolute one

        options = {"maxiter": _ITERATIONS, "ftol": _TOLERANCE / 1e6, "gtol": 0.1, "maxls": 8}
        found = minimize(
            loss,
            0 * start,
            jac=True,
            method="L-BFGS-B",
            bounds=((self._bounds - start) / self._pace).T,
            options=options,
        )
        point = start + found.x * self._pace
        return self.shocks(point), -(found.fun - 1e6 + first[0]) - self._log_prior(point)

    def root(self) -> np.ndarray:
        """Of the covariance of `point` about the start, by Laplace's method. No direction is wider than the prior."""
        point, widths = self.point(self.start), self._prior[1]
        middle = self._loss(point)[1]
        nudges = _NUDGE * self._pace * np.where(point + _NUDGE * self._pace > self._bounds[1], -1, 1)
        curvature = np.array(
            list(in_order(lambda own: (self._loss(point + own)[1] - middle) / own.sum(), np.diag(nudges)))
        )
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(widths, widths))
        return inverse_root((vectors * np.maximum(values, 1)) @ vectors.T / np.outer(widths, widths))

    def log_spread(self, root: np.ndarray) -> tuple[float, float]:
        """The mean and sd of the logarithm of the log level's sd over these readings."""
        random, point = np.random.default_rng(0), self.point(self.start)
        count = int(np.clip(_SPREAD_READINGS // self.switching.size, *_SPREAD_DRAWS)) // 2
        offsets = random.normal(size=(count, root.shape[1])) @ root.T
        # A level that stays long on one point of the grid is known no better than its readings allow.
        paths = (self.switching.log_levels(self.shocks(point + own), random) for own in np.vstack([offsets, -offsets]))
        spreads = np.log([max(np.std(path), 0.01) for path in paths])
        least = np.sqrt(2 / self.switching.readings.seen.sum()) / np.exp(spreads.mean())
        return float(spreads.mean()), float(np.clip(spreads.std(ddof=1), min(least, 1), 2))


def with_effect(switching: Switching, shocks: Shocks, name: str) -> Shocks:
    """A fair start for one more."""
    problem, readings = ShockProblem(switching, shocks), switching.readings
    if name == LEVEL:
        tried = [
            shocks._replace(spread=np.array(spread), wander=np.array(wander), renewal=np.array(wander / 10))
            for spread in _SPREADS
            for wander in _WANDERS
        ]
        return max(tried, key=switching.log_density)
    sizes = np.sqrt(np.sum((readings.error[:, 0] * readings.seen / problem.error) ** 2, axis=1) / len(problem.error))
    wild = np.append(sizes[sizes > 3.5], 5.0)
    share = np.array(min(len(wild) / len(sizes), 0.1))
    if name == OUTLIERS:
        return shocks._replace(share=share / 2, outlier_scale=np.median(wild) * problem.error)
    size = np.sqrt(np.mean(np.minimum(wild, 10 * np.median(wild)) ** 2))
    return shocks._replace(rate=share / problem.step, jump_mean=0 * problem.jump, jump_sd=size * problem.jump)


def worthwhile(
    switching: Switching, shocks: Shocks, doubtful: Collection[str], price: Callable[[str], float]
) -> tuple[Shocks, dict[str, float]]:
    """Less those of the `doubtful` effects that do not earn their price, the worst first; and what the others gain."""
    shocks, level = ShockProblem(switching, shocks).best()
    while True:
        problems = {
            name: ShockProblem(switching, without(shocks, name)) for name in sorted(present(shocks) & {*doubtful})
        }
        fewer = dict(zip(problems, in_order(ShockProblem.best, problems.values()), strict=True))
        gains = {name: float(level - own) for name, (_, own) in fewer.items()}
        worst = min(gains, key=lambda name: gains[name] - price(name), default=None)
        if worst is None or gains[worst] > price(worst):
            return shocks, gains
        shocks, level = fewer[worst]


def mean_level(switching: Switching, shocks: Shocks) -> float:
    """Over the record. Each quiet reading corrects its level by its own size, or the level's prior would bias this."""
    found, seen = switching.hindsight(shocks), switching.readings
    steps, last = np.arange(switching.size), (np.roll(found.events[:, -1], 1) > 0.5) & ~seen.fresh
    which = steps, last * (seen.error.shape[1] - 1)
    squares = np.sum(seen.error[which] ** 2 * seen.seen / np.einsum("nkk->nk", seen.spread[which]), axis=1)
    sizes = np.minimum(
        (squares / np.maximum(seen.seen.sum(axis=1), 1))[:, None] / level_factors(shocks, seen)[which], _LARGEST_SQUARE
    )
    quiet = (1 - found.events.sum(axis=1)).clip(0) * seen.seen.any(axis=1)
    levels = found.levels * np.exp(shocks.log_levels(seen.time)) * (1 + quiet[:, None] * (sizes - 1))
    return float(np.average(levels.sum(axis=1), weights=seen.step))
