"""Which inputs matter."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsde._functions.field import Field
from jaxsde._results.estimate import Estimate
from jaxsde._summaries.notation import figure

_STATES, _DRAWS = 300, 1_000
_SLIGHT = 1.0  # standard errors: an effect that the record could not show is as good as none


@dataclass(frozen=True)
class Influence:
    """Of one input: the probability that it enters the drift and the noise, and the sd by which it moves each."""

    name: str
    drift: float
    noise: float
    drift_size: tuple[float, ...]  # for each coordinate
    noise_size: tuple[float, ...]  # of log σ²

    def __str__(self) -> str:
        def part(what: str, chance: float, sizes: tuple[float, ...]) -> str:
            verb = "moves" if chance > 0.9 else "may move" if chance > 0.3 else "shows no effect on"
            size = f" by an sd of {', '.join(f'{figure(own)}' for own in sizes)}" * (chance > 0.3)
            return f"{verb} {what}{size} (probability {chance:.2f})"

        parts = part("the drift", self.drift, self.drift_size), part("log σ²", self.noise, self.noise_size)
        return f"input {self.name}: {'; '.join(parts)}"


def _moved_by(field: Field, points: np.ndarray, driver: int) -> np.ndarray:
    """(chain, draw, outputs): the sd by which one of the points' coordinates moves a field over them."""
    shuffled, field = points.copy(), replace(field, known=None)
    shuffled[:, driver] = np.random.default_rng(0).permutation(points[:, driver])
    return np.sqrt(np.mean((field.draws(points) - field.draws(shuffled)) ** 2, axis=2) / 2)


def influences(estimate: Estimate) -> tuple[Influence, ...]:
    if estimate.driven is None or not estimate.series.input_names:
        return ()
    points, dim, found = estimate.domain.points(_STATES), estimate.series.dim, []
    variances = np.einsum("nkk->k", estimate.noise.typical(points[:, : estimate.domain.dim])) / len(points)
    errors = np.sqrt(variances / estimate.num_steps / estimate.series.dt), np.sqrt(2 / estimate.num_steps)
    for k, name in enumerate(estimate.series.input_names, estimate.domain.dim):
        sizes = [_moved_by(own.thinned(_DRAWS), points, k)[..., :dim] for own in estimate.driven]
        chances = [
            float(np.mean((own > _SLIGHT * error).any(axis=2))) for own, error in zip(sizes, errors, strict=True)
        ]
        drift, noise = (tuple(own.mean(axis=(0, 1)).tolist()) for own in sizes)
        found.append(Influence(name, chances[0], chances[1], drift, noise))
    return tuple(found)
