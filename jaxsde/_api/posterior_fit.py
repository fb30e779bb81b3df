"""`Fit`, which `jaxsde.fit` returns: the methods that need a posterior, on top of those that every fit has."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsde._api.base_fit import BaseFit
from jaxsde._api.evaluation import equal_tailed_band, evaluate_at_points, size_of_draws_at_a_state
from jaxsde._checks.convergence import Convergence, assess_convergence
from jaxsde._planning.plan import make_plan
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.estimate import SamplerRun
from jaxsde._running.sampling import Settings, require_room, sample
from jaxsde._summaries import groups
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import InputError

_BYTES_PER_DRAWN_VALUE = 16.0  # a float64, held twice while the blocks of points are joined
_SHRINKAGE_RUN = Settings(chains=2, warmup=100, draws=100, thin=5)  # a short run, of which only a mean is wanted


class Fit(BaseFit):
    """A posterior over the drift b and the noise σ of dX = b(X) dt + σ(X) dW.

    Get one from `jaxsde.fit` or `jaxsde.load`, and print it for a summary. Every result is a float64 NumPy array in the
    units of the data. In the shapes, d is the number of coordinates, and k the number of points asked for.

    Example:
        With `fit` the result of `jaxsde.fit` on one coordinate:

        >>> grid = np.linspace(-1.0, 1.0, 5)
        >>> lower, upper = fit.drift_interval(grid)
        >>> fit.drift(grid).shape, lower.shape
        ((5, 1), (5, 1))
    """

    def drift_draws(
        self, points: Any, *, time: Any = None, inputs: Any = None, regime: int | None = None
    ) -> np.ndarray:
        """Evaluate each posterior draw of the drift b at `points`.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), positions and then
                velocities. A single state is repeated for each `time` or each row of `inputs`.
            time: The time since the first row, in the series' unit: one number, or (k,). It matters under a forcing or
                a changing drift. None averages over the record.
            inputs: The values of the fit's p measured inputs: one row (p,), or (k, p). None averages over the record.
            regime: Under `regimes`, the number of one, from 0 in the order of `regimes()`. None is midway between them.

        Returns:
            The draws, (chain, draw, k, d).

        Raises:
            InputError: If the draws would not fit in memory, an argument is empty, not finite or of the wrong shape, or
                `inputs` is given to a fit that has none.
            NumericalError: If the drift overflows, as it can very far from the data.

        Example:
            With `fit` a fit of one coordinate, with 4 chains of 1,000 draws:

            >>> fit.drift_draws([-0.5, 0.0, 0.5]).shape
            (4, 1000, 3, 1)
        """
        values_per_draw = max(np.size(points), np.size(time), np.size(inputs))
        num_bytes = _BYTES_PER_DRAWN_VALUE * self._estimate.drift.num_draws * values_per_draw
        free_memory.require(num_bytes, "These draws", "Ask for fewer points at a time, or use drift_interval.")
        return evaluate_at_points(
            self._estimate,
            partial(Circumstances.drift, mean=False),
            points,
            time,
            inputs,
            regime,
            numbers_per_state=1,
            state_axis=2,
        )

    def _credible_band(
        self, evaluate: Callable[..., np.ndarray], points: Any, prob: float, time: Any, inputs: Any, regime: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pointwise band of the drift or the diffusion, without holding the draws at all the points."""

        def band_of_block(circumstances: Circumstances, states: np.ndarray, indices: np.ndarray) -> np.ndarray:
            draws = evaluate(circumstances, states, indices, mean=False)
            return equal_tailed_band(draws, prob, axis=(0, 1))

        lower, upper = evaluate_at_points(
            self._estimate,
            band_of_block,
            points,
            time,
            inputs,
            regime,
            numbers_per_state=size_of_draws_at_a_state(self._estimate),
            state_axis=1,
        )
        return lower, upper

    def drift_interval(
        self, points: Any, prob: float = 0.9, *, time: Any = None, inputs: Any = None, regime: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pointwise, equal-tailed credible band of the drift b at `points`.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), positions and then
                velocities. A single state is repeated for each `time` or each row of `inputs`.
            prob: The posterior probability that the band holds at each point, between 0 and 1.
            time: The time since the first row, in the series' unit: one number, or (k,). It matters under a forcing or
                a changing drift. None averages over the record.
            inputs: The values of the fit's p measured inputs: one row (p,), or (k, p). None averages over the record.
            regime: Under `regimes`, the number of one, from 0 in the order of `regimes()`. None is midway between them.

        Returns:
            (lower, upper), each (k, d).

        Raises:
            InputError: If `prob` is not between 0 and 1, an argument is empty, not finite or of the wrong shape, or
                `inputs` is given to a fit that has none.
            NumericalError: If the drift overflows, as it can very far from the data.

        Example:
            With `fit` a fit of one coordinate:

            >>> lower, upper = fit.drift_interval([-0.5, 0.5], prob=0.95)
            >>> lower.shape, bool((lower < upper).all())
            ((2, 1), True)
        """
        return self._credible_band(Circumstances.drift, points, prob, time, inputs, regime)

    def diffusion_interval(
        self, points: Any, prob: float = 0.9, *, time: Any = None, inputs: Any = None, regime: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pointwise, equal-tailed credible band of each entry of the diffusion matrix σσᵀ at `points`.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), positions and then
                velocities. A single state is repeated for each `time` or each row of `inputs`.
            prob: The posterior probability that the band holds for each entry at each point, between 0 and 1.
            time: The time since the first row, in the series' unit: one number, or (k,). It matters under a changing
                noise. None averages over the record.
            inputs: The values of the fit's p measured inputs: one row (p,), or (k, p). None averages over the record.
            regime: Under `regimes`, the number of one, from 0 in the order of `regimes()`. None is midway between them.

        Returns:
            (lower, upper), each (k, d, d).

        Raises:
            InputError: If `prob` is not between 0 and 1, an argument is empty, not finite or of the wrong shape, or
                `inputs` is given to a fit that has none.
            NumericalError: If the result overflows, as it can very far from the data.

        Example:
            With `plane_fit` a fit of two coordinates:

            >>> lower, upper = plane_fit.diffusion_interval([[0.0, 0.0]])
            >>> lower.shape
            (1, 2, 2)
        """
        return self._credible_band(Circumstances.diffusion, points, prob, time, inputs, regime)

    def stationary_interval(
        self, grid: Any, prob: float = 0.9, *, coordinate: int | str | None = None, bounds: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pointwise, equal-tailed credible band of the stationary density.

        The process is reflected at the ends of the data's range. Unless it is a plain diffusion of one coordinate, the
        density comes from simulated paths, and the band includes the simulation's error.

        Args:
            grid: Values (k,) of one coordinate, for its marginal density; or states (k, d), for the joint density.
            prob: The posterior probability that the band holds at each point, between 0 and 1.
            coordinate: The coordinate whose marginal is wanted: its name, or its index from 0. None asks for the joint
                density, which for d = 1 is the same.
            bounds: (low, high), the range at whose ends to reflect. None takes the data's. It is only for a plain
                diffusion of one coordinate.

        Returns:
            (lower, upper), each (k,).

        Raises:
            InputError: If `prob` is not between 0 and 1, `grid` has the wrong shape, `coordinate` is unknown or is
                needed and missing, or `bounds` is out of order or does not apply.

        Example:
            With `fit` a fit of one coordinate:

            >>> lower, upper = fit.stationary_interval([-1.0, 0.0, 1.0])
            >>> lower.shape, bool((lower < upper).all())
            ((3,), True)
        """
        lower, upper = equal_tailed_band(self._density_draws(grid, coordinate, bounds), prob, axis=0)
        return lower, upper

    def shrinkage_factors(self) -> np.ndarray:
        """Return how far the prior shrinks each weight of an explicit model, from a short run of the sampler.

        The factors are the posterior mean of the diagonal of (I + Δ ς⁻² η KᵀK)⁻¹, where Δ is the time step, ς² the
        noise's variance, η the weights' prior variances and K the kernel matrix. Near 1, a weight is shrunk to its
        prior; near 0, the data decide it. One minus the factors sums to the effective number of parameters.

        Returns:
            The factors, (m, d), one row for each of `centers`.

        Raises:
            InputError: If the model has the adaptive prior, as the default does, which has no such weights.

        Example:
            With `horseshoe_fit` a fit of an explicit model with 1,600 centers:

            >>> horseshoe_fit.centers.shape
            (1600, 1)
            >>> horseshoe_fit.shrinkage_factors().shape  # doctest: +SKIP
            (1600, 1)
        """
        if self.centers is None:
            raise InputError(
                "Shrinkage factors belong to the weights of an explicit model; the adaptive prior has none."
            )
        assert isinstance(self._estimate.run, SamplerRun)
        settings = replace(_SHRINKAGE_RUN, seed=self._estimate.run.seed)
        jobs = make_plan(self.series, self.model).with_recorded("shrinkage").jobs
        require_room(settings, jobs)
        drift_draws = sample(jobs, settings)[0]
        padded_factors = drift_draws.shrinkage.mean(axis=(0, 1))  # the sampler pads m to a round size
        return padded_factors[: len(self.centers)]

    @cached_property
    def _convergence(self) -> Convergence:
        """The worst R-hat and effective sample size."""
        return assess_convergence(self._estimate)

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.03 and the bulk ESS at least 200, for the drift, the noise and a horseshoe's τ².

        Under a filter, the preliminary estimate about which it is linearised must have settled too.
        """
        return self._convergence.converged

    def _convergence_text(self) -> str:
        """Return a sentence with the numbers of chains and draws, and whether they converged."""
        chains, draws = self._estimate.drift.coefficients.shape[:2]
        return f"{chains} chain(s) of {draws:,} draws: {self._convergence}"

    def to_arviz(self, points: Any = None, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """Convert the posterior to ArviZ's container, for its diagnostics, plots and model comparison.

        Args:
            points: The states at which to give the drift, (k, d), or (k,) when d = 1; under inertia (k, 2d). None takes
                a grid over the data.
            log_likelihood: Whether to add the log density of each increment under each draw, which `az.loo` needs.
            posterior_predictive: Whether to add a replicate of each increment under each draw, for predictive checks.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x. Its `posterior` group has `drift`,
            (chain, draw, k, d), and `noise_cov`, (chain, draw, d, d), beside the other parameters of the model and of
            its effects. It also has the groups `sample_stats`, `observed_data` and `constant_data`.

        Raises:
            InputError: If `points` is not finite or has the wrong shape, or the result would not fit in memory.

        Example:
            With `fit` a fit of one coordinate, with 4 chains of 1,000 draws:

            >>> data = fit.to_arviz(points=[-0.5, 0.5])
            >>> data["posterior"]["drift"].shape
            (4, 1000, 2, 1)
        """
        grid = self._estimate.grid() if points is None else validate.points(points, self._estimate.domain.dim)
        return groups.to_arviz(self._estimate, grid, log_likelihood, posterior_predictive)
