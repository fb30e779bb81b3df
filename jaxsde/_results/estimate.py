"""What a fit holds, apart from what can be asked of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, Monomials, thinned
from jaxsde._functions.lowrank import spread_subset
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise
from jaxsde._functions.products import Products, of_drivers
from jaxsde._functions.sketch import Sketcher
from jaxsde._functions.tables import held, tabulated, widened
from jaxsde._likelihood.hidden.shocks import Shocks
from jaxsde._likelihood.hidden.system import (
    USUAL_STATES,
    HiddenSde,
    Knobs,
    Layout,
    Surroundings,
    recentred,
    shape_sizes,
)
from jaxsde._likelihood.hidden.tape import Tape, bridged_steps, make_tape
from jaxsde._likelihood.transport import Pilot
from jaxsde._model.effects.choice import find
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.model import Model
from jaxsde._planning.hidden.extras import Extras, extra_parameters
from jaxsde._planning.hidden.knobs import knob_parameters, read_under
from jaxsde._planning.hidden.selection import Selection
from jaxsde._planning.plan import Hidden, domain_of
from jaxsde._results.history import History
from jaxsde.penalties import Penalty

_PHASES, _OTHER_DRIVERS = 72, 64
_NEARBY = 0.2  # standard deviations: about as far from the states as the filter's sigma points go


class Variable(NamedTuple):
    dims: tuple[str, ...]  # after chain and draw
    values: np.ndarray


Variables = dict[str, Variable]  # by the names that ArviZ shows


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """How a fit was made."""

    versions: str
    source: str = ""  # the file and the command line, if a command made it
    command: str = ""


@dataclass(frozen=True, eq=False)
class SamplerRun(Run):
    chains: int
    warmup: int
    draws: int  # asked for; an interrupted run has fewer
    thin: int
    seed: int
    dtype: str


@dataclass(frozen=True, eq=False)
class MapRun(Run):
    penalty: Penalty
    noise_penalty: Penalty
    loss_trace: np.ndarray
    converged: bool


class Driven(NamedTuple):
    """Functions of the state and its drivers. An estimate's own drift and noise are their means over the record."""

    drift: Field
    noise: Field  # of `covariance_root`'s parameters


