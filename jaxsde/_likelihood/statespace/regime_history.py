"""The regime along a record, given all of its readings, by Kim's (1994) pass backward over the filter's probabilities.

That pass takes a reading to speak of an earlier regime only through the present one. It loses little where the
readings show each regime as it goes, and more where only the size of a later jump shows what came before.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxsde._likelihood.markov_chain import smoothed_chain
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.outputs import Filtered
from jaxsde._likelihood.statespace.passes import filtered
from jaxsde._support.arrays import Array
from jaxsde._support.errors import NumericalError

_TINY = 1e-200
_LENGTH_DIGITS = 2  # of its logarithm, to which a substep's length is rounded, so that few matrices serve them all


class RegimeHistory(NamedTuple):
    """The probability of each of K regimes in each of a grid's n substeps.

    Attributes:
        of_substeps: (n, K).
        rows: (m,), the rows of the series at which a step of the grid begins or ends.
        of_rows: (m, K), the probabilities there.
    """

    of_substeps: np.ndarray
    rows: np.ndarray
    of_rows: np.ndarray


def regime_history(model: StateSpaceModel, grid: TimeGrid) -> RegimeHistory:
    """Filter a grid under a model that has regimes, and smooth them.

    Raises:
        NumericalError: If the filter loses the path.
    """

    def select(outputs: Filtered) -> tuple[Array, Array]:
        """Pick the probability of each branch and regime, before the reading and after it."""
        assert outputs.mixture is not None
        return outputs.mixture.prior, outputs.mixture.posterior

    assert model.form.regimes is not None
    substeps = grid.substeps
    prior, posterior = (probabilities.sum(axis=1) + _TINY for probabilities in filtered(model, grid, select))
    if not np.isfinite(posterior).all():
        raise NumericalError("The filter lost the path. Try fewer effects, or mark extreme outliers as NaN.")
    log_lengths, length_index = np.unique(np.log(substeps.length).round(_LENGTH_DIGITS), return_inverse=True)
    transitions = np.maximum(expm(np.exp(log_lengths)[:, None, None] * model.form.regimes.rates), _TINY)[length_index]
    # The ratio of the two probabilities is the reading's density under each regime. At a restart, the past is cut off.
    matrices = np.where(
        substeps.restarts[:, None, None], posterior[:, None], transitions * (posterior / prior)[:, None]
    )
    of_substeps = smoothed_chain(prior[0], matrices).pairs.sum(axis=1)

    rows = np.concatenate([grid.first_rows[substeps.restarts], grid.last_rows[grid.ends_step]])
    of_rows = np.concatenate([of_substeps[substeps.restarts], of_substeps[grid.ends_step]])
    return RegimeHistory(of_substeps, np.sort(rows), of_rows[np.argsort(rows)])
