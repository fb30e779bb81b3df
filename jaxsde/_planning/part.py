"""One function of a model, the drift or the noise: the job that samples it, and the way back from its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._inference.protocol import Job
from jaxsde._support.arrays import Array


class Decoder(Protocol):
    @property
    def basis(self) -> FunctionBasis: ...

    def decode(self, draw: Any) -> tuple[Array, Array | None]:
        """Coefficients on the basis and their columns, each (..., rows, J), from the sampler's record."""


class Part(NamedTuple):
    job: Job
    decoder: Decoder

    def field(self, draws: Any, known: Callable[..., Any] | None = None) -> Field:
        values, columns = self.decoder.decode(draws)
        return Field(self.decoder.basis, values.astype(float, copy=False), columns, known)
