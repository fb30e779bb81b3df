"""What the cheap screens find in a record, from which each effect proposes itself.

The screens look at a regression of a record's steps, and run no filter. They decide nothing: an effect that is proposed
is then weighed by the filter's likelihood. A *gain* is a rise in log-likelihood.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import RecordScales, Values


class Signal(Protocol):
    """A part of the drift that depends on the time."""

    @property
    def gain(self) -> float:
        """The log-likelihood that it adds."""

    @property
    def log_odds(self) -> float:
        """That gain, less a penalty for its parameters and for the search that found it."""

    def terms(self, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Return its regressors (n, m) at the times, where the coordinate that it moves is `axis`, in sds."""


class Cycle(Signal, Protocol):
    """A signal that repeats."""

    @property
    def frequency(self) -> float:
        """Its angular frequency."""

    @property
    def is_period_known(self) -> bool:
        """Whether its period is known, and is not an estimate."""


class Correlations(NamedTuple):
    """The linear model that best explains how the steps are correlated with each other.

    Attributes:
        form: Its error variance, exposure and hidden force. Those that do not pay for themselves are 0 or absent.
        gains: What each of those parts adds, by the name of its field in the form.
    """

    form: Form
    gains: dict[str, float]


class LargeSteps(NamedTuple):
    """The steps of one kind that are too large for a normal law.

    Attributes:
        gain: What a mixture of a narrow and a wide normal gains over one normal, or 0 if no step is of this kind.
        share: Their share of all the steps.
        size: Their typical size, in sds of an ordinary step.
    """

    gain: float
    share: float
    size: float


class Clustering(NamedTuple):
    """How large steps follow large ones.

    Attributes:
        z_score: The evidence that they do, in standard errors.
        log_sd: The sd of the logarithm of the steps' local variance.
        time: About how long that variance lasts.
        season_frequency: The angular frequency with which it repeats, or 0 if it does not.
    """

    z_score: float
    log_sd: float
    time: float
    season_frequency: float


class Edges(NamedTuple):
    """Where the readings crowd up against a bound. Each field is (2, d): for the lower ends, and then the upper.

    Attributes:
        gains: About what a bound there would add, or 0 if the readings only thin out.
        positions: Where it is.
        gaps: Its distance from the most extreme reading, or 0 if it is taken to be exactly at a value such as 0.
        powers: The power of the distance from it, as which the number of readings grows.
        noise_dies_out: Whether the steps get small toward that end.
    """

    gains: np.ndarray
    positions: np.ndarray
    gaps: np.ndarray
    powers: np.ndarray
    noise_dies_out: np.ndarray


class RegimeGuess(NamedTuple):
    """The K regimes of a hidden Markov model of the steps. The arrays are as `Switching` has them.

    Attributes:
        log_odds: Their log odds against the best account that has none.
        rates: (K, K).
        drift: (K, d).
        offset: (K, d).
        noise: (K,).
        has_constant_state: Whether the readings within a regime are nearly independent. They then show no
            motion of the state, but only their own errors.
    """

    log_odds: float
    rates: np.ndarray
    drift: np.ndarray
    offset: np.ndarray
    noise: np.ndarray
    has_constant_state: bool


class Screening(NamedTuple):
    """The findings of the screens on one record.

    Attributes:
        scales: The sizes of things in the record.
        correlations: What the correlations of the steps suggest.
        lasting_steps: The large steps after which the readings stay moved.
        undone_steps: The large steps that the next step undoes.
        clustering: How large steps follow large ones.
        periodic: The likeliest periodic part of the drift, or None if none is plausible or asked for.
        slow: Likewise, the likeliest slow change of the drift.
        relaxation_per_step: The share of a displacement that one step undoes.
        num_steps: The number of steps that were screened, over which all the gains are counted.
        edges: Where the readings crowd up against a bound.
        regimes: Any regimes. If there are some, all the other findings are of what happens within them.
    """

    scales: RecordScales
    correlations: Correlations
    lasting_steps: LargeSteps
    undone_steps: LargeSteps
    clustering: Clustering
    periodic: Cycle | None
    slow: Signal | None
    relaxation_per_step: float
    num_steps: int
    edges: Edges
    regimes: RegimeGuess | None = None

    @property
    def shows_drift(self) -> bool:
        """Whether the record can show a drift at all. One that is constant between its switches cannot."""
        return self.regimes is None or not self.regimes.has_constant_state

    def required_gain_of(self, signal: Signal | None, num_steps: int) -> float:
        """Return the log-likelihood that a signal of this record must add over so many steps."""
        assert signal is not None
        return signal_penalty(signal, self.scales.dim, num_steps / self.num_steps)


def signal_penalty(signal: Signal, dim: int, share_of_steps: float) -> float:
    """Return the log-likelihood that a signal must add over a share of the steps that were screened.

    What its terms gain by chance does not fall with the number of steps. The rest of the penalty does.
    """
    penalty = signal.gain - signal.log_odds
    num_terms = signal.terms(np.zeros(1), np.zeros(1)).shape[1]
    by_chance = min(num_terms * dim / 2, penalty)
    return by_chance + (penalty - by_chance) * min(share_of_steps, 1)


class Proposal(NamedTuple):
    """What the screens make of one effect.

    Attributes:
        gain: About how much log-likelihood the effect would add. At 0 it is not proposed.
        start: A first value for each parameter that is learned.
        fixed: The value of any parameter that the screens settle for good.
        limits: The least and the greatest value of any parameter that must stay near its first value.
        signal: The part of the drift that the effect stands for, if it makes the drift depend on the time.
        effect: The effect as it is to be fitted, if the screens settle the shapes of its parameters.
    """

    gain: float
    start: Values
    fixed: Values | None = None
    limits: dict[str, tuple[float, float]] | None = None
    signal: Signal | None = None
    effect: Effect | None = None
