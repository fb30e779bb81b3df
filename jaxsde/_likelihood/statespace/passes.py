"""Passes of the filter over a time grid, with a warm-up that is checked to be long enough."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._likelihood.statespace.blocks import (
    LONGEST_WARM_UP,
    SHORTEST_WARM_UP,
    Blocks,
    device_sizes,
    joined,
    scan_blocks,
    stretches,
)
from jaxsde._likelihood.statespace.grid import Correction, Substeps, TimeGrid
from jaxsde._likelihood.statespace.matrices import Normal
from jaxsde._likelihood.statespace.model import Shifts, StateSpaceModel
from jaxsde._likelihood.statespace.outputs import Filtered, Lanes, reporting_step
from jaxsde._likelihood.statespace.step import first_belief
from jaxsde._model.effects.form import Form
from jaxsde._support.progress_bars import counted
from jaxsde._support.threads import in_order

Select = Callable[[Filtered], Any]  # picks the outputs that are wanted

_COMPARED_ROWS = 16  # at the end of a warm-up, which the block before has filtered too
# The most by which the log densities of those rows may differ between the two blocks, as a root mean square for each
# row of the record. Over 10,000 rows, the error of the log-likelihood is then about 0.3.
_MISMATCH_PER_ROW = 0.003
_SLOW_WARM_UP = 48  # a first try, where a hidden force, a volatility or a regime is slow to be learned
# A fractional noise is never quite forgotten. After so many rows, what a block lacks costs it under 0.1.
_FRACTIONAL_WARM_UP = 192
_MAX_LANE_ROWS = 120_000  # in a stretch, over all its variants, which bounds the memory


class Variant(NamedTuple):
    """One version of a model, which a pass runs beside others on the same rows. The first is their base.

    Attributes:
        form: Its form.
        shifts: Its changes of the drift (d, J) and of the noise's parameters (q,).
        state_change: What it adds to the moments of the carried state, at the start of each substep.
        log_odds_change: (hypotheses,), what it adds to the log probability of each there.
        restarts_from_base: Whether it starts each substep from the base's belief.
        shares_volatility: Whether it takes the volatility's probabilities from the base.
    """

    form: Form
    shifts: Shifts
    state_change: Normal
    log_odds_change: np.ndarray
    restarts_from_base: bool = False
    shares_volatility: bool = False

    @classmethod
    def unchanged(cls, model: StateSpaceModel) -> "Variant":
        """Return the model itself, as a variant."""
        dim, size = model.form.dim, model.carried_size
        shifts = Shifts(np.zeros((dim, len(model.rule.weights))), np.zeros(num_covariance_parameters(dim)))
        no_change = Normal(np.zeros(size), np.zeros((size, size)))
        return cls(model.form, shifts, no_change, np.zeros(model.form.num_hypotheses))


class Stretch(NamedTuple):
    """The outcome of a pass over one stretch of a grid.

    Attributes:
        rows: Its substeps.
        outputs: Those that were selected, under the base. Each leads with the substep.
        changes: (substeps, outputs, variants but the base), `Filtered.changes`. It is None if there is only the base.
        warm_up: A warm-up that proved long enough.
    """

    rows: range
    outputs: Any
    changes: np.ndarray | None
    warm_up: int


def suited(model: StateSpaceModel, grid: TimeGrid) -> StateSpaceModel:
    """Return the model with the methods that the grid's substeps call for."""
    long_exposure = grid.long_exposure and model.form.exposure is not None
    # The simulated paths have no modes, and do not switch.
    long_steps = grid.long_steps and model.form.fraction is None and model.form.regimes is None
    return replace(model, long_steps=long_steps, long_exposure=long_exposure)


def first_warm_up(form: Form) -> int:
    """Return the warm-up to try first."""
    is_slow = form.state_size > form.num_arguments or form.volatility is not None or form.regimes is not None
    return _SLOW_WARM_UP if is_slow else SHORTEST_WARM_UP


def _longest_warm_up(form: Form) -> int:
    """Return the warm-up beyond which no longer one is tried."""
    return LONGEST_WARM_UP if form.fraction is None else _FRACTIONAL_WARM_UP


