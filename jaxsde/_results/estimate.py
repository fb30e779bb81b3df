"""What a fit holds, apart from what can be asked of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, Monomials, thinned
from jaxsde._functions.lowrank import spread_subset
from jaxsde._functions.noise_field import NoiseField
from jaxsde._functions.tables import held, open_bounds, tabulated, widened
from jaxsde._likelihood.transport import Pilot
from jaxsde._model import Model
from jaxsde.penalties import Penalty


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

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(increments(self.series).start, self.series.periods)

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
        return thinned(increments(self.series).start, most)

    def spread_states(self, count: int) -> np.ndarray:
        """States of the data, well apart, from the 95% nearest the middle."""
        states = self.states(5_000)
        cloud = self.frame.embed(states)
        reach = np.sum(cloud**2, axis=1)
        inner = reach <= np.quantile(reach, 0.95)
        return states[inner][spread_subset(cloud[inner], count)]

    def grid(self) -> np.ndarray:
        """Where the drift is tabulated for a reader: even in one or two dimensions, and states of the data above."""
        dim = self.series.dim
        if dim > 2:
            return self.spread_states(100)
        low, high = self.series.bounds
        axes = np.linspace(low, high, 51 if dim == 1 else 11).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)

    def pilot(self, uses: int) -> Pilot:
        """The point estimate, held constant a little beyond the data."""
        bounds = widened(self.series.bounds)
        limits, inside = open_bounds(bounds, self.series.periods), open_bounds(self.series.bounds, self.series.periods)
        return Pilot(
            tabulated(held(self.drift.mean, limits), bounds, uses),
            tabulated(held(self.noise.typical, inside), bounds, uses),
        )
