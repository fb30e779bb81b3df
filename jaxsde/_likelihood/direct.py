"""The passes over a directly observed diffusion that give the adaptive sampler its sums, a chunk at a time.

A[f] is the mean of f along the path of a step, as in `finite_step`. A *pilot* is a rough point estimate of the SDE.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Increments, Stream
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field, known_drift
from jaxsde._functions.noise_field import covariance_parameters
from jaxsde._functions.tiles import TILE_POINTS, Averaged, Tiles
from jaxsde._likelihood.finite_step import Pilot, Steps, as_steps
from jaxsde._likelihood.regression import Batch, CandidateColumns, Features, Sums, Table, batch_sums
from jaxsde._likelihood.scoring import local_variance_factors, scores
from jaxsde._likelihood.sharding import sum_across_processes

_MAX_NUMPY_ROWS = 20_000  # for a scalar state: NumPy finishes this many rows before any code could be compiled
_NUMPY_CHUNK_ROWS = 4_000  # NumPy is not tied to the size of a tile
_MAX_CACHED_ROWS = 50_000  # up to this many rows, the chunks are kept from the drift's pass for the noise's


class _Chunk(NamedTuple):
    """Some consecutive rows, with what both regressions need of them.

    Attributes:
        steps: The increments in regression form.
        features: A[φ] for the dictionary's columns φ.
        velocity: (n, d), the steps' velocities less the known drift.
        covariance: (n, d, d), A[σσᵀ] under the pilot.
        table: (n, size), A[φ] for all the columns, if NumPy evaluated them. None if compiled code does so on demand.
    """

    steps: Steps
    features: Features
    velocity: np.ndarray
    covariance: np.ndarray
    table: np.ndarray | None


class LinearisedIncrements:
    """The increments, linearised about one pilot, from which the regressions for the drift and the noise are summed."""

    def __init__(
        self,
        rows: Increments | Stream,
        dictionary: Dictionary,
        num_atoms: int,
        pilot: Pilot,
        known: Callable[..., Any] | None,
        *,
        corrected: bool,
        paired: bool,
    ) -> None:
        """Divide the rows into chunks. Nothing is evaluated yet.

        Args:
            rows: The increments.
            dictionary: The functions to regress on.
            num_atoms: How many of its columns, from the first, are atoms.
            pilot: The point estimate that gives the weights, and the correction for a finite step.
            known: The user's known part of the drift, or None.
            corrected: Whether to make that correction. Without it, the likelihood is Euler's.
            paired: Whether the correction may use the cheaper rule for short steps, as in `as_steps`.
        """
        self._rows = rows
        self._dictionary = dictionary
        self._pilot = pilot
        self._known = known
        self._corrected = corrected
        self._paired = paired
        uses_numpy = len(dictionary.frame.center) == 1 and rows.size <= _MAX_NUMPY_ROWS
        self._tiles = None if uses_numpy else Tiles(dictionary, num_atoms)
        # The chunks have equal lengths, since the noise's local variance factors need some hundreds of rows.
        max_chunk_rows = _NUMPY_CHUNK_ROWS if uses_numpy else TILE_POINTS
        num_chunks = -(-rows.size // max_chunk_rows)
        ends = np.linspace(0, rows.size, num_chunks + 1).round().astype(int)
        self._row_ranges = list(map(slice, ends[:-1], ends[1:]))
        self._cached_chunks: dict[int, _Chunk] = {}  # by first row

    def _chunk(self, row_range: slice) -> _Chunk:
        """Return the chunk of these rows, from the cache if it is there."""
        if row_range.start in self._cached_chunks:
            return self._cached_chunks[row_range.start]
        steps = as_steps(self._rows.take(row_range), self._pilot if self._corrected else None, paired=self._paired)
        velocity = steps.rows.velocity - steps.average(lambda x: np.zeros_like(x) + known_drift(self._known, x))
        features: Features
        if self._tiles is None:
            table = steps.average(self._dictionary)
            features = Table(table)
        else:
            table = None
            features = Averaged(self._tiles, steps.nodes, steps.weights)
        chunk = _Chunk(steps, features, velocity, steps.average(self._pilot.covariance), table)
        if self._rows.size <= _MAX_CACHED_ROWS:
            self._cached_chunks[row_range.start] = chunk
        return chunk

    def drift_sums(self, candidates: CandidateColumns, is_noise_constant: bool) -> Sums:
        """Return the sums for the regression of the velocities on the candidate columns.

        If the pilot's noise is constant, the weights leave it out, and all the equations share them.
        """

        def chunk_sums(row_range: slice) -> Sums:
            """Return the sums over one chunk."""
            chunk = self._chunk(row_range)
            durations = (chunk.steps.rows.dt * chunk.steps.rows.count)[:, None]
            weights = durations if is_noise_constant else durations / np.einsum("nkk->nk", chunk.covariance)
            return batch_sums(Batch(chunk.features, chunk.velocity, weights), candidates, np.zeros(1))

        return sum_across_processes(chunk_sums, self._row_ranges)

    def noise_sums(self, candidates: CandidateColumns, offset: np.ndarray, drift: Field) -> Sums:
        """Return the sums for the regression of the noise's parameters, less `offset`, on the candidate columns.

        The residuals are those from the posterior mean of `drift`.
        """

        def chunk_sums(row_range: slice) -> Sums:
            """Return the sums over one chunk."""
            return batch_sums(self._noise_batch(self._chunk(row_range), drift), candidates, offset)

        return sum_across_processes(chunk_sums, self._row_ranges)

    def _noise_batch(self, chunk: _Chunk, drift: Field) -> Batch:
        """Return a chunk as the regression that one step of Fisher scoring gives for the noise (see `scoring`)."""
        rows = chunk.steps.rows
        dim = chunk.velocity.shape[1]
        if chunk.table is None:
            residuals = rows.velocity - chunk.steps.average(drift.mean)
        else:
            residuals = chunk.velocity - chunk.table @ drift.mean_coefficients.T
        squares = rows.dt[:, None, None] * residuals[:, :, None] * residuals[:, None, :]
        if rows.scatter is not None:
            squares = squares + rows.scatter / rows.count[:, None, None]

        # Scoring starts from the pilot, with its variances rescaled where they are far off.
        ratios = np.einsum("nkk->nk", squares) / np.einsum("nkk->nk", chunk.covariance)
        factors = local_variance_factors(self._dictionary.frame.embed(rows.start), ratios, rows.count)
        start_parameters = chunk.steps.average(lambda states: _parameters(self._pilot.covariance(states)))
        start_parameters[:, :dim] += np.log(factors)
        step = scores(squares, chunk.covariance * np.sqrt(factors[:, :, None] * factors[:, None, :]), rows.count)
        return Batch(chunk.features, start_parameters + step, rows.count[:, None] / 2)  # a score has variance 2


def _parameters(covariances: np.ndarray) -> np.ndarray:
    """Return the `covariance_parameters` of each matrix, computed only once if they are one matrix broadcast."""
    if covariances.strides[0] == 0:
        return np.repeat(covariance_parameters(covariances[:1]), len(covariances), axis=0)
    return covariance_parameters(covariances)
