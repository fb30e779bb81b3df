"""A dictionary's columns as compiled code, a tile at a time.

A tile has `ROWS` points and either all the atoms or a fixed number of kernel sections. So its shape depends on the
dimension alone, and no work is spent on kernels that are not asked for. Points run along the last axis, which is the
layout in which XLA fuses a column's formula and multiplies fastest.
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

ROWS = 1024
_SECTIONS = 192  # to a tile, where they are not those of one kernel


def run_compiled(function: Callable[..., Any], *arguments: Any, static: int | None = None) -> Any:
    with jax.enable_x64(True):
        return tuned_jit(function, jax.default_backend(), True, static)(*arguments)


def padded_rows(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
    """To `ROWS`, on the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, ROWS - values.shape[-1])], mode)


def affine_rows(matrix: Array, axes: Array) -> Array:
    return sum(matrix[k, :, None] * axes[k, None] for k in range(len(axes))) + matrix[-1, :, None]


def quadratic_rows(matrix: Array, axes: Array) -> Array:
    size = len(axes)
    terms = ((matrix[k, :, None] * axes[k, None] + matrix[size + k, :, None]) * axes[k, None] for k in range(size))
    return sum(terms) + matrix[-1, :, None]


def _profile(kernel: Gaussian | Matern, sections: Array, axes: Array) -> Array:
    return kernel._profile(quadratic_rows(sections, axes))


class _Atoms(NamedTuple):
    """As in `Dictionary`, but a monomial is a product of some *bases*: each kind's axes, followed by 1."""

    factors: Array  # (degree, q)
    norms: Array
    steps: Array
    kinks: Array
    kink_widths: Array
    wells: Array
    sections: Array


def _atom_tile(kernel: Gaussian | Matern, atoms: _Atoms, axes: Array, bases: Array) -> Array:
    monomials, wells = 1 / atoms.norms[:, None], atoms.wells.shape[1]
    for factor in atoms.factors:
        monomials = monomials * bases[factor]
    return jnp.concatenate(
        [
            monomials,
            jnp.tanh(affine_rows(atoms.steps, axes)),
            atoms.kink_widths[:, None] * jnp.sqrt(1 + affine_rows(atoms.kinks, axes) ** 2),
            affine_rows(atoms.wells, axes) * _profile(kernel, atoms.sections[:, :wells], axes),
            _profile(kernel, atoms.sections[:, wells:], axes),
        ]
    )


def _accumulated(total: Array, weight: Array, tile: Array) -> Array:
    return total + weight * tile


def _chosen(tile: Array, columns: Array) -> Array:
    return tile[columns]


def _combined(total: Array, coefficients: Array, tile: Array) -> Array:
    return total + jnp.matmul(coefficients, tile, precision="highest")


def _with_sections(kernel: Gaussian | Matern, total: Array, coefficients: Array, sections: Array, axes: Array) -> Array:
    return _combined(total, coefficients, _profile(kernel, sections, axes))


class Tiles:
    """The dictionary's first `atoms` columns make one tile. The rest must be sections."""

    def __init__(self, dictionary: Dictionary, atoms: int | None = None) -> None:
        self.dictionary, self._first = dictionary, dictionary.size - dictionary.sections.shape[1]
        self.atoms = atoms or self._first + dictionary.wells.shape[1]

    @cached_property
    def _atoms(self) -> _Atoms:
        own = self.dictionary
        shapes = own.steps, own.kinks, own.kink_widths, own.wells, own.sections[:, : self.atoms - self._first]
        axes, degree = len(own.frame.owners), own.powers.sum(axis=1).max(initial=1)
        factors = np.sum(np.cumsum(own.powers, axis=1)[None] <= np.arange(degree)[:, None, None], axis=2)
        factors[:, len(own.monomials.norms) :] += axes + 1
        return _Atoms(factors, np.concatenate([each.norms for each in own.polynomials]), *shapes)

    def placed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to `ROWS` points, as the tiles take them."""
        own = self.dictionary
        bases = np.vstack(
            [part for each in own.polynomials for part in (each.frame.embed(points).T, np.ones(len(points)))]
        )
        return padded_rows(own.frame.embed(points).T, "edge"), padded_rows(bases, "edge")

    def of_atoms(self, placed: tuple[np.ndarray, np.ndarray]) -> Array:
        return run_compiled(_atom_tile, self.dictionary.kernel, self._atoms, *placed, static=0)

    def _sections(self, columns: np.ndarray) -> np.ndarray:
        return self.dictionary.sections[:, np.maximum(columns - self._first, 0)]

    def of_sections(self, placed: tuple[np.ndarray, np.ndarray], columns: np.ndarray) -> Array:
        return run_compiled(_profile, self.dictionary.kernel, self._sections(columns), placed[0], static=0)

    def combination(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(k, rows), for coefficients (rows, size)."""
        if not coefficients[:, 1:].any():
            return np.tile(coefficients[:, 0], (len(points), 1))
        used = self.atoms + np.flatnonzero(coefficients[:, self.atoms :].any(axis=0))
        spare = -len(used) % _SECTIONS
        sections = list(map(self._sections, np.pad(used, (0, spare)).reshape(-1, _SECTIONS)))
        weights = np.pad(coefficients[:, used], ((0, 0), (0, spare))).reshape(len(coefficients), -1, _SECTIONS)
        parts, kernel = [], self.dictionary.kernel
        for first in range(0, len(points), ROWS):
            placed, total = self.placed(points[first : first + ROWS]), np.zeros((len(coefficients), ROWS))
            total = run_compiled(_combined, total, coefficients[:, : self.atoms], self.of_atoms(placed))
            for k, own in enumerate(sections):
                total = run_compiled(_with_sections, kernel, total, weights[:, k], own, placed[0], static=0)
            parts.append(np.asarray(total).T)
        return np.concatenate(parts)[: len(points)]


class Averaged:
    """A dictionary's columns, averaged over some nodes for each of up to `ROWS` rows."""

    def __init__(self, tiles: Tiles, nodes: np.ndarray, weights: np.ndarray) -> None:
        self._tiles, self._placed, self._weights = tiles, list(map(tiles.placed, nodes)), weights

    def _mean(self, tile: Callable[..., Array]) -> Array:
        total = None
        for weight, placed in zip(self._weights, self._placed, strict=True):
            own = tile(placed)
            if len(self._weights) == 1:
                return own
            total = run_compiled(_accumulated, np.zeros(own.shape) if total is None else total, weight, own)
        return total

    def atoms(self, columns: np.ndarray) -> list[Array]:
        return [run_compiled(_chosen, self._mean(self._tiles.of_atoms), columns)]

    def sections(self, columns: np.ndarray) -> list[Array]:
        return [self._mean(lambda placed: self._tiles.of_sections(placed, columns))]
