"""Find columns that are only a finite difference of another, such as a velocity that was computed from a position.

Such a column is no measurement of its own. The user is told to leave it out, and to model inertia instead: a
second-order equation, in which the velocity is inferred from the positions.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments

# A column is derived if its regression on a difference of another leaves a residual variance below both of these.
_SHARE_OF_CHANGE = 0.02  # of the variance of its change over a step; a measured velocity leaves at least a sixth
_SHARE_OF_VARIANCE = 0.01  # of the variance of the column itself
_MIN_ROWS = 12  # so that no two columns match by chance
_MAX_INCREMENTS = 20_000  # only so many are examined, from the start of the record


class DerivedColumn(NamedTuple):
    """A column that is a finite difference of another.

    Attributes:
        column: The name of the derived column.
        source: The name of the column that it was computed from.
        kind: The kind of difference: "forward", "backward" or "central".
    """

    column: str
    source: str
    kind: str

    def __str__(self) -> str:
        """Say which column is derived from which, in a sentence without its full stop."""
        return f"Column {self.column!r} is a {self.kind} difference of {self.source!r}, and no measurement of its own"


def derived_columns(series: Series) -> list[DerivedColumn]:
    """Return each pair of columns of which one is almost exactly a linear function of a difference of the other."""
    sample = increments(series, slice(_MAX_INCREMENTS))
    start_rows = increment_rows(series, slice(_MAX_INCREMENTS))
    # Only where one increment directly follows another is there both a forward and a backward difference.
    interior = np.flatnonzero(np.diff(start_rows) == 1) + 1
    if series.dim == 1 or len(interior) < _MIN_ROWS:
        return []
    forward = sample.velocity[interior]
    backward = sample.velocity[interior - 1]
    differences = {"forward": forward, "backward": backward, "central": forward + backward}

    derived = []
    for column, source in itertools.permutations(range(series.dim), 2):
        values = sample.start[interior, column]
        changes = values - sample.start[interior - 1, column]
        threshold = min(_SHARE_OF_CHANGE * np.var(changes), _SHARE_OF_VARIANCE * np.var(values))
        for kind, difference in differences.items():
            if _residual_variance(values, difference[:, source], sample.dt[interior]) < threshold:
                derived.append(DerivedColumn(series.names[column], series.names[source], kind))
                break
    return derived


def _residual_variance(values: np.ndarray, velocity: np.ndarray, dt: np.ndarray) -> np.floating:
    """Regress `values` on a difference, both per unit time and per step, and return the variance that is left."""
    regressors = np.column_stack([velocity, velocity * dt])
    regressors = regressors - regressors.mean(axis=0)
    coefficients = np.linalg.lstsq(regressors, values, rcond=1e-6)[0]
    return np.var(values - regressors @ coefficients)


def inertia_advice(series: Series, derived: Sequence[DerivedColumn]) -> str:
    """Return a sentence that tells the user how to leave the derived columns out and model inertia."""
    derived_names = [pair.column for pair in derived]
    measured_columns = ",".join(name for name in series.names if name not in derived_names)
    flags = f"--columns {measured_columns} --effects inertia,auto"
    return f'Leave it out and model inertia: {flags}, or effects=["inertia", "auto"].'
