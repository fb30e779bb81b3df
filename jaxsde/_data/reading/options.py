"""What a user can say about the meaning of a table's rows and columns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    """The arguments of `jaxsde.read` that turn a table into a series, as the user gave them.

    A column is a name, or a position counted from 1. Where None asks for a guess, False or "none" asks for no column.

    Attributes:
        columns: The columns of the state, or None to guess.
        time: The column or columns of times, or None to guess.
        dt: The time step.
        track: The columns that say which path a row belongs to, or None to guess.
        age: Whether the time runs backward.
        log: Whether to take the logarithm of the state.
        periodic: The columns that are angles, True for all, or a mapping from column to period.
        rows: The first and the last row to use, counted from 1.
        time_unit: For dates, the unit to count in; for numbers, the name of their unit.
        day_first: Whether 01/02/2024 is in February, or None to guess.
        errors: The columns of error bars, or None to guess.
        inputs: The columns of measured drivers.
        paths: "columns" or "rows", if each of those is a path.
    """

    columns: Any = None
    time: Any = None
    dt: float | None = None
    track: Any = None
    age: bool = False
    log: bool = False
    periodic: Any = False
    rows: tuple[int | None, int | None] | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    errors: Any = None
    inputs: Any = ()
    paths: str | None = None