@dataclass(frozen=True, eq=False)
class Estimate:
    series: Series
    model: Model
    drift: Field
    noise: NoiseField
    centers: np.ndarray | None  # None for the adaptive prior
    variables: Variables  # of the posterior, besides the drift and the noise
    statistics: Variables
    method: str
    run: SamplerRun | MapRun
    function_values: dict[str, np.ndarray]
    selection: Selection | None = None
    hidden: Hidden | None = None
    knobs: np.ndarray | None = None  # (chain, draw, knobs), wherever there is a filter
    extras: np.ndarray | None = None  # (chain, draw, extras), under shocks or a forcing
    driven: Driven | None = None

    @cached_property
    def domain(self) -> Domain:
        return domain_of(self.series, self.hidden)

    @property
    def frame(self) -> Frame:
        return self.domain.frame

    @property
    def effects(self) -> tuple[Effect, ...]:
        return () if self.hidden is None else self.hidden.effects

    @property
    def following(self) -> bool:
        return self.hidden is not None and self.hidden.following

    @property
    def shocks(self) -> Shocks | None:
        return self.hidden.shocks if self.hidden else None

    @property
    def drive(self) -> Drive | None:
        return self.hidden.drive if self.hidden else None

    @cached_property
    def history(self) -> History:
        return History.of(self.system, self.tape())

    @property
    def fields(self) -> tuple[Field, NoiseField]:
        """The drift and the noise, as functions of the state followed by any drivers."""
        if self.driven is None:
            return self.drift, self.noise
        return self.driven.drift, LearnedNoise(self.driven.noise, self.domain.inside_with_drivers)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.series.dim, self.effects)

    @cached_property
    def num_steps(self) -> int:
        return self.series.num_increments if self.hidden is None else len(bridged_steps(self.series)[0])

    @cached_property
    def effect_draws(self) -> dict[str, dict[str, np.ndarray]]:
        """For each effect, each parameter as (chain, draw, ...). Error bars count by their root mean square."""
        if self.knobs is None:
            return {}
        knobs, bars = Knobs.of(self.knobs), self.series.errors
        if bars is not None and find(self.effects, MeasurementNoise):
            squares = np.mean(bars**2, axis=0, where=np.isfinite(self.series.values))
            knobs = knobs._replace(reading_variance=knobs.reading_variance + squares)
        every = knob_parameters(knobs) | ({} if self.extras is None else extra_parameters(Extras.of(self.extras)))
        if find(self.effects, Forcing):
            every[Forcing.name]["amplitude"] = np.ptp(self.forcing_draws(), axis=2) / 2
        return {effect.name: every.get(effect.name, {}) for effect in self.effects}

    def forcing_draws(self) -> np.ndarray:
        """(chain, draw, phase, d): the drift's swing over one period from phase 0, on average over all else."""
        assert self.driven is not None
        field = of_drivers(self.driven.drift, self.states(2_000))
        others = self.domain.points(_OTHER_DRIVERS)[:, self.domain.dim :]
        phases = np.linspace(0, 2 * np.pi, _PHASES, endpoint=False)
        table = np.stack(
            [field.basis(np.column_stack([others[:, :-1], np.full(len(others), own)])).mean(axis=0) for own in phases]
        )
        return field.combined(table - table.mean(axis=0))

    @property
    def interrupted(self) -> bool:
        return isinstance(self.run, SamplerRun) and self.drift.coefficients.shape[1] < self.run.draws

    @property
    def monomials(self) -> Monomials | None:
        basis = self.drift.basis
        assert isinstance(basis, KernelBasis | Dictionary)
        trend = basis.trend if isinstance(basis, KernelBasis) else basis.monomials
        return trend if isinstance(trend, Monomials) else None

    def states(self, most: int) -> np.ndarray:
        """States of the data, as they are distributed."""
        return thinned(self.domain.states, most)

    def spread_states(self, count: int) -> np.ndarray:
        """States of the data, well apart, from the 95% nearest the middle."""
        states = self.states(5_000)
        cloud = self.frame.embed(states)
        reach = np.sum(cloud**2, axis=1)
        inner = reach <= np.quantile(reach, 0.95)
        return states[inner][spread_subset(cloud[inner], count)]

    def grid(self) -> np.ndarray:
        """Where the drift is tabulated for a reader: even in one or two dimensions, and states of the data above."""
        dim = self.domain.dim
        if dim > 2:
            return self.spread_states(100)
        low, high = self.domain.bounds
        axes = np.linspace(low, high, 51 if dim == 1 else 11).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)

    def pilot(self, uses: int) -> Pilot:
        """The point estimate, held constant a little beyond the data."""
        bounds = widened(self.domain.bounds)
        return Pilot(
            tabulated(held(self.drift.mean, self.domain.reach), bounds, uses),
            tabulated(held(self.noise.typical, self.domain.inside), bounds, uses),
        )

    @cached_property
    def sketcher(self) -> Sketcher:
        domain, points, dictionary = self.domain, self.domain.points(20_000), self.fields[0].basis
        if not isinstance(dictionary, Dictionary | Products):
            dictionary = build_dictionary(Model.default(), domain.frame, points)[0]
        nearby = points.copy()
        nearby[:, : domain.dim] += (
            _NEARBY * domain.frame.scale * np.random.default_rng(0).normal(size=(len(points), domain.dim))
        )
        return Sketcher(domain, dictionary, np.vstack([points, nearby]), np.zeros((2, 1), int), self.series.dt)

    @cached_property
    def system(self) -> HiddenSde:
        """The point estimate, as the filter takes it."""
        domain, dim, sketcher, (drift, noise) = self.domain, self.series.dim, self.sketcher, self.fields
        shape = noise.shape if isinstance(noise, ShapedNoise) else None
        values = np.hstack([replace(drift, known=None).mean(sketcher.points), noise.mean_parameters(sketcher.points)])
        sketch = sketcher(values, shape_sizes(shape, sketcher.points, dim))
        knobs = Knobs.off(dim, self.series.dt) if self.knobs is None else Knobs.of(self.knobs.mean(axis=(0, 1)))
        scale = domain.frame.scale if self.hidden is None else self.hidden.scale
        surroundings = Surroundings(domain.frame.center, scale, self.series.periods)
        usual = np.full(dim, float(self.following))
        system = HiddenSde(sketch, knobs, surroundings, self.layout, usual, drift.known, shape, self.drive, self.shocks)
        return recentred(system, domain.points(USUAL_STATES))

    def tape(self, part: Series | None = None, **options: Any) -> Tape:
        """Of the series, or of a `part` of it. The options are `make_tape`'s."""
        longest = self.series.dt if self.hidden is None else self.hidden.longest
        return make_tape(read_under(part or self.series, self.effects), longest, self.layout.inertia, **options)