def _side_by_side(
    model: StateSpaceModel, variants: Sequence[Variant], simulates: bool
) -> tuple[StateSpaceModel, Lanes, np.ndarray]:
    """Return the model, the lanes that run each variant on as many blocks as fit, and each lane's block.

    The lanes go through the variants for the first block, then for the second, and so on. Any that are left are idle.
    """
    usual_lanes, _ = device_sizes()
    num_lanes = usual_lanes * -(-len(variants) // usual_lanes)
    block, variant = np.divmod(np.arange(num_lanes), len(variants))

    def in_lanes(*leaves: np.ndarray) -> np.ndarray:
        """Return one field of the variants, with the three last axes of `matrices`."""
        return np.stack(leaves, axis=-1)[..., None, None, variant]

    form, shifts, state_change, log_odds_change, restarts, shares_volatility = jax.tree.map(in_lanes, *variants)
    base = block * len(variants)
    lanes = Lanes(base, restarts[0, 0], shares_volatility[0, 0], state_change, log_odds_change, np.array(simulates))
    return replace(model, form=form, shifts=shifts), lanes, block


def _mismatch(blocks: Blocks, log_densities: np.ndarray) -> float:
    """Return how far each warm-up ends from the same rows of the block before, as `_MISMATCH_PER_ROW` counts it."""
    in_warm_up = log_densities[blocks.warm_up - _COMPARED_ROWS : blocks.warm_up, 1:]
    in_block_before = log_densities[-_COMPARED_ROWS:, :-1]
    first_rows = blocks.stretch.start + blocks.length * np.arange(1, blocks.num_blocks)
    is_compared = (first_rows >= _COMPARED_ROWS) & (first_rows < blocks.stretch.stop)
    differences = np.sum(in_warm_up - in_block_before, axis=0)[is_compared]
    # A block's error is capped, so that one freak does not lengthen every warm-up.
    return float(np.sqrt(np.sum(np.minimum(differences**2, 1)) / len(blocks.stretch)))


def _with_blank_corrections(model: StateSpaceModel, substeps: Substeps) -> Substeps:
    """Return the substeps with room for corrections, so that a pass which simulates them compiles no other program."""
    if not model.long_steps or substeps.correction is not None:
        return substeps
    shape = (len(substeps.length), model.full_size)
    return substeps._replace(
        correction=Correction(np.broadcast_to(0.0, shape), np.broadcast_to(0.0, (*shape, shape[1])))
    )


def filtered_stretches(
    model: StateSpaceModel,
    grid: TimeGrid,
    select: Select,
    variants: Sequence[Variant] | None = None,
    warm_up: int | None = None,
) -> Iterator[Stretch]:
    """Run the filter over a grid, and yield the outcome of each stretch in order.

    Args:
        model: The model.
        grid: The grid. Over long steps, paths are simulated unless it has corrections already.
        select: The function that picks the outputs which are wanted.
        variants: Versions of the `suited` model to run side by side. The default is the model alone.
        warm_up: The warm-up to try first. It is doubled until it proves long enough.
    """
    model = suited(model, grid)
    variants = variants or [Variant.unchanged(model)]
    lane_model, lanes, block_of_lane = _side_by_side(model, variants, simulates=grid.substeps.correction is None)
    substeps = _with_blank_corrections(model, grid.substeps)
    carry = first_belief(model, len(block_of_lane))
    num_blocks = len(block_of_lane) // len(variants)
    base_lanes = slice(0, num_blocks * len(variants), len(variants))

    def wanted(outputs: Filtered) -> Any:
        """Return the outputs that are selected, and those that the pass itself needs."""
        return select(outputs), outputs.log_density, outputs.changes if len(variants) > 1 else None

    def run(rows: range) -> Stretch:
        """Filter one stretch."""
        least_warm_up = warm_up or first_warm_up(model.form)
        while True:
            blocks = Blocks.of(rows, num_blocks, least_warm_up)
            outputs, log_densities, changes = scan_blocks(
                reporting_step, (lane_model, lanes), carry, substeps, blocks, block_of_lane, wanted
            )
            is_last_try = least_warm_up >= min(_longest_warm_up(model.form), rows.stop)
            if is_last_try or not _mismatch(blocks, log_densities[:, base_lanes]) > _MISMATCH_PER_ROW:
                break
            least_warm_up = min(2 * least_warm_up, LONGEST_WARM_UP)
        outputs = jax.tree.map(lambda array: blocks.in_row_order(array[..., base_lanes]), outputs)
        if changes is not None:
            by_block = changes[..., : base_lanes.stop].reshape(*changes.shape[:2], num_blocks, len(variants))
            changes = blocks.in_row_order(by_block[..., 1:].swapaxes(2, 3))
        return Stretch(rows, outputs, changes, least_warm_up)

    all_rows = stretches(grid.size, _MAX_LANE_ROWS // len(variants))
    return counted(in_order(run, all_rows), len(all_rows))


def filtered(model: StateSpaceModel, grid: TimeGrid, select: Select, warm_up: int | None = None) -> Any:
    """Run the filter over a grid, and return the outputs that `select` picks. Each leads with the substep."""
    return joined([stretch.outputs for stretch in filtered_stretches(model, grid, select, warm_up=warm_up)])


def total_log_density(model: StateSpaceModel, grid: TimeGrid, warm_up: int | None = None) -> float:
    """Return the log density of all the readings that count, or -inf if the arithmetic fails."""
    total = filtered(model, grid, lambda outputs: outputs.log_density, warm_up).sum()
    return float(total) if np.isfinite(total) else -np.inf


def scanned_backward(step: Any, constants: Any, carry: Callable[[int], Any], rows: Any, warm_up: int) -> Any:
    """Scan a `RowStep` from the last of some rows to the first, and return its outputs in the rows' order.

    `carry` gives the first carry for a number of lanes. `warm_up` should be one that the filter found long enough.
    """
    reversed_rows = jax.tree.map(lambda column: column[::-1], rows)
    num_lanes, _ = device_sizes()

    def run(stretch: range) -> Any:
        """Scan one stretch."""
        blocks = Blocks.of(stretch, num_lanes, warm_up)
        outputs = scan_blocks(step, constants, carry(num_lanes), reversed_rows, blocks, np.arange(num_lanes))
        return jax.tree.map(blocks.in_row_order, outputs)

    outputs = joined(list(in_order(run, stretches(len(jax.tree.leaves(rows)[0])))))
    return jax.tree.map(lambda column: column[::-1], outputs)


def filtered_with_warm_up(model: StateSpaceModel, grid: TimeGrid, select: Select) -> tuple[Any, int]:
    """Return what `filtered` does, and a warm-up that suits a pass backward over the same grid."""
    parts = list(filtered_stretches(model, grid, select))
    return joined([stretch.outputs for stretch in parts]), min(
        2 * max(stretch.warm_up for stretch in parts), LONGEST_WARM_UP
    )
