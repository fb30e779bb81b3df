"""A diffusion of two coordinates, as a Markov chain on a grid over the data's convex hull.

The rates are exponentially fitted, so they stay positive under any drift. A link that enters a target set ends at its
edge (Shortley and Weller), so the error is of second order in the spacing whatever the set's shape.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, label, map_coordinates
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu
from scipy.spatial import ConvexHull

from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import InputError

Region = Callable[[np.ndarray], np.ndarray]  # from states (k, s) to whether each is inside
SIDES = (44, 88, 176)  # for each draw; and twice more for the mean, whose error then corrects theirs
_MARGIN = 0.06  # of the hull's size
_BISECTIONS = 12
_LINKS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1))


def extrapolated(middle: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """To a spacing of 0, from the last two of `SIDES`."""
    return (4 * fine - middle) / 3


def _solved(matrix: csc_array, right: np.ndarray) -> np.ndarray:
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve(right)


class Targets(NamedTuple):
    which: np.ndarray  # (nodes,): the region that each is in, or -1
    reach: np.ndarray  # (4, nodes): the share of each link along an axis that lies before a region


class Plane:
    """Its axes make the typical noise round, unless a coordinate is an angle. `extra` are states that it must hold."""

    def __init__(self, estimate: Estimate, side: int, extra: np.ndarray | None = None) -> None:
        domain, states = estimate.domain, estimate.states(200_000)
        self._domain, self._wraps, self._side = domain, domain.periods > 0, side
        root = np.linalg.cholesky(estimate.noise.typical(estimate.states(500)).mean(axis=0))
        root = np.eye(2) if self._wraps.any() else root
        cloud = np.vstack([states, *([] if extra is None else [extra])]) @ np.linalg.inv(root).T
        middle = (cloud.min(axis=0) + cloud.max(axis=0)) / 2
        cloud = middle + (1 + _MARGIN) * (cloud - middle)
        self._basis = root * np.where(self._wraps, domain.periods, np.ptp(cloud, axis=0)) / side
        self._corner = root @ cloud.min(axis=0) + self._basis.sum(axis=1) / 2
        self._to_cells = np.linalg.inv(self._basis)
        cells, self._held = np.indices((side, side)).reshape(2, -1).T, np.ones((side, side), bool)
        if not self._wraps.any():
            faces = ConvexHull((cloud @ root.T - self._corner) @ self._to_cells.T, qhull_options="QJ").equations
            parts = label((cells @ faces[:, :2].T + faces[:, 2] < 0.5).all(axis=1).reshape(side, side))[0]
            self._held = parts == np.argmax(np.bincount(parts[parts > 0]))
        cells = cells[self._held.ravel()]
        self.points = self._corner + cells @ self._basis.T
        self._number = np.cumsum(self._held).reshape(side, side) - 1
        self._nearest = self._number[tuple(distance_transform_edt(~self._held, return_indices=True)[1])]
        self._next = np.stack([self._node(cells + link) for link in _LINKS])  # -1 beyond the walls
        self._interior = self._next.min(axis=0) >= 0

    def _node(self, cells: np.ndarray) -> np.ndarray:
        within = ((cells >= 0) & (cells < self._side) | self._wraps).all(axis=1)
        place = tuple((cells % self._side).T)
        return np.where(within & self._held[place], self._number[place], -1)

    def targets(self, regions: Sequence[Region], names: Sequence[str]) -> Targets:
        which = np.full(len(self.points), -1)
        for k, (region, name) in enumerate(zip(regions, names, strict=True)):
            inside = region(self._domain.folded(self.points))
            if not inside.any():
                raise InputError(f"The set {name} lies outside the data, or is too small to hit. Make it larger.")
            if (which[inside] >= 0).any():
                raise InputError("The sets a and b overlap. Keep them apart.")
            which[inside] = k
        link, node = np.nonzero((which < 0) & (self._next[:4] >= 0) & (which[self._next[:4]] >= 0))
        share, way = np.full(len(node), 0.5), np.array(_LINKS)[link] @ self._basis.T
        for turn in range(_BISECTIONS if len(node) else 0):
            places = self._domain.folded(self.points[node] + share[:, None] * way)
            share += np.where(np.any([region(places) for region in regions], axis=0), -1, 1) / 2 ** (turn + 2)
        reach = np.ones((4, len(which)))
        reach[link, node] = share
        return Targets(which, reach)

    def _in_cells(self, drift: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and D = σσᵀ/2."""
        both = np.kron(self._to_cells, self._to_cells)
        return drift @ self._to_cells.T, (covariance.reshape(-1, 4) @ both.T).reshape(-1, 2, 2) / 2

    def _rates(self, drift: np.ndarray, covariance: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(links, nodes)."""
        (drift, spread), rates = self._in_cells(drift, covariance), []
        for k in range(2):
            peclet = np.maximum(np.abs(drift[:, k] / spread[:, k, k]) / 2, 1e-8)
            fitted, (up, down) = spread[:, k, k] * peclet / np.tanh(peclet), reach[2 * k : 2 * k + 2]
            # However strong the drift, every node can be left by every link.
            least = 1e-9 * spread[:, k, k]
            rates += [np.maximum(2 * fitted + drift[:, k] * down, least) / (up * (up + down))]
            rates += [np.maximum(2 * fitted - drift[:, k] * up, least) / (down * (up + down))]
        mixed = spread[:, 0, 1] / 2 * self._interior
        return np.stack([*rates, mixed, mixed, -mixed, -mixed]) * (self._next >= 0)

    def _matrix(self, rates: np.ndarray, diagonal: np.ndarray) -> csc_array:
        link, node = np.nonzero(rates)
        every = np.arange(len(diagonal))
        return csc_array(
            (np.append(rates[link, node], diagonal), (np.append(node, every), np.append(self._next[link, node], every)))
        )

    def expected(self, drift: np.ndarray, covariance: np.ndarray, targets: Targets, cost: float) -> np.ndarray:
        """At each node: `cost` times the time until a region is reached, plus that region's number."""
        free = targets.which < 0
        rates = self._rates(drift, covariance, targets.reach) * free
        return _solved(self._matrix(-rates, rates.sum(axis=0) + ~free), np.where(free, cost, targets.which))

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Between the nodes."""
        cells = (points - self._corner) @ self._to_cells.T
        table = values[self._nearest]
        for k, wraps in enumerate(self._wraps):
            table = np.concatenate([table, table.take([0 if wraps else -1], axis=k)], axis=k)
        return map_coordinates(table, np.where(self._wraps, cells % self._side, cells).T, order=1, mode="nearest")

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self._node(np.round((points - self._corner) @ self._to_cells.T).astype(int)) >= 0

    def flow(self, drift: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's stationary probability, and the current's velocity there: b - ∇·(Dp)/p."""
        rates = self._rates(drift, covariance, np.ones((4, len(drift))))
        # Inverse iteration. A shift this slight leaves all but the stationary law behind.
        matrix = self._matrix(-rates, rates.sum(axis=0) + 1e-11 * np.median(rates[:4].sum(axis=0)))
        chances = np.abs(_solved(csc_array(matrix.T), np.ones(len(drift))))
        chances = np.maximum(chances / chances.sum(), 1e-300)
        spread = self._in_cells(drift, covariance)[1]

        def slopes(values: np.ndarray) -> np.ndarray:
            return np.stack([values[self._next[2 * k]] - values[self._next[2 * k + 1]] for k in range(2)], axis=1) / 2

        pull = np.einsum("nkjk->nj", slopes(spread)) + np.einsum("njk,nk->nj", spread, slopes(np.log(chances)))
        return chances, (drift - pull @ self._basis.T) * self._interior[:, None]

    @property
    def area(self) -> float:
        """Of a cell."""
        return float(abs(np.linalg.det(self._basis)))
