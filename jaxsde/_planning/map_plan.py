"""From a series and a model to the penalised problem that suits them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._functions.expansion import build_expansion
from jaxsde._functions.frame import Frame, drift_unit
from jaxsde._model.model import Model
from jaxsde._planning.hidden.extras import extras_law
from jaxsde._planning.hidden.map_problem import filtered_plan
from jaxsde._planning.hidden.rounds import HiddenRounds
from jaxsde._planning.hidden.selection import Selection
from jaxsde._planning.map_problem import MapPlan, joint_plan, parametric_plan
from jaxsde._planning.plan import Hidden, find_pilot
from jaxsde._planning.regression import filtered_regression
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Separable
from jaxsde.noise import Parametric
from jaxsde.trends import Polynomial

_AMPLITUDE = 3.0  # of the default kernel, in units of the drift: a penalty of strength 1 is then moderate


class Planned(NamedTuple):
    plan: MapPlan
    model: Model
    selection: Selection | None
    hidden: Hidden | None
    extras: np.ndarray | None  # the pilot's, which the penalised problem leaves as they are


def _scaled(model: Model, frame: Frame, unit: np.ndarray) -> Model:
    """A linear trend, and a kernel in the data's own units."""
    kernel = Separable(Gaussian(tuple(frame.scale)), tuple((_AMPLITUDE * unit) ** 2))
    return replace(model, kernel=kernel, trend=Polynomial(1))


def map_plan(series: Series, model: Model, noise_strength: float, *, scaled: bool = False) -> Planned:
    """`scaled` takes the kernel and the trend from the data."""
    # A penalty takes the place of the priors, so the pilot must not feel the noise's either.
    unbiased = replace(model, prior=Model().prior)
    if isinstance(model.noise, Parametric):
        unbiased = replace(unbiased, noise=replace(model.noise, df=series.dim, scale=1e-300))
    rounds, selection = find_pilot(series, unbiased, wanted=model.finite_step, steady=True)
    rows, hidden, law = increments(series), None, None
    if isinstance(rounds, HiddenRounds):
        last = rounds.finish()
        data, hidden = filtered_regression(rounds, last), Hidden.of(rounds, last)
        law = extras_law(rounds, last)
        frame, states, unit = data.frame, data.states, data.unit
    else:
        frame, states = Frame.of(rows.start, series.periods), rows.start
        unit = drift_unit(frame, rows)
    model = _scaled(model, frame, unit) if scaled else model
    expansion = build_expansion(model, frame, states, series.dim, vector=True, coupled=True)
    if expansion.lengthscales is not None:
        raise InputError("lengthscale='learn' needs fit. Give fit_map a number, or leave its model out.")
    if isinstance(rounds, HiddenRounds):
        plan = filtered_plan(rounds, last, model, data, expansion, noise_strength)
    elif isinstance(model.noise, Parametric):
        plan = parametric_plan(rows, model, expansion, rounds.pilot if rounds else None)
    else:
        plan = joint_plan(series, model, frame, expansion, rounds.pilot if rounds else None, noise_strength)
    return Planned(plan, model, selection, hidden, law.mean[None, None] if law else None)
