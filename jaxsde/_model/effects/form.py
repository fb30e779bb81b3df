"""The *form* of a state-space model: all that it has beside its drift b and its noise σ.

Each effect writes its part into the form. The filter integrates what it finds there and the simulator draws from it, so
neither of them knows an effect by name. With every part present, the model is

    dx = (b(x) + η) dt + √v σ(x) dB + dJ,        y = (the mean of x over an exposure) + ε,

where η is a hidden force, v a volatility, B a Brownian motion that may be fractional, J a compound Poisson process and
ε the error of a reading. In a form of second order, the first equation is that of the velocity. Any walls keep x
between them. Any regimes each add a constant to b and another to y, and put a factor on v.

The shapes given here are those of one form. Several forms side by side have further axes after those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._support.arrays import Array, namespace

OUTLIER_DF = 4.0  # outliers come in all sizes, so their law is Student's t with this many degrees of freedom
SHORTEST_FORCE = 0.5  # in substeps: the filter cannot follow a faster force, and to the data it is white noise
MAX_FRACTIONAL_DIM = 3  # columns: each has several modes, and the filter's cost goes as the cube of their number
MIN_REGIMES, MAX_REGIMES = 2, 6  # the rates between them grow as the square of their number
NO_WALL = 1e30  # how far out a wall that is not there is put, since every number of a form is finite
MAX_SUBSTEPS = 12  # of one step between readings: beyond this, the step has forgotten its start

# A bound on the logarithm of the volatility, far beyond any fit, so that the volatility and its square stay finite. It
# must hold this many sds from the mean, which is further than the filter looks.
_MAX_LOG_VOLATILITY = 300
_VOLATILITY_REACH = 5


class HiddenForce(NamedTuple):
    """A force η on each coordinate that is an Ornstein-Uhlenbeck process.

    Attributes:
        rate: (d,), the reciprocal of its correlation time.
        variance: (d,), its stationary variance.
    """

    rate: Array
    variance: Array


class FractionalNoise(NamedTuple):
    """A noise dB that is white noise dW plus a sum of K *modes*, which remember dW over different times.

    With the time counted in the record's usual steps, dB = white dW + Σ weight Y dt, and dY = -pole Y dt + dW.
    `fractional.py` has the poles.

    Attributes:
        hurst: (d,), the Hurst exponent of the fractional Brownian motion that B stands in for.
        white: (d,), the factor on dW.
        weights: (K, d), the factor on each mode.
    """

    hurst: Array
    white: Array
    weights: Array


class Walls(NamedTuple):
    """The bounds of each coordinate of the state. Each field is (2, d): for the lower bounds, and then the upper.

    Attributes:
        positions: Where they are, or ∓`NO_WALL`.
        reflects: 1 if the state is reflected at one, and 0 if the noise dies out there.
        uncertainty: About how far each may be from its position.
        power: Where the noise dies out, the probability of being within u of the wall goes as u to this power.
    """

    positions: Array
    reflects: Array
    uncertainty: Array
    power: Array

    @property
    def stills_noise(self) -> Array:
        """Whether each wall is there, and the noise dies out at it."""
        return (abs(self.positions) < NO_WALL) & (self.reflects == 0)


class Switching(NamedTuple):
    """A hidden Markov chain of K *regimes*, in continuous time, and what each does.

    Attributes:
        rates: (K, K), the rate of switching from the row's regime to the column's. Each row sums to 0.
        shares: (K,), the stationary law of the chain.
        drift: (K, d), what each regime adds to the drift.
        offset: (K, d), what it adds to the reading.
        noise: (K,), the factor that it puts on all the noise that moves the state.
        has_constant_state: 1 if the state hardly moves, so that only the offsets and the errors show; otherwise 0.
    """

    rates: Array
    shares: Array
    drift: Array
    offset: Array
    noise: Array
    has_constant_state: Array

    @property
    def error_factors(self) -> Array:
        """The factor (K,) on the variance of a reading's error, which is the only noise that a constant state has."""
        return self.noise**self.has_constant_state

    @property
    def moves_mean(self) -> bool:
        """Whether the regimes differ in more than their noise."""
        return bool(self.drift.any() or self.offset.any())


class JumpProcess(NamedTuple):
    """Sudden moves of the state, at the times of a Poisson process, by normal amounts.

    Attributes:
        rate: Their number per unit time.
        mean: (d,), the mean of a move.
        sd: (d,), its standard deviation.
    """

    rate: Array
    mean: Array
    sd: Array


class OutlierLaw(NamedTuple):
    """Readings that say nothing of the state. Their errors are Student's t, with `OUTLIER_DF` degrees of freedom.

    Attributes:
        share: The probability that a reading is an outlier.
        scale: (d,), the scale of such an error.
    """

    share: Array
    scale: Array


class ErrorMixture(NamedTuple):
    """A random factor on the variance of each reading's error, which is drawn anew for every reading.

    Attributes:
        factors: (components,), its possible values.
        probabilities: (components,), their probabilities.
    """

    factors: Array
    probabilities: Array


