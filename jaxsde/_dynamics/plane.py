"""A diffusion of two coordinates, as a continuous-time Markov chain on a grid over the data's convex hull.

A *link* joins a node to a neighbour. The rates along the axes are exponentially fitted, so they stay positive under any
drift. A link that enters a target set ends at the set's edge (Shortley and Weller), so the error is of second order in
the spacing whatever the set's shape.

*Cell coordinates* put the nodes of the grid at whole numbers.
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

Region = Callable[[np.ndarray], np.ndarray]  # takes states (k, s), and returns whether each is inside

# The nodes along a side of three grids. Each draw is solved on the first. The posterior mean is solved on all three,
# and its error on the first then corrects the draws.
GRID_SIZES = (44, 88, 176)

# The moves from a node to its neighbours: up and down each axis, and then the four diagonals.
_LINKS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1))
_NUM_AXIS_LINKS = 4

_HULL_MARGIN = 0.06  # the fraction by which the hull is enlarged, so that the outermost states are not on its wall
_NUM_HULL_STATES = 200_000
_NUM_NOISE_STATES = 500  # over which the typical noise is taken
_NUM_BISECTIONS = 12  # which find the edge of a set to about a ten-thousandth of a link
_MIN_PECLET = 1e-8  # keeps x / tanh x from being 0 / 0
_MIN_RELATIVE_RATE = 1e-9  # of D = σσᵀ/2: however strong the drift, every node can be left by every link
_INVERSE_ITERATION_SHIFT = 1e-11  # of a typical rate: so slight that one iteration leaves only the stationary law


def extrapolate_to_zero_spacing(medium: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return Richardson's extrapolation from results on the last two of `GRID_SIZES`, with errors of second order."""
    return (4 * fine - medium) / 3


