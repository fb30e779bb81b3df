"""The methods that a posterior (`Fit`) and a point estimate (`MapFit`) have in common.

A fit is a thin wrapper of an `Estimate`, which holds the series, the model and the draws. Each method hands the
estimate to the module that does the work, and the fit keeps those results that are costly to compute again.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxsde._api.arguments import series_like_fitted
from jaxsde._api.evaluation import equal_tailed_band, evaluate_at_points, size_of_draws_at_a_state
from jaxsde._checks import checks
from jaxsde._checks.finding import Finding, Findings
from jaxsde._checks.long_run import check_long_run, has_typical_dwells
from jaxsde._checks.residuals import Residuals, compute_residuals
from jaxsde._data.series import Series, unwrapped
from jaxsde._dynamics import currents, entropy, forecasts, replicates, stationary_law
from jaxsde._dynamics.passages import Passages
from jaxsde._dynamics.subsets import for_every_draw
from jaxsde._dynamics.wells import transitions
from jaxsde._model.model import Model
from jaxsde._results.circumstances import Circumstances, require_regimes
from jaxsde._results.derived import Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.fixed_points import FixedPoint, fixed_points
from jaxsde._results.replicated import Replicates
from jaxsde._results.score import step_scores
from jaxsde._results.stability import stability_draws
from jaxsde._results.states import States, hidden_states
from jaxsde._storage import fit_file
from jaxsde._summaries.summary import Summary, summarise
from jaxsde._support import validate
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

# The memory allowed for each state when the drift is asked for at given times or inputs, which takes a row of features.
_NUMBERS_PER_DRIVEN_STATE = 2_000


class Forecast(NamedTuple):
    """The predictive median and band that `Fit.forecast` returns. Under inertia they have 2d columns.

    Attributes:
        times: (steps + 1,), the time since the start of the forecast.
        median: (steps + 1, d), the median of the simulated paths at each time.
        lower: (steps + 1, d), the lower end of the equal-tailed band.
        upper: (steps + 1, d), its upper end.
    """

    times: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Parameters(dict[str, np.ndarray]):
    """The draws of one effect's parameters, each (chain, draw, ...), by key or as attributes."""

    def __getattr__(self, name: str) -> np.ndarray:
        """Return the draws of the parameter `name`."""
        if name not in self:
            raise AttributeError(f"This effect has no parameter {name!r}. It has: {', '.join(self) or 'none'}.")
        return self[name]


