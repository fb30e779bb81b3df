"""This module reads the effects' parameters of formats 2 to 4, which kept them in flat vectors and not by name.

It is the only part of the storage that names an effect. With d columns, such a file has up to three things:

    "knobs": The *filter's vector*, of 3d + 1: the measurement variances, the exposure, the logarithms of the memory's
        times, and its variances. In a checkpoint, the parameters of a parametric noise follow.
    "extras": The *events' vector*, of 2d + 4: the logarithm of the jumps' rate, their means, and the logarithms of
        their sds, of the outliers' share, of the changing noise's spread and of the forcing's period.
    "shocks": A point estimate of the remaining parameters of jumps, outliers and a changing noise.

A fit has draws of the two vectors, and a checkpoint has their laws. The entries of an absent effect mean nothing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._inference.joint import JointDraws
from jaxsde._inference.truncated import truncated_standard_normal
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._planning.plan import Plan
from jaxsde._planning.statespace.setup import FilterSetup
from jaxsde._storage.effect_rules import check_effect_draws
from jaxsde._storage.kinds import Node, NumberArray, Record, expect, non_nan_array, non_negative_array, positive_array

_GIBBS_SWEEPS = 12  # for each draw of a truncated normal; any other number would change a checkpoint's draws
_NUM_TRIAL_DRAWS = 100  # by which a checkpoint's laws are checked
_EFFECTS_WITH_POINT_ESTIMATE = {"jumps", "outliers", "changing_noise"}
_EFFECTS_IN_EVENT_VECTOR = _EFFECTS_WITH_POINT_ESTIMATE | {"forcing"}


class EventEstimate(NamedTuple):
    """A point estimate of the parameters of jumps, outliers and a changing noise with the volatility v.

    Attributes:
        rate: The number of jumps per unit time. The events' vector supersedes this and the next three.
        jump_mean: (d,), the mean of a jump, as it shows at the end of its step.
        jump_sd: (d,), its sd, likewise.
        share: The probability that a reading is an outlier.
        outlier_scale: (d,), the scale of an outlier's error.
        center: The mean of log v.
        stationary_sd: The stationary sd of log v.
        relaxation_per_step: The median step, divided by the correlation time of log v.
        redraws_per_step: How often log v is drawn afresh in a median step.
        season: (4,), the coefficients of the season in log v.
        season_frequency: The season's angular frequency.
    """

    rate: np.ndarray
    jump_mean: np.ndarray
    jump_sd: np.ndarray
    share: np.ndarray
    outlier_scale: np.ndarray
    center: np.ndarray
    stationary_sd: np.ndarray
    relaxation_per_step: np.ndarray
    redraws_per_step: np.ndarray
    season: np.ndarray
    season_frequency: np.ndarray


def _filter_vector_size(dim: int) -> int:
    """Return the length of the filter's vector, without any parameters of the noise."""
    return 3 * dim + 1


class FlatDraws(NamedTuple):
    """The draws of the effects' parameters, as an older fit holds them.

    Attributes:
        filter_vector: (chain, draw, 3d + 1).
        event_vector: (chain, draw, 2d + 4), or None if no effect has an entry in it.
        event_estimate: The point estimate, or None if there are no jumps, outliers or changing noise.
    """

    filter_vector: np.ndarray
    event_vector: np.ndarray | None = None
    event_estimate: EventEstimate | None = None

    def by_name(self, filter_setup: FilterSetup | None, series: Series) -> EffectValues:
        """Return the draws (chain, draw, ...) of every parameter that the filter's effects declare.

        Raises:
            DamagedFile: If the vectors are not those of these effects and this series.
        """
        expect(filter_setup is not None, "the filter is missing")
        assert filter_setup is not None
        names = [effect.name for effect in filter_setup.effects]
        dim = series.dim
        has_point_estimate = not _EFFECTS_WITH_POINT_ESTIMATE.isdisjoint(names)
        expect(has_point_estimate == (self.event_estimate is not None), "the events are not those of the effects")
        expected_event_size = None if _EFFECTS_IN_EVENT_VECTOR.isdisjoint(names) else 2 * dim + 4
        event_size = None if self.event_vector is None else self.event_vector.shape[-1]
        expect(
            self.filter_vector.shape[-1] == _filter_vector_size(dim) and event_size == expected_event_size,
            "the effects' parameters are amiss",
        )

        draws = _from_filter_vector(self.filter_vector, dim)
        if self.event_vector is not None:
            draws |= _from_event_vector(self.event_vector, dim)
        if self.event_estimate is not None:
            chains_and_draws = self.filter_vector.shape[:2]
            for effect_name, constants in _from_event_estimate(self.event_estimate, series).items():
                for name, value in constants.items():
                    draws[effect_name][name] = np.broadcast_to(value, chains_and_draws + np.shape(value))
        return {name: draws.get(name, {}) for name in names}


