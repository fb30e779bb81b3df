"""One chunked pass turns any number of increments into a small triangle R, with ‖Y - Zw‖ = ‖R (-w, 1)‖."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from jaxsde._data.series import Increments
from jaxsde._design.expansion import KernelBasis
from jaxsde._design.field import known_drift, noise_shape
from jaxsde._design.transport import Pilot, Steps, in_chunks
from jaxsde._errors import InputError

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


def collapse(
    rows: Increments, basis: KernelBasis, shape: Shape, known: Callable[..., Any] | None, pilot: Pilot | None
) -> Collapsed:
    dim, vector = rows.start.shape[1], basis.mixing is not None
    trend = np.arange(len(basis.blocks) * basis.rank, basis.size)
    choices = [np.append(np.arange(basis.rank) + k * basis.rank, trend) for k in range(len(basis.blocks))]
    width = len(choices[0]) * (dim if vector else 1) + dim
    triangles, log_constant = np.zeros((len(choices), width, width)), 0.0
    for steps in in_chunks(rows, pilot, 8 * max(width, basis.size)):
        features, sigma, dt = steps.average(basis), shape(steps), steps.rows.dt
        response = steps.rows.velocity
        if known is not None:
            response = response - steps.average(lambda states: known_drift(known, states))
        if sigma.ndim == 1:
            log_constant -= dim * np.sum(np.log(sigma))
            weight = np.sqrt(dt) / sigma
        else:
            log_constant -= np.sum(np.linalg.slogdet(sigma)[1])
            features, response = np.linalg.solve(sigma, features), np.linalg.solve(sigma, response[..., None])[..., 0]
            weight = np.sqrt(dt)
        log_constant -= dim / 2 * np.sum(np.log(2 * np.pi * dt))
        for triangle, columns in zip(triangles, choices, strict=True):
            block = np.hstack([features[..., columns].reshape(len(dt), -1), response]) * weight[:, None]
            triangle[:] = qr(np.vstack([triangle, block]), mode="raw", check_finite=False)[1]
    return Collapsed(triangles, float(log_constant))


def by_output(triangle: np.ndarray, dim: int, vector: bool) -> tuple[np.ndarray, np.ndarray]:
    """The triangle as features (d, rows, p) on all the coefficients, and responses (d, rows)."""
    features, response = triangle[:, :-dim], triangle[:, -dim:].T
    if vector:
        return features.reshape(len(triangle), dim, -1).swapaxes(0, 1), response
    return np.stack([np.kron(unit, features) for unit in np.eye(dim)]), response