class BaseFit:
    """A fitted SDE, dX = b(X) dt + σ(X) dW, with d coordinates.

    Every result is a float64 NumPy array in the units of the data. A point estimate counts as one chain of one draw.
    A *plain diffusion* has no inertia, memory, jumps or regimes, no inputs, and nothing that changes with time.
    """

    def __init__(self, estimate: Estimate) -> None:
        """Wrap an estimate. Users get a fit from `jaxsde.fit`, `jaxsde.fit_map` or `jaxsde.load`."""
        self._estimate = estimate

    @property
    def series(self) -> Series:
        """The data as they were used, with the readings in `series.values`, (rows, d)."""
        return self._estimate.series

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the d coordinates."""
        return self.series.names

    @property
    def num_increments(self) -> int:
        """The number of steps that the likelihood used. Under a filter, those that bridge a short gap count too."""
        return self._estimate.num_steps

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._estimate.model

    @property
    def method(self) -> str:
        """How the drift was represented, in words. The first word is low-rank, exact, subset or adaptive."""
        return self._estimate.method

    @property
    def centers(self) -> np.ndarray | None:
        """The states that carry the kernel's weights: (m, d), or (m, 2d) under inertia. None for an adaptive prior."""
        return self._estimate.centers

    @property
    def effects(self) -> Mapping[str, Parameters]:
        """The effects that were kept, by name, each with the draws of its parameters as (chain, draw, ...).

        A parameter is reached by key or as an attribute: `fit.effects["measurement_noise"].sd`.
        """
        effects = {}
        for effect_name, parameters in self._estimate.effect_draws.items():
            effects[effect_name] = Parameters({name: draws.copy() for name, draws in parameters.items()})
        return effects

    def states(self, prob: float = 0.9) -> States:
        """Estimate the hidden path at each row of the series, given all the readings.

        The path is smoothed under the point estimate, so its band leaves out the uncertainty about the drift. Any
        regime is taken to be the likeliest at its row. A series with no effects and no missing value is its own path,
        with a band of no width.

        Args:
            prob: The probability that the band holds at each row, between 0 and 1.

        Returns:
            A named tuple of `mean`, `lower` and `upper`. Each is (rows, d), or under inertia (rows, 2d): positions and
            then velocities.

        Raises:
            InputError: If `prob` is not between 0 and 1.
            NumericalError: If the filter loses the path, as extreme outliers can make it do.

        Example:
            With `noisy_fit` a fit of one coordinate that was read with measurement noise:

            >>> path = noisy_fit.states(prob=0.9)
            >>> path.mean.shape == noisy_fit.series.values.shape
            True
            >>> bool((path.lower <= path.upper).all())
            True
        """
        return hidden_states(self._estimate, validate.probability(prob))

    def regimes(self) -> np.ndarray:
        """Return the probability of each regime at each row of the series, given all the readings.

        The regimes are in the order of their levels in the first column; or if they differ only in their noise, from
        the quietest to the loudest. `effects["regimes"]` and the argument `regime` have the same order. The
        probabilities are those under the point estimate.

        Returns:
            The probabilities, (rows, K). Each row sums to 1.

        Raises:
            InputError: If the fit has no regimes.

        Example:
            With `switching_fit` a fit of a record that switches between two levels:

            >>> likeliest = switching_fit.regimes().argmax(axis=1)
            >>> readings = switching_fit.series.values[:, 0]
            >>> bool(readings[likeliest == 0].mean() < readings[likeliest == 1].mean())
            True
        """
        require_regimes(self._estimate)
        regimes = self._estimate.regimes
        return regimes.probabilities[:, regimes.order]

    def drift(self, points: Any, *, time: Any = None, inputs: Any = None, regime: int | None = None) -> np.ndarray:
        """Evaluate the drift b at `points`: its posterior mean, or for a `MapFit` the estimate.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), positions and then
                velocities, and the drift is the acceleration. A single state is repeated for each `time` or each row of
                `inputs`.
            time: The time since the first row, in the series' unit: one number, or (k,). It matters under a forcing or
                a changing drift. None averages over the record.
            inputs: The values of the fit's p measured inputs: one row (p,), or (k, p). None averages over the record.
            regime: Under `regimes`, the number of one, from 0 in the order of `regimes()`. None is midway between them.

        Returns:
            The drift at each state, (k, d).

        Raises:
            InputError: If an argument is empty, not finite or of the wrong shape, or `inputs` is given to a fit that
                has none.
            NumericalError: If the drift overflows, as it can very far from the data.

        Example:
            With `fit` a fit of a double well, whose drift pushes back toward -1 and 1:

            >>> drift = fit.drift([-1.3, 1.3])
            >>> drift.shape
            (2, 1)
            >>> bool(drift[0, 0] > 0 > drift[1, 0])
            True
        """
        is_averaged = time is None and inputs is None
        return evaluate_at_points(
            self._estimate,
            partial(Circumstances.drift, mean=True),
            points,
            time,
            inputs,
            regime,
            numbers_per_state=1 if is_averaged else _NUMBERS_PER_DRIVEN_STATE,
            state_axis=0,
        )

    def diffusion(self, points: Any, *, time: Any = None, inputs: Any = None, regime: int | None = None) -> np.ndarray:
        """Evaluate the diffusion matrix σσᵀ at `points`: its posterior mean, or for a `MapFit` the estimate.

        It is a covariance per unit time, of the state's own noise: jumps and measurement noise are not in it.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), positions and then
                velocities. A single state is repeated for each `time` or each row of `inputs`.
            time: The time since the first row, in the series' unit: one number, or (k,). It matters under a changing
                noise. None averages over the record.
            inputs: The values of the fit's p measured inputs: one row (p,), or (k, p). None averages over the record.
            regime: Under `regimes`, the number of one, from 0 in the order of `regimes()`. None is midway between them.

        Returns:
            σσᵀ at each state, (k, d, d).

        Raises:
            InputError: If an argument is empty, not finite or of the wrong shape, or `inputs` is given to a fit that
                has none.
            NumericalError: If the result overflows, as it can very far from the data.

        Example:
            With `plane_fit` a fit of two coordinates:

            >>> plane_fit.diffusion([[0.0, 0.0], [0.5, 0.0], [0.0, 0.5]]).shape
            (3, 2, 2)
        """
        return evaluate_at_points(
            self._estimate,
            partial(Circumstances.diffusion, mean=True),
            points,
            time,
            inputs,
            regime,
            numbers_per_state=1 if inputs is None else size_of_draws_at_a_state(self._estimate),
            state_axis=0,
        )

    def stability(self, times: Any) -> np.ndarray:
        """Return the restoring rate, at each time, of the stable point near which the system then was.

        The rate is that of the slowest mode: minus the largest real part among the eigenvalues of the drift's Jacobian.
        Under a changing drift, it falls to 0 as a tipping point nears. With no stable point in reach, it is taken at a
        typical state of that time.

        Args:
            times: (k,), the times since the first row, in the series' unit. They are numbers, and not dates.

        Returns:
            The rate under each draw, (chain, draw, k), per unit time.

        Raises:
            InputError: If `times` is empty, is not finite, or holds dates.

        Example:
            With `fit` a fit of a record that lasts 80 units of time, with 4 chains of 1,000 draws:

            >>> fit.stability([10.0, 70.0]).shape
            (4, 1000, 2)
        """
        checked_times = validate.finite("times", times).ravel()
        if not len(checked_times) or np.asarray(times).dtype.kind in "mM":
            raise InputError("times must hold at least one number: the time since the first row, in the series' unit.")
        return stability_draws(self._estimate, checked_times)

    def passage_time(
        self, start: Any, end: Any, *, time: Any = None, inputs: Any = None, regime: int | None = None
    ) -> np.ndarray:
        """Return the mean time to first reach `end` from the state `start`, under each draw.

        The process is reflected at the edge of the data. Unless it is a plain diffusion of one coordinate, only some
        draws are solved, and each stands for its neighbours in the chain; R-hat and ESS then mean nothing for the
        result.

        Args:
            start: One state, (d,), or a number when d = 1. Under inertia it is (2d,), or a position alone, which then
                takes the velocities that the record has near it.
            end: When d = 1, a level: one number. Above, a set: a function of one state, written with `jax.numpy`, that
                is true inside it, such as `lambda x: x[0] > 1`.
            time: The time since the first row at which a changing drift is held. None holds it at its average over the
                record.
            inputs: The values (p,) at which the fit's measured inputs are held. None averages over the record.
            regime: Under `regimes`, the number of one in which the system is held. None lets it switch.

        Returns:
            The mean first passage time, (chain, draw), in the series' unit of time.

        Raises:
            InputError: If `start` is not one state, or `end` is of the wrong kind for the dimension. Also if either
                lies beyond the data when the passage must be simulated: above two dimensions, or under inertia,
                memory, jumps, regimes, a changing noise or a forcing.
            NumericalError: If the passage is too rare to simulate. The message gives a lower bound.

        Warns:
            DataWarning: If `start` or a level lies beyond the data, so that the result is an extrapolation.

        Example:
            With `fit` a fit of a double well with minima at -1 and 1, with 4 chains of 1,000 draws:

            >>> fit.passage_time(-1.0, 1.0).shape
            (4, 1000)
        """
        passages = Passages(Circumstances.of(self._estimate, time, inputs, 1, regime))
        starts = passages.states("start", start)
        if len(starts) != 1:
            raise InputError(f"start must be one state, and not {len(starts)}.")
        target = passages.target("end", end)
        return for_every_draw(self._estimate, passages.times(starts[0], target))

    def committor(
        self, points: Any, a: Any, b: Any, *, time: Any = None, inputs: Any = None, regime: int | None = None
    ) -> np.ndarray:
        """Return the probability of reaching `b` before `a`, from each of `points` and under each draw.

        The process is reflected at the edge of the data. Unless it is a plain diffusion of one coordinate, only some
        draws are solved, and each stands for its neighbours in the chain.

        Args:
            points: The states to start from, (k, d), or (k,) when d = 1. Under inertia they are (k, 2d), or positions
                alone, which then take the velocities that the record has near them.
            a: The target at which the committor is 0. When d = 1, a level: one number. Above, a set: a function of one
                state, written with `jax.numpy`, that is true inside it, such as `lambda x: x[0] < -1`.
            b: The target at which the committor is 1: a level when d = 1, and above a function that is true in the set.
            time: The time since the first row at which a changing drift is held. None holds it at its average over the
                record.
            inputs: The values (p,) at which the fit's measured inputs are held. None averages over the record.
            regime: Under `regimes`, the number of one in which the system is held. None lets it switch.

        Returns:
            The probabilities, (chain, draw, k).

        Raises:
            InputError: If `a` and `b` are the same level, or of the wrong kind for the dimension. Also if a state or a
                level lies beyond the data when the passages must be simulated: above two dimensions, or under inertia,
                memory, jumps, regimes, a changing noise or a forcing.
            NumericalError: If the passages are too rare to simulate.

        Warns:
            DataWarning: If a state or a level lies beyond the data, so that the result is an extrapolation.

        Example:
            With `fit` a fit of a double well with minima at -1 and 1, with 4 chains of 1,000 draws:

            >>> fit.committor([-0.3, 0.0, 0.3], a=-1.0, b=1.0).shape
            (4, 1000, 3)
        """
        passages = Passages(Circumstances.of(self._estimate, time, inputs, 1, regime))
        target_a = passages.target("a", a)
        target_b = passages.target("b", b)
        starts = passages.states("points", points)
        return for_every_draw(self._estimate, passages.committors(starts, target_a, target_b))

    def current(self, points: Any) -> np.ndarray:
        """Evaluate the stationary probability current at `points`, as its posterior mean.

        It is 0 for a diffusion on a line. Above two dimensions, and under effects that move the state, it comes from
        simulated steps, and is good to about a tenth.

        Args:
            points: The states, (k, d), or (k,) when d = 1. Under inertia they are positions alone.

        Returns:
            The current at each state, (k, d).

        Raises:
            InputError: If `points` is not finite or has the wrong shape.

        Example:
            With `plane_fit` a fit of two coordinates:

            >>> plane_fit.current([[0.5, 0.0]]).shape
            (1, 2)
        """
        return currents.current(self._estimate, validate.points(points, self.series.dim))

    def entropy_production(self) -> np.ndarray:
        """Return the rate of entropy production under each draw, which measures how irreversible the process is.

        The rate is ∫ JᵀD⁻¹J / p, with J the stationary current, p the stationary density and D = σσᵀ/2. The upward bias
        of a squared estimate is taken off, and a draw that would then fall below 0 is 0. Under a changing noise, a
        changing drift or inputs, it is the rate of the average equation. Above one dimension only some draws are
        solved, and each stands for its neighbours in the chain.

        Returns:
            The rate, (chain, draw), per unit time and in units of Boltzmann's constant.

        Raises:
            InputError: Under inertia, memory, jumps, regimes or a forcing, where the record does not determine it.

        Example:
            With `fit` a fit of a diffusion on a line, which is always reversible:

            >>> rate = fit.entropy_production()
            >>> rate.shape, float(rate.max())
            ((4, 1000), 0.0)
        """
        return for_every_draw(self._estimate, entropy.entropy_production(self._estimate).rate)

    def score(
        self, x: Any, dt: float | None = None, *, times: Any = None, inputs: Any = None, time: float | None = None
    ) -> float:
        """Return the mean log density of a step of other data, given the steps before it, under the point estimate.

        Higher is better. The same steps count whatever the effects, so fits with any effects can be compared.

        Args:
            x: The other data, with the fit's columns in the fit's order: an array (n,) or (n, d), a pandas, Polars,
                Arrow or xarray object, a result of `jaxsde.read`, or a list of such paths. NaN is a gap.
            dt: Their time step. With neither `dt` nor `times`, the object's index or column of times is used.
            times: The time of each row, (n,), for uneven sampling. Dates count in seconds.
            inputs: Their measured inputs, (n,) or (n, p), or a list for many paths. A fit with inputs needs them.
            time: The time of their first row on this fit's clock, which counts from the first fitted row. None takes it
                from the time stamps, if both series have them. Otherwise the data are taken to follow on from a fit of
                one path, and to start at 0 for a fit of many.

        Returns:
            The mean over the steps of the natural logarithm of the density.

        Raises:
            InputError: If the data cannot be used, or their columns, unit of time or inputs are not the fit's.
            NumericalError: If the fit gives no density to some step, as it may when the units differ.

        Example:
            With `fit` a fit of the path `x`, a piece of that path scores better than the same piece shuffled:

            >>> shuffled = np.random.default_rng(0).permutation(x[:200])
            >>> fit.score(x[:200], dt=0.05) > fit.score(shuffled, dt=0.05)
            True
        """
        new_series = series_like_fitted(self.series, x, dt, times, inputs)
        first_time = None if time is None else float(validate.finite("time", time))
        return float(step_scores(self._estimate, new_series, first_time).mean())

    @cached_property
    def _stationary_samples(self) -> np.ndarray:
        """Simulated states from the stationary law of some of the draws, (draws, paths, states, d)."""
        return stationary_law.stationary_samples(self._estimate)

    def _density_draws(self, grid: Any, coordinate: Any, bounds: Any) -> np.ndarray:
        """Return the stationary density under some of the draws, (draws, k), simulating only if that is needed."""
        return stationary_law.density_draws(self._estimate, grid, coordinate, bounds, lambda: self._stationary_samples)

    def stationary_density(self, grid: Any, *, coordinate: int | str | None = None, bounds: Any = None) -> np.ndarray:
        """Evaluate the stationary density of the fitted SDE, as its posterior mean.

        The process is reflected at the ends of the data's range, since the drift is unknown beyond them. For a plain
        diffusion of one coordinate the density comes by quadrature, and is 0 beyond the range. Otherwise it is a kernel
        density estimate from simulated paths.

        Args:
            grid: Values (k,) of one coordinate, for its marginal density; or states (k, d), for the joint density.
            coordinate: The coordinate whose marginal is wanted: its name, or its index from 0. None asks for the joint
                density, which for d = 1 is the same.
            bounds: (low, high), the range at whose ends to reflect. None takes the data's. It is only for a plain
                diffusion of one coordinate.

        Returns:
            The density at each entry of `grid`, (k,).

        Raises:
            InputError: If `grid` has the wrong shape, `coordinate` is unknown or is needed and missing, or `bounds` is
                out of order or does not apply.

        Example:
            With `fit` a fit of a double well, whose density is lower at the barrier than at the minimum at 1:

            >>> at_barrier, at_minimum = fit.stationary_density([0.0, 1.0])
            >>> bool(at_barrier < at_minimum)
            True
        """
        return self._density_draws(grid, coordinate, bounds).mean(axis=0)

    def simulate(
        self,
        steps: int,
        *,
        x0: Any = None,
        paths: int = 1,
        dt: float | None = None,
        substeps: int | None = None,
        seed: int = 0,
        time: float | None = None,
        inputs: Any = None,
        regime: int | None = None,
    ) -> np.ndarray:
        """Simulate paths of the fitted SDE, each under a posterior draw of its own.

        Under effects they are paths of the hidden state, with no measurement noise or blur. They do jump, and follow a
        forcing and a changing noise. Beyond the record's end, a changing drift stays as it was. Beyond the range of the
        data no draw pushes outward, unless the record has a trend that way; and if the record keeps coming back, so do
        the paths.

        Args:
            steps: The number of steps to record after the start.
            x0: The start: one state (d,), or one for each path, (paths, d). Under inertia a state has 2d entries,
                positions and then velocities. None takes the last observation, or under effects draws from the law of
                the hidden state at the last reading.
            paths: The number of paths.
            dt: The time between recorded steps. None takes the median step of the data.
            substeps: The number of Euler-Maruyama steps inside each recorded step. None takes one for each step of the
                data if the model has the Euler likelihood and no effects, and otherwise 8 or more.
            seed: The seed of the random numbers. The same seed gives the same paths.
            time: When the paths start, as the time since the first row. None takes the record's end.
            inputs: The future values of the fit's p measured inputs: one row (p,) for all the steps, or (steps, p). A
                fit with inputs needs them.
            regime: Under `regimes`, the number of one in which the system is held. None lets it switch.

        Returns:
            The paths, (paths, steps + 1, d), each beginning with its start. Under inertia they have 2d columns.

        Raises:
            InputError: If an argument is out of range or has the wrong shape, or `inputs` is needed and missing.
            NumericalError: If a path does not stay finite.

        Warns:
            DataWarning: If any path leaves the range of the data, where the fit is an extrapolation.

        Example:
            With `fit` a fit of one coordinate:

            >>> fit.simulate(5, x0=1.0, paths=3).shape
            (3, 6, 1)
        """
        return forecasts.predictive_paths(self._estimate, x0, steps, paths, dt, substeps, seed, time, inputs, regime)

    def forecast(
        self,
        steps: int,
        *,
        x0: Any = None,
        prob: float = 0.9,
        paths: int = 1000,
        dt: float | None = None,
        seed: int = 0,
        time: float | None = None,
        inputs: Any = None,
        regime: int | None = None,
    ) -> Forecast:
        """Forecast the state `steps` steps ahead, as a median and a predictive band.

        Both are quantiles of simulated paths. Each path has a posterior draw of its own, so the band carries the
        uncertainty of the fit as well as the noise. Under effects the forecast is of the hidden state, with no
        measurement noise or blur. An angle is followed on from its start and is not wrapped, since quantiles across the
        seam would mean nothing.

        Args:
            steps: The number of steps to look ahead.
            x0: The start: one state (d,), or one for each path, (paths, d). Under inertia a state has 2d entries,
                positions and then velocities. None takes the last observation, or under effects draws from the law of
                the hidden state at the last reading.
            prob: The probability that the band holds at each time, between 0 and 1.
            paths: The number of paths to simulate. More give smoother quantiles.
            dt: The length of a step. None takes the median step of the data.
            seed: The seed of the random numbers. The same seed gives the same forecast.
            time: When the forecast starts, as the time since the first row. It matters under a forcing, a changing
                drift or a changing noise. None takes the record's end.
            inputs: The future values of the fit's p measured inputs: one row (p,) for all the steps, or (steps, p). A
                fit with inputs needs them.
            regime: Under `regimes`, the number of one in which the system is held. None lets it switch.

        Returns:
            A named tuple of `times`, (steps + 1,), which count from 0 at the start; and `median`, `lower` and `upper`,
            each (steps + 1, d), whose first row is the start. Under inertia they have 2d columns.

        Raises:
            InputError: If an argument is out of range or has the wrong shape, or `inputs` is needed and missing.
            NumericalError: If a path does not stay finite.

        Warns:
            DataWarning: If any path leaves the range of the data, where the fit is an extrapolation.

        Example:
            With `fit` a fit of one coordinate that was sampled at a step of 0.05:

            >>> ahead = fit.forecast(10, x0=1.0, prob=0.8, paths=50)
            >>> ahead.median.shape
            (11, 1)
            >>> round(float(ahead.times[-1]), 1)
            0.5
            >>> bool((ahead.lower <= ahead.upper).all())
            True
        """
        simulated = self.simulate(steps, x0=x0, paths=paths, dt=dt, seed=seed, time=time, inputs=inputs, regime=regime)
        simulated = unwrapped(simulated, self._estimate.domain.periods, simulated[0, 0])
        step_length = self.series.dt if dt is None else dt
        times = np.arange(steps + 1) * step_length
        median = np.median(simulated, axis=0)
        lower, upper = equal_tailed_band(simulated, prob, axis=0)
        return Forecast(times, median, lower, upper)

    def replicate(self, paths: int = 20, seed: int = 0) -> np.ndarray:
        """Simulate records like the fitted one, each under a posterior draw of its own.

        A replicate has the record's times, missing values and inputs, and each of its paths starts with the record's
        first reading on that path. So does whatever follows a gap of over 100 steps. It is read as the record was: with
        any measurement noise, error bars, blur and outliers, and rounded or wrapped where the record is. Whatever you
        can compute from the record, you can compute from its replicates, to see whether the fit reproduces it.

        Args:
            paths: The number of replicates.
            seed: The seed of the random numbers. The same seed gives the same replicates.

        Returns:
            The readings, (paths, rows, d), each in the layout of `series.values`.

        Raises:
            InputError: If an argument is out of range, or the replicates would not fit in memory.
            NumericalError: If a path does not stay finite.

        Example:
            With `fit` a fit of the path `x`, whose variance is within the range of its replicates':

            >>> records = fit.replicate(paths=20)
            >>> records.shape
            (20, 1601, 1)
            >>> variances = records.var(axis=(1, 2))
            >>> bool(variances.min() < x.var() < variances.max())
            True
        """
        return replicates.replicate(self._estimate, paths, seed)

    @cached_property
    def _replicates(self) -> Replicates | None:
        """The replicates that the checks and the report share, or None if they cannot be simulated."""
        return replicates.replicates_for_checks(self._estimate)

    @cached_property
    def _fixed_points(self) -> tuple[FixedPoint, ...]:
        """The zeros of the mean drift within the data."""
        return fixed_points(self._estimate)

    @cached_property
    def _transitions(self) -> tuple[Transition, ...]:
        """The transitions between wells, which the checks and the summary share."""
        return transitions(self._estimate, self._fixed_points)

    @cached_property
    def _hidden_path(self) -> np.ndarray:
        """The smoothed mean of the hidden state at each row."""
        return self.states().mean

    @cached_property
    def _residuals(self) -> Residuals:
        """The residuals of the steps, which the checks and the diagnostic plots share."""
        return compute_residuals(self._estimate)

    @cached_property
    def _residual_findings(self) -> Findings:
        """The findings of the checks of single steps."""
        return checks.check(self._estimate, self._residuals)

    @cached_property
    def _findings(self) -> Findings:
        """The result of `check`."""
        findings = [*self._residual_findings, *check_long_run(self._estimate, self._replicates, self._transitions)]
        return Findings(sorted(findings, key=lambda finding: not finding.serious))

    def check(self) -> Findings:
        """Test the residuals, and replicates of the record, for anything that speaks against the fitted model.

        Returns:
            A printable tuple of findings, the serious ones first. It is empty, and so false, if there are none. Each
            has a `kind`, such as "inertia" or "jumps"; a flag `serious`; and, in words, what was `seen`, its `effect`
            on the estimates, and `advice`.

        Example:
            With `fit` a fit of a series that really is a diffusion:

            >>> [finding.advice for finding in fit.check() if finding.serious]
            []
        """
        return self._findings

    def _convergence_text(self) -> str:
        """Return a sentence on how long the sampler or the optimiser ran, and whether it converged."""
        raise NotImplementedError

    @cached_property
    def _summary(self) -> Summary:
        """The result of `summary`."""
        estimate = self._estimate
        convergence_text = self._convergence_text()
        irreversibility = entropy.irreversibility(estimate)
        return summarise(estimate, convergence_text, self._fixed_points, self._transitions, irreversibility)

    def summary(self) -> Summary:
        """Summarise the fit: its equation, fixed points, transitions, current, noise and convergence.

        Printing a fit shows this summary. Its intervals hold 90% of the posterior.

        Returns:
            A printable object, whose parts can also be read:

            - `equations`: for each coordinate, the few monomials that explain its drift; `latex`, the same for
              typesetting; and `function`, the same as a JAX function from a state to (d,).
            - `fixed_points`, and the `transitions` between the stable ones.
            - `irreversibility`: the evidence for a current, or None where there can be none or it is not defined.
            - `noise`: each diagonal entry of σσᵀ; and the noise's `correlations`, by pair of names.
            - `effects`, in sentences; `events`, the probable jumps and outliers; and whether the `inputs` matter.
            - `falling`: under a changing drift, the probability that the restoring rate is falling; otherwise None.
            - `rivals`: in sentences, any explanations that the data cannot tell from the one that was kept.
            - `convergence`, in a sentence.

        Raises:
            InputError: If the fit was loaded without a function of yours that its model needs.

        Example:
            With `fit` a fit of one coordinate:

            >>> summary = fit.summary()
            >>> len(summary.equations), len(summary.noise)
            (1, 1)
        """
        return self._summary

    def save(self, path: PathLike) -> None:
        """Write the fit to a netCDF file, which `jaxsde.load` opens.

        The file is written whole or not at all. It holds the series and the draws, but no code: if the model has
        functions of yours, pass them again to `jaxsde.load`.

        Args:
            path: The file to write, usually with the suffix ".nc". A file that is already there is replaced.

        Raises:
            InputError: If the file cannot be written. What was there before is then untouched.

        Example:
            With `map_fit` a result of `jaxsde.fit_map`:

            >>> map_fit.save("estimate.nc")
            >>> jaxsde.load("estimate.nc").names == map_fit.names
            True
        """
        fit_file.save(self._estimate, path)

    def __repr__(self) -> str:
        """Return the summary as text; or, for a fit that was loaded without a function it needs, say so."""
        try:
            return str(self.summary())
        except InputError as missing_function:
            return f"{self.series}\n{missing_function}"


