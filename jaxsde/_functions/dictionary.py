"""The functions that the adaptive prior builds from: monomials, local shapes, and a list of kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsde._functions.frame import Frame, Monomials
from jaxsde._support.arrays import Array, namespace
from jaxsde.kernels import Gaussian, Matern

MONOMIAL, STEP, KINK, WELL, BUMP, DRIVEN, PLAIN = range(7)  # driven ones are made in `products`; plain are about 0
_RESOLVED = 0.6  # the most doubt about a state, in lengthscales, at which a kernel can still be learned
NEXT_TO_NONE = 1e-200


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Columns: monomials, plain ones, steps tanh(t), kinks √(1 + t²), wells t·κ, and sections κ of the kernel.

    t is affine in the embedded state u, and κ is the profile at a squared distance that is affine in (u², u).
    The first sections are the wells' envelopes and the next are bumps; the rest serve the Gaussian processes.
    """

    frame: Frame
    monomials: Monomials
    kernel: Gaussian | Matern
    steps: np.ndarray  # (axes + 1, count), from (u, 1) to t
    kinks: np.ndarray
    kink_widths: np.ndarray
    wells: np.ndarray
    sections: np.ndarray  # (2 axes + 1, count), from (u², u, 1) to the squared distance
    plain: Monomials | None = None  # about the user's own origin, with no constant

    @property
    def polynomials(self) -> list[Monomials]:
        return [self.monomials] if self.plain is None else [self.monomials, self.plain]

    @property
    def powers(self) -> np.ndarray:
        """Of both kinds of monomial."""
        return np.vstack([own.powers for own in self.polynomials])

    @property
    def size(self) -> int:
        return len(self.powers) + self.steps.shape[1] + self.kinks.shape[1] + self.sections.shape[1]

    @property
    def involved(self) -> np.ndarray:
        """(size, coordinates): whether each column depends on each."""
        axes = len(self.frame.owners)
        slopes = np.hstack([self.powers.T, self.steps[:axes], self.kinks[:axes], self.sections[:axes]])
        return (slopes.T != 0) @ np.eye(len(self.frame.center), dtype=bool)[self.frame.owners]

    def __call__(self, points: Array) -> Array:
        xp, u = namespace(points), self.frame.embed(points)
        affine = xp.concatenate([u, xp.ones_like(u[:, :1])], axis=1)
        sections = self.kernel._profile(xp.concatenate([u * u, affine], axis=1) @ self.sections)
        wells = self.wells.shape[1]
        columns = [
            *(own(points) for own in self.polynomials),
            xp.tanh(affine @ self.steps),
            self.kink_widths[None] * xp.sqrt(1 + (affine @ self.kinks) ** 2),
            (affine @ self.wells) * sections[:, :wells],
            sections[:, wells:],
        ]
        return xp.concatenate(columns, axis=1)


class Catalogue(NamedTuple):
    """What the sampler may choose among a dictionary's columns."""

    atoms: np.ndarray  # (P,) columns
    family: np.ndarray  # (P,)
    width: np.ndarray  # (P,); for a monomial, its degree
    share: np.ndarray  # (P,) prior weight within its family
    columns: np.ndarray  # (C, r), the sections of each kernel
    whitening: np.ndarray  # (C, r, r), from those to features with independent N(0, 1) weights
    lengthscale: np.ndarray  # (C,)
    kernel_share: np.ndarray  # (C,)


def resolvable(dictionary: Dictionary, catalogue: Catalogue, doubt: np.ndarray) -> Catalogue:
    """With next to no prior weight on shapes and kernels that are narrower than `doubt` (s,), the sd of a state.

    The data can hardly see those, and a few sigma points see them wrongly. They keep their places, so that sizes do
    too.
    """
    variances = (doubt / dictionary.frame.scale)[dictionary.frame.owners] ** 2
    ridges, axes = np.hstack([dictionary.steps, dictionary.kinks])[:-1], len(variances)
    blur = np.concatenate(
        [np.zeros(len(dictionary.powers)), variances @ ridges**2, variances @ dictionary.sections[:axes]]
    )
    share = np.where(blur > _RESOLVED**2, NEXT_TO_NONE, 1.0)
    return catalogue._replace(
        share=catalogue.share * share[catalogue.atoms],
        kernel_share=catalogue.kernel_share * share[catalogue.columns].min(axis=1),
    )
