"""Evaluate a dictionary's columns in compiled code, a tile at a time.

A *tile* is a block of the design matrix, transposed. It has `TILE_POINTS` points, and either all the atoms or a fixed
number of kernel sections. So its shape depends on the dimension alone, and no work is spent on kernels that are not
asked for. Points run along the last axis, which is the layout in which XLA fuses a column's formula and multiplies
fastest.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._support.arrays import Array
from jaxsde._support.compiling import tuned_jit
from jaxsde.kernels import Gaussian, Matern

TILE_POINTS = 1024
_TILE_SECTIONS = 192  # the sections in a tile, where they are not those of one kernel


def run_compiled(function: Callable[..., Any], *arguments: Any, static: int | None = None) -> Any:
    """Call a compiled version of `function` with float64 enabled. `static` is the position of any static argument."""
    with jax.enable_x64(True):
        return tuned_jit(function, jax.default_backend(), True, static)(*arguments)


def pad_to_tile(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
    """Pad the last axis to `TILE_POINTS`, with zeros or in another of `np.pad`'s modes."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, TILE_POINTS - values.shape[-1])], mode)


def affine_rows(coefficients: Array, axes: Array) -> Array:
    """Return K affine functions at n points, (K, n), from their coefficients on (u, 1) and u = `axes` (axes, n)."""
    return sum(coefficients[k, :, None] * axes[k, None] for k in range(len(axes))) + coefficients[-1, :, None]


def quadratic_rows(coefficients: Array, axes: Array) -> Array:
    """Return K quadratics at n points, (K, n), from their coefficients on (u², u, 1) and from u = `axes` (axes, n)."""
    num_axes = len(axes)
    terms = (
        (coefficients[k, :, None] * axes[k, None] + coefficients[num_axes + k, :, None]) * axes[k, None]
        for k in range(num_axes)
    )
    return sum(terms) + coefficients[-1, :, None]


class _TilePoints(NamedTuple):
    """Points as the compiled functions take them: embedded, transposed, and padded with copies of the last.

    Attributes:
        axes: (axes, TILE_POINTS), the points in the dictionary's frame.
        bases: The rows that monomials are products of. For each set of monomials, they are its axes followed by ones.
    """

    axes: np.ndarray
    bases: np.ndarray


class _Atoms(NamedTuple):
    """The arrays that define a dictionary's atoms. The last five are as in `Dictionary`.

    Attributes:
        factors: (degree, q), the rows of `_TilePoints.bases` whose product is each monomial.
        norms: (q,), the divisor of each monomial.
        steps: The coefficients of the steps' arguments.
        kinks: Those of the kinks' arguments.
        kink_widths: The factor on each kink.
        wells: The coefficients of the wells' linear factors.
        sections: Those of the squared distances, for the wells and bumps alone.
    """

    factors: Array
    norms: Array
    steps: Array
    kinks: Array
    kink_widths: Array
    wells: Array
    sections: Array


def _section_tile(kernel: Gaussian | Matern, sections: Array, axes: Array) -> Array:
    """Return the tile of the kernel's sections whose squared distances have the coefficients `sections`."""
    return kernel._profile(quadratic_rows(sections, axes))


def _atom_tile(kernel: Gaussian | Matern, atoms: _Atoms, axes: Array, bases: Array) -> Array:
    """Return the tile of all the atoms, in the order of the dictionary's columns."""
    num_wells = atoms.wells.shape[1]
    monomials = 1 / atoms.norms[:, None]
    for factor in atoms.factors:
        monomials = monomials * bases[factor]
    return jnp.concatenate(
        [
            monomials,
            jnp.tanh(affine_rows(atoms.steps, axes)),
            atoms.kink_widths[:, None] * jnp.sqrt(1 + affine_rows(atoms.kinks, axes) ** 2),
            affine_rows(atoms.wells, axes) * _section_tile(kernel, atoms.sections[:, :num_wells], axes),
            _section_tile(kernel, atoms.sections[:, num_wells:], axes),
        ]
    )


def _add_weighted(total: Array, weight: Array, tile: Array) -> Array:
    """Return `total` plus a multiple of a tile."""
    return total + weight * tile


def _take_columns(tile: Array, columns: Array) -> Array:
    """Return the rows of a tile that hold these columns of the dictionary."""
    return tile[columns]


def _add_combination(total: Array, coefficients: Array, tile: Array) -> Array:
    """Return `total` plus the combinations of a tile's functions that have these coefficients."""
    return total + jnp.matmul(coefficients, tile, precision="highest")


def _add_sections(kernel: Gaussian | Matern, total: Array, coefficients: Array, sections: Array, axes: Array) -> Array:
    """Return `total` plus combinations of some sections, which are evaluated in the same compiled call."""
    return _add_combination(total, coefficients, _section_tile(kernel, sections, axes))