def _sparse_solve(matrix: csc_array, right: np.ndarray) -> np.ndarray:
    """Return matrix⁻¹ right, with the ordering and the pivoting that suit a nearly symmetric matrix."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve(right)


def _cells_in_hull(points: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    """Return which of a square grid's `cells` lie in the convex hull of `points`, as (size, size).

    Both are in cell coordinates. Only the largest connected set is taken, so that the chain can reach every node.
    """
    faces = ConvexHull(points, qhull_options="QJ").equations
    distances_outside = cells @ faces[:, :2].T + faces[:, 2]
    components, _ = label((distances_outside < 0.5).all(axis=1).reshape(size, size))
    return components == np.argmax(np.bincount(components[components > 0]))


class GridTargets(NamedTuple):
    """Some target sets, as they lie on a grid.

    Attributes:
        region_of_node: (nodes,), the index of the set that each node is in, or -1.
        link_lengths: (4, nodes), the fraction of each link along an axis that lies before a set. Most are 1.
    """

    region_of_node: np.ndarray
    link_lengths: np.ndarray


class Plane:
    """A grid over the data of a fit of two coordinates, with reflecting walls. An angle's axis wraps round.

    Unless a coordinate is an angle, the axes are skewed so that the typical noise is the same in every direction. The
    methods take the drift, (nodes, 2), and σσᵀ, (nodes, 2, 2), at `points`.

    Attributes:
        points: (nodes, 2), the states at the nodes, in the units of the data.
    """

    def __init__(self, estimate: Estimate, size: int, extra_states: np.ndarray | None = None) -> None:
        """Lay out a grid of `size` nodes a side, which covers the states of the record and any `extra_states`."""
        self._domain = estimate.domain
        self._size = size
        self._is_periodic = self._domain.periods > 0

        noise_root = np.linalg.cholesky(estimate.noise.typical(estimate.states(_NUM_NOISE_STATES)).mean(axis=0))
        if self._is_periodic.any():
            noise_root = np.eye(2)
        state_sets = [estimate.states(_NUM_HULL_STATES)]
        if extra_states is not None:
            state_sets.append(extra_states)
        whitened = np.vstack(state_sets) @ np.linalg.inv(noise_root).T
        center = (whitened.min(axis=0) + whitened.max(axis=0)) / 2
        whitened = center + (1 + _HULL_MARGIN) * (whitened - center)

        # A state is `_origin` + `_cell_edges` @ its cell coordinates.
        extent = np.where(self._is_periodic, self._domain.periods, np.ptp(whitened, axis=0))
        self._cell_edges = noise_root * extent / size
        self._origin = noise_root @ whitened.min(axis=0) + self._cell_edges.sum(axis=1) / 2
        self._to_cells = np.linalg.inv(self._cell_edges)

        # Of all the cells of the square, those in the hull are the nodes of the chain.
        cells = np.indices((size, size)).reshape(2, -1).T
        if self._is_periodic.any():
            self._is_node = np.ones((size, size), bool)
        else:
            self._is_node = _cells_in_hull(self._cell_coordinates(whitened @ noise_root.T), cells, size)
        node_cells = cells[self._is_node.ravel()]
        self.points = self._origin + node_cells @ self._cell_edges.T

        self._node_index = np.cumsum(self._is_node).reshape(size, size) - 1
        _, nearest_cell = distance_transform_edt(~self._is_node, return_indices=True)
        self._nearest_node = self._node_index[tuple(nearest_cell)]
        self._neighbours = np.stack([self._node_at(node_cells + link) for link in _LINKS])  # -1 beyond the walls
        self._is_interior = self._neighbours.min(axis=0) >= 0

    @property
    def cell_area(self) -> float:
        """The area of one cell, in the units of the data."""
        return float(abs(np.linalg.det(self._cell_edges)))

    def _cell_coordinates(self, states: np.ndarray) -> np.ndarray:
        """Return states (k, 2) in cell coordinates."""
        return (states - self._origin) @ self._to_cells.T

    def _node_at(self, cells: np.ndarray) -> np.ndarray:
        """Return the index of the node at each of some whole cell coordinates (k, 2), or -1 where there is none."""
        is_in_square = (((cells >= 0) & (cells < self._size)) | self._is_periodic).all(axis=1)
        index = tuple((cells % self._size).T)
        return np.where(is_in_square & self._is_node[index], self._node_index[index], -1)

    def contains(self, states: np.ndarray) -> np.ndarray:
        """Return whether each of the states (k, 2) lies within the walls."""
        return self._node_at(np.round(self._cell_coordinates(states)).astype(int)) >= 0

    def interpolate(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Interpolate `values` at the nodes linearly to `states`, (k, 2). Beyond the walls, the nearest node serves."""
        table = values[self._nearest_node]
        for axis, is_periodic in enumerate(self._is_periodic):
            beyond_last = table.take([0 if is_periodic else -1], axis=axis)
            table = np.concatenate([table, beyond_last], axis=axis)
        cells = self._cell_coordinates(states)
        cells = np.where(self._is_periodic, cells % self._size, cells)
        return map_coordinates(table, cells.T, order=1, mode="nearest")

    def locate_targets(self, regions: Sequence[Region], names: Sequence[str]) -> GridTargets:
        """Return how some sets lie on the grid. `names` are what the messages call them.

        Raises:
            InputError: If a set holds no node, or two sets share one.
        """
        region_of_node = np.full(len(self.points), -1)
        for index, (region, name) in enumerate(zip(regions, names, strict=True)):
            is_inside = region(self._domain.wrap_angles(self.points))
            if not is_inside.any():
                raise InputError(f"The set {name} lies outside the data, or is too small to hit. Make it larger.")
            if (region_of_node[is_inside] >= 0).any():
                raise InputError("The sets a and b overlap. Keep them apart.")
            region_of_node[is_inside] = index
        return GridTargets(region_of_node, self._link_lengths(regions, region_of_node >= 0))

    def _link_lengths(self, regions: Sequence[Region], is_target: np.ndarray) -> np.ndarray:
        """Return `GridTargets.link_lengths`, by bisecting each link that leads from outside the sets into one."""
        neighbours = self._neighbours[:_NUM_AXIS_LINKS]
        links, nodes = np.nonzero(~is_target & (neighbours >= 0) & is_target[neighbours])
        link_lengths = np.ones((_NUM_AXIS_LINKS, len(is_target)))
        if not len(nodes):
            return link_lengths
        directions = np.array(_LINKS)[links] @ self._cell_edges.T
        fractions = np.full(len(nodes), 0.5)
        for bisection in range(_NUM_BISECTIONS):
            states = self._domain.wrap_angles(self.points[nodes] + fractions[:, None] * directions)
            is_inside = np.any([region(states) for region in regions], axis=0)
            fractions += np.where(is_inside, -1, 1) / 2 ** (bisection + 2)
        link_lengths[links, nodes] = fractions
        return link_lengths

    def _diffusion_in_cells(self, covariance: np.ndarray) -> np.ndarray:
        """Return D = σσᵀ/2 in cell coordinates, (nodes, 2, 2)."""
        on_both_sides = np.kron(self._to_cells, self._to_cells)
        return (covariance.reshape(-1, 4) @ on_both_sides.T).reshape(-1, 2, 2) / 2

    def _rates(self, drift: np.ndarray, covariance: np.ndarray, link_lengths: np.ndarray) -> np.ndarray:
        """Return the rate at which the chain leaves each node by each of `_LINKS`, (8, nodes)."""
        drift = drift @ self._to_cells.T
        diffusion = self._diffusion_in_cells(covariance)
        rates = []
        for axis in range(2):
            axis_diffusion = diffusion[:, axis, axis]
            peclet = np.maximum(np.abs(drift[:, axis] / axis_diffusion) / 2, _MIN_PECLET)
            fitted_diffusion = axis_diffusion * peclet / np.tanh(peclet)
            up, down = link_lengths[2 * axis : 2 * axis + 2]
            floor = _MIN_RELATIVE_RATE * axis_diffusion
            rates.append(np.maximum(2 * fitted_diffusion + drift[:, axis] * down, floor) / (up * (up + down)))
            rates.append(np.maximum(2 * fitted_diffusion - drift[:, axis] * up, floor) / (down * (up + down)))
        # The mixed derivative is a central difference over the diagonals, and so needs all of a node's neighbours.
        mixed = diffusion[:, 0, 1] / 2 * self._is_interior
        link_exists = self._neighbours >= 0
        return np.stack([*rates, mixed, mixed, -mixed, -mixed]) * link_exists

    def _sparse_matrix(self, link_entries: np.ndarray, diagonal: np.ndarray) -> csc_array:
        """Return the matrix (nodes, nodes) with this diagonal, and these entries (8, nodes) for each node's links."""
        links, nodes = np.nonzero(link_entries)
        all_nodes = np.arange(len(diagonal))
        entries = np.append(link_entries[links, nodes], diagonal)
        rows = np.append(nodes, all_nodes)
        columns = np.append(self._neighbours[links, nodes], all_nodes)
        return csc_array((entries, (rows, columns)))

    def solve_first_passage(
        self, drift: np.ndarray, covariance: np.ndarray, targets: GridTargets, time_weight: float
    ) -> np.ndarray:
        """Return, from each node, the mean of `time_weight` times the time to reach a set, plus that set's index.

        With one set and a weight of 1, that is the mean first passage time. With two and a weight of 0, it is the
        committor. It solves the backward equation -Lu = `time_weight` outside the sets.
        """
        is_free = targets.region_of_node < 0
        rates = self._rates(drift, covariance, targets.link_lengths) * is_free
        diagonal = np.where(is_free, rates.sum(axis=0), 1.0)
        right = np.where(is_free, time_weight, targets.region_of_node)
        return _sparse_solve(self._sparse_matrix(-rates, diagonal), right)

    def _gradient(self, values: np.ndarray) -> np.ndarray:
        """Return central differences of `values` (nodes, ...) along each axis, (nodes, 2, ...), for interior nodes."""
        neighbours = self._neighbours
        differences = [values[neighbours[2 * axis]] - values[neighbours[2 * axis + 1]] for axis in range(2)]
        return np.stack(differences, axis=1) / 2

    def stationary_flow(self, drift: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's stationary probability p, (nodes,), and the current's velocity there, (nodes, 2).

        The velocity is b - ∇·(Dp)/p, and is taken as 0 at the walls.
        """
        num_nodes = len(drift)
        rates = self._rates(drift, covariance, np.ones((_NUM_AXIS_LINKS, num_nodes)))
        shift = _INVERSE_ITERATION_SHIFT * np.median(rates[:_NUM_AXIS_LINKS].sum(axis=0))
        negative_generator = self._sparse_matrix(-rates, rates.sum(axis=0) + shift)
        weights = np.abs(_sparse_solve(csc_array(negative_generator.T), np.ones(num_nodes)))
        probabilities = np.maximum(weights / weights.sum(), 1e-300)

        # ∇·(Dp)/p = ∇·D + D ∇log p, in cell coordinates.
        diffusion = self._diffusion_in_cells(covariance)
        divergence = np.einsum("nkjk->nj", self._gradient(diffusion))
        osmotic_velocity = divergence + np.einsum("njk,nk->nj", diffusion, self._gradient(np.log(probabilities)))
        return probabilities, (drift - osmotic_velocity @ self._cell_edges.T) * self._is_interior[:, None]
