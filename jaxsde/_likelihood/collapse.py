"""One chunked pass turns any number of increments into a small triangle R, with ‖Y - Zw‖ = ‖R (-w, 1)‖."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from jaxsde._data.series import Increments
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._likelihood.transport import Pilot, Steps, in_chunks
from jaxsde._support.errors import InputError

Shape = Callable[[Steps], np.ndarray]  # σ₀ of each step: (n,) or (n, d, d)


class Collapsed(NamedTuple):
    # For each lengthscale, over the columns [Z, Y]. With a vector basis, Z has a block for each output.
    triangles: np.ndarray
    log_constant: float  # the terms of the log-likelihood that hold neither b nor ς


def invertible(shape: np.ndarray, states: np.ndarray) -> np.ndarray:
    if shape.ndim == 1:
        singular = np.abs(shape) <= 1e-12 * np.median(np.abs(shape))
    else:
        norms = np.linalg.norm(shape, axis=2, keepdims=True)
        singular = np.linalg.svd(shape / np.where(norms > 0, norms, 1), compute_uv=False)[:, -1] <= 1e-10
    if singular.any():
        raise InputError(
            f"The noise's shape σ₀ is singular at the state {states[np.argmax(singular)]}, so the likelihood is not "
            "defined there. Give a σ₀ that is invertible on all the data, for example by adding a small constant."
        )
    return shape


def user_shape(function: Callable[..., Any] | None) -> Shape:
    def shape(steps: Steps) -> np.ndarray:
        if noise_shape(function, steps.nodes[0]).ndim == 1:
            values = np.sqrt(steps.average(lambda states: noise_shape(function, states) ** 2))
        else:
            values = steps.average(lambda states: noise_shape(function, states))
        return invertible(values, steps.rows.start)

    return shape


class Whitened(NamedTuple):
    """Steps as a regression whose errors, times `weight`, are N(0, ςςᵀ)."""

    features: np.ndarray  # (n, Q), or (n, d, Q) for a vector basis
    response: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,)
    log_constant: np.ndarray  # (n,)


def whitened(steps: Steps, basis: KernelBasis, shape: Shape, known: Callable[..., Any] | None) -> Whitened:
    features, sigma, dt, response = steps.average(basis), shape(steps), steps.rows.dt, steps.rows.velocity
    dim = response.shape[1]
    if known is not None:
        response = response - steps.average(lambda states: known_drift(known, states))
    log_constant = -dim / 2 * np.log(2 * np.pi * dt)
    if sigma.ndim == 1:
        return Whitened(features, response, np.sqrt(dt) / sigma, log_constant - dim * np.log(sigma))
    features, response = np.linalg.solve(sigma, features), np.linalg.solve(sigma, response[..., None])[..., 0]
    return Whitened(features, response, np.sqrt(dt), log_constant - np.linalg.slogdet(sigma)[1])


def collapse(parts: Iterable[Whitened], basis: KernelBasis, dim: int) -> Collapsed:
    trend = np.arange(len(basis.blocks) * basis.rank, basis.size)
    choices = [np.append(np.arange(basis.rank) + k * basis.rank, trend) for k in range(len(basis.blocks))]
    width = _width(basis, dim)
    triangles, log_constant = np.zeros((len(choices), width, width)), 0.0
    for features, response, weight, constants in parts:
        log_constant += constants.sum()
        for triangle, columns in zip(triangles, choices, strict=True):
            block = np.hstack([features[..., columns].reshape(len(weight), -1), response]) * weight[:, None]
            triangle[:] = qr(np.vstack([triangle, block]), mode="raw", check_finite=False)[1]
    return Collapsed(triangles, float(log_constant))


def _width(basis: KernelBasis, dim: int) -> int:
    return (basis.size - (len(basis.blocks) - 1) * basis.rank) * (1 if basis.mixing is None else dim) + dim


def whitened_steps(
    rows: Increments, basis: KernelBasis, shape: Shape, known: Callable[..., Any] | None, pilot: Pilot | None
) -> Iterator[Whitened]:
    for steps in in_chunks(rows, pilot, 8 * max(_width(basis, rows.start.shape[1]), basis.size)):
        yield whitened(steps, basis, shape, known)


def by_output(triangle: np.ndarray, dim: int, vector: bool) -> tuple[np.ndarray, np.ndarray]:
    """The triangle as features (d, rows, p) on all the coefficients, and responses (d, rows)."""
    features, response = triangle[:, :-dim], triangle[:, -dim:].T
    if vector:
        return features.reshape(len(triangle), dim, -1).swapaxes(0, 1), response
    return np.stack([np.kron(unit, features) for unit in np.eye(dim)]), response
