"""Columns that were computed from others."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments

# What is left of a velocity after a difference of its position, against its own change over a step. A measured one
# leaves at least a sixth.
_LEFT_OF_CHANGE, _LEFT_OF_WHOLE = 0.02, 0.01
_FEWEST = 12  # rows, so that no two columns match by chance


class Derived(NamedTuple):
    column: str
    source: str
    kind: str  # of difference

    def __str__(self) -> str:
        return f"Column {self.column!r} is a {self.kind} difference of {self.source!r}, and no measurement of its own"


def derived_columns(series: Series) -> list[Derived]:
    rows, found = increments(series, slice(20_000)), []
    after = np.flatnonzero(np.diff(increment_rows(series, slice(20_000))) == 1) + 1
    if series.dim == 1 or len(after) < _FEWEST:
        return []
    forward, backward = rows.velocity[after], rows.velocity[after - 1]
    differences = {"forward": forward, "backward": backward, "central": forward + backward}
    for column, source in itertools.permutations(range(series.dim), 2):
        values = rows.start[after, column]
        allowed = min(_LEFT_OF_CHANGE * np.var(values - rows.start[after - 1, column]), _LEFT_OF_WHOLE * np.var(values))
        for kind, difference in differences.items():
            terms = np.column_stack([difference[:, source], difference[:, source] * rows.dt[after]])
            terms = terms - terms.mean(axis=0)
            if np.var(values - terms @ np.linalg.lstsq(terms, values, rcond=1e-6)[0]) < allowed:
                found.append(Derived(series.names[column], series.names[source], kind))
                break
    return found


def inertia_advice(series: Series, derived: Sequence[Derived]) -> str:
    kept = ",".join(name for name in series.names if name not in [own.column for own in derived])
    return f'Leave it out and model inertia: --columns {kept} --effects inertia,auto, or effects=["inertia", "auto"].'
