"""The chain rule along a record, for changes of the drift in many directions at once.

A change of the drift in one substep moves the moments that the filter hands on, and so every later prediction. The
recursion is linear, and its many directions stand side by side, so one scan over the substeps keeps a device busy.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._functions.tiles import run_compiled
from jaxsde._likelihood.statespace.sensitivities import Jacobians
from jaxsde._support.arrays import Array
from jaxsde._support.threads import in_order

_TILE_NUMBERS = 2**20  # of the functions' values in one compiled call, so that they stay near the cache
_MIN_TILE_SUBSTEPS, _MAX_TILE_SUBSTEPS = 32, 1_024


class Chain(NamedTuple):
    """The linear recursion over k substeps, for each of e equations.

    A substep's outputs are the m moments that it hands on, and then r combinations of its residuals' expected values.

    Attributes:
        transition: (k, m, m), from the moments that a substep is handed to those that it hands on.
        injection: (k, m, e, patterns), from the patterns of change in each equation to those too.
        read_out: (k, r, e, m), from the moments that it is handed to the combinations.
        direct: (k, r, e, patterns), from the patterns to the combinations.
    """

    transition: Array
    injection: Array
    read_out: Array
    direct: Array

    @classmethod
    def of(cls, jacobians: Jacobians, combinations: np.ndarray | None = None) -> "Chain":
        """Return the recursion for `combinations` (k, r, d, d + q) of the residuals, by default for each residual."""
        num_moments = jacobians.moments.shape[2]
        transition, read_out = np.split(jacobians.moments, [num_moments], axis=1)
        injection, direct = np.split(jacobians.drift, [num_moments], axis=1)
        if combinations is None:
            return cls(transition, injection, read_out[:, :, None], direct)
        return cls(
            transition, injection, combinations @ read_out[:, None], np.einsum("nrej,njep->nrep", combinations, direct)
        )

    def with_equations_joined(self) -> "Chain":
        """Return the recursion for functions that have a value in every equation, which then count as more patterns."""
        count = len(self.transition)
        injection = self.injection.reshape(count, self.injection.shape[1], 1, -1)
        return Chain(
            self.transition, injection, self.read_out[:, :, :1], self.direct.reshape(count, self.direct.shape[1], 1, -1)
        )


def _scan_tile(chain: Chain, sizes: Array, moments: Array) -> tuple[Array, Array]:
    """Return the change of the moments (m, e, Q) after a tile, and the regressors (k, r, e, Q) in it."""

    def step(moments: Array, substep: tuple[Chain, Array]) -> tuple[Array, Array]:
        """Take the changes through one substep, in which the patterns have these sizes (patterns, Q)."""
        (transition, injection, read_out, direct), sizes = substep
        handed_on = sum(transition[:, k, None, None] * moments[k] for k in range(len(moments)))
        handed_on = handed_on + sum(injection[..., j, None] * sizes[j] for j in range(len(sizes)))
        regressors = sum(read_out[..., k, None] * moments[k] for k in range(len(moments)))
        return handed_on, regressors + sum(direct[..., j, None] * sizes[j] for j in range(len(sizes)))

    return lax.scan(step, jnp.asarray(moments), (chain, sizes))


class DriftRegressors:
    """The regressors of Q functions that may be added to the drift. It takes the stretches of a record in order."""

    def __init__(self, functions: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take the functions, from points (k, s + p) to (k, Q) if each equation has them all, or else to (k, d, Q)."""
        self._functions = functions
        self._moments: Array | None = None

    def in_tiles(
        self, chain: Chain, points: np.ndarray, pattern_weights: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some substeps of a stretch at a time, with their regressors (substeps, r, e, Q).

        Args:
            chain: The stretch's recursion.
            points: (k, J, s + p), its sigma points.
            pattern_weights: (patterns, J), as `Jacobians` has them.
        """
        one_value = self._functions(points[0, :1])
        if one_value.ndim == 3:
            chain = chain.with_equations_joined()
        wanted_size = _TILE_NUMBERS // (one_value.size * points.shape[1])
        tile_size = int(np.clip(2 ** (wanted_size.bit_length() - 1), _MIN_TILE_SUBSTEPS, _MAX_TILE_SUBSTEPS))
        if self._moments is None:
            self._moments = np.zeros((*chain.injection.shape[1:3], one_value.shape[-1]))

        def prepared(first: int) -> tuple[slice, Chain, np.ndarray]:
            """Return a tile's substeps, and its recursion and the sizes of the patterns, both padded to a full tile."""
            rows = slice(first, min(first + tile_size, len(points)))
            tile_points = points[rows]
            values = self._functions(tile_points.reshape(-1, points.shape[2])).reshape(*tile_points.shape[:2], -1)
            if len(pattern_weights) < points.shape[1]:
                values = pattern_weights @ values
            sizes = values.reshape(*values.shape[:2], -1, one_value.shape[-1]).swapaxes(1, 2)
            arrays = [array[rows] for array in chain] + [sizes.reshape(len(sizes), -1, one_value.shape[-1])]
            if padding := tile_size - len(sizes):
                arrays = [np.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1)) for array in arrays]
                arrays[0][-padding:] = np.eye(arrays[0].shape[1])  # the padding hands on what it is handed
            return rows, Chain(*arrays[:-1]), arrays[-1]

        for rows, tile_chain, sizes in in_order(prepared, range(0, len(points), tile_size)):
            self._moments, regressors = run_compiled(_scan_tile, tile_chain, sizes, self._moments)
            yield rows, np.asarray(regressors)[: rows.stop - rows.start]

    def of_residuals(self, jacobians: Jacobians, points: np.ndarray) -> np.ndarray:
        """Return the regressors (k, d + q, e, Q) of every residual in a stretch."""
        return np.concatenate(
            [tile for _, tile in self.in_tiles(Chain.of(jacobians), points, jacobians.pattern_weights)]
        )
