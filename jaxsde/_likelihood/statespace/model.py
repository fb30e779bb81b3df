"""An SDE with effects, as a larger SDE that is read through a linear map.

The larger *state* is, in order: the d positions; any d velocities; any d components of a hidden force; the modes of
any fractional noise; and, where a reading has an exposure, the d running means of the positions over it. The drift and
the noise take s *arguments*, which are the positions and any velocities, and then p *drivers*, such as the time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.drive import Drive
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import covariance_root, noise_shape, shaped_covariance
from jaxsde._likelihood.finite_step import normal_rule
from jaxsde._likelihood.statespace.matrices import computed_once, concatenated, product, shared, transpose
from jaxsde._model.effects.form import Form
from jaxsde._support.arrays import Array, namespace

NUM_REFERENCE_STATES = 400  # of a record, over which the mean of σ² is taken


class SigmaRule(NamedTuple):
    """The J sigma points of a standard normal in s dimensions, with which the filter takes means over the state.

    Attributes:
        points: (J, s).
        weights: (J,), their weights in a mean of the drift.
        noise_weights: (J,), their weights in a mean of the noise.
    """

    points: np.ndarray
    weights: np.ndarray
    noise_weights: np.ndarray


@cache
def sigma_rule(num_arguments: int, noise_at_mean: bool) -> SigmaRule:
    """Return the sigma points. With `noise_at_mean`, the noise is taken at the mean alone."""
    points, weights = normal_rule(num_arguments)
    if not noise_at_mean:
        return SigmaRule(points, weights, weights)
    if points[-1].any():
        points = np.vstack([points, np.zeros(num_arguments)])
        weights = np.append(weights, 0)
    return SigmaRule(points, weights, np.eye(len(points))[-1])


class Shifts(NamedTuple):
    """Small changes of the drift and the noise in each lane, from which derivatives are taken.

    Attributes:
        drift: (d, J), added to the drift at each sigma point.
        noise: (q,), added to the parameters of σσᵀ everywhere.
    """

    drift: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """All that the filter needs of a model.

    Attributes:
        functions: A pytree that can be called. It takes points (s + p, k) to the drift less any known part, followed by
            the q parameters that `covariance_root` takes: (d + q, k).
        form: What the model has beside the drift and the noise.
        center: (s,), the middle of the record's states. A coordinate that has not been read starts there.
        scale: (s,), their sd.
        periods: (d,), the period of each coordinate, or 0 if it is not an angle.
        reference_variance: (d,). Where this is positive, the variances of the form hold at this σ², and go in
            proportion with σ² elsewhere. They are then said to *follow* the noise.
        drive: The drivers, if there are any. The form has the frequency of their phase.
        tail_start: The squared, standardised error from which a normal density gives way to a power, so that a few
            outliers cannot decide a fit. It is infinite for the likelihood proper.
        shifts: Changes of the drift and the noise in each lane, or None.
        known: The known part of the drift, or None.
        shape: The factor σ₀ on the noise, or None.
        long_steps: Whether simulated paths correct the moments over steps of several substeps.
        long_exposure: Whether an exposure can span substeps, so that its running mean must be carried between them.
        stiff: Whether a hidden force may fade many times over within one substep.
        usual_step: The record's median step, which is the unit of time of a fractional noise.
    """

    functions: Callable[[Array], Array]
    form: Form
    center: Array
    scale: Array
    periods: Array
    reference_variance: Array
    drive: Drive | None = None
    tail_start: Array = np.inf
    shifts: Shifts | None = None
    known: Callable[..., Any] | None = None
    shape: Callable[..., Any] | None = None
    long_steps: bool = False
    long_exposure: bool = False
    stiff: bool = False
    usual_step: Array = 1.0

    @property
    def rule(self) -> SigmaRule:
        """The sigma points.

        A noise that grows with the state's spread would feed on itself. It is taken at the mean where that can happen:
        a velocity is never well known, and points that stray beyond a wall would miss that the noise dies out there.
        """
        return sigma_rule(self.form.num_arguments, self.form.order == 2 or self.form.walls is not None)

    @property
    def full_size(self) -> int:
        """The number of coordinates of the state within a substep, with any running means."""
        return self.form.state_size + (0 if self.form.exposure is None else self.form.dim)

    @property
    def carried_size(self) -> int:
        """The number of coordinates that one substep hands on to the next."""
        return self.full_size if self.long_exposure else self.form.state_size

    @property
    def read(self) -> slice:
        """The d coordinates of the full state that a reading shows."""
        return slice(self.form.dim) if self.form.exposure is None else slice(self.form.state_size, None)

    @property
    def is_skewed(self) -> bool:
        """Whether the state's skewness is allowed for, which takes a sigma point at the mean, and white noise."""
        return self.form.dim < 3 and self.form.state_size == self.form.dim and not self.long_steps

    def in_lanes(self, forms: Sequence[Form] | None = None) -> "StateSpaceModel":
        """Return the model as the filter takes it, with one of `forms` in each lane; or by default, with one lane."""

        def stacked(*leaves: Array) -> Array:
            """Return one array of the forms with the three last axes of `matrices`."""
            return namespace(leaves).stack(leaves, axis=-1)[..., None, None, :]

        return replace(self, form=jax.tree.map(stacked, *(forms or [self.form])))

    def noise_ratio(self, variances: Array) -> Array:
        """Return the factor on the variances that follow the noise, where σ² is the vector `variances`."""
        follows = shared(self.reference_variance > 0)
        return jnp.where(follows, variances / jnp.where(follows, shared(self.reference_variance), 1), 1)

    def drivers(self, time: Array, inputs: Array) -> list[Array]:
        """Return the drivers at a time, as vectors that are to be joined."""
        if self.drive is None:
            return []
        drivers = [inputs]
        if self.drive.changing:
            drivers.append(jnp.clip(time, self.drive.span[0], self.drive.span[1])[None])
        if self.drive.periodic:
            drivers.append(((time - self.drive.anchor) * self.form.frequency)[None])
        return drivers

    def coefficients(self, points: Array, drivers: list[Array]) -> tuple[Array, Array]:
        """Return b (d, k) and σσᵀ (d, d, k) at the points (s, k), each with the three last axes of `matrices`."""
        dim = self.form.dim
        arguments = concatenated([points, *(driver[:, None] for driver in drivers)])
        batch_shape = arguments.shape[1:]
        flat_arguments = arguments.reshape(len(arguments), -1)
        values = self.functions(flat_arguments).reshape(-1, *batch_shape)
        drift, noise_parameters = values[:dim], values[dim:]
        if self.shifts is not None:
            noise_parameters = noise_parameters + self.shifts.noise[:, None]
        root = covariance_root(noise_parameters, leading=True)
        covariance = product(root, transpose(root))

        states = flat_arguments[: len(points)].T  # the user's functions take one state in each row
        if self.known is not None:
            drift = drift + known_drift(self.known, states, dim).T.reshape(drift.shape)
        if self.shape is not None:
            covariances = jnp.moveaxis(covariance.reshape(dim, dim, -1), -1, 0)
            shaped = shaped_covariance(noise_shape(self.shape, states, dim), covariances)
            covariance = jnp.moveaxis(shaped, 0, -1).reshape(covariance.shape)
        return computed_once((drift, covariance))


