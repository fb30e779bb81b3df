"""The effects' parameters that are learned, as one vector of working values, which optimisers and samplers take."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import declared_parameters
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.parameter import LINEAR, EffectValues, Parameter, RecordScales
from jaxsde._support.arrays import Array, namespace

_LONGEST_LINEAR_MOVE = 10.0  # from 0, in the parameter's units


@dataclass(frozen=True, eq=False)
class EffectParameters:
    """Some effects, with a value for each of their parameters.

    Attributes:
        effects: The effects.
        dim: The number of coordinates that are read.
        values: The value of every parameter, by the effect's name and then its own.
        learned: For each effect, the names of the parameters that are learned. The vector holds those, in order.
    """

    effects: tuple[Effect, ...]
    dim: int
    values: EffectValues
    learned: dict[str, tuple[str, ...]]

    @cached_property
    def _entries(self) -> list[tuple[str, Parameter, slice]]:
        """The effect's name, the declaration and the place in the vector of each parameter that is learned."""
        entries, size = [], 0
        for effect in self.effects:
            declared = declared_parameters(effect, self.dim)
            for name in self.learned.get(effect.name, ()):
                count = int(np.prod(declared[name].shape))
                entries.append((effect.name, declared[name], slice(size, size + count)))
                size += count
        return entries

    def places(self) -> Iterator[tuple[str, str, slice]]:
        """Yield the effect's name, its own name and its place in the vector, for each parameter that is learned."""
        for effect_name, parameter, place in self._entries:
            yield effect_name, parameter.name, place

    @property
    def vector(self) -> np.ndarray:
        """The working values of the parameters that are learned."""
        working = (
            parameter.scale.to_working(self.values[name][parameter.name]) for name, parameter, _ in self._entries
        )
        return np.concatenate([np.zeros(0), *map(np.ravel, working)])

    def values_at(self, vector: Array) -> EffectValues:
        """Return the value of every parameter at a vector, which may be traced. Its leading axes lead each value."""
        xp, leading = namespace(vector), vector.shape[:-1]
        values = {
            effect_name: {name: xp.broadcast_to(value, leading + np.shape(value)) for name, value in of_effect.items()}
            for effect_name, of_effect in self.values.items()
        }
        for effect_name, parameter, place in self._entries:
            working = vector[..., place].reshape(leading + parameter.shape)
            values[effect_name][parameter.name] = xp.asarray(parameter.scale.from_working(working))
        return values

    def at(self, vector: np.ndarray) -> "EffectParameters":
        """Return the parameters with the learned ones at a vector."""
        return replace(self, values=self.values_at(vector))

    def for_each_entry(self, scales: RecordScales, describe: Callable[[Parameter], Any]) -> np.ndarray:
        """Return a vector of what `describe` says of each learned parameter, as it is declared for these scales."""
        declared = {
            effect.name: {parameter.name: parameter for parameter in component_of(effect).parameters(scales)}
            for effect in self.effects
        }
        parts = (np.broadcast_to(describe(declared[name][p.name]), p.shape) for name, p, _ in self._entries)
        return np.concatenate([np.zeros(0), *map(np.ravel, parts)])

    def longest_moves(self, scales: RecordScales) -> np.ndarray:
        """Return the most that one step of an optimiser may change each entry of the vector.

        On a linear scale it is a little more than the way back to 0. Where the data say nothing, a step under a prior
        with heavy tails would otherwise overshoot 0, and further each time.
        """
        of_scales = self.for_each_entry(scales, lambda parameter: parameter.scale.longest_move)
        is_linear = self.for_each_entry(scales, lambda parameter: parameter.scale is LINEAR) > 0
        units = self.for_each_entry(scales, lambda parameter: parameter.unit)
        return np.where(is_linear, np.abs(self.vector) + _LONGEST_LINEAR_MOVE * units, of_scales)

    def box(self, scales: RecordScales, limits: Mapping[tuple[str, str], tuple[float, float]]) -> np.ndarray:
        """Return the least and the greatest working value of each entry of the vector, (2, entries).

        `limits` replace the declared ranges of some parameters, by the effect's name and their own.
        """
        at_low = self.for_each_entry(scales, lambda parameter: parameter.scale.to_working(parameter.low))
        at_high = self.for_each_entry(scales, lambda parameter: parameter.scale.to_working(parameter.high))
        for name, parameter, place in self._entries:
            if (name, parameter.name) in limits:
                at_low[place], at_high[place] = parameter.scale.to_working(np.array(limits[name, parameter.name]))
        return np.sort([at_low, at_high], axis=0)


def mean_values(effects: tuple[Effect, ...], draws: EffectValues, dim: int) -> EffectValues:
    """Return the posterior mean of each parameter, taken on its working scale, from draws (chain, draw, ...)."""

    def mean(parameter: Parameter, values: np.ndarray) -> np.ndarray:
        """Return one parameter's mean. A constant is returned as it is, since it may have no working value."""
        if (values == values[0, 0]).all():
            return np.asarray(values[0, 0])
        return np.asarray(parameter.scale.from_working(parameter.scale.to_working(values).mean(axis=(0, 1))))

    return {
        effect.name: {name: mean(p, draws[effect.name][name]) for name, p in declared_parameters(effect, dim).items()}
        for effect in effects
    }
