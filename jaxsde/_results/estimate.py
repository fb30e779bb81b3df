"""What a fit holds, apart from what can be asked of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._design.expansion import KernelBasis
from jaxsde._design.field import Field, NoiseField, open_bounds, tabulated
from jaxsde._design.frame import Frame, Monomials, thinned
from jaxsde._design.lowrank import spread_subset
from jaxsde._design.transport import Pilot
from jaxsde._model import Model

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # name: (dimensions after chain and draw, values)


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
    run: dict[str, Any]  # the settings and outcome of the sampler or optimiser
    function_values: dict[str, np.ndarray]

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(increments(self.series).start, self.series.periods)

    @property
    def monomials(self) -> Monomials | None:
        basis = self.drift.basis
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
        bounds = self.series.bounds + np.array([[-0.1], [0.1]]) * np.ptp(self.series.bounds, axis=0)
        limits, inside = open_bounds(bounds, self.series.periods), open_bounds(self.series.bounds, self.series.periods)
        return Pilot(
            tabulated(lambda states: self.drift.mean(np.clip(states, *limits)), bounds, uses),
            tabulated(lambda states: self.noise.typical(np.clip(states, *inside)), bounds, uses),
        )
