"""The hyperparameters of the adaptive prior. They were chosen on the development SDEs of `docs/accuracy.md`.

An *equation* is one coordinate of the drift, or one parameter of the noise. Under this prior it is a constant, plus a
few *atoms* (candidate terms from a dictionary, each in one of a fixed number of *slots*), plus perhaps a Gaussian
process. Widths and lengthscales are in standard deviations of the state, and amplitudes and coefficients are in the
equation's unit. `_inference/adaptive.py` states the model in full.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._functions.dictionary import BUMP, DRIVEN, KINK, MONOMIAL, PLAIN, STEP, WELL, Catalogue

# The grid of the Gaussian process's amplitude. The first entry switches the process off.
AMPLITUDES = np.append(0.0, 2.0 ** np.arange(-3.0, 8.5, 0.5))
# The inverse gamma prior of the residuals' variance. That is near 1 in these units; the prior is weak, so that the data
# set it.
DISPERSION_SHAPE = 1.0
DISPERSION_SCALE = 0.01


class AdaptivePrior(NamedTuple):
    """This holds the hyperparameters of one kind of equation: those of the drift, or those of the noise.

    Attributes:
        family_probabilities: How often an atom is of each family. `MONOMIAL` is about the middle of the data, and
            `PLAIN` a monomial about the origin.
        expected_atoms: The expected number of atoms beside the constant.
        process_probability: The probability that there is a Gaussian process.
        median_amplitude: The median amplitude of that process.
        coefficient_scale: The scale of the Cauchy prior of an atom's coefficient.
        min_width: The narrowest shape, and the shortest lengthscale, that is allowed.
        max_degree: The highest degree of a monomial that is allowed.
        monomial_scale_factor: A monomial's `coefficient_scale` is multiplied by this times its degree, or by 1 if that
            is more.
        anchor_weight: The weight of a zero at the origin: its prior odds, over the density of the value there.
        may_be_constant: Whether an equation that is plainly constant is taken to be so, with no search for terms.
    """

    family_probabilities: dict[int, float]
    expected_atoms: float
    process_probability: float
    median_amplitude: float
    coefficient_scale: float
    min_width: float
    max_degree: int
    monomial_scale_factor: float = 1.0
    anchor_weight: float = 0.0
    may_be_constant: bool = False


def adaptive_drift_prior(dim: int) -> AdaptivePrior:
    """Return the prior of each coordinate of a drift whose state has `dim` coordinates."""
    return AdaptivePrior(
        # About half goes to monomials, and half to local shapes.
        family_probabilities={MONOMIAL: 0.24, PLAIN: 0.29, STEP: 0.24, KINK: 0.07, WELL: 0.11, BUMP: 0.05},
        expected_atoms=2.0 + 0.5 * dim,  # a restoring term, a bend, and some of the couplings
        process_probability=0.6,  # few real drifts are exactly a handful of terms
        median_amplitude=1.4,  # about the drift that confines the noise to the data's range
        coefficient_scale=1.0,  # likewise
        min_width=0.0,
        max_degree=99,  # no limit here: the model's trend sets it
        monomial_scale_factor=1.5,  # the terms of a formula often cancel each other in part
        anchor_weight=2.0,  # which makes a zero at the origin about one in four
    )


# The prior of each log variance and each partial correlation of the noise.
ADAPTIVE_NOISE_PRIOR = AdaptivePrior(
    family_probabilities={MONOMIAL: 0.5, STEP: 0.3, KINK: 0.2},
    expected_atoms=0.4,  # with `process_probability`, this makes the noise more probably constant than not
    process_probability=0.2,
    median_amplitude=0.4,  # in log variance: a change by half
    coefficient_scale=0.5,
    min_width=0.45,  # squared residuals are skewed: a narrow shape would chase the odd large one
    max_degree=2,  # the exponential of a cubic runs away
    may_be_constant=True,
)


def with_driven_atoms(prior: AdaptivePrior, expected_atoms: float) -> AdaptivePrior:
    """Return the prior with `expected_atoms` more atoms, which depend on the time or on the inputs."""
    probabilities = prior.family_probabilities | {DRIVEN: expected_atoms / prior.expected_atoms}
    return prior._replace(family_probabilities=probabilities, expected_atoms=prior.expected_atoms + expected_atoms)


def amplitude_probabilities(prior: AdaptivePrior) -> np.ndarray:
    """Return the prior probability of each of `AMPLITUDES`. Given that there is a process, it is half-Cauchy."""
    # This is the density of the amplitude's logarithm, in which the grid is even.
    density = 1 / np.cosh(np.log(AMPLITUDES[1:] / prior.median_amplitude))
    return np.append(1 - prior.process_probability, prior.process_probability * density / density.sum())


def atom_probabilities(catalogue: Catalogue, prior: AdaptivePrior, num_slots: int) -> np.ndarray:
    """Return the prior probability that a slot holds each atom. What is left of 1 is the chance that it is empty."""
    is_monomial = np.isin(catalogue.family, (MONOMIAL, PLAIN))  # whose `width` is its degree
    is_allowed = np.where(is_monomial, catalogue.width <= prior.max_degree, catalogue.width >= prior.min_width)
    shares = catalogue.atom_prior * is_allowed
    family_totals = np.bincount(catalogue.family, shares)[catalogue.family]
    by_family = dict(prior.family_probabilities)
    if not shares[catalogue.family == PLAIN].any():  # the origin means nothing, so the other monomials get its share
        by_family[MONOMIAL] += by_family.pop(PLAIN, 0.0)
    family_probabilities = np.array([by_family.get(family, 0.0) for family in catalogue.family])
    weights = family_probabilities * shares / np.maximum(family_totals, 1e-100)
    return weights / weights.sum() * prior.expected_atoms / (num_slots - 1)  # the first slot holds the constant


def kernel_probabilities(catalogue: Catalogue, prior: AdaptivePrior) -> np.ndarray:
    """Return the prior probability of each kernel of the Gaussian process."""
    weights = catalogue.kernel_prior * (catalogue.lengthscale >= prior.min_width)
    return weights / weights.sum()
