"""Simulate the *modes* of a fractional noise, which end the full state of a path. `FractionalNoise` has their equation.

The form has the path as its last axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._model.effects.form import Form
from jaxsde._model.effects.fractional import POLES


def stationary_modes(num_paths: int, dim: int, random: np.random.Generator) -> np.ndarray:
    """Draw the modes (paths, K d) from their stationary law."""
    root = np.linalg.cholesky(1 / np.add.outer(POLES, POLES))
    return (root @ random.normal(size=(num_paths, len(POLES), dim))).reshape(num_paths, -1)


def with_modes(
    form: Form, usual_step: float, states: Array, drift: Array, sigma: Array, h: float | Array
) -> tuple[Array, Array]:
    """Return the drift and σ of the full `states`, given those that the other coordinates would have under white noise.

    The fastest mode fades within a few of Euler's steps of length `h`. So the coefficients are those with which such
    steps follow exactly the response to a kick in the middle of one. At `h` = 0 they are the equation's own.
    """
    assert form.fraction is not None
    num_paths, dim, driven = len(states), form.dim, form.driven
    fading = jnp.maximum(POLES[None] * jnp.reshape(h / usual_step, (-1, 1)), 1e-9)  # (paths or 1, K)
    mean_left = -jnp.expm1(-fading) / fading
    left_of_kick = jnp.exp(-fading / 2)
    weights = jnp.moveaxis(form.fraction.weights, -1, 0)  # (paths, K, d)
    modes = states[:, form.first_mode :].reshape(num_paths, len(POLES), dim)
    driven_sigma = sigma[:, driven, driven]

    push = jnp.einsum("nij,nkj->ni", driven_sigma, weights * mean_left[..., None] * modes) / jnp.sqrt(usual_step)
    decay = (POLES[None] * mean_left)[..., None] * modes / usual_step
    drift = jnp.hstack([drift.at[:, driven].add(push), -decay.reshape(num_paths, -1)])

    white = form.fraction.white.T + jnp.sum(weights * ((1 - left_of_kick) / POLES[None])[..., None], axis=1)
    on_modes = (left_of_kick[..., None, None] * jnp.eye(dim)[None, None]).reshape(len(left_of_kick), -1, dim)
    num_modes = len(POLES) * dim
    sigma = jnp.pad(sigma.at[:, driven, driven].multiply(white[:, None]), ((0, 0), (0, num_modes), (0, num_modes)))
    return drift, sigma.at[:, form.first_mode :, driven].set(on_modes / jnp.sqrt(usual_step))
