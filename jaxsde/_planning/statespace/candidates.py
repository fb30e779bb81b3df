"""The candidates for the effects of a series, and the rough model from which they are fitted."""

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments
from jaxsde._functions.frame import thinned
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._likelihood.screens.screen import Findings
from jaxsde._likelihood.statespace.model import shape_sizes
from jaxsde._model.effects.choice import EFFECT_KINDS, explicit_effects, with_requirements
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import form_of, given_values
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._model.model import Model
from jaxsde._planning.statespace.core_basis import core_basis
from jaxsde._planning.statespace.pilot import EffectState, Setting, domain_at, drive_of
from jaxsde._planning.statespace.scoring import SmallModel
from jaxsde.noise import Parametric

_WALL_WIDTH = 0.02  # sds of the state, within which of a wall the first noise falls no further
_NO_DRIFT = 1e-3  # of the least constant drift that a record could show
_MAX_STATES = 20_000  # of the readings, that stand for the states


def proposals(screening: Screening, asked: tuple[Effect, ...]) -> dict[Effect, Proposal]:
    """Return the candidates in order, with their proposals: the effects asked for, and those the screens suggest."""
    others = [kind() for name, kind in EFFECT_KINDS.items() if all(effect.name != name for effect in asked)]
    proposed = [effect for effect in others if component_of(effect).propose(screening).gain > 0]
    candidates = explicit_effects(with_requirements((*asked, *proposed)))
    by_effect = {effect: component_of(effect).propose(screening) for effect in candidates}
    return {proposal.effect or effect: proposal for effect, proposal in by_effect.items()}


def first_values(effect: Effect, proposal: Proposal, scales: RecordScales) -> tuple[Values, tuple[str, ...]]:
    """Return a first value for each of an effect's parameters, and the names of those that are learned."""
    settled = (proposal.fixed or {}) | given_values(effect, scales.dim)
    values, learned = {}, []
    for parameter in component_of(effect).parameters(scales):
        value = settled.get(parameter.name, parameter.low)
        if parameter.name not in settled and np.any(parameter.low != parameter.high):
            value = np.clip(proposal.start[parameter.name], parameter.low, parameter.high)
            learned.append(parameter.name)
        values[parameter.name] = np.broadcast_to(value, parameter.shape).astype(float)
    return values, tuple(learned)


def drift_unit_for(screening: Screening, usual_unit: np.ndarray) -> np.ndarray:
    """Return the size (d,) that the drift's prior gives it: the usual one, or next to 0 if the record cannot show one.

    A drift that the data leave free could undo any noise, so the noise would be unknown too.
    """
    scales = screening.scales
    least_shown = scales.step_sd / np.sqrt(screening.num_steps) / scales.duration
    return usual_unit if screening.shows_drift else _NO_DRIFT * least_shown


def first_setting(series: Series, model: Model, findings: Findings, candidates: dict[Effect, Proposal]) -> Setting:
    """Return the setting in which the readings themselves stand for the states."""
    scales = findings.screening.scales
    values = {effect.name: first_values(effect, proposal, scales)[0] for effect, proposal in candidates.items()}
    form = form_of(candidates, values, series.dim)
    steps = increments(
        findings.without_events, slice(None, None, -(-findings.without_events.num_increments // _MAX_STATES))
    )
    states = steps.start if form.order == 1 else np.hstack([steps.start, steps.velocity])
    if form.regimes is not None:  # the screens centred the offsets, and the user need not have
        states = states - form.regimes.offset.mean(axis=0)
    drive, drivers = drive_of(series)
    domain = domain_at(series, form, drive, states, thinned(increment_rows(findings.without_events), _MAX_STATES))
    # Nothing is known of the drift yet, but it is no more than the steps themselves.
    largest_drift = np.sqrt(np.mean(steps.velocity**2, axis=0)) / series.dt ** (form.order - 1)
    return Setting(
        series=series,
        model=model,
        scales=scales,
        domain=domain,
        state_scale=domain.frame.scale,
        basis=core_basis(domain, drivers, constant_noise=isinstance(model.noise, Parametric), walls=form.walls),
        drift_unit=drift_unit_for(findings.screening, largest_drift),
        drive=drive,
        limits={
            (effect.name, name): limits
            for effect, proposal in candidates.items()
            for name, limits in (proposal.limits or {}).items()
        },
    )


def _dying_noise_weights(setting: Setting, form: Form) -> np.ndarray:
    """Return the weights (noise terms, d) of log variances that go as the distance from each wall that stills them."""
    assert form.walls is not None
    points = setting.reference_points
    distances = np.abs(points[:, None, : form.dim] - form.walls.positions) + _WALL_WIDTH * setting.state_scale
    factors = np.where(form.walls.stills_noise, distances, 1).prod(axis=1)
    terms = setting.basis(points)[:, setting.basis.noise_terms]
    return np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ np.log(factors / factors.mean(axis=0)))


def first_model(
    setting: Setting, findings: Findings, candidates: dict[Effect, Proposal], longest_substep: float
) -> SmallModel:
    """Return a model with a linear drift and a constant noise, and with every candidate switched on."""
    series, dim, guess = setting.series, setting.series.dim, findings.guess
    values, learned = {}, {}
    for effect, proposal in candidates.items():
        values[effect.name], learned[effect.name] = first_values(effect, proposal, setting.scales)
    signals = {effect.name: proposal.signal for effect, proposal in candidates.items() if proposal.signal is not None}
    # A signal's terms are those that the screens found, so the parameters that shape them wait for the rounds.
    parameters = EffectParameters(tuple(candidates), dim, values, learned | dict.fromkeys(signals, ()))
    state = EffectState(parameters, np.zeros(dim), longest_substep)

    weights = np.zeros((setting.basis.size, dim + num_covariance_parameters(dim)))
    weights[0, dim : 2 * dim] = np.log(
        guess.noise_variance / shape_sizes(setting.noise_shape, setting.reference_points[:, : setting.domain.dim], dim)
    )
    if len(setting.basis.dips):
        weights[setting.basis.noise_terms, dim : 2 * dim] += _dying_noise_weights(setting, state.form)
    driven = np.arange(setting.domain.dim)[state.form.driven]
    rates = -guess.rate_per_step / series.dt
    weights[1 + driven, np.arange(dim)] = (
        rates * setting.domain.frame.scale[driven] * setting.basis.monomials.norms[1 + driven]
    )
    if (switching := state.form.regimes) is not None:  # so that the drift has the mean 0 over the record, as above
        weights[0, :dim] = -switching.shares @ switching.drift
    signal_weights = {
        name: np.zeros((signal.terms(np.zeros(1), np.zeros(1)).shape[1], dim)) for name, signal in signals.items()
    }
    return SmallModel(state, weights, setting.drift_unit, signals, signal_weights)
