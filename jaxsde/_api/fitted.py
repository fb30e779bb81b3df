"""What `fit` and `fit_map` return. Every result is a float64 NumPy array in the user's own units."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxsde._api.arguments import like_fitted
from jaxsde._checks import checks
from jaxsde._checks.convergence import Convergence, convergence
from jaxsde._checks.finding import Findings
from jaxsde._checks.residuals import Residuals, residuals
from jaxsde._data.series import Series, unwrapped
from jaxsde._dynamics import currents, forecasts, stationary_law
from jaxsde._dynamics.passages import Passages
from jaxsde._dynamics.subsets import for_every_draw
from jaxsde._functions.field import blocks
from jaxsde._model.model import Model
from jaxsde._planning.plan import make_plan
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.estimate import Estimate, MapRun, SamplerRun
from jaxsde._results.fixed_points import fixed_points
from jaxsde._results.score import step_scores
from jaxsde._results.stability import stability_draws
from jaxsde._results.states import States, hidden_states
from jaxsde._running.sampling import Settings, require_room, sample
from jaxsde._storage import fit_file
from jaxsde._summaries import groups
from jaxsde._summaries.summary import Summary, summarise
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import InputError, NumericalError
from jaxsde._support.files import PathLike
from jaxsde.penalties import Penalty


class Forecast(NamedTuple):
    """Times from the start, (steps + 1,), and the predictive median and band, each (steps + 1, d)."""

    times: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Parameters(dict[str, np.ndarray]):
    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"This effect has no parameter {name!r}. It has: {', '.join(self) or 'none'}.")
        return self[name]


def _band(draws: np.ndarray, prob: float, axis: Any) -> np.ndarray:
    tail = (1 - validate.probability(prob)) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=axis)


class BaseFit:
    """A fitted SDE. `points` is (k, d), or (k,) when d = 1; under inertia (k, 2d), positions then velocities."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def series(self) -> Series:
        """The data as they were used."""
        return self._estimate.series

    @property
    def names(self) -> tuple[str, ...]:
        return self.series.names

    @property
    def num_increments(self) -> int:
        """How many steps the likelihood used. Under a filter, those that bridge a short gap count too."""
        return self._estimate.num_steps

    @property
    def model(self) -> Model:
        return self._estimate.model

    @property
    def method(self) -> str:
        """How the drift was represented. Its first word is low-rank, exact, subset or adaptive."""
        return self._estimate.method

    @property
    def centers(self) -> np.ndarray | None:
        """(m, d): the states that carry the weights. None for the adaptive prior."""
        return self._estimate.centers

    @property
    def effects(self) -> Mapping[str, Parameters]:
        """The effects that were kept, each with its parameters as (chain, draw, ...), by key or as attributes."""
        return {
            effect: Parameters({name: draws.copy() for name, draws in parameters.items()})
            for effect, parameters in self._estimate.effect_draws.items()
        }

    def states(self, prob: float = 0.9) -> States:
        """The hidden path at each row of the series, given all the readings: its `mean`, `lower` and `upper`."""
        return hidden_states(self._estimate, validate.probability(prob))

    def _at(
        self, points: Any, time: Any, inputs: Any, function: Callable[..., np.ndarray], cost: int, axis: int
    ) -> np.ndarray:
        """`function` takes circumstances, states and their numbers, and needs `cost` numbers for each state."""
        states = validate.points(points, self._estimate.domain.dim)
        if not len(states):
            raise InputError("points is empty. Give at least one state.")
        if len(states) == 1:  # one state along the record
            states = np.repeat(
                states, max(np.size(time), np.size(inputs) // max(len(self.series.input_names), 1), 1), axis=0
            )
        at = Circumstances.of(self._estimate, time, inputs, len(states))
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.concatenate(
                [function(at, states[part], part) for part in blocks(np.arange(len(states)), cost)], axis
            )
        if not np.isfinite(values).all():
            raise NumericalError("The fit overflows at these points, far from the data. Check their units.")
        return values

    @property
    def _cost(self) -> int:
        """Of the draws at one state."""
        return self._estimate.drift.num_draws * self.series.dim**2

    def drift(self, points: Any, *, time: Any = None, inputs: Any = None) -> np.ndarray:
        """(k, d): b, as the posterior mean or the MAP estimate.

        `time` counts from the first row. It and `inputs` are one for all the points, or one for each. Without them, the
        result is the average over the record.
        """
        cost = 1 if time is None and inputs is None else 2_000
        return self._at(points, time, inputs, partial(Circumstances.drift, mean=True), cost, 0)

    def diffusion(self, points: Any, *, time: Any = None, inputs: Any = None) -> np.ndarray:
        """(k, d, d): σσᵀ, with no jumps or measurement noise. Otherwise it is as `drift`."""
        return self._at(
            points, time, inputs, partial(Circumstances.diffusion, mean=True), 1 if inputs is None else self._cost, 0
        )

    def stability(self, times: Any) -> np.ndarray:
        """(chain, draw, k): the restoring rate at the stable point near which the system was at each time.

        It is that of the slowest mode, and falls to 0 as a tipping point nears. `times` count from the first row.
        """
        when = validate.finite("times", times).ravel()
        if not len(when) or np.asarray(times).dtype.kind in "mM":
            raise InputError("times must hold at least one number: the time since the first row, in the series' unit.")
        return stability_draws(self._estimate, when)

    def passage_time(self, start: Any, end: Any, *, time: Any = None, inputs: Any = None) -> np.ndarray:
        """(chain, draw): the mean time to first reach `end` from the state `start`, reflected at the data's edge.

        `end` is a level when d = 1, and above a JAX-traceable function of one state that is true inside the set.
        A changing drift and inputs are held as at `time` and `inputs`, or else at their average over the record.
        Unless it is a plain diffusion of one coordinate, only some draws are solved, and stand for their neighbours.
        """
        passages = Passages(Circumstances.of(self._estimate, time, inputs, 1))
        states = passages.states("start", start)
        if len(states) != 1:
            raise InputError(f"start must be one state, and not {len(states)}.")
        return for_every_draw(self._estimate, passages.times(states[0], passages.target("end", end)))

    def committor(self, points: Any, a: Any, b: Any, *, time: Any = None, inputs: Any = None) -> np.ndarray:
        """(chain, draw, k): the chance of reaching `b` before `a`. They, and the rest, are as for `passage_time`."""
        passages = Passages(Circumstances.of(self._estimate, time, inputs, 1))
        targets = passages.target("a", a), passages.target("b", b)
        return for_every_draw(self._estimate, passages.committors(passages.states("points", points), *targets))

    def current(self, points: Any) -> np.ndarray:
        """(k, d): the stationary probability current, as the posterior mean. Under inertia, `points` are positions."""
        return currents.current(self._estimate, validate.points(points, self.series.dim))

    def entropy_production(self) -> np.ndarray:
        """(chain, draw): per unit time, in units of Boltzmann's constant, less the bias of a squared estimate.

        It is refused under inertia, memory, jumps or a forcing. Under other changes it is that of the average equation.
        """
        return for_every_draw(self._estimate, currents.entropy_production(self._estimate).rate)

    def score(
        self, x: Any, dt: float | None = None, *, times: Any = None, inputs: Any = None, time: float | None = None
    ) -> float:
        """The mean log density of a step of other data, given the steps before it, under the point estimate.

        Higher is better, and fits with any effects can be compared. The data are given as to `fit`. `time` is that of
        their first row, on this fit's clock. By default it comes from the stamps, if both series have them; or else one
        path is taken to go on after the fitted one, and many paths to start at 0.
        """
        other = like_fitted(self.series, x, dt, times, inputs)
        return float(
            step_scores(self._estimate, other, None if time is None else float(validate.finite("time", time))).mean()
        )

    @cached_property
    def _stationary_samples(self) -> np.ndarray:
        return stationary_law.stationary_samples(self._estimate)

    def _density_draws(self, grid: Any, coordinate: Any, bounds: Any) -> np.ndarray:
        return stationary_law.density_draws(self._estimate, grid, coordinate, bounds, lambda: self._stationary_samples)

    def stationary_density(self, grid: Any, *, coordinate: int | str | None = None, bounds: Any = None) -> np.ndarray:
        """(k,): the stationary density of the SDE reflected at the ends of the data's range, and 0 beyond them.

        For d = 1 it comes by quadrature, and `bounds=(low, high)` sets another range. Above, it comes by simulation:
        the marginal of one `coordinate` on a grid (k,), or the joint density at states (k, d).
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
    ) -> np.ndarray:
        """(paths, steps + 1, d): paths from `x0`, by default the last observation, each under its own posterior draw.

        Under effects they are paths of the hidden state, with no measurement noise or blur, and start by default from
        its law at the last reading. Under inertia they have 2d columns. It warns if any leaves the range of the data.

        They jump, and follow a forcing and a changing noise. They start at `time`, by default the record's end, beyond
        which a changing drift stays as it was. A fit with inputs needs their values: one row, or one for each step.
        """
        return forecasts.predictive_paths(self._estimate, x0, steps, paths, dt, substeps, seed, time, inputs)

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
    ) -> Forecast:
        """The median and a band of `simulate`'s paths, which carry the noise and the uncertainty of the fit.

        An angle is followed on from its start, and is not wrapped, since quantiles across the seam would mean nothing.
        """
        simulated = self.simulate(steps, x0=x0, paths=paths, dt=dt, seed=seed, time=time, inputs=inputs)
        simulated = unwrapped(simulated, self._estimate.domain.periods, simulated[0, 0])
        times = np.arange(steps + 1) * (self.series.dt if dt is None else dt)
        return Forecast(times, np.median(simulated, axis=0), *_band(simulated, prob, 0))

    @cached_property
    def _path(self) -> np.ndarray:
        return self.states().mean

    @cached_property
    def _residuals(self) -> Residuals:
        return residuals(self._estimate)

    @cached_property
    def _findings(self) -> Findings:
        return checks.check(self._estimate, self._residuals)

    def check(self) -> Findings:
        """What speaks against the series being a diffusion at this step. Empty if nothing does."""
        return self._findings

    def _outcome(self) -> str:
        raise NotImplementedError

    @cached_property
    def _summary(self) -> Summary:
        from jaxsde._dynamics.wells import transitions  # it brings in pandas

        estimate, points = self._estimate, fixed_points(self._estimate)
        return summarise(
            estimate, self._outcome(), points, transitions(estimate, points), currents.irreversibility(estimate)
        )

    def summary(self) -> Summary:
        """The equation, fixed points, transitions, current, noise and convergence. Printing a fit shows it."""
        return self._summary

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all, for `jaxsde.load`."""
        fit_file.save(self._estimate, path)

    def __repr__(self) -> str:
        try:
            return str(self.summary())
        except InputError as missing_function:
            return f"{self.series}\n{missing_function}"


class Fit(BaseFit):
    """A posterior over the drift and the noise."""

    def drift_draws(self, points: Any, *, time: Any = None, inputs: Any = None) -> np.ndarray:
        """(chain, draw, k, d)."""
        size = 16.0 * self._estimate.drift.num_draws * max(np.size(points), np.size(time), np.size(inputs))
        free_memory.require(size, "These draws", "Ask for fewer points at a time, or use drift_interval.")
        return self._at(points, time, inputs, partial(Circumstances.drift, mean=False), 1, 2)

    def _interval(
        self, draws: Callable[..., np.ndarray], points: Any, prob: float, time: Any, inputs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._at(
            points, time, inputs, lambda *own: _band(draws(*own, mean=False), prob, (0, 1)), self._cost, 1
        )
        return lower, upper

    def drift_interval(
        self, points: Any, prob: float = 0.9, *, time: Any = None, inputs: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper), each (k, d): the pointwise, equal-tailed credible band of b."""
        return self._interval(Circumstances.drift, points, prob, time, inputs)

    def diffusion_interval(
        self, points: Any, prob: float = 0.9, *, time: Any = None, inputs: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper), each (k, d, d): the band of each entry of σσᵀ."""
        return self._interval(Circumstances.diffusion, points, prob, time, inputs)

    def stationary_interval(
        self, grid: Any, prob: float = 0.9, *, coordinate: int | str | None = None, bounds: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper), each (k,): the band of `stationary_density`. For d > 1 it includes the simulation's error."""
        lower, upper = _band(self._density_draws(grid, coordinate, bounds), prob, 0)
        return lower, upper

    def shrinkage_factors(self) -> np.ndarray:
        """(m, d): the posterior mean of the diagonal of (I + Δ ς⁻² η KᵀK)⁻¹, from a short run of its own.

        Near 1, a weight is shrunk to its prior. One minus the factors sums to the effective number of parameters.
        """
        if self.centers is None:
            raise InputError(
                "Shrinkage factors belong to the weights of an explicit model; the adaptive prior has none."
            )
        assert isinstance(self._estimate.run, SamplerRun)
        settings = Settings(chains=2, warmup=100, draws=100, thin=5, seed=self._estimate.run.seed)
        jobs = make_plan(self.series, self.model).keeping("shrinkage").jobs
        require_room(settings, jobs)
        return sample(jobs, settings)[0].shrinkage.mean(axis=(0, 1))[: len(self.centers)]

    @cached_property
    def _convergence(self) -> Convergence:
        return convergence(self._estimate)

    @property
    def converged(self) -> bool:
        """Whether R-hat and ESS are in order for the drift, the noise and τ²."""
        return self._convergence.converged

    def _outcome(self) -> str:
        chains, draws = self._estimate.drift.coefficients.shape[:2]
        return f"{chains} chain(s) of {draws:,} draws: {self._convergence}"

    def to_arviz(self, points: Any = None, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        The drift is given at `points`, by default a grid over the data. `log_likelihood=True` adds what `az.loo` needs,
        and `posterior_predictive=True` a replicate of each increment under each draw, for predictive checks.
        """
        grid = self._estimate.grid() if points is None else validate.points(points, self._estimate.domain.dim)
        return groups.to_arviz(self._estimate, grid, log_likelihood, posterior_predictive)


class MapFit(BaseFit):
    """A penalised point estimate of the drift and the noise."""

    @property
    def _run(self) -> MapRun:
        assert isinstance(self._estimate.run, MapRun)
        return self._estimate.run

    @property
    def weights(self) -> np.ndarray:
        """(m, d): β, one row for each of `centers`."""
        return self._estimate.variables["beta"].values[0, 0]

    @property
    def trend(self) -> np.ndarray | None:
        """The coefficients of the model's trend: (d, q), or (q,) where the coordinates share them."""
        return self._estimate.variables["trend"].values[0, 0] if "trend" in self._estimate.variables else None

    @property
    def penalty(self) -> Penalty:
        return self._run.penalty

    @property
    def loss_trace(self) -> np.ndarray:
        """The loss after each step."""
        return self._run.loss_trace

    @property
    def converged(self) -> bool:
        return self._run.converged

    def _outcome(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        steps, loss = len(self.loss_trace), self.loss_trace[-1]
        return f"MAP estimate, with no intervals: {verdict} after {steps:,} steps, at loss {loss:.6g}."


# For the other faces. These are functions so that they stay off a fit's public surface.


def estimate_of(fit: BaseFit) -> Estimate:
    return fit._estimate


def path_of(fit: BaseFit) -> np.ndarray:
    return fit._path


def residuals_of(fit: BaseFit) -> Residuals:
    return fit._residuals


def outcome_of(fit: BaseFit) -> str:
    return fit._outcome()


def note_origin(fit: BaseFit, source: str, command: str) -> None:
    """Record the file and the command line that a fit came from."""
    fit._estimate = replace(fit._estimate, run=replace(fit._estimate.run, source=source, command=command))


def load(
    path: PathLike,
    *,
    shape: Callable[..., Any] | None = None,
    kernel: Callable[..., Any] | None = None,
    basis: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
) -> Fit | MapFit:
    """Open a saved fit.

    A file holds no code. If the model had functions of yours, pass them again; they are checked against their stored
    values. Without them the fit still opens, and a call that needs one says so.
    """
    estimate = fit_file.load(path, {"shape": shape, "kernel": kernel, "basis": basis, "known_drift": known_drift})
    return MapFit(estimate) if isinstance(estimate.run, MapRun) else Fit(estimate)
