"""Measure how much each measured input moves the drift and the noise, by shuffling it over the record."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsde._functions.field import Field
from jaxsde._results.estimate import Estimate
from jaxsde._summaries.notation import format_number

# Limits on the cost: the states of the record, and the draws, that are used.
_NUM_STATES = 300
_MAX_DRAWS = 1_000
# An influence below this many standard errors is one that the record could not show, and is as good as none.
_MIN_STANDARD_ERRORS = 1.0
# The probabilities above which the text says that an input "moves" a function, and that it "may move" it.
_PROBABLE = 0.9
_POSSIBLE = 0.3


@dataclass(frozen=True)
class Influence:
    """How one measured input moves the drift and the noise, as `fit.summary().inputs` lists it.

    A size is the standard deviation, over the record, of the change that the input makes.

    Attributes:
        name: The name of the input.
        drift: The posterior probability that it moves the drift by more than the record's standard error.
        noise: The same probability for the noise.
        drift_size: The posterior mean of its size in the drift of each coordinate, d numbers.
        noise_size: The same for log σ² of each coordinate.

    Example:
        With `fit` a fit that was given no inputs, there are none:

        >>> {influence.name: influence.drift for influence in fit.summary().inputs}
        {}
    """

    name: str
    drift: float
    noise: float
    drift_size: tuple[float, ...]
    noise_size: tuple[float, ...]

    def __str__(self) -> str:
        """Return a sentence on what the input does to the drift and to the noise."""
        on_drift = _influence_clause("the drift", self.drift, self.drift_size)
        on_noise = _influence_clause("log σ²", self.noise, self.noise_size)
        return f"input {self.name}: {on_drift}; {on_noise}"


def _influence_clause(function_name: str, probability: float, sizes: tuple[float, ...]) -> str:
    """Return a clause that says whether an input moves the named function, and by how much."""
    if probability > _POSSIBLE:
        verb = "moves" if probability > _PROBABLE else "may move"
        claim = f"{verb} {function_name} by an sd of {', '.join(format_number(size) for size in sizes)}"
    else:
        claim = f"shows no effect on {function_name}"
    return f"{claim} (probability {probability:.2f})"


def _sd_due_to_column(field: Field, points: np.ndarray, column: int) -> np.ndarray:
    """Return the sd by which one column of `points` moves each draw of a function, (chain, draw, outputs).

    The difference between two independent values of the column has twice the variance that the column causes.
    """
    field = replace(field, known=None)
    shuffled = points.copy()
    shuffled[:, column] = np.random.default_rng(0).permutation(points[:, column])
    return np.sqrt(np.mean((field.draws(points) - field.draws(shuffled)) ** 2, axis=2) / 2)


def _probability_of_influence(sds: np.ndarray, standard_error: np.ndarray) -> float:
    """Return the fraction of the draws of `sds`, (chain, draw, d), in which some coordinate is detectably moved."""
    return float(np.mean((sds > _MIN_STANDARD_ERRORS * standard_error).any(axis=2)))


def influences(estimate: Estimate) -> tuple[Influence, ...]:
    """Return the influence of each of the fit's measured inputs."""
    series = estimate.series
    if estimate.driven is None or not series.input_names:
        return ()
    state_dim = estimate.domain.dim
    points = estimate.domain.points(_NUM_STATES)  # each is a state, followed by the inputs and any other drivers

    # The standard errors with which the whole record would give a constant drift, and a constant log σ².
    variances = np.einsum("nkk->k", estimate.noise.typical(points[:, :state_dim])) / len(points)
    drift_error = np.sqrt(variances / estimate.num_steps / series.dt)
    noise_error = np.sqrt(2 / estimate.num_steps)

    drift = estimate.driven.drift.thinned(_MAX_DRAWS)
    noise = estimate.driven.noise.thinned(_MAX_DRAWS)
    input_influences = []
    for column, name in enumerate(series.input_names, start=state_dim):
        drift_sds = _sd_due_to_column(drift, points, column)[..., : series.dim]
        noise_sds = _sd_due_to_column(noise, points, column)[..., : series.dim]  # the log variances come first
        influence = Influence(
            name=name,
            drift=_probability_of_influence(drift_sds, drift_error),
            noise=_probability_of_influence(noise_sds, noise_error),
            drift_size=tuple(drift_sds.mean(axis=(0, 1)).tolist()),
            noise_size=tuple(noise_sds.mean(axis=(0, 1)).tolist()),
        )
        input_influences.append(influence)
    return tuple(input_influences)