# The plots and the command line reach into a fit through these. They are functions, and not methods, so that they stay
# off a fit's public surface.


def estimate_of(fit: BaseFit) -> Estimate:
    """Return what the fit holds: its series, model and draws."""
    return fit._estimate


def path_of(fit: BaseFit) -> np.ndarray:
    """Return the smoothed mean of the hidden state at each row, (rows, d), or (rows, 2d) under inertia."""
    return fit._hidden_path


def residuals_of(fit: BaseFit) -> Residuals:
    """Return the residuals that the fit's checks use."""
    return fit._residuals


def findings_to_warn_of(fit: BaseFit) -> list[Finding]:
    """Return the serious findings. The transitions can be slow to time, so they count only if they might add one."""
    long_run = list(check_long_run(fit._estimate, fit._replicates, transitions=()))
    is_decided = any(finding.serious for finding in long_run) or has_typical_dwells(fit._estimate, fit._replicates)
    findings = [*fit._residual_findings, *long_run] if is_decided else fit.check()
    return [finding for finding in findings if finding.serious]


def replicates_of(fit: BaseFit) -> Replicates | None:
    """Return the replicates that the fit's checks use, or None if they cannot be simulated."""
    return fit._replicates


def convergence_text_of(fit: BaseFit) -> str:
    """Return a sentence on how long the sampler or the optimiser ran, and whether it converged."""
    return fit._convergence_text()


def note_origin(fit: BaseFit, source: str, command: str) -> None:
    """Record in the fit the file and the command line that it came from."""
    run = replace(fit._estimate.run, source=source, command=command)
    fit._estimate = replace(fit._estimate, run=run)
