"""The fastest and the slowest rates of a fitted SDE, which set the step and the length of its simulations."""

from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.statespace.model import relaxation_rates
from jaxsde._model.effects.fractional import POLES
from jaxsde._results.estimate import Estimate

_NUM_STATES = 300  # of the record, at which the rates are taken
# The half-width of a central difference, in standard deviations of the data: it gives the slope that a path feels.
_DIFFERENCE_STEP = 0.2
# The quantile of the relaxation rates over those states that counts as fastest: a few steep places should not set it.
_FAST_QUANTILE = 0.9


class Rates(NamedTuple):
    """Two rates of a fitted SDE, per unit time.

    Attributes:
        fastest: The rate of the fastest thing that a path does, whether by its drift, its noise or an effect.
        slowest: The rate at which the noise alone would carry the slowest coordinate across the data.
    """

    fastest: float
    slowest: float


def characteristic_rates(estimate: Estimate) -> Rates:
    """Return the fastest and the slowest rates of the point estimate, over the states of the record."""
    record_states = estimate.domain.states
    states = record_states[np.random.default_rng(0).integers(len(record_states), size=_NUM_STATES)]
    point_estimate = estimate.pilot(num_evaluations=0)  # so few that no table pays

    partial_derivatives = [
        (point_estimate.drift(states + step) - point_estimate.drift(states - step)) / (2 * step.sum())
        for step in _DIFFERENCE_STEP * np.diag(estimate.frame.scale)
    ]
    fastest = np.quantile(relaxation_rates(np.stack(partial_derivatives, axis=2)), _FAST_QUANTILE)
    noise_variances = np.einsum("nkk->k", point_estimate.covariance(states)) / len(states)

    force = estimate.form.force
    if force is not None:
        fastest = max(fastest, force.rate.max())
        # The hidden force acts as a white noise of variance 2 sd² t, where t is the time for which it goes unchecked.
        noise_variances = noise_variances + 2 * force.variance * np.minimum(1 / force.rate, 1 / fastest)
    if (switching := estimate.form.regimes) is not None:
        fastest = max(fastest, -np.diag(switching.rates).min())
        noise_variances = noise_variances * (switching.shares @ switching.noise)
    if estimate.form.fraction is not None:
        fastest = max(fastest, POLES[0] / estimate.series.dt)
    if estimate.drive is not None and estimate.drive.periodic:
        # A forcing is smooth, and so can do with four times the step of a relaxation at its angular frequency.
        fastest = max(fastest, float(estimate.drive.frequency) / 4)

    diffusion_rates = noise_variances / estimate.frame.scale[estimate.form.driven] ** 2
    return Rates(float(max(fastest, diffusion_rates.max())), float(diffusion_rates.min()))