def _from_filter_vector(vector: np.ndarray, dim: int) -> EffectValues:
    """Return the parameters that the filter's vector (chain, draw, 3d + 1) holds, by name."""
    error_variance, exposure, log_time, force_variance = np.split(vector, np.cumsum([dim, 1, dim]), axis=-1)
    return {
        "measurement_noise": {"sd": np.sqrt(error_variance), "rounding_variance": np.zeros_like(error_variance)},
        "blur": {"exposure": exposure[..., 0]},
        "memory": {"time": np.exp(log_time), "sd": np.sqrt(force_variance)},
    }


def _from_event_vector(vector: np.ndarray, dim: int) -> EffectValues:
    """Return the parameters that the events' vector (chain, draw, 2d + 4) holds, by name."""
    ends = np.cumsum([1, dim, dim, 1, 1])
    log_rate, jump_mean, log_jump_sd, log_share, log_spread, log_period = np.split(vector, ends, axis=-1)
    return {
        "jumps": {"rate": np.exp(log_rate[..., 0]), "mean": jump_mean, "sd": np.exp(log_jump_sd)},
        "outliers": {"share": np.exp(np.minimum(log_share[..., 0], 0))},
        "changing_noise": {"spread": np.exp(log_spread[..., 0])},
        "forcing": {"period": np.exp(log_period[..., 0])},
    }


def _from_event_estimate(estimate: EventEstimate, series: Series) -> EffectValues:
    """Return the parameters of which there are no draws, by name."""
    return {
        "outliers": {"scale": estimate.outlier_scale},
        "changing_noise": {
            "stationary_sd": estimate.stationary_sd,
            "time": series.dt / estimate.relaxation_per_step,
            "redraw_rate": estimate.redraws_per_step / series.dt,
            "season": estimate.season,
            "season_frequency": estimate.season_frequency,
            "center": estimate.center,
            "rounding_variance": np.zeros(series.dim),
        },
    }


