"""Sufficient statistics for a kernel expansion, by a running QR factorisation.

The increments are a regression of responses Y on features Z. One pass, a chunk at a time, turns any number of them into
a small upper triangle R, with ‖Y - Zw‖ = ‖R (-w, 1)‖ for all weights w. The noise is σ₀(x) ς, where the function σ₀
is given and the constant matrix ς is unknown.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from jaxsde._data.series import Increments
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import NUMBERS_PER_COLUMN, known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._likelihood.finite_step import Pilot, Steps, in_chunks
from jaxsde._support.errors import InputError

Shape = Callable[[Steps], np.ndarray]  # a function that gives σ₀ for each step: (n,) or (n, d, d)

# Below these, σ₀ is singular but for rounding.
_MIN_RELATIVE_SHAPE = 1e-12  # a scalar's size, as a share of its median
_MIN_SINGULAR_VALUE = 1e-10  # of a matrix whose rows are scaled to length 1


class Collapsed(NamedTuple):
    """All that the likelihood needs of the data.

    Attributes:
        triangles: R for each candidate lengthscale, over the columns [Z, Y]. With a vector-valued basis, Z has a block
            for each output.
        log_constant: The sum of the terms of the log-likelihood that hold neither the drift nor ς.
    """

    triangles: np.ndarray
    log_constant: float


def _require_invertible(shape: np.ndarray, states: np.ndarray) -> None:
    """Raise an `InputError` if σ₀, which is (n,) or (n, d, d), is singular at any of the states."""
    if shape.ndim == 1:
        is_singular = np.abs(shape) <= _MIN_RELATIVE_SHAPE * np.median(np.abs(shape))
    else:
        row_norms = np.linalg.norm(shape, axis=2, keepdims=True)
        singular_values = np.linalg.svd(shape / np.where(row_norms > 0, row_norms, 1), compute_uv=False)
        is_singular = singular_values[:, -1] <= _MIN_SINGULAR_VALUE
    if is_singular.any():
        raise InputError(
            f"The noise's shape σ₀ is singular at the state {states[np.argmax(is_singular)]}, so the likelihood is not "
            "defined there. Give a σ₀ that is invertible on all the data, for example by adding a small constant."
        )


def user_shape(function: Callable[..., Any] | None) -> Shape:
    """Return the function that averages a user's σ₀ over each step, and checks that the result is invertible."""

    def shape(steps: Steps) -> np.ndarray:
        """Return the root mean square of a scalar σ₀ over each step, or the mean of a matrix."""
        if noise_shape(function, steps.nodes[0]).ndim == 1:
            values = np.sqrt(steps.average(lambda states: noise_shape(function, states) ** 2))
        else:
            values = steps.average(lambda states: noise_shape(function, states))
        _require_invertible(values, steps.rows.start)
        return values

    return shape


class Whitened(NamedTuple):
    """Steps as a regression whose errors, times `weight`, are N(0, ςςᵀ).

    Attributes:
        features: (n, Q), or (n, d, Q) for a vector-valued basis.
        response: (n, d), the velocities less any known drift. A matrix σ₀ is divided out of these and of the features.
        weight: (n,), √Δ, divided by σ₀ if that is a scalar.
        log_constant: (n,), the terms of each step's log density that hold neither the drift nor ς.
    """

    features: np.ndarray
    response: np.ndarray
    weight: np.ndarray
    log_constant: np.ndarray


def _whiten(steps: Steps, basis: KernelBasis, shape: Shape, known: Callable[..., Any] | None) -> Whitened:
    """Return the steps as a regression on the basis, with the known drift subtracted and σ₀ divided out."""
    features = steps.average(basis)
    sigma = shape(steps)
    dt = steps.rows.dt
    response = steps.rows.velocity
    dim = response.shape[1]
    if known is not None:
        response = response - steps.average(lambda states: known_drift(known, states))
    log_constant = -dim / 2 * np.log(2 * np.pi * dt)
    if sigma.ndim == 1:
        return Whitened(features, response, np.sqrt(dt) / sigma, log_constant - dim * np.log(sigma))
    features = np.linalg.solve(sigma, features)
    response = np.linalg.solve(sigma, response[..., None])[..., 0]
    return Whitened(features, response, np.sqrt(dt), log_constant - np.linalg.slogdet(sigma)[1])


def collapse(chunks: Iterable[Whitened], basis: KernelBasis, dim: int) -> Collapsed:
    """Reduce all the chunks of a regression with `dim` outputs to one triangle for each candidate lengthscale."""
    num_lengthscales = len(basis.blocks)
    trend_columns = np.arange(num_lengthscales * basis.rank, basis.size)
    columns_by_lengthscale = [
        np.append(np.arange(basis.rank) + k * basis.rank, trend_columns) for k in range(num_lengthscales)
    ]
    size = _triangle_size(basis, dim)
    triangles = np.zeros((num_lengthscales, size, size))
    log_constant = 0.0
    for features, response, weight, log_constants in chunks:
        log_constant += log_constants.sum()
        for triangle, columns in zip(triangles, columns_by_lengthscale, strict=True):
            new_rows = np.hstack([features[..., columns].reshape(len(weight), -1), response]) * weight[:, None]
            triangle[:] = qr(np.vstack([triangle, new_rows]), mode="raw", check_finite=False)[1]
    return Collapsed(triangles, float(log_constant))


def _triangle_size(basis: KernelBasis, dim: int) -> int:
    """Return the number of columns of [Z, Y] at one lengthscale."""
    num_features = basis.size - (len(basis.blocks) - 1) * basis.rank
    num_copies = 1 if basis.mixing is None else dim
    return num_features * num_copies + dim


def whitened_steps(
    rows: Increments, basis: KernelBasis, shape: Shape, known: Callable[..., Any] | None, pilot: Pilot | None
) -> Iterator[Whitened]:
    """Yield the increments as a regression, a chunk at a time. A `pilot` corrects them for the finite step."""
    num_columns = max(_triangle_size(basis, rows.start.shape[1]), basis.size)
    for steps in in_chunks(rows, pilot, NUMBERS_PER_COLUMN * num_columns):
        yield _whiten(steps, basis, shape, known)


def by_output(triangle: np.ndarray, dim: int, vector: bool) -> tuple[np.ndarray, np.ndarray]:
    """Split a triangle into each output's features (d, rows, p) on all the coefficients, and its responses (d, rows).

    `vector` says whether the basis is vector-valued. If it is not, each output has a separate block of coefficients.
    """
    features = triangle[:, :-dim]
    responses = triangle[:, -dim:].T
    if vector:
        return features.reshape(len(triangle), dim, -1).swapaxes(0, 1), responses
    return np.stack([np.kron(unit_vector, features) for unit_vector in np.eye(dim)]), responses
