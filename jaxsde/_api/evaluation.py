"""Evaluate a fitted drift or noise at a user's points, in blocks that bound the memory, and form credible bands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.errors import InputError, NumericalError


def equal_tailed_band(draws: np.ndarray, prob: float, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the two quantiles along `axis` that enclose the central `prob` of the draws, stacked as (2, ...)."""
    tail = (1 - validate.probability(prob)) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=axis)


def size_of_draws_at_a_state(estimate: Estimate) -> int:
    """Return how many numbers all the draws of σσᵀ take at one state. The draws of the drift take no more."""
    return estimate.drift.num_draws * estimate.series.dim**2


def evaluate_at_points(
    estimate: Estimate,
    function: Callable[[Circumstances, np.ndarray, np.ndarray], np.ndarray],
    points: Any,
    time: Any,
    inputs: Any,
    regime: Any,
    *,
    numbers_per_state: int,
    state_axis: int,
) -> np.ndarray:
    """Check a user's points, time and inputs, and evaluate `function` there, a block of states at a time.

    Args:
        estimate: What the fit holds.
        function: Takes the checked times and inputs, a block of states, and the indices of those states among all.
        points: The states. A single state is repeated for each time, or each row of inputs.
        time: None, one time, or one for each state.
        inputs: None, one row of inputs, or one for each state.
        regime: None, or the number of a regime.
        numbers_per_state: The memory that `function` needs for each state, which sets the size of a block.
        state_axis: The axis of `function`'s result that runs over the states.

    Raises:
        InputError: If there are no points, or the three arguments do not agree in shape.
        NumericalError: If a value is not finite.
    """
    states = validate.points(points, estimate.domain.dim)
    if not len(states):
        raise InputError("points is empty. Give at least one state.")
    if len(states) == 1:
        num_input_rows = np.size(inputs) // max(len(estimate.series.input_names), 1)
        states = np.repeat(states, max(np.size(time), num_input_rows, 1), axis=0)
    circumstances = Circumstances.of(estimate, time, inputs, len(states), regime)
    index_blocks = blocks(np.arange(len(states)), numbers_per_state)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.concatenate([function(circumstances, states[block], block) for block in index_blocks], state_axis)
    if not np.isfinite(values).all():
        raise NumericalError("The fit overflows at these points, far from the data. Check their units.")
    return values
