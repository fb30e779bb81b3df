"""The filter's likelihood as a regression on a few parameters, linearised about a pilot.

These *core* parameters are those of the form, and the weights of a small basis of functions that are added to the noise
and to the drift. Their whole information matrix is kept. It gives a first estimate of the model, the evidence for a set
of effects, and what the regressions on a whole dictionary must allow for.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._likelihood.statespace.chain_rule import DriftRegressors
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.passes import suited
from jaxsde._likelihood.statespace.sensitivities import Direction, Sensitivities, sensitivities
from jaxsde._support import free_memory

Functions = Callable[[np.ndarray], np.ndarray]  # from points (k, s + p) to values (k, Q)

_KEPT_BYTES, _KEPT_SHARE = 1.0e9, 0.25  # up to this, and of the free memory, a pass is kept for the next regressions
_SAMPLE_STRIDE = 7  # of the substeps, so many apart are enough for a quantile; and it is out of step with their cycles


class Core(NamedTuple):
    """The core parameters, and their places in a vector: the form's, then the noise's, and then the drift's.

    Attributes:
        dim: The number d of coordinates that are read.
        num_form: The number of the form's parameters.
        basis: The small basis, whose first function is the constant.
        num_drift_terms: The number of its functions.
        noise_terms: Those of them that the noise has, starting with the constant.
    """

    dim: int
    num_form: int
    basis: Functions
    num_drift_terms: int
    noise_terms: np.ndarray

    @property
    def form(self) -> np.ndarray:
        """The places of the form's parameters."""
        return np.arange(self.num_form)

    @property
    def noise(self) -> np.ndarray:
        """The places of the noise's weights, (q, terms)."""
        num_weights = num_covariance_parameters(self.dim) * len(self.noise_terms)
        return self.num_form + np.arange(num_weights).reshape(-1, len(self.noise_terms))

    @property
    def drift(self) -> np.ndarray:
        """The places of the drift's weights, (d, terms)."""
        return self.num_form + self.noise.size + np.arange(self.dim * self.num_drift_terms).reshape(self.dim, -1)

    @property
    def size(self) -> int:
        """The number of core parameters."""
        return self.num_form + self.noise.size + self.drift.size


class Quadratic(NamedTuple):
    """A log density near a point, as gradientᵀ δ - δᵀ curvature δ / 2."""

    curvature: np.ndarray
    gradient: np.ndarray


class LinearisedStretch(NamedTuple):
    """A stretch of the record, with n readings that count.

    Attributes:
        sensitivities: Its derivatives.
        design: (n, residuals, core parameters), the regressors.
    """

    sensitivities: Sensitivities
    design: np.ndarray


def noise_points(stretch: Sensitivities) -> np.ndarray:
    """Return the point (n, s + p) at which a change of the noise is taken to act on each reading.

    It is the mean of the last substep's sigma points. The noise is smooth, so that can stand for the substeps before.
    """
    return stretch.points[stretch.is_counted].mean(axis=1)


