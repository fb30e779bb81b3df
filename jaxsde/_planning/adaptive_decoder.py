"""This module turns the draws of the adaptive sampler into coefficients on a dictionary of functions.

A draw gives each *equation* (a coordinate of the drift, or a parameter of the noise) a few of P *atoms*, which are
candidate terms, and a Gaussian process of rank r with one of C kernels. The atoms, and the sections κ(·, c) of which
the processes are made, are all columns of the dictionary. The *empty atom* stands for no term.
"""

from dataclasses import dataclass

import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.products import Products
from jaxsde._inference.adaptive import Draw
from jaxsde._support.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class AdaptiveDecoder:
    """This maps the sampler's numbering and units to the dictionary's columns and the user's units.

    Attributes:
        basis: The dictionary.
        atoms: (P,), the column of each atom.
        slab: (P,), the prior scale of each atom's coefficient, which is 0 for the empty atom.
        columns: (C, r), the columns of each kernel's sections.
        to_columns: (E, C, r, r), from the coefficients of a kernel's orthogonal features to those of its sections, for
            each of the E equations that are more than a constant.
        lengthscale: (C,), that of each kernel, in standard deviations of the state.
        unit: (equations,), the unit in which each equation was sampled.
        offset: (equations,), the value from which each equation was counted.
        order: The position of each equation among the sampler's, where those that are a constant alone come last. None
            if there are no such equations.
    """

    basis: Dictionary | Products
    atoms: np.ndarray
    slab: np.ndarray
    columns: np.ndarray
    to_columns: np.ndarray
    lengthscale: np.ndarray
    unit: np.ndarray
    offset: np.ndarray
    order: np.ndarray | None = None

    def _section_coefficients(self, draw: Draw) -> Array:
        """Return the coefficients of each draw's Gaussian process on its kernel's sections, (..., E, r)."""
        xp = namespace(draw)
        equations = np.arange(len(self.to_columns))
        if xp is not np:
            matrices = xp.asarray(self.to_columns)[equations, draw.kernel]
            return (matrices @ draw.process[..., None])[..., 0]
        # NumPy is given many draws at once, and a gather of the matrices would take r times their memory.
        coefficients = np.zeros(draw.process.shape)
        for equation, kernel in np.ndindex(*self.to_columns.shape[:2]):
            uses_kernel = (draw.kernel == kernel) & (equations == equation) & (draw.amplitude > 0)
            # With a BLAS product in place of einsum, a draw's rounding would depend on how many others there are.
            matrix = self.to_columns[equation, kernel]
            coefficients[uses_kernel] = np.einsum("nr,jr->nj", draw.process[uses_kernel], matrix)
        return coefficients

    def _with_constant_equations(self, draw: Draw, coefficients: Array, columns: Array) -> tuple[Array, Array]:
        """Add the equations that are a constant alone, and put all the equations back in their order."""
        xp = namespace(draw)
        num_terms = coefficients.shape[-1] if len(self.to_columns) else 1  # if all are constant, one term is enough
        is_first_term = np.arange(num_terms) == 0
        constant_coefficients = draw.constants[..., None] * is_first_term * self.slab[0]
        constant_columns = xp.zeros(constant_coefficients.shape, columns.dtype)
        coefficients = xp.concatenate([coefficients[..., :num_terms], constant_coefficients], axis=-2)[
            ..., self.order, :
        ]
        columns = xp.concatenate([columns[..., :num_terms], constant_columns], axis=-2)[..., self.order, :]
        return coefficients, columns

    def decode(self, draw: Draw) -> tuple[Array, Array]:
        """Return the coefficients of some draws and their columns of the dictionary, each (..., equations, terms)."""
        xp = namespace(draw)
        atom_coefficients = draw.coefficients * xp.asarray(self.slab)[draw.atoms]
        coefficients = xp.concatenate([atom_coefficients, self._section_coefficients(draw)], axis=-1)
        columns = xp.concatenate([xp.asarray(self.atoms)[draw.atoms], xp.asarray(self.columns)[draw.kernel]], axis=-1)
        if self.order is not None:
            coefficients, columns = self._with_constant_equations(draw, coefficients, columns)
        is_constant_term = np.arange(coefficients.shape[-1]) == 0
        return coefficients * self.unit[:, None] + np.outer(self.offset, is_constant_term), columns
