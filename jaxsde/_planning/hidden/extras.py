"""The posterior of the parameters that are no knobs of the filter: those of the shocks, and a forcing's period."""

from typing import NamedTuple

import numpy as np

from jaxsde._functions.tables import unbounded
from jaxsde._inference.truncated import Truncated
from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.outliers import Outliers
from jaxsde._planning.hidden.rounds import SHOCK_STEPS, HiddenRounds, Round
from jaxsde._planning.hidden.shock_fit import ShockProblem

_FLOW_STEPS, _CORRECTIONS = 12, 6
_MOST_UNDONE = 3.0  # times: of jumps that a step undoes further, little can be said


class Extras(NamedTuple):
    """In forms in which the posterior is nearly normal. Each is (d,), or (1,)."""

    log_rate: np.ndarray
    jump_mean: np.ndarray
    log_jump_sd: np.ndarray
    log_share: np.ndarray
    log_spread: np.ndarray
    log_period: np.ndarray

    @classmethod
    def of(cls, flat: np.ndarray) -> "Extras":
        dim = flat.shape[-1] // 2 - 2
        return cls(*np.split(flat, np.cumsum([1, dim, dim, 1, 1]), axis=-1))

    @staticmethod
    def size(dim: int) -> int:
        return 2 * dim + 4


def extra_parameters(extras: Extras) -> dict[str, dict[str, np.ndarray]]:
    """As `knob_parameters`."""
    return {
        Jumps.name: {
            "rate": np.exp(extras.log_rate[..., 0]),
            "mean": extras.jump_mean,
            "sd": np.exp(extras.log_jump_sd),
        },
        Outliers.name: {"share": np.exp(np.minimum(extras.log_share[..., 0], 0))},
        ChangingNoise.name: {"spread": np.exp(extras.log_spread[..., 0])},
        Forcing.name: {"period": np.exp(extras.log_period[..., 0])},
    }


def _unrelaxed(
    system: HiddenSde, points: np.ndarray, dt: float, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the jumps that would have these at the end of their step, once the drift has acted."""
    layout, random, points = system.layout, np.random.default_rng(0), np.tile(points, (2, 1))
    white = random.normal(size=(len(points) // 2, layout.dim))
    white = np.vstack([white, -white]) / np.sqrt(np.mean(white**2, axis=0))
    step = np.tile(random.permutation(len(points) // 2) + 0.5, 2)[:, None] * 2 * dt / len(points) / _FLOW_STEPS

    def flowed(jumps: np.ndarray) -> np.ndarray:
        moved = points.copy()
        moved[:, layout.driven] += jumps
        for _ in range(_FLOW_STEPS):
            drift = system.coefficients(moved, system.values(moved))[0]
            moved[:, : layout.arguments] += step * np.hstack([moved[:, layout.dim : layout.arguments], drift])
        return moved[:, layout.driven]

    unjumped, true_mean, true_sd = flowed(0 * white), mean, sd
    for _ in range(_CORRECTIONS):
        seen = flowed(true_mean + true_sd * white) - unjumped
        true_mean = mean + np.clip(
            true_mean - seen.mean(axis=0), *np.outer([-1, 1], (_MOST_UNDONE - 1) * np.hypot(mean, sd))
        )
        true_sd = np.clip(true_sd * sd / seen.std(axis=0), sd / _MOST_UNDONE, sd * _MOST_UNDONE)
    return true_mean, true_sd


def extras_law(rounds: HiddenRounds, last: Round) -> Truncated | None:
    system, dim = last.posterior.system, rounds.series.dim
    if system.shocks is None and (system.drive is None or not system.drive.periodic):
        return None
    mean, axes = np.zeros(Extras.size(dim)), list[np.ndarray]()
    places = Extras.of(np.arange(len(mean)))

    def alone(place: np.ndarray, middle: float, sd: float) -> None:
        mean[place] = middle
        axes.append(sd * np.eye(len(mean))[place[0]])

    if system.shocks is not None:
        switching = Switching(readings(system, rounds.tape(SHOCK_STEPS)))
        problem = ShockProblem(switching, ShockProblem(switching, system.shocks).best()[0])
        point, root = problem.point(problem.start), problem.root()

        def reported(point: np.ndarray) -> np.ndarray:
            own, values = problem.shocks(point), np.zeros(len(mean))
            if own.rate:
                sizes = _unrelaxed(system, rounds.setting.states, rounds.series.dt, own.jump_mean, own.jump_sd)
                values[: 2 * dim + 1] = np.concatenate([[np.log(own.rate)], sizes[0], np.log(sizes[1])])
            values[places.log_share] = np.log(own.share or 1.0)
            return values

        mean += reported(point)
        # Only the first few parameters are reported, so only as many directions matter.
        count = bool(system.shocks.rate) * (2 * dim + 1) + bool(system.shocks.share)
        axes += [(reported(point + own) - reported(point - own)) / 2 for own in np.linalg.qr(root.T, mode="r")[:count]]
        if system.shocks.spread:
            alone(places.log_spread, *problem.log_spread(root))
    if system.drive is not None and system.drive.periodic:
        mean[places.log_period] = np.log(2 * np.pi / system.drive.frequency)
        if last.timing is not None:
            curvature, gradient = map(float, last.timing)
            alone(places.log_period, mean[places.log_period[0]] - gradient / curvature, curvature**-0.5)
    root = np.reshape([own for own in axes if own.any()], (-1, len(mean))).T
    return Truncated(mean, root, unbounded(len(mean)), np.zeros(root.shape[1]))
