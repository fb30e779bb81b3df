"""The hidden state given all the readings, by the backward recursion of Durbin and Koopman, which inverts nothing."""

from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.hidden.passes import filtered, joined
from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Tape
from jaxsde._support.arrays import transposed

_CERTAIN = 30.0  # log odds


class Smoothed(NamedTuple):
    rows: np.ndarray  # of the series, in order
    mean: np.ndarray  # (k, moving)
    variance: np.ndarray  # (k, moving)


def _with_events_settled(system: HiddenSde, tape: Tape) -> Tape:
    """So that the filter takes each reading for what it proved to be."""
    if system.shocks is None:
        return tape
    happened = Switching(readings(system, tape)).hindsight(system.shocks).events > 0.5
    odds = np.zeros(tape.rows.odds.shape)
    odds[tape.ends >= 0] = np.where(happened, _CERTAIN, -_CERTAIN)
    return tape._replace(rows=tape.rows._replace(odds=odds))


def smoothed(system: HiddenSde, tape: Tape) -> Smoothed:
    """At every row of the series at which a step of the tape begins or ends."""
    tape = _with_events_settled(system, tape)
    before, after, carry, reveal, innovation = joined(
        (own.before, own.after, own.carry, own.reveal, own.innovation) for _, _, own, *_ in filtered(system, tape)
    )
    # What the later readings say of the state at each row's start: a gradient, and then a curvature.
    later = transposed(reveal) @ np.concatenate([innovation[..., None], reveal], axis=2)
    ahead, fresh = np.zeros_like(later), tape.rows.fresh
    for k in np.flatnonzero(~fresh[1:])[::-1]:
        ahead[k] = later[k + 1]
        passed = np.dot(carry[k].T, ahead[k])
        passed[:, 1:] = np.dot(passed[:, 1:], carry[k])
        later[k] += passed

    ends = tape.ends >= 0
    rows, told = np.append(tape.begins[fresh], tape.ends[ends]), np.concatenate([later[fresh], ahead[ends]])
    mean, covariance = (np.concatenate([start[fresh], end[ends]]) for start, end in zip(before, after, strict=True))
    shift = covariance @ told
    variance = np.einsum("nkk->nk", covariance) - np.einsum("nkj,nkj->nk", shift[..., 1:], covariance)
    order, size = np.argsort(rows), system.layout.moving
    return Smoothed(rows[order], (mean + shift[..., 0])[order, :size], np.maximum(variance, 0)[order, :size])
