"""What a normal law misses over a long step.

Where the drift bends, paths spread unevenly, and the filter's variance can be a quarter too low. So simulated paths
follow the SDE through each step, and twins of them follow the filter's linear SDEs with the same noise. The two clouds'
moments differ by the filter's error, with little of the simulation's own.

A cloud is a matrix with one path in each column. Vectors and matrices have the three last axes of `matrices`.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.statespace.grid import Correction, Substeps
from jaxsde._likelihood.statespace.matrices import (
    cholesky,
    concatenated,
    diagonal,
    diagonal_matrix,
    identity,
    product,
    times,
    transpose,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.predict import Prediction, exposure_time, full_diffusion, full_drift
from jaxsde._support.arrays import Array

NUM_PATHS = 64  # in mirrored pairs. Each step's variance is then good to a tenth, which biases σ² by its square
_NUM_NORMAL_SETS = 1_021  # after so many substeps the random numbers repeat, which being prime they do out of step
_VARIANCE_FLOOR = 0.01  # of the filter's variances, so that a direction with next to none is not stretched
_TINY = 1e-300


class Ensemble(NamedTuple):
    """The two clouds, each (full state, paths).

    Attributes:
        paths: Those that follow the SDE.
        twins: Those that follow the linear SDEs.
    """

    paths: Array
    twins: Array


@cache
def _normal_table(size: int) -> np.ndarray:
    """Return standard normals (2, size, paths / 2, sets): for the start of each path, and for its noise."""
    return np.random.default_rng(0).normal(size=(2, size, NUM_PATHS // 2, _NUM_NORMAL_SETS))


def _normals(size: int, substep: Substeps) -> Array:
    """Return a substep's mirrored normals, (2, size, paths)."""
    normals = jnp.asarray(_normal_table(size))[..., substep.index % _NUM_NORMAL_SETS]
    return jnp.concatenate([normals, -normals], axis=2)


def _heun_step(
    model: StateSpaceModel,
    prediction: Prediction,
    ensemble: Ensemble,
    substep: Substeps,
    volatility: Array,
    normals: Array,
) -> Ensemble:
    """Take the moving coordinates of both clouds through a substep, by Heun's method."""
    form, sde, length = model.form, prediction.sde, substep.length
    drivers = model.drivers(substep.time, substep.inputs)
    floor = np.full(form.state_size, _TINY)

    def velocity_of_paths(paths: Array) -> tuple[Array, Array]:
        """Return the drift of the moving state on each path, and σσᵀ there."""
        drift, covariance = model.coefficients(paths[: form.num_arguments], drivers)
        return full_drift(form, paths, drift), covariance

    def velocity_of_twins(twins: Array) -> Array:
        """Return the linear SDE's drift on each twin."""
        return sde.velocity[:, None] + product(sde.jacobian, twins - sde.center[:, None])

    def noise_of_path(covariance: Array, normal: Array) -> Array:
        """Return one path's noise over the substep."""
        return times(cholesky(full_diffusion(model, covariance, volatility) * length, floor)[0], normal)

    first, covariances = velocity_of_paths(ensemble.paths)
    pushed = ensemble.paths + jax.vmap(noise_of_path, (2, 1), 1)(covariances, normals)
    paths = pushed + length / 2 * (first + velocity_of_paths(pushed + length * first)[0])

    first = velocity_of_twins(ensemble.twins)
    pushed = ensemble.twins + product(cholesky(sde.diffusion * length, floor)[0], normals)
    return Ensemble(paths, pushed + length / 2 * (first + velocity_of_twins(pushed + length * first)))


def _with_running_means(model: StateSpaceModel, before: Array, after: Array, substep: Substeps) -> Array:
    """Return a cloud's moving coordinates `after` a substep, followed by the running means of its positions."""
    dim, size = model.form.dim, model.form.state_size
    exposure = exposure_time(model.form, substep)
    open_for = jnp.clip(exposure - substep.remaining, 0, substep.length)
    mean_while_open = after[:dim] + (before[:dim] - after[:dim]) * open_for / (2 * substep.length)
    return concatenated([after, before[size:] + mean_while_open * open_for / exposure])


def _moments(cloud: Array, floor: Array) -> tuple[Array, Array]:
    """Return the mean of a cloud, and its covariance with `floor` added to the diagonal."""
    mean = cloud.mean(axis=1)
    offsets = cloud - mean[:, None]
    return mean, product(offsets, transpose(offsets)) / NUM_PATHS + diagonal_matrix(floor)


def simulate(
    model: StateSpaceModel, prediction: Prediction, ensemble: Ensemble, substep: Substeps, volatility: Array
) -> tuple[Ensemble, Correction]:
    """Return the clouds at the end of a substep, and the correction if a reading falls there."""
    size = model.form.state_size
    start_normals, noise_normals = _normals(size, substep)
    floor = _VARIANCE_FLOOR * diagonal(prediction.end.covariance) + _TINY
    root, _ = cholesky(prediction.start.covariance[:size, :size], _VARIANCE_FLOOR**4 * floor[:size])
    drawn = prediction.start.mean[:size, None] + product(root, start_normals)
    drawn = concatenated([drawn, jnp.zeros_like(ensemble.paths[size:])])
    before = Ensemble(*(jnp.where(substep.opens_step | substep.restarts, drawn, cloud) for cloud in ensemble))
    after = _heun_step(
        model, prediction, Ensemble(*(cloud[:size] for cloud in before)), substep, volatility, noise_normals
    )
    if model.form.exposure is not None:
        after = Ensemble(*(_with_running_means(model, *clouds, substep) for clouds in zip(before, after, strict=True)))

    path_mean, path_covariance = _moments(after.paths, floor)
    twin_mean, twin_covariance = _moments(after.twins, floor)
    shift = path_mean - twin_mean
    stretch = product(cholesky(path_covariance, floor)[0], cholesky(twin_covariance, floor)[1])
    is_finite = jnp.isfinite(shift.sum(axis=0) + stretch.sum(axis=(0, 1)))
    is_due = (substep.remaining == 0) & ~substep.opens_step & is_finite
    return after, Correction(jnp.where(is_due, shift, 0), jnp.where(is_due, stretch, identity(len(shift), shift)))
