"""The periods of the columns that are angles, from the user's `periodic` option and from the file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsde._data.reading.table import Table
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_MAX_JUMP_IN_RADIANS = 2 * np.pi * 1.01  # a full turn, with a margin for rounding


def _parse_periodic(text: str) -> list[tuple[str, float | None]]:
    """Return each column in text such as phi,psi=360 with its period, or with None if it has none."""
    pairs = []
    for entry in text.split(","):
        column, _, period = entry.partition("=")
        try:
            pairs.append((column, float(period) if period else None))
        except ValueError:
            raise InputError(f"Write --periodic like phi,psi or angle=360, and not {text!r}.") from None
    return pairs


def _requested_periods(table: Table, state: list[int], periodic: Any) -> dict[int, Any]:
    """Return the index of each column that the user calls periodic, with its period, or with None if none is given."""
    if periodic is False:
        return {}
    if periodic is True or (isinstance(periodic, str) and periodic == "all"):
        return dict.fromkeys(state)
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(periodic, Mapping):
        pairs = periodic.items()
    elif isinstance(periodic, str):
        pairs = _parse_periodic(periodic)
    else:
        columns = [periodic] if np.ndim(periodic) == 0 else periodic
        pairs = dict.fromkeys(columns).items()
    return {table.find(column): period for column, period in pairs}


def read_periods(table: Table, state: list[int], values: np.ndarray, periodic: Any) -> np.ndarray:
    """Return the period of each of the d columns of the state, or 0 where it is not periodic.

    A period that the user gives comes before one that the file declares. An angle with neither is in radians.

    Args:
        table: The table.
        state: The indices of the columns of the state.
        values: (n, d), their values in order of time.
        periodic: True or "all", one column or several, a mapping from column to period, or text such as phi,psi=360.
    """
    requested = _requested_periods(table, state, periodic)
    outside_state = set(requested) - set(state)
    if outside_state:
        raise InputError(f"--periodic names {table.label(outside_state.pop())}, which is not among the columns fitted.")
    periods = np.zeros(len(state))
    for coordinate, index in enumerate(state):
        if requested.get(index) is not None:
            periods[coordinate] = validate.positive("A period", requested[index])
        elif index in table.periods:
            periods[coordinate] = table.periods[index]
        elif index in requested:
            periods[coordinate] = 2 * np.pi
            if np.nanmax(np.abs(np.diff(values[:, coordinate])), initial=0) > _MAX_JUMP_IN_RADIANS:
                raise InputError(
                    f"The values of {table.label(index)} jump by more than 2π, so they are not radians. "
                    f"Give the period, as in --periodic {table.flag_argument(index)}=360."
                )
    return periods
