"""What the runner of the chains asks of a sampler.

A sampler works on three values, each a NamedTuple of arrays. The *design* is all that it needs of the data and of the
prior, and never changes. The *state* is the chain's current position. A *draw* is what is kept of a state.
"""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from jax import Array

DesignT = TypeVar("DesignT", contravariant=True)
StateT = TypeVar("StateT")
DrawT = TypeVar("DrawT", covariant=True)


class Info(NamedTuple):
    """A sweep reports this beside the new state.

    Attributes:
        resolved: A boolean scalar. If it is False the arithmetic failed, and the state is not a new draw.
    """

    resolved: Array


class Transition(Protocol[DesignT, StateT, DrawT]):
    """A sampler is a hashable value that holds no arrays, so its compiled code serves every design of one shape."""

    @property
    def brief(self) -> bool:
        """Return whether a sweep is so many small operations that compiling it takes much of a run's time.

        The runner then accepts slower code for a quicker compilation.
        """

    def init(self, key: Array, design: DesignT, start: StateT) -> StateT:
        """Return a chain's first state: `start`, perturbed at random so that chains begin apart."""

    def step(self, key: Array, design: DesignT, state: StateT) -> tuple[StateT, Info]:
        """Run one sweep, and return the new state and whether the arithmetic held."""

    def record(self, design: DesignT, state: StateT) -> DrawT:
        """Return the draw that is kept of a state."""

    def log_likelihood(self, design: DesignT, state: StateT) -> Array:
        """Return the log-likelihood of a state, up to a term that depends on the data alone."""


@dataclass(frozen=True, eq=False)
class Job(Generic[StateT]):
    """A job defines one Markov chain, of which the runner runs several copies.

    Attributes:
        sampler: The transition kernel.
        design: The arrays that the sampler needs of the data and of the prior.
        start: The state that `sampler.init` perturbs into each chain's first.
    """

    sampler: Transition[Any, StateT, Any]
    design: Any
    start: StateT
