"""This module chooses, for a series and a model, the penalised problem whose minimum is their MAP estimate.

A *pilot* is a rough estimate of the SDE, improved in *rounds*, about which the likelihood is linearised.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._functions.expansion import build_expansion
from jaxsde._functions.frame import Frame, drift_unit
from jaxsde._model.model import Model
from jaxsde._planning.map_problem import MapPlan, learned_noise_plan, parametric_noise_plan
from jaxsde._planning.plan import find_pilot
from jaxsde._planning.regression import filtered_regression
from jaxsde._planning.statespace.map_problem import filtered_plan
from jaxsde._planning.statespace.rounds import FilterRounds
from jaxsde._planning.statespace.setup import FilterSetup, Selection
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Separable
from jaxsde.noise import Parametric
from jaxsde.trends import Polynomial

_DEFAULT_AMPLITUDE = 3.0  # of the default kernel, in units of the drift: a penalty of strength 1 is then moderate
_NEGLIGIBLE_NOISE_SCALE = 1e-300  # as good as 0, which an inverse Wishart prior does not allow


class MapSetup(NamedTuple):
    """This holds a penalised problem, and all else that is needed to make a fit of its solution.

    Attributes:
        plan: The problem, with the way back from its solution.
        model: The model, with any kernel and trend that were taken from the data.
        selection: What "auto" made of the series, or None if it was not asked for.
        filter_setup: The filter's settings, or None if there is no filter.
    """

    plan: MapPlan
    model: Model
    selection: Selection | None
    filter_setup: FilterSetup | None


def _scaled_to_data(model: Model, frame: Frame, unit: np.ndarray) -> Model:
    """Return the model with a linear trend, and a Gaussian kernel in the units of the state and of the drift."""
    kernel = Separable(Gaussian(tuple(frame.scale)), tuple((_DEFAULT_AMPLITUDE * unit) ** 2))
    return replace(model, kernel=kernel, trend=Polynomial(1))


def _without_priors(model: Model, dim: int) -> Model:
    """Return the model for the pilot, which must not depend on the user's priors: a penalty takes their place."""
    model = replace(model, prior=Model().prior)
    if isinstance(model.noise, Parametric):
        return replace(model, noise=replace(model.noise, df=dim, scale=_NEGLIGIBLE_NOISE_SCALE))
    return model


def map_plan(series: Series, model: Model, noise_strength: float, *, scaled: bool = False) -> MapSetup:
    """Return the penalised problem for this series and this model.

    Args:
        series: The data.
        model: The model, whose priors are ignored.
        noise_strength: The strength of the ridge penalty on a learned noise.
        scaled: Whether to take the kernel and the trend from the data, in place of the model's.

    Raises:
        InputError: If the model's lengthscale is "learn", or the model does not suit the data.
    """
    pilot_model = _without_priors(model, series.dim)
    rounds, selection = find_pilot(series, pilot_model, needs_pilot=model.finite_step, constant_effect_variances=True)
    rows = increments(series)
    filter_setup = None
    if isinstance(rounds, FilterRounds):
        regression = filtered_regression(rounds)
        filter_setup = rounds.filter_setup
        frame = regression.frame
        states = regression.states
        unit = regression.unit
    else:
        frame = Frame.of(rows.start, series.periods)
        states = rows.start
        unit = drift_unit(frame, rows)

    if scaled:
        model = _scaled_to_data(model, frame, unit)
    expansion = build_expansion(model, frame, states, series.dim, vector=True, coupled=True)
    if expansion.lengthscales is not None:
        raise InputError("lengthscale='learn' needs fit. Give fit_map a number, or leave its model out.")

    if isinstance(rounds, FilterRounds):
        plan = filtered_plan(rounds, model, regression, expansion, noise_strength)
    else:
        pilot = rounds.pilot if rounds else None
        if isinstance(model.noise, Parametric):
            plan = parametric_noise_plan(rows, model, expansion, pilot)
        else:
            plan = learned_noise_plan(series, model, frame, expansion, pilot, noise_strength)
    return MapSetup(plan, model, selection, filter_setup)