class Volatility(NamedTuple):
    """A factor v(t) on all the noise that moves the state, with log v = center + a season + sd z.

    z is a standard Ornstein-Uhlenbeck process, which is drawn afresh now and then, and at the start of each path.

    Attributes:
        center: The mean of log v.
        sd: The factor on z.
        relaxation_rate: The reciprocal of z's correlation time.
        redraw_rate: How often z is drawn afresh, per unit time.
        season: (4,), the coefficients of the sine and the cosine of the season's phase, and of twice that phase.
        season_frequency: The season's angular frequency.
    """

    center: Array
    sd: Array
    relaxation_rate: Array
    redraw_rate: Array
    season: Array
    season_frequency: Array

    def mean_log(self, time: Array) -> Array:
        """Return the mean of log v at some times, which is `center` plus the season."""
        xp = namespace(self, time)
        sine = xp.sin(time * self.season_frequency)
        cosine = xp.cos(time * self.season_frequency)
        harmonics = (sine, cosine, 2 * sine * cosine, cosine**2 - sine**2)
        return self.center + sum(self.season[k] * harmonic for k, harmonic in enumerate(harmonics))


@dataclass(frozen=True, eq=False)
class Form:
    """The parts of a state-space model beside its drift and its noise. A part that is None is absent.

    Attributes:
        error_variance: (d,), the variance of a reading's error, beside that of any error bars.
        error_floor: (d,), the least of that variance, which comes from rounding. Nothing multiplies this part.
        order: 1, or 2 if the drift and the noise act on a hidden velocity.
        changing: Whether the drift takes the time as an argument.
        exposure: The share of its step over which a reading averages the state.
        force: A hidden force.
        jumps: Sudden moves of the state.
        outliers: Outliers.
        error_mixture: A random factor on the error's variance.
        volatility: A factor on the noise that changes with time.
        frequency: The angular frequency of a phase that the drift takes as an argument.
        fraction: The law of the noise, if it is fractional.
        walls: The bounds of the state.
        regimes: A hidden Markov chain.
    """

    error_variance: Array
    error_floor: Array
    order: int = 1
    changing: bool = False
    exposure: Array | None = None
    force: HiddenForce | None = None
    jumps: JumpProcess | None = None
    outliers: OutlierLaw | None = None
    error_mixture: ErrorMixture | None = None
    volatility: Volatility | None = None
    frequency: Array | None = None
    fraction: FractionalNoise | None = None
    walls: Walls | None = None
    regimes: Switching | None = None

    @classmethod
    def plain(cls, dim: int) -> "Form":
        """Return the form of a diffusion in `dim` dimensions that is read exactly."""
        return cls(error_variance=np.zeros(dim), error_floor=np.zeros(dim))

    @property
    def dim(self) -> int:
        """The number d of coordinates that are read."""
        return len(self.error_variance)

    @property
    def num_arguments(self) -> int:
        """The number s of coordinates that the drift and the noise take: the positions, and then any velocities."""
        return self.order * self.dim

    @property
    def first_mode(self) -> int:
        """The number of coordinates before any modes: those that the drift takes, and those of any hidden force."""
        return self.num_arguments if self.force is None else self.num_arguments + self.dim

    @property
    def state_size(self) -> int:
        """The number of coordinates that move, which end with the modes of any fractional noise."""
        return self.first_mode + (0 if self.fraction is None else len(self.fraction.weights) * self.dim)

    @property
    def driven(self) -> slice:
        """The d coordinates of the state on which the drift and the noise act."""
        return slice(self.num_arguments - self.dim, self.num_arguments)

    @property
    def has_events(self) -> bool:
        """Whether a step can have a jump, or end in an outlier."""
        return self.jumps is not None or self.outliers is not None

    @property
    def is_mixture(self) -> bool:
        """Whether the law of a reading, given those before it, is a mixture and not one normal."""
        parts = self.error_mixture, self.volatility, self.regimes
        return self.has_events or any(part is not None for part in parts)

    @property
    def num_hypotheses(self) -> int:
        """The number of normal laws that the filter carries: one for each regime, or else two beside outliers."""
        if self.regimes is not None:
            return len(self.regimes.rates)
        return 1 if self.outliers is None else 2

    def fault(self) -> str | None:
        """Return, in words, what would keep the filter or the simulator from working with this form, or None."""
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self)):
            return "the effects make no finite model"
        if (self.error_floor < 0).any():
            return "a variance is negative"
        if self.exposure is not None and not 0 <= self.exposure <= 1:
            return "the exposure is out of range"
        if self.outliers is not None and not 0 <= self.outliers.share <= 1:
            return "the share of wild readings is out of range"
        if self.volatility is not None:
            law = self.volatility
            largest_log = abs(law.center) + _VOLATILITY_REACH * law.sd + np.abs(law.season).sum()
            if largest_log >= _MAX_LOG_VOLATILITY or law.season_frequency < 0:
                return "the volatility is out of range"
        return None


jax.tree_util.register_dataclass(
    Form,
    [
        "error_variance",
        "error_floor",
        "exposure",
        "force",
        "jumps",
        "outliers",
        "error_mixture",
        "volatility",
        "frequency",
        "fraction",
        "walls",
        "regimes",
    ],
    ["order", "changing"],
)
