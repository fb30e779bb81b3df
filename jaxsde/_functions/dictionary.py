"""The basis functions that the adaptive prior builds from: monomials, local shapes, and sections of kernels.

A `Dictionary` evaluates them, each as one column of a design matrix. Its `Catalogue` says how the prior treats those
columns: an *atom* enters a regression singly, and the *sections* κ(·, c) of a kernel, one for each centre c, enter
together, as a Gaussian process of low rank. `menu` decides which functions there are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsde._functions.frame import Frame, Monomials
from jaxsde._support.arrays import Array, namespace
from jaxsde.kernels import Gaussian, Matern

# The families of atoms. A DRIVEN atom depends on an input or on the time, and is made in `products`. A PLAIN one is a
# monomial about the user's origin, where a MONOMIAL is about the middle of the data.
MONOMIAL, STEP, KINK, WELL, BUMP, DRIVEN, PLAIN = range(7)
# The largest sd of a hidden state, in lengthscales, at which a shape or a kernel can still be learned.
_MAX_STATE_SD = 0.6
# A factor on a prior weight that rules a choice out, but leaves its logarithm finite.
NEGLIGIBLE_WEIGHT = 1e-200


@dataclass(frozen=True, eq=False)
class Dictionary:
    """A list of scalar functions of the state, which are evaluated together as the columns of a matrix.

    Let u be the state in standard units (`Frame.embed`), t an affine function of u, and κ the kernel at a squared
    distance from a centre, which is an affine function of (u², u). The columns are, in order: monomials, plain
    monomials, steps tanh(t), kinks width · √(1 + t²), wells t · κ, and sections κ.

    Attributes:
        frame: The standard units.
        monomials: The polynomial terms, with the constant first.
        kernel: The kernel whose profile gives κ, with lengthscale 1.
        steps: (axes + 1, count), the coefficients of each step's t on (u, 1).
        kinks: (axes + 1, count), the same for each kink.
        kink_widths: (count,), the factor on each kink, which makes its slope ±1 far from the bend.
        wells: (axes + 1, count), the coefficients of each well's t.
        sections: (2 axes + 1, count), the coefficients of each squared distance on (u², u, 1). The first give the
            wells' envelopes and the next give bumps. The remainder serve the Gaussian processes.
        plain: Monomials about the user's origin, with no constant, or None.
    """

    frame: Frame
    monomials: Monomials
    kernel: Gaussian | Matern
    steps: np.ndarray
    kinks: np.ndarray
    kink_widths: np.ndarray
    wells: np.ndarray
    sections: np.ndarray
    plain: Monomials | None = None

    @property
    def polynomials(self) -> list[Monomials]:
        """Return the sets of monomials: the usual one, and then the plain one if there is one."""
        return [self.monomials] if self.plain is None else [self.monomials, self.plain]

    @property
    def powers(self) -> np.ndarray:
        """Return the exponents of all the monomials, plain ones included: (count, axes)."""
        return np.vstack([monomials.powers for monomials in self.polynomials])

    @property
    def size(self) -> int:
        """Return the number of columns."""
        return len(self.powers) + self.steps.shape[1] + self.kinks.shape[1] + self.sections.shape[1]

    @property
    def depends_on(self) -> np.ndarray:
        """Return whether each column depends on each coordinate: (size, coordinates)."""
        num_axes = len(self.frame.axis_coordinates)
        slopes = np.hstack([self.powers.T, self.steps[:num_axes], self.kinks[:num_axes], self.sections[:num_axes]])
        axis_to_coordinate = np.eye(len(self.frame.center), dtype=bool)[self.frame.axis_coordinates]
        return (slopes.T != 0) @ axis_to_coordinate

    def __call__(self, points: Array) -> Array:
        """Return the value of each column at each of the points (k, coordinates): (k, size)."""
        xp = namespace(points)
        u = self.frame.embed(points)
        affine = xp.concatenate([u, xp.ones_like(u[:, :1])], axis=1)
        sections = self.kernel._profile(xp.concatenate([u * u, affine], axis=1) @ self.sections)
        num_wells = self.wells.shape[1]
        columns = [
            *(monomials(points) for monomials in self.polynomials),
            xp.tanh(affine @ self.steps),
            self.kink_widths[None] * xp.sqrt(1 + (affine @ self.kinks) ** 2),
            (affine @ self.wells) * sections[:, :num_wells],
            sections[:, num_wells:],
        ]
        return xp.concatenate(columns, axis=1)


class Catalogue(NamedTuple):
    """The P atoms and C kernels that the sampler may choose among a dictionary's columns, with their prior weights.

    Attributes:
        atoms: (P,), the column of each atom.
        family: (P,), the family of each: `MONOMIAL`, `STEP` and so on.
        width: (P,), the width of each shape, in sds of the state. For a monomial it is the degree. For a driven atom it
            is 1 if the atom is smooth enough for a noise, and otherwise 0.
        atom_prior: (P,), the prior weight of each atom within its family.
        columns: (C, r), the columns that are the sections of each kernel.
        whitening: (C, r, r), the matrix that takes those sections to features with independent N(0, 1) weights.
        lengthscale: (C,), the lengthscale of each kernel.
        kernel_prior: (C,), the prior weight of each kernel.
    """

    atoms: np.ndarray
    family: np.ndarray
    width: np.ndarray
    atom_prior: np.ndarray
    columns: np.ndarray
    whitening: np.ndarray
    lengthscale: np.ndarray
    kernel_prior: np.ndarray


def without_unresolvable(dictionary: Dictionary, catalogue: Catalogue, state_sd: np.ndarray) -> Catalogue:
    """Return the catalogue with negligible prior weight on the shapes and kernels that are too narrow to be learned.

    `state_sd` (s,) is the posterior sd of a hidden state. The data can hardly see a shape that is narrower than that,
    and a quadrature with few nodes averages it wrongly. Such shapes stay in the catalogue, so that no array changes its
    size.
    """
    axis_variances = (state_sd / dictionary.frame.scale)[dictionary.frame.axis_coordinates] ** 2
    num_axes = len(axis_variances)
    slopes = np.hstack([dictionary.steps, dictionary.kinks])[:-1]
    # For each column, the variance of the state in units of that column's squared width.
    relative_variances = np.concatenate(
        [np.zeros(len(dictionary.powers)), axis_variances @ slopes**2, axis_variances @ dictionary.sections[:num_axes]]
    )
    factors = np.where(relative_variances > _MAX_STATE_SD**2, NEGLIGIBLE_WEIGHT, 1.0)
    return catalogue._replace(
        atom_prior=catalogue.atom_prior * factors[catalogue.atoms],
        kernel_prior=catalogue.kernel_prior * factors[catalogue.columns].min(axis=1),
    )
