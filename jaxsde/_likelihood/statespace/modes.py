"""The *modes* of a fractional noise, as coordinates of the filter's state.

They follow the other moving coordinates, in a block of d for each pole. `FractionalNoise` has their equation. Vectors
and matrices have the three last axes of `matrices`.
"""

import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.statespace.flows import LinearSde
from jaxsde._likelihood.statespace.matrices import (
    Normal,
    cholesky,
    concatenated,
    padded,
    product,
    shared,
    times,
    transpose,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._model.effects.fractional import POLES
from jaxsde._support.arrays import Array


def with_stationary_modes(law: Normal, dim: int) -> Normal:
    """Return the law of the other moving coordinates, followed by modes that are stationary and independent of them."""
    covariance = np.kron(1 / np.add.outer(POLES, POLES), np.eye(dim)).astype(law.mean.dtype)
    of_modes = padded(shared(covariance), len(law.mean), 0)
    return Normal(padded(law.mean, 0, len(covariance)), padded(law.covariance, 0, len(covariance)) + of_modes)


def with_modes(model: StateSpaceModel, sde: LinearSde, mean: Array) -> LinearSde:
    """Return the linear SDE of the whole moving state about its `mean`, given that of the others under white noise."""
    form, dtype = model.form, mean.dtype
    assert form.fraction is not None
    dim, first, driven = form.dim, form.first_mode, form.driven
    size = form.state_size
    covariance = sde.diffusion[driven, driven]
    sigma, _ = cholesky(covariance, np.full(dim, jnp.finfo(dtype).tiny))
    per_root_step = model.usual_step**-0.5

    # The modes push the driven coordinates, and decay.
    push = concatenated([sigma * weight[None] * per_root_step for weight in form.fraction.weights], axis=1)
    coupling = jnp.pad(push, [(driven.start, size - driven.stop), (first, 0)] + [(0, 0)] * 3)
    decay = shared(np.diag(np.append(np.zeros(first), np.repeat(POLES, dim))).astype(dtype)) / model.usual_step
    of_modes = coupling - decay

    # One white noise moves the driven coordinates and all the modes.
    on_driven = jnp.pad(sigma * form.fraction.white[None], [(driven.start, size - driven.stop)] + [(0, 0)] * 4)
    on_modes = np.vstack([np.zeros((first, dim)), *[np.eye(dim)] * len(POLES)]).astype(dtype)
    loading = on_driven + shared(on_modes) * per_root_step
    of_others = padded(sde.diffusion, 0, size - first) - padded(covariance, driven.start, size - driven.stop)
    return LinearSde(
        center=mean,
        velocity=padded(sde.velocity, 0, size - first) + times(of_modes, mean),
        jacobian=padded(sde.jacobian, 0, size - first) + of_modes,
        diffusion=of_others + product(loading, transpose(loading)),
    )
