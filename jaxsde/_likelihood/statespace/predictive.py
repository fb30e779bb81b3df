"""The filter's law of each reading given those before it, for standardised residuals and for replicates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from jaxsde._likelihood.statespace.branches import NO_EVENT, OUTLIER, branch_kinds
from jaxsde._likelihood.statespace.outputs import Mixture
from jaxsde._likelihood.statespace.volatility import LEVELS
from jaxsde._model.effects.form import OUTLIER_DF, Form

_BLOCK_READINGS = 1_024  # at a time, which bounds the memory


class Components(NamedTuple):
    """The laws of n readings, as mixtures of normals and Student's t in each coordinate.

    Attributes:
        probabilities: (n, components).
        errors: (n, components, d), the real reading less the component's mean.
        scales: (n, components, d), the component's sd, or its scale.
        is_outlier: (components,), whether each is Student's t.
    """

    probabilities: np.ndarray
    errors: np.ndarray
    scales: np.ndarray
    is_outlier: np.ndarray

    def normal_scores(self) -> np.ndarray:
        """Return Φ⁻¹(F(reading)), (n, d). If the model holds, these are independent in time and standard normal."""

        def probability_below(standardised: np.ndarray) -> np.ndarray:
            """Return the mixture's distribution function."""
            of_components = ndtr(standardised)
            of_components[:, self.is_outlier] = stdtr(OUTLIER_DF, standardised[:, self.is_outlier])
            return np.maximum(np.einsum("nc,ncd->nd", self.probabilities, of_components), 1e-300)

        # Only the nearer tail keeps its digits.
        lower = probability_below(self.errors / self.scales)
        upper = probability_below(-self.errors / self.scales)
        return np.where(lower < upper, ndtri(np.minimum(lower, 0.5)), -ndtri(np.minimum(upper, 0.5)))


def components_in_blocks(form: Form, mixture: Mixture, levels: np.ndarray | None) -> Iterator[Components]:
    """Yield the laws of the readings, a block at a time, from the filter's `mixture` and `levels` at each."""
    kinds = branch_kinds(form)
    # A no-event branch has a component for each level of the volatility, and an event has one in all.
    num_levels = np.where(kinds == NO_EVENT, 1 if levels is None else len(LEVELS), 1)
    branch = np.repeat(np.arange(len(kinds)), num_levels)
    level = np.concatenate([np.arange(count) for count in num_levels])
    for first in range(0, len(mixture.prior), _BLOCK_READINGS):
        block = slice(first, first + _BLOCK_READINGS)
        probabilities = mixture.prior[block][:, branch]
        variances = mixture.variance[block][:, :, branch]
        if levels is not None and form.volatility is not None:
            prior_levels = levels[block, 0]
            ratios = np.exp(form.volatility.sd * (LEVELS - (prior_levels @ LEVELS)[:, None]))
            probabilities = probabilities * np.where(kinds[branch] == NO_EVENT, prior_levels[:, level], 1)[..., None]
            variances = (
                variances * (1 + mixture.volatile_share[block][:, branch] * (ratios[:, level, None] - 1))[:, None]
            )
        count, dim, _, num_hypotheses = variances.shape
        yield Components(
            probabilities=probabilities.reshape(count, -1) / probabilities.sum(axis=(1, 2))[:, None],
            errors=mixture.error[block][:, :, branch].reshape(count, dim, -1).swapaxes(1, 2),
            scales=np.sqrt(variances).reshape(count, dim, -1).swapaxes(1, 2),
            is_outlier=np.repeat(kinds[branch] == OUTLIER, num_hypotheses),
        )
