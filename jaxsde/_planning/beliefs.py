"""The numbers of the adaptive prior. They were chosen on the development SDEs of `docs/accuracy.md`."""

from typing import NamedTuple

import numpy as np

from jaxsde._functions.dictionary import BUMP, DRIVEN, KINK, MONOMIAL, PLAIN, STEP, WELL, Catalogue

# In the unit of each equation. The first entry switches the Gaussian process off.
AMPLITUDES = np.append(0.0, 2.0 ** np.arange(-3.0, 8.5, 0.5))
# The residuals' variance is near 1 in these units; its prior is weak, so that the data set it.
DISPERSION_SHAPE, DISPERSION_SCALE = 1.0, 0.01


class Beliefs(NamedTuple):
    """The prior of one kind of equation."""

    families: dict[int, float]  # how often an atom is of each family
    atoms: float  # the expected number of atoms beside the constant
    process: float  # the probability that there is a Gaussian process
    amplitude: float  # its median amplitude
    slab: float  # the scale of an atom's coefficient
    finest: float  # the narrowest shape or lengthscale allowed
    degree: int  # the highest monomial allowed
    monomial_slab: float = 1.0  # a factor on that of a monomial of degree 1 or more
    anchor: float = 0.0  # the weight of a zero at the origin: its prior odds, over the density of the value there
    may_be_steady: bool = False  # whether an equation that is plainly constant is taken to be so


def drift_beliefs(dim: int) -> Beliefs:
    return Beliefs(
        # Half to formulas, and half to shapes.
        families={MONOMIAL: 0.24, PLAIN: 0.29, STEP: 0.24, KINK: 0.07, WELL: 0.11, BUMP: 0.05},
        atoms=2.0 + 0.5 * dim,  # a restoring term, a bend, and some of the couplings
        process=0.6,  # few real drifts are exactly a handful of terms
        amplitude=1.4,  # about the drift that confines the noise to the data's range
        slab=1.0,  # likewise
        finest=0.0,
        degree=99,  # the model's trend sets it
        monomial_slab=1.5,  # the terms of a formula often cancel each other in part
        anchor=2.0,  # which makes it about one in four
    )


NOISE_BELIEFS = Beliefs(
    families={MONOMIAL: 0.5, STEP: 0.3, KINK: 0.2},
    atoms=0.4,  # with `process`, this makes the noise more probably constant than not
    process=0.2,
    amplitude=0.4,  # in log variance: a change by half
    slab=0.5,
    finest=0.45,  # squared residuals are skewed: a narrow shape would chase the odd large one
    degree=2,  # the exponential of a cubic runs away
    may_be_steady=True,
)


def with_driven_atoms(beliefs: Beliefs, expected: float) -> Beliefs:
    """So many more, beside those of the state."""
    families = beliefs.families | {DRIVEN: expected / beliefs.atoms}
    return beliefs._replace(families=families, atoms=beliefs.atoms + expected)


def amplitude_prior(beliefs: Beliefs) -> np.ndarray:
    """The probability of each of `AMPLITUDES`: half-Cauchy, if there is a process."""
    shape = 1 / np.cosh(np.log(AMPLITUDES[1:] / beliefs.amplitude))
    return np.append(1 - beliefs.process, beliefs.process * shape / shape.sum())


def choice_priors(catalogue: Catalogue, beliefs: Beliefs, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The prior probability of each atom in a slot, and of each kernel."""
    allowed = np.where(
        np.isin(catalogue.family, (MONOMIAL, PLAIN)),
        catalogue.width <= beliefs.degree,
        catalogue.width >= beliefs.finest,
    )
    share = catalogue.share * allowed
    totals = np.bincount(catalogue.family, share)[catalogue.family]
    families = dict(beliefs.families)
    if not share[catalogue.family == PLAIN].any():  # the origin means nothing
        families[MONOMIAL] += families.pop(PLAIN, 0.0)
    atoms = np.array([families.get(kind, 0.0) for kind in catalogue.family]) * share / np.maximum(totals, 1e-100)
    kernels = catalogue.kernel_share * (catalogue.lengthscale >= beliefs.finest)
    return atoms / atoms.sum() * beliefs.atoms / (slots - 1), kernels / kernels.sum()
