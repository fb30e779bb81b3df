"""`MapFit`, which `jaxsde.fit_map` returns: what a point estimate has, on top of the methods that every fit has."""

import numpy as np

from jaxsde._api.base_fit import BaseFit
from jaxsde._results.estimate import MapRun
from jaxsde.penalties import Penalty


class MapFit(BaseFit):
    """A penalised point estimate of the drift b and the noise σ of dX = b(X) dt + σ(X) dW.

    Get one from `jaxsde.fit_map` or `jaxsde.load`, and print it for a summary. It has no intervals: where a method
    returns draws, there is one chain of one draw. Every result is a float64 NumPy array in the units of the data.

    Example:
        With `map_fit` the result of `jaxsde.fit_map` on one coordinate:

        >>> map_fit.drift([-0.5, 0.5]).shape
        (2, 1)
        >>> map_fit.weights.shape == map_fit.centers.shape
        True
    """

    @property
    def _run(self) -> MapRun:
        """The record of the optimisation."""
        assert isinstance(self._estimate.run, MapRun)
        return self._estimate.run

    @property
    def weights(self) -> np.ndarray:
        """The kernel's weights β, (m, d), one row for each of `centers`."""
        return self._estimate.variables["beta"].values[0, 0]

    @property
    def trend(self) -> np.ndarray | None:
        """The coefficients of the trend's q terms: (d, q), or (q,) if the coordinates share them; None if no trend."""
        if "trend" not in self._estimate.variables:
            return None
        return self._estimate.variables["trend"].values[0, 0]

    @property
    def penalty(self) -> Penalty:
        """The penalty that was put on the kernel part of the drift."""
        return self._run.penalty

    @property
    def loss_trace(self) -> np.ndarray:
        """The loss as the optimiser went, step by step, as a vector whose last entry is the loss at the estimate."""
        return self._run.loss_trace

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a minimum, as judged by the gradient there."""
        return self._run.converged

    def _convergence_text(self) -> str:
        """Return a sentence with the number of steps, the final loss, and whether the optimiser converged."""
        verdict = "converged" if self.converged else "not converged"
        num_steps = len(self.loss_trace)
        final_loss = self.loss_trace[-1]
        return f"MAP estimate, with no intervals: {verdict} after {num_steps:,} steps, at loss {final_loss:.6g}."
