"""This module puts the data in the form of the regression that an explicit model is fitted to.

An *explicit* model is one with a normal, Student's t or horseshoe prior on its kernel weights, or with a penalty. A
*pilot* is a rough estimate of the SDE, about which the likelihood is linearised.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Increments
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.frame import Frame, drift_unit
from jaxsde._functions.noise_field import covariance_root
from jaxsde._likelihood.collapse import Shape, Whitened, user_shape, whitened_steps
from jaxsde._likelihood.finite_step import Pilot, as_steps
from jaxsde._likelihood.statespace.regressions import whitened_readings
from jaxsde._likelihood.statespace.smoother import smoothed
from jaxsde._model.model import Model
from jaxsde._planning.statespace.rounds import FilterRounds
from jaxsde.noise import Parametric


class Regression(NamedTuple):
    """This is the data as an explicit model sees them: a linear regression on whichever basis it chooses.

    Attributes:
        states: (n, s), the states at which centres may go. s is d, or 2d under inertia.
        frame: The centre and the scale of those states.
        unit: (d,), the typical size of each coordinate of the drift.
        num_rows: The number of rows of the regression.
        mixes_outputs: Whether a row mixes the coordinates of the drift, so that the basis must be one of vectors.
        steps: The function from a basis to the rows on it, in chunks.
        noise: The prior of the covariance that the rows' errors still have.
        noise_root: (d, d), a square root of that covariance where a filter has estimated it, and otherwise None.
    """

    states: np.ndarray
    frame: Frame
    unit: np.ndarray
    num_rows: int
    mixes_outputs: bool
    steps: Callable[[KernelBasis], Iterable[Whitened]]
    noise: Parametric
    noise_root: np.ndarray | None = None


def _pilot_noise_shape(pilot: Pilot, steps: Any) -> np.ndarray:
    """Return the pilot's σ over each step: (n,) in one dimension, and otherwise (n, d, d)."""
    root = np.linalg.cholesky(steps.average(pilot.covariance))
    return root[:, 0, 0] if root.shape[1] == 1 else root


def direct_regression(rows: Increments, model: Model, frame: Frame, pilot: Pilot | None) -> Regression:
    """Return the regression of a directly observed diffusion. Only a finite step and a learned noise need `pilot`."""
    shape: Shape
    if isinstance(model.noise, Parametric):
        shape = user_shape(model.noise.shape)
        noise = model.noise
    else:
        # The learned σ serves as σ₀ in σ = σ₀ ς. What is left for ς is close to the identity.
        assert pilot is not None
        shape = partial(_pilot_noise_shape, pilot)
        noise = Parametric(scale=1.0)
    first_steps = as_steps(rows.take(slice(0, 2)), None)
    shape_is_matrix = shape(first_steps).ndim == 3
    steps = partial(
        whitened_steps, rows, shape=shape, known=model.known_drift, pilot=pilot if model.finite_step else None
    )
    unit = drift_unit(frame, rows) if model.trend else np.ones(rows.start.shape[1])  # only a trend's prior needs it
    return Regression(
        states=rows.start,
        frame=frame,
        unit=unit,
        num_rows=len(rows.dt),
        mixes_outputs=shape_is_matrix,
        steps=steps,
        noise=noise,
    )


def filtered_regression(rounds: FilterRounds) -> Regression:
    """Return the regression of a diffusion with effects: the filter's innovations, linearised about the pilot.

    The noise has been learned by the filter, so the rows' errors are given the pilot's covariance; or the identity, if
    the noise is a function of the state.
    """
    last_round, setting = rounds.last, rounds.context.setting
    dim, domain = setting.series.dim, setting.domain
    linear, pilot = last_round.linear, last_round.pilot.sketch
    noise_is_learned = last_round.noise is not None
    root = np.eye(dim) if noise_is_learned else covariance_root(pilot(domain.states[:1])[0, dim:])

    def steps(basis: KernelBasis) -> list[Whitened]:
        """Return all the rows on this basis, as one chunk."""
        return [whitened_readings(linear, basis, pilot, last_round.drift_nuisance, root)]

    return Regression(
        states=domain.wrap_angles(smoothed(linear.model, linear.grid).mean[:, : domain.dim]),
        frame=domain.frame,
        unit=setting.drift_unit,
        num_rows=linear.num_readings,
        mixes_outputs=dim > 1,
        steps=steps,
        noise=Parametric(scale=tuple(np.sum(root**2, axis=1))),
        noise_root=root,
    )
