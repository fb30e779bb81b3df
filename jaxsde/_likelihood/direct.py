"""The passes over a directly observed diffusion that give the adaptive sampler its sums, a chunk at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Increments, Stream
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field, known_drift
from jaxsde._functions.noise_field import covariance_parameters
from jaxsde._functions.tiles import ROWS, Averaged, Tiles
from jaxsde._likelihood.regression import Batch, Features, Offer, Sums, Table, batch_sums
from jaxsde._likelihood.scoring import local_level, scores
from jaxsde._likelihood.sharding import shared_sum
from jaxsde._likelihood.transport import Pilot, Steps, as_steps

_FEW = 20_000  # rows of one coordinate, which NumPy is done with before anything could be compiled
_HOST_ROWS = 4_000
_KEPT = 50_000  # up to this many rows, the steps are kept from the drift's pass for the noise's


class _Chunk(NamedTuple):
    steps: Steps
    features: Features
    velocity: np.ndarray  # less the known drift
    covariance: np.ndarray  # A[σσᵀ] under the pilot
    table: np.ndarray | None  # A[φ], if it is on the host


class Pass:
    """About one pilot. The last two arguments are as for `as_steps`."""

    def __init__(
        self,
        rows: Increments | Stream,
        dictionary: Dictionary,
        atoms: int,
        pilot: Pilot,
        known: Callable[..., Any] | None,
        *,
        corrected: bool,
        paired: bool,
    ) -> None:
        self._rows, self._dictionary, self._pilot, self._known = rows, dictionary, pilot, known
        self._corrected, self._paired = corrected, paired
        on_host = len(dictionary.frame.center) == 1 and rows.size <= _FEW
        self._tiles = None if on_host else Tiles(dictionary, atoms)
        # Chunks of one length, since the noise's local level needs some hundreds of rows.
        ends = np.linspace(0, rows.size, -(-rows.size // (_HOST_ROWS if on_host else ROWS)) + 1).round().astype(int)
        self._parts, self._kept = list(map(slice, ends[:-1], ends[1:])), dict[int, _Chunk]()

    def _chunk(self, part: slice) -> _Chunk:
        if part.start in self._kept:
            return self._kept[part.start]
        steps = as_steps(self._rows.take(part), self._pilot if self._corrected else None, paired=self._paired)
        velocity = steps.rows.velocity - steps.average(lambda x: np.zeros_like(x) + known_drift(self._known, x))
        features: Features
        if self._tiles is None:
            features = Table(table := steps.average(self._dictionary))
        else:
            features, table = Averaged(self._tiles, steps.nodes, steps.weights), None
        chunk = _Chunk(steps, features, velocity, steps.average(self._pilot.covariance), table)
        if self._rows.size <= _KEPT:
            self._kept[part.start] = chunk
        return chunk

    def for_drift(self, offer: Offer, steady: bool) -> Sums:
        """If the pilot's noise is `steady`, the weights leave it out, and all the equations share them."""

        def sums(part: slice) -> Sums:
            chunk = self._chunk(part)
            time = (chunk.steps.rows.dt * chunk.steps.rows.count)[:, None]
            weights = time if steady else time / np.einsum("nkk->nk", chunk.covariance)
            return batch_sums(Batch(chunk.features, chunk.velocity, weights), offer, np.zeros(1))

        return shared_sum(sums, self._parts)

    def for_noise(self, offer: Offer, offset: np.ndarray, drift: Field) -> Sums:
        return shared_sum(lambda part: batch_sums(self._scored(self._chunk(part), drift), offer, offset), self._parts)

    def _scored(self, chunk: _Chunk, drift: Field) -> Batch:
        rows, dim = chunk.steps.rows, chunk.velocity.shape[1]
        if chunk.table is None:
            residuals = rows.velocity - chunk.steps.average(drift.mean)
        else:
            residuals = chunk.velocity - chunk.table @ drift.mean_coefficients.T
        squares = rows.dt[:, None, None] * residuals[:, :, None] * residuals[:, None, :]
        if rows.spread is not None:
            squares = squares + rows.spread / rows.count[:, None, None]
        ratios = np.einsum("nkk->nk", squares) / np.einsum("nkk->nk", chunk.covariance)
        level = local_level(self._dictionary.frame.embed(rows.start), ratios, rows.count)
        about = chunk.steps.average(lambda states: _parameters(self._pilot.covariance(states)))
        about[:, :dim] += np.log(level)
        step = scores(squares, chunk.covariance * np.sqrt(level[:, :, None] * level[:, None, :]), rows.count)
        return Batch(chunk.features, about + step, rows.count[:, None] / 2)


def _parameters(covariance: np.ndarray) -> np.ndarray:
    if covariance.strides[0]:
        return covariance_parameters(covariance)
    return np.repeat(covariance_parameters(covariance[:1]), len(covariance), axis=0)  # one matrix, broadcast