@dataclass(frozen=True, eq=False)
class TruncatedNormal:
    """This is the law of θ = mean + root z for a standard normal z, given that θ lies in the box.

    Attributes:
        mean: (p,), the mean before truncation.
        root: (p, q), a square root of the covariance before truncation.
        box: (2, p), the lower and the upper bounds.
        start: (q,), a value of z whose θ is inside the box.
    """

    mean: np.ndarray
    root: np.ndarray
    box: np.ndarray
    start: np.ndarray

    def draws(self, seed: int, chains: int, draws: int) -> np.ndarray:
        """Return independent draws of θ, (chain, draw, p), each the end of a short Gibbs run on z from `start`.

        Asking for more chains or draws leaves the first ones as they were.
        """
        num_axes = len(self.start)
        num_updates = _GIBBS_SWEEPS * num_axes
        generators = (np.random.default_rng([seed, chain]) for chain in range(chains))
        uniforms = np.concatenate([generator.random((draws, num_updates)) for generator in generators])
        z = np.tile(self.start, (len(uniforms), 1))
        theta = self.mean + np.tile(self.root @ self.start, (len(uniforms), 1))
        for update in range(num_updates):
            k = update % num_axes
            axis = self.root[:, k]
            most_down, most_up = self._room_along(axis, theta)
            u = np.maximum(uniforms[:, update], 1e-300)
            new_z = truncated_standard_normal(u, low=z[:, k] + most_down, high=z[:, k] + most_up)
            theta = theta + np.outer(new_z - z[:, k], axis)
            z[:, k] = new_z
        return np.clip(theta, *self.box).reshape(chains, draws, -1)

    def _room_along(self, axis: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least t ≤ 0 and the greatest t ≥ 0 that keep θ + t axis in the box, for each row θ of `theta`."""
        moves = axis != 0
        lower, upper = np.sort((self.box[:, None, moves] - theta[:, moves]) / axis[moves], axis=0)
        return lower.max(axis=1).clip(max=0), upper.min(axis=1).clip(min=0)


@dataclass(frozen=True, eq=False)
class FlatPosterior:
    """The `EffectPosterior` of an older checkpoint, under which the parameters are independent of the drift.

    Attributes:
        filter_vector: The law of the filter's vector, followed by the parameters of any parametric noise.
        event_vector: The law of the events' vector, or None if no effect has an entry in it.
        event_estimate: The point estimate, or None if there are no jumps, outliers or changing noise.
        filter_setup: The plan's filter. `attach_to_run` sets it.
        series: The data, which a checkpoint does not hold. `attach_to_run` sets them.
    """

    filter_vector: TruncatedNormal
    event_vector: TruncatedNormal | None = None
    event_estimate: EventEstimate | None = None
    filter_setup: FilterSetup | None = None
    series: Series | None = None

    @property
    def points(self) -> np.ndarray:
        """One point (1, s + p) of the record. The values of the functions there are not used."""
        assert self.filter_setup is not None
        state, drivers = self.filter_setup.states[:1], self.filter_setup.drivers
        return state if drivers is None else np.hstack([state, drivers[:1]])

    def draws(self, seed: int, drift: np.ndarray, noise: np.ndarray | None) -> JointDraws:
        """Draw as many times as there are draws of the drift (chain, draw, k, d). A learned noise is not shifted."""
        assert self.series is not None
        dim = self.series.dim
        num_chains, num_draws = drift.shape[:2]
        with_noise = self.filter_vector.draws(seed, num_chains, num_draws)
        filter_vector, noise_parameters = np.split(with_noise, [_filter_vector_size(dim)], axis=-1)
        if noise is not None:
            noise_parameters = np.zeros((num_chains, num_draws, num_covariance_parameters(dim)))
        event_vector = None if self.event_vector is None else self.event_vector.draws(seed + 1, num_chains, num_draws)
        flat_draws = FlatDraws(filter_vector, event_vector, self.event_estimate)
        return JointDraws(flat_draws.by_name(self.filter_setup, self.series), noise_parameters)


def attach_to_run(plan: Plan, series: Series) -> Plan:
    """Return a stored plan with any `FlatPosterior` in it ready to draw. Any other plan is returned as it is.

    Raises:
        DamagedFile: If that posterior does not go with the plan and the series.
    """
    if not isinstance(plan.effect_posterior, FlatPosterior):
        return plan
    assert plan.filter_setup is not None
    posterior = replace(plan.effect_posterior, filter_setup=plan.filter_setup, series=series)
    size = _filter_vector_size(series.dim)
    if plan.noise is None:
        size += num_covariance_parameters(series.dim)
    expect(len(posterior.filter_vector.mean) == size, "the effects' posterior is amiss")

    trial_shape = (1, _NUM_TRIAL_DRAWS)
    with np.errstate(all="ignore"):  # a damaged file should give one error, and no warnings
        trial = posterior.draws(0, np.zeros((*trial_shape, 1, series.dim)), None)
    check_effect_draws(plan.filter_setup.effects, trial.effect_parameters, series.dim, trial_shape)
    return replace(plan, effect_posterior=posterior)


def _check_truncated_normal(law: TruncatedNormal) -> None:
    """Check that every axis of a truncated normal moves some parameter, and that its bounds are in order."""
    expect(law.root.any(axis=0).all() and (law.box[0] <= law.box[1]).all(), "the effects' posterior is amiss")


_FRACTION = NumberArray("", lambda value: (value >= 0) & (value < 1))
_EVENT_ESTIMATE = Record(
    "Shocks",
    EventEstimate,
    {
        **dict.fromkeys(("rate", "season_frequency", "spread"), non_negative_array("")),
        **dict.fromkeys(("share", "wander", "renewal"), _FRACTION),
        **dict.fromkeys(("jump_sd", "outlier_scale"), positive_array("d")),
        "jump_mean": NumberArray("d"),
        "center": NumberArray(""),
        "season": NumberArray("4"),
    },
    attributes={"spread": "stationary_sd", "wander": "relaxation_per_step", "renewal": "redraws_per_step"},
)
_TRUNCATED_NORMAL = Record(
    "Truncated",
    TruncatedNormal,
    {
        "mean": NumberArray("Parameters"),
        "root": NumberArray("Parameters Rank"),
        "box": non_nan_array("2 Parameters"),
        "start": NumberArray("Rank"),
    },
    _check_truncated_normal,
)
_ATTRIBUTES = {"knobs": "filter_vector", "extras": "event_vector", "shocks": "event_estimate"}
FLAT_DRAWS = Record(
    "FlatDraws",
    FlatDraws,
    {"knobs": NumberArray("chain draw Filter"), "extras": NumberArray("chain draw Events"), "shocks": _EVENT_ESTIMATE},
    optional=("extras", "shocks"),
    attributes=_ATTRIBUTES,
)
FLAT_POSTERIOR = Record(
    "FlatPosterior",
    FlatPosterior,
    {"knobs": _TRUNCATED_NORMAL, "extras": _TRUNCATED_NORMAL, "shocks": _EVENT_ESTIMATE},
    optional=("extras", "shocks"),
    attributes=_ATTRIBUTES,
)


def _take_flat_parameters(fields: Node, record: Record) -> Node:
    """Remove the flat parameters from the fields of a fit or a plan, and return them as one record's node, or None."""
    taken = {key: fields.pop(key) for key in ("knobs", "extras") if key in fields}
    if "hidden" in fields and "shocks" in fields["hidden"]["fields"]:
        taken["shocks"] = fields["hidden"]["fields"].pop("shocks")
    return {"class": record.name, "fields": taken} if taken else None


def gather_flat_parameters(tree: Node) -> Node:
    """Move a tree's flat parameters to where format 5 has the named ones, in place, and return the tree."""
    fields = tree["dict"]
    if "plan" in fields:
        plan_fields = fields["plan"]["fields"]
        plan_fields["effect_posterior"] = _take_flat_parameters(plan_fields, FLAT_POSTERIOR)
    elif "series" in fields:
        fields["effect_parameters"] = _take_flat_parameters(fields, FLAT_DRAWS)
    return tree
