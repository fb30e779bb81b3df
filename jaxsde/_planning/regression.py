"""The rows that an explicit model is fitted to."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Increments
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.frame import Frame, drift_unit
from jaxsde._functions.noise_field import covariance_root
from jaxsde._likelihood.collapse import Shape, Whitened, user_shape, whitened_steps
from jaxsde._likelihood.hidden.regressions import whitened_readings
from jaxsde._likelihood.hidden.smoother import smoothed
from jaxsde._likelihood.transport import Pilot, as_steps
from jaxsde._model.model import Model
from jaxsde._planning.hidden.rounds import HiddenRounds, Round
from jaxsde.noise import Parametric


class Regression(NamedTuple):
    """The data as an explicit model sees them."""

    states: np.ndarray  # (n, s), where centres may go
    frame: Frame
    unit: np.ndarray  # (d,), of the drift
    rows: int
    vector: bool  # whether the rows mix the outputs
    steps: Callable[[KernelBasis], Iterable[Whitened]]
    noise: Parametric  # the prior of what is left of the noise in the rows
    root: np.ndarray | None = None  # of the rows' covariance, where that is known


def direct_regression(rows: Increments, model: Model, frame: Frame, pilot: Pilot | None) -> Regression:
    """Of a directly observed diffusion. `pilot` serves a finite step and learned noise."""
    noise = model.noise
    shape: Shape
    if isinstance(noise, Parametric):
        shape = user_shape(noise.shape)
    else:
        # The learned σ serves as σ₀. What is left for ς is close to the identity.
        def shape(steps: Any) -> np.ndarray:
            assert pilot is not None
            root = np.linalg.cholesky(steps.average(pilot.covariance))
            return root[:, 0, 0] if root.shape[1] == 1 else root

        noise = Parametric(scale=1.0)
    vector = shape(as_steps(rows.take(slice(0, 2)), None)).ndim == 3
    steps = partial(
        whitened_steps, rows, shape=shape, known=model.known_drift, pilot=pilot if model.finite_step else None
    )
    unit = drift_unit(frame, rows) if model.trend else np.ones(rows.start.shape[1])  # only a trend's prior needs it
    return Regression(rows.start, frame, unit, len(rows.dt), vector, steps, noise)


def filtered_regression(rounds: HiddenRounds, last: Round) -> Regression:
    """Of a diffusion with effects. The noise is learned by the filter, and the rows are given the pilot's."""
    series, system, posterior, nuisance = rounds.series, last.linear.system, last.posterior, last.nuisance
    root = np.eye(series.dim) if last.noise is not None else covariance_root(posterior.noise_constants(system))

    def steps(basis: KernelBasis) -> list[Whitened]:
        shift, precision = posterior.step(nuisance), posterior.precision(nuisance)
        return [whitened_readings(last.linear, basis, shift, nuisance, precision, root)]

    states = rounds.domain.folded(smoothed(system, last.linear.tape).mean[:, : rounds.domain.dim])
    noise = Parametric(scale=tuple(np.sum(root**2, axis=1)))
    return Regression(
        states, rounds.domain.frame, rounds.setting.unit, last.linear.readings, series.dim > 1, steps, noise, root
    )