jax.tree_util.register_dataclass(
    StateSpaceModel,
    [
        "functions",
        "form",
        "center",
        "scale",
        "periods",
        "reference_variance",
        "drive",
        "tail_start",
        "shifts",
        "usual_step",
    ],
    ["known", "shape", "long_steps", "long_exposure", "stiff"],
)


def shape_sizes(shape: Callable[..., Any] | None, states: np.ndarray, dim: int) -> np.ndarray:
    """Return the mean over the states of the diagonal of σ₀σ₀ᵀ, (d,)."""
    return np.einsum("nkk->k", shaped_covariance(noise_shape(shape, states, dim), np.eye(dim)[None])) / len(states)


def modes(slopes: np.ndarray) -> np.ndarray:
    """Return the eigenvalues at each of the drift's slopes (k, d, s). With s = 2d, the drift is an acceleration."""
    count, dim, size = slopes.shape
    coasting = np.broadcast_to(np.eye(size - dim, size, dim), (count, size - dim, size))
    return np.linalg.eigvals(np.nan_to_num(np.concatenate([coasting, slopes], axis=1)))


def relaxation_rates(slopes: np.ndarray) -> np.ndarray:
    """Return the fastest rate (k,) at each of the drift's slopes (k, d, s)."""
    return np.abs(modes(slopes)).max(axis=1)
