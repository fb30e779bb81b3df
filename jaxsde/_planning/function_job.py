"""The job that samples one function of a model, the drift or the noise, with the way back from its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._inference.protocol import Job
from jaxsde._support.arrays import Array


class Decoder(Protocol):
    """A decoder turns a sampler's draws into the coefficients of a function on a basis."""

    @property
    def basis(self) -> FunctionBasis:
        """The functions of which each draw is a linear combination."""

    def decode(self, draw: Any) -> tuple[Array, Array | None]:
        """Return the coefficients of some draws, and the column of the basis that each multiplies.

        Both are (..., outputs, J), where the leading axes are those of the draws. The columns are None if every draw
        uses all of the basis, in order.
        """


class FunctionJob(NamedTuple):
    """This holds what it takes to sample one function of a model: the drift, or a learned noise.

    Attributes:
        job: The sampler, with its data and its start.
        decoder: The way from that sampler's draws to the function.
    """

    job: Job
    decoder: Decoder

    def field(self, draws: Any, known_drift: Callable[..., Any] | None = None) -> Field:
        """Return the job's draws as functions that can be evaluated, with `known_drift` added to each."""
        coefficients, columns = self.decoder.decode(draws)
        return Field(self.decoder.basis, coefficients.astype(float, copy=False), columns, known_drift)
