"""The thermodynamic output in a log of LAMMPS, the molecular dynamics program."""

import re

from jaxsde._data.reading import cells
from jaxsde._data.reading.table import Table
from jaxsde._data.reading.text import read_text
from jaxsde._support.errors import InputError

_SEARCHED_BYTES = 200_000  # a log shows what it is this early
_LINES_BEFORE_HEADER = ("Per MPI rank memory", "Memory usage per")
_CLOCK_COLUMNS = ("Step", "Elapsed", "Elaplong", "Dt", "CPU", "T/CPU", "S/CPU", "CPULeft")  # simulated or CPU time


def is_lammps_log(data: bytes) -> bool:
    """Return whether a text has the banner or the report on memory that LAMMPS writes to its log."""
    pattern = rb"^LAMMPS \(|^Per MPI rank memory|^Memory usage per processor"
    return bool(re.search(pattern, data[:_SEARCHED_BYTES], re.M))


def _header_of_each_line(lines: list[str]) -> list[tuple[str, ...]]:
    """Return for each line the column names of the table that it heads or belongs to, or () if it is in none."""
    headers = []
    names: tuple[str, ...] = ()
    for previous_line, line in zip(["", *lines], lines, strict=False):
        fields = line.split()
        is_header = previous_line.startswith(_LINES_BEFORE_HEADER) or fields[:1] == ["Step"]
        if is_header:
            names = tuple(fields)
        elif line.startswith("Loop time"):  # the end of a run
            names = ()
        is_row = len(fields) == len(names) and all(cells.is_value(cell) or cells.is_missing(cell) for cell in fields)
        headers.append(names if is_header or is_row else ())
    return headers


def _thermodynamic_output(log: str, notes: list[str]) -> bytes:
    """Return a log with only the tables that have the most usual columns.

    Every other line becomes an empty comment, so that the line numbers stay true.
    """
    lines = log.split("\n")
    headers = _header_of_each_line(lines)
    distinct_headers = dict.fromkeys(filter(None, headers))
    usual_header = max(distinct_headers, key=headers.count, default=None)
    if usual_header is None or usual_header[0].startswith("-"):  # other styles begin with a line of dashes
        raise InputError("The LAMMPS log holds no table of thermodynamic output. Use thermo_style one or custom.")
    num_left_out = sum(header not in ((), usual_header) for header in headers)
    if num_left_out:
        notes.append(f"{num_left_out:,} line(s) of runs with other columns were left out")
    timesteps = set(re.findall(r"^timestep\s+([\d.eE+-]+)", log, re.M))
    if timesteps and "Time" not in usual_header:
        notes.append(f"the log's timestep is {' and '.join(sorted(timesteps))}; --dt gives the time from row to row")
    output = (line if header == usual_header else "#" for line, header in zip(lines, headers, strict=True))
    return "\n".join(output).encode()


def read_lammps_log(data: bytes, notes: list[str]) -> Table:
    """Return the thermodynamic output in a log. Its time is the column Time, or else Step."""
    table = read_text(_thermodynamic_output(data.decode(), notes), ".", notes)
    table.time = None
    if "Time" in table.names:
        table.time = table.names.index("Time")
    elif "Step" in table.names:
        table.time = table.names.index("Step")
        table.units[table.time] = "step"
    for index, name in enumerate(table.names):
        if name in _CLOCK_COLUMNS:
            table.non_state_columns[index] = "a clock"
    return table