class Tiles:
    """A dictionary, arranged to be evaluated a tile at a time.

    Attributes:
        dictionary: The dictionary.
        num_atoms: How many of its columns, from the first, make the tile of atoms. All the later ones are sections.
    """

    def __init__(self, dictionary: Dictionary, num_atoms: int | None = None) -> None:
        """Arrange the dictionary. By default the atoms end with the wells, and the bumps count as sections."""
        self.dictionary = dictionary
        self._first_section = dictionary.size - dictionary.sections.shape[1]
        self.num_atoms = num_atoms or self._first_section + dictionary.wells.shape[1]

    @cached_property
    def _atoms(self) -> _Atoms:
        """Return the arrays that define the atoms."""
        dictionary = self.dictionary
        num_axes = len(dictionary.frame.axis_coordinates)
        max_degree = dictionary.powers.sum(axis=1).max(initial=1)
        # Factor i of a monomial is the first axis at which its running sum of exponents exceeds i. Past its degree
        # there is none, and the count arrives at the row of ones.
        running_sums = np.cumsum(dictionary.powers, axis=1)
        factors = np.sum(running_sums[None] <= np.arange(max_degree)[:, None, None], axis=2)
        factors[:, len(dictionary.monomials.norms) :] += num_axes + 1  # the plain monomials' bases come second
        return _Atoms(
            factors,
            np.concatenate([monomials.norms for monomials in dictionary.polynomials]),
            dictionary.steps,
            dictionary.kinks,
            dictionary.kink_widths,
            dictionary.wells,
            dictionary.sections[:, : self.num_atoms - self._first_section],
        )

    def prepare(self, points: np.ndarray) -> _TilePoints:
        """Return up to `TILE_POINTS` points (k, d) in the form that the compiled functions take."""
        bases = []
        for monomials in self.dictionary.polynomials:
            bases += [monomials.frame.embed(points).T, np.ones(len(points))]
        axes = self.dictionary.frame.embed(points).T
        return _TilePoints(pad_to_tile(axes, "edge"), pad_to_tile(np.vstack(bases), "edge"))

    def atom_tile(self, points: _TilePoints) -> Array:
        """Return the values of all the atoms at the points: (num_atoms, TILE_POINTS)."""
        return run_compiled(_atom_tile, self.dictionary.kernel, self._atoms, points.axes, points.bases, static=0)

    def _sections(self, columns: np.ndarray) -> np.ndarray:
        """Return the coefficients of these columns' squared distances. Padding, column 0, gets the first section's."""
        return self.dictionary.sections[:, np.maximum(columns - self._first_section, 0)]

    def section_tile(self, points: _TilePoints, columns: np.ndarray) -> Array:
        """Return the values at the points of some columns that are sections: (len(columns), TILE_POINTS)."""
        return run_compiled(_section_tile, self.dictionary.kernel, self._sections(columns), points.axes, static=0)

    def combination(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the combinations (k, rows) of the columns with `coefficients` (rows, size), at any k points."""
        if not coefficients[:, 1:].any():  # only the constant is used
            return np.tile(coefficients[:, 0], (len(points), 1))
        num_rows = len(coefficients)
        atom_weights = coefficients[:, : self.num_atoms]
        used = self.num_atoms + np.flatnonzero(coefficients[:, self.num_atoms :].any(axis=0))
        padding = -len(used) % _TILE_SECTIONS
        section_groups = [self._sections(group) for group in np.pad(used, (0, padding)).reshape(-1, _TILE_SECTIONS)]
        section_weights = np.pad(coefficients[:, used], ((0, 0), (0, padding))).reshape(num_rows, -1, _TILE_SECTIONS)

        kernel = self.dictionary.kernel
        values = []
        for first in range(0, len(points), TILE_POINTS):
            prepared = self.prepare(points[first : first + TILE_POINTS])
            total = np.zeros((num_rows, TILE_POINTS))
            total = run_compiled(_add_combination, total, atom_weights, self.atom_tile(prepared))
            for k, sections in enumerate(section_groups):
                weights = section_weights[:, k]
                total = run_compiled(_add_sections, kernel, total, weights, sections, prepared.axes, static=0)
            values.append(np.asarray(total).T)
        return np.concatenate(values)[: len(points)]


class Averaged:
    """A dictionary's columns for up to `TILE_POINTS` rows, each averaged over that row's nodes of a quadrature rule.

    It implements `_likelihood.regression.Features`. So its methods return a list, whose one tile serves every equation.
    """

    def __init__(self, tiles: Tiles, nodes: np.ndarray, weights: np.ndarray) -> None:
        """Take the nodes (nodes, rows, d) and their weights (nodes,), which add up to 1."""
        self._tiles = tiles
        self._nodes = [tiles.prepare(points) for points in nodes]
        self._weights = weights

    def _mean(self, evaluate: Callable[[_TilePoints], Array]) -> Array:
        """Return the weighted mean over the nodes of the tiles that `evaluate` gives."""
        if len(self._weights) == 1:
            return evaluate(self._nodes[0])
        total = None
        for weight, points in zip(self._weights, self._nodes, strict=True):
            tile = evaluate(points)
            if total is None:
                total = np.zeros(tile.shape)
            total = run_compiled(_add_weighted, total, weight, tile)
        return total

    def atoms(self, columns: np.ndarray) -> list[Array]:
        """Return the averages (len(columns), TILE_POINTS) of some columns that are atoms."""
        return [run_compiled(_take_columns, self._mean(self._tiles.atom_tile), columns)]

    def sections(self, columns: np.ndarray) -> list[Array]:
        """Return the averages (len(columns), TILE_POINTS) of some columns that are sections."""
        return [self._mean(lambda points: self._tiles.section_tile(points, columns))]
