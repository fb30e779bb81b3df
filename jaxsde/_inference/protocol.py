"""What the runner asks of a sampler."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from jax import Array

DesignT = TypeVar("DesignT", contravariant=True)
StateT = TypeVar("StateT")
DrawT = TypeVar("DrawT", covariant=True)


class Info(NamedTuple):
    """What a step reports. If `resolved` is False the arithmetic failed, and the state is no new draw."""

    resolved: Array


class Transition(Protocol[DesignT, StateT, DrawT]):
    """A sampler: a hashable value that holds no arrays, so that its compiled code serves every design of one shape.

    The design, the state and a draw are each a NamedTuple of arrays.
    """

    @property
    def brief(self) -> bool:
        """Whether a sweep is so many small operations that compiling it is much of a run."""

    def init(self, key: Array, design: DesignT, start: StateT) -> StateT: ...

    def step(self, key: Array, design: DesignT, state: StateT) -> tuple[StateT, Info]: ...

    def record(self, design: DesignT, state: StateT) -> DrawT: ...

    def log_likelihood(self, design: DesignT, state: StateT) -> Array: ...


@dataclass(frozen=True, eq=False)
class Job(Generic[StateT]):
    """One Markov chain's definition."""

    sampler: Transition[Any, StateT, Any]
    design: Any
    start: StateT
