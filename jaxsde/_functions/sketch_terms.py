"""The basis functions of a `Sketch`: cubics, steps, wells and bumps, all written in one form.

Because the form is the same for all, the choice among them is data, and changing it compiles nothing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.tiles import affine_rows, quadratic_rows
from jaxsde._support.arrays import Array, namespace, product

MAX_DEGREE = 3  # of a monomial, since a column has three affine factors


class Columns(NamedTuple):
    """K functions of the embedded state u, all of the form a b c exp(-q/2) + step · tanh a.

    a, b and c are affine in u, and q is affine in (u², u). The one form covers cubics, steps, wells and bumps.

    Attributes:
        factors: (3, axes + 1, K), the coefficients of a, b and c on (u, 1).
        distance: (2 axes + 1, K), the coefficients of the squared distance q on (u², u, 1).
        step: (K,), 1 for a step and otherwise 0.
    """

    factors: Array
    distance: Array
    step: Array

    def __call__(self, embedded: Array) -> Array:
        """Return the values (k, K) at embedded points (k, axes)."""
        xp = namespace(self, embedded)
        affine = xp.concatenate([embedded, xp.ones_like(embedded[:, :1])], axis=1)
        a, b, c = (product(affine, factor) for factor in self.factors)
        q = product(xp.concatenate([embedded**2, affine], axis=1), self.distance)
        return a * b * c * xp.exp(-0.5 * q) + self.step[None] * xp.tanh(a)

    def tile(self, axes: Array) -> Array:
        """Return the values (K, k) at embedded points (axes, k). In this layout compiled code runs fastest."""
        a, b, c = (affine_rows(factor, axes) for factor in self.factors)
        # A column is a step or it is not, so one exponential serves both forms.
        is_step = self.step[:, None] != 0
        exponential = jnp.exp(jnp.where(is_step, 2 * a, -0.5 * quadratic_rows(self.distance, axes)))
        return jnp.where(is_step, 1 - 2 / (1 + exponential), a * b * c * exponential)

    def take(self, indices: np.ndarray) -> "Columns":
        """Return the columns with these indices."""
        return Columns(*(array[..., indices] for array in self))


def concatenate_columns(*groups: Columns) -> Columns:
    """Return the columns of all the groups, in order."""
    return Columns(*(np.concatenate(arrays, axis=-1) for arrays in zip(*groups, strict=True)))


def monomial_columns(monomials: Monomials) -> Columns:
    """Return monomials of degree 3 at most as `Columns`."""
    count, num_axes = monomials.powers.shape
    factors = np.zeros((MAX_DEGREE, num_axes + 1, count))
    for j, powers in enumerate(monomials.powers):
        # Each factor is one entry of (u, 1): every axis as often as its exponent says, and then the 1.
        entries = np.append(np.repeat(np.arange(num_axes), powers), [num_axes] * MAX_DEGREE)[:MAX_DEGREE]
        factors[np.arange(MAX_DEGREE), entries, j] = 1
    factors[0] /= monomials.norms
    return Columns(factors, np.zeros((2 * num_axes + 1, count)), np.zeros(count))


def dictionary_columns(dictionary: Dictionary, cubics: Monomials) -> Columns:
    """Return the `cubics` as `Columns`, followed by a dictionary's steps, wells and sections.

    A kink does not have the form of a column, and is left out. Every section becomes Gaussian, whatever the kernel.
    """
    num_axes = len(dictionary.steps) - 1
    num_steps = dictionary.steps.shape[1]
    step_factors = np.zeros((MAX_DEGREE, num_axes + 1, num_steps))
    step_factors[0] = dictionary.steps
    steps = Columns(step_factors, np.zeros((2 * num_axes + 1, num_steps)), np.ones(num_steps))

    num_sections = dictionary.sections.shape[1]
    section_factors = np.zeros((MAX_DEGREE, num_axes + 1, num_sections))
    section_factors[:, -1] = 1
    section_factors[0, :, : dictionary.wells.shape[1]] = dictionary.wells
    sections = Columns(section_factors, dictionary.sections, np.zeros(num_sections))
    return concatenate_columns(monomial_columns(cubics), steps, sections)


@dataclass(frozen=True)
class Terms:
    """`Columns` with a frame and a range, which make them functions of points in the user's units.

    Attributes:
        center: (coordinates,), the frame's centre.
        scale: (coordinates,), the frame's scale.
        columns: The functions of the embedded points.
        bounds: (2, coordinates), the range beyond which the functions are constant.
        periods: The frame's periods, as a tuple because they are static under `jit`.
    """

    center: Array
    scale: Array
    columns: Columns
    bounds: Array
    periods: tuple[float, ...]

    @classmethod
    def of(cls, frame: Frame, columns: Columns, bounds: np.ndarray) -> "Terms":
        """Return the terms that apply `columns` to points that are clipped to `bounds` and embedded in `frame`."""
        return cls(frame.center, frame.scale, columns, bounds, tuple(frame.periods.tolist()))

    def take(self, indices: np.ndarray) -> "Terms":
        """Return the terms with these indices."""
        return replace(self, columns=self.columns.take(indices))

    def embed(self, points: Array) -> Array:
        """Return the points, clipped to the bounds, in standard units: (k, axes)."""
        clipped = namespace(self, points).clip(points, self.bounds[:1], self.bounds[1:])
        return Frame(self.center, self.scale, np.array(self.periods)).embed(clipped)

    def __call__(self, points: Array) -> Array:
        """Return the value of each term at each of the points: (k, K)."""
        return self.columns(self.embed(points))


jax.tree_util.register_dataclass(Terms, ["center", "scale", "columns", "bounds"], ["periods"])


def driver_terms(dictionary: Dictionary, bounds: np.ndarray) -> Terms:
    """Return the terms for a dictionary of drivers.

    The dictionary's monomials are all those up to degree 3, so they and its steps keep their indices among the terms.
    """
    return Terms.of(dictionary.frame, dictionary_columns(dictionary, dictionary.monomials), bounds)