class Linearisation:
    """A pass of the filter with its derivatives, and their sums. It can be iterated many times, for its stretches.

    Attributes:
        model: The pilot.
        grid: The time grid.
        core: The core parameters.
        log_density: That of all the readings that count.
        num_readings: Their number.
        dispersion: The variance of the residuals for the covariances, which heavy tails make more than 1.
        fisher: The log-likelihood in the core parameters, by Fisher's approximation.
        quasi_likelihood: The same, with those residuals counting for only as much as their variance allows.
        of_means: That which the residuals for the means alone give.
        slopes: (k, d, s), a sample of the drift's slopes.
        step_sd: (d,), the median of `Sensitivities.reference_sd`.
        warm_up: A warm-up that proved long enough.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        grid: TimeGrid,
        core: Core,
        directions: Sequence[Direction],
        step_sd: np.ndarray,
        *,
        volatility_is_known: bool,
        warm_up: int | None = None,
    ) -> None:
        """Run the pass. The last arguments are those of `sensitivities`."""
        self.model, self.grid, self.core = suited(model, grid), grid, core
        self._run = lambda: sensitivities(
            model, grid, directions, step_sd, volatility_is_known=volatility_is_known, warm_up=warm_up
        )
        self.log_density, self.num_readings, self.warm_up = 0.0, 0, 0
        groups = (slice(core.dim), slice(core.dim, -1), slice(-1, None))  # the means, the covariances, the remainder
        curvatures = np.zeros((len(groups), core.size, core.size))
        gradients = np.zeros((len(groups), core.size))
        sum_of_squares = num_squares = 0
        slopes, sds = [], []

        self._stretches: list[LinearisedStretch] = []
        room = min(_KEPT_BYTES, _KEPT_SHARE * free_memory.available())
        for stretch in self._computed():
            derivatives, design = stretch
            for k, group in enumerate(groups):
                regressors = design[:, group].reshape(-1, core.size)
                curvatures[k] += regressors.T @ regressors
                gradients[k] += derivatives.residuals[:, group].ravel() @ regressors
            sum_of_squares += np.sum(derivatives.residuals[:, groups[1]] ** 2)
            num_squares += int(np.count_nonzero(derivatives.residuals[:, groups[1]]))
            self.log_density += derivatives.log_density.sum()
            self.num_readings += len(design)
            self.warm_up = max(self.warm_up, derivatives.warm_up)
            slopes.append(derivatives.slopes[::_SAMPLE_STRIDE])
            sds.append(derivatives.reference_sd)
            room -= sum(np.asarray(array).nbytes for array in jax.tree.leaves(stretch))
            self._stretches = [*self._stretches, stretch] if room > 0 else []

        self.dispersion = max(1.0, sum_of_squares / max(num_squares, 1))
        self.fisher = Quadratic(curvatures.sum(axis=0), gradients.sum(axis=0))
        self.of_means = Quadratic(curvatures[0], gradients[0])
        shares = np.array([1, 1 / self.dispersion, 1])
        self.quasi_likelihood = Quadratic(np.tensordot(shares, curvatures, axes=1), shares @ gradients)
        self.slopes = np.concatenate(slopes)
        self.step_sd = np.array(
            [np.median(column[column > 0]) if (column > 0).any() else np.nan for column in np.concatenate(sds).T]
        )

    @property
    def is_finite(self) -> bool:
        """Whether the arithmetic held."""
        return bool(np.isfinite(self.log_density) and np.isfinite(self.fisher.curvature).all())

    @property
    def weights(self) -> np.ndarray:
        """The factor on each residual in `quasi_likelihood`."""
        return np.concatenate([np.ones(self.core.dim), np.full(len(self.core.noise), self.dispersion**-0.5), [1]])

    def __iter__(self) -> Iterator[LinearisedStretch]:
        """Yield the stretches in order. They are computed again if they were not kept."""
        return iter(self._stretches) if self._stretches else self._computed()

    def _computed(self) -> Iterator[LinearisedStretch]:
        """Run the filter, and yield each stretch with its design."""
        core = self.core
        drift_regressors = DriftRegressors(core.basis)
        for stretch in self._run():
            count, num_residuals = stretch.residuals.shape
            design = np.zeros((count, num_residuals, core.size))
            design[:, :, : core.num_form] = stretch.of_form
            terms = core.basis(noise_points(stretch))[:, core.noise_terms]
            of_noise = stretch.of_local_noise[..., None] * terms[:, None, None]
            of_noise[..., 0] = stretch.of_noise
            design[:, :, core.num_form : core.drift[0, 0]] = of_noise.reshape(count, num_residuals, core.noise.size)
            of_drift = drift_regressors.of_residuals(stretch.jacobians, stretch.points)[stretch.is_counted]
            design[:, :-1, core.drift[0, 0] :] = of_drift.reshape(count, num_residuals - 1, core.drift.size)
            yield LinearisedStretch(stretch, design)

    def moved_by(self, change: Functions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sums for some further directions, each a change of the drift and of the noise's parameters.

        Args:
            change: The function from points (k, s + p) to the changes there, (k, d + q, directions).

        Returns:
            In the metric of `quasi_likelihood`, their inner products with each other, with the core parameters'
            regressors (core parameters, directions), and with the residuals.
        """
        dim = self.core.dim
        drift_regressors = DriftRegressors(lambda points: change(points)[:, :dim])
        gram = cross = score = np.zeros(())
        for stretch, design in self:
            regressors = stretch.of_local_noise @ change(noise_points(stretch))[:, dim:]
            regressors[:, :-1] += drift_regressors.of_residuals(stretch.jacobians, stretch.points)[
                stretch.is_counted, :, 0
            ]
            weighted = (regressors * self.weights[:, None] ** 2).reshape(-1, regressors.shape[2])
            gram = gram + regressors.reshape(weighted.shape).T @ weighted
            cross = cross + design.reshape(len(weighted), self.core.size).T @ weighted
            score = score + stretch.residuals.ravel() @ weighted
        return gram, cross, score
