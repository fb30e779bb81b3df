"""The effect of measurement errors with heavy tails."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import Component, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.events import WORTH_WEIGHING, filter_error_allowance
from jaxsde._model.effects.form import ErrorMixture, Form
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.parameter import RECIPROCAL, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import Array, is_traced, namespace
from jaxsde._support.pytrees import register_pytree

_FIRST_DF = 4.0  # from which the estimate starts
_NORMAL_DF = 1e6  # at which the errors are as good as normal

# A t error is a normal one whose precision has a gamma law. The nodes are values of that precision's logarithm, in its
# sds, for the trapezoid rule. They spread out toward the low precisions, which make the tails.
_EVEN_NODES = np.linspace(2.4, -6.0, 9)
_NODES = _EVEN_NODES - 0.35 * (np.expm1(-_EVEN_NODES / 2) + _EVEN_NODES / 2)
_NODE_WIDTHS = 1 + 0.35 * np.expm1(-_EVEN_NODES / 2) / 2


@dataclass(frozen=True)
class HeavyErrors(Effect):
    """The measurement errors are Student's t, and not normal.

    Their scale is the `sd` of `MeasurementNoise`, which this effect brings with it, or the error bars. The coordinates
    of one reading are large together, as in the multivariate t. The effect's name is "heavy_errors".

    Args:
        df: The degrees of freedom. None learns them, under a prior that is uniform in 1/df for df from 1 to 30.

    Raises:
        InputError: If `df` is not a positive number.

    Example:
        >>> jaxsde.Model(effects=[jaxsde.effects.HeavyErrors(df=3)]).effects
        (HeavyErrors(df=3.0),)
    """

    df: Any = None
    name: ClassVar[str] = "heavy_errors"

    def __post_init__(self) -> None:
        """Check the degrees of freedom, unless they are to be learned or are being traced."""
        if self.df is not None and not is_traced(self.df):
            validate.store(self, df=validate.positive("The errors' df", self.df))

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "df", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.HeavyErrors().sentence({"df": "3"}, "s")
            "the errors are Student's t with 3 degrees of freedom, and the sd above is their scale"
        """
        return f"the errors are Student's t with {values['df']} degrees of freedom, and the sd above is their scale"


register_pytree(HeavyErrors, "df")


def _as_normal_mixture(df: Array) -> ErrorMixture:
    """Return the mixture of normals that stands in for Student's t."""
    xp = namespace(df)
    along_nodes = (slice(None), *[None] * xp.ndim(df))
    log_precisions = _NODES[along_nodes] * xp.sqrt(2 / df)
    weights = _NODE_WIDTHS[along_nodes] * xp.exp(df / 2 * (log_precisions - xp.expm1(log_precisions)))
    return ErrorMixture(factors=xp.exp(-log_precisions), probabilities=weights / weights.sum(axis=0))


@describes(HeavyErrors)
class HeavyErrorsComponent(Component[HeavyErrors]):
    """Heavy errors put a random factor on the variance of each reading's error."""

    log_odds_against = 5.0
    requires = (MeasurementNoise,)
    hides_state = True

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the degrees of freedom."""
        return (Parameter("df", RECIPROCAL, 1.0, 30.0, off=_NORMAL_DF),)

    def extend(self, form: Form, values: Values) -> Form:
        """Make the errors a mixture."""
        return replace(form, error_mixture=_as_normal_mixture(values["df"]))

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the next step undoes one that is too large; and beside errors, wherever steps are too large.

        Errors undo a share of every step, so beside them the screens can hardly tell the two kinds of step apart.
        """
        gain = screening.undone_steps.gain
        if "error_variance" in screening.correlations.gains:
            gain += screening.lasting_steps.gain
        return Proposal(gain if gain > WORTH_WEIGHING else 0.0, {"df": np.array(_FIRST_DF)})

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain what heavy tails could gain from the filter's own error."""
        return super().required_gain(values, screening, num_steps) + filter_error_allowance(screening, num_steps)
