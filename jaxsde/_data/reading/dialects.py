"""What the files of particular programs declare about their columns."""

import re

import numpy as np

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import filled, split
from jaxsde._data.reading.table import Table
from jaxsde._support.errors import InputError

_PLUMED_ASIDE = re.compile(r"(?:.*[._])?(?:r?bias|rct|work|force2|zed|neff|nker|acc)")
_XVG_ERRORS = {"xydy": 2, "xydxdy": 3}  # the column that holds those of y


def commented_names(comments: list[str], separator: str | None, width: int) -> list[str] | None:
    for line in comments:
        if line.startswith("#! FIELDS"):
            if len(line.split()) - 2 != width:
                raise InputError(f"The FIELDS line names {len(line.split()) - 2} columns, but the rows have {width}.")
            return line.split()[2:]
    if any(line.startswith("@") for line in comments):
        text = "\n".join(comments)
        legends = dict(re.findall(r'@\s*s(\d+)\s+legend\s+"(.*)"', text))
        axes = dict(re.findall(r'@\s*([xy])axis\s+label\s+"(.*)"', text))
        return [
            axes.get("x", ""),
            *(legends.get(str(k), axes.get("y", "") if width == 2 else "") for k in range(width - 1)),
        ]
    for line in [comments[-1].lstrip("#%/ "), comments[-1]] if comments else []:
        for fields in (split(line, separator), split(line, None if separator else ",")):
            if filled(fields) == width and not any(map(cells.is_value, fields)) and not re.search(r"[:=]", line):
                return fields[:width]
    return None


def _plumed_periods(comments: list[str], names: list[str]) -> dict[int, float]:
    def number(text: str) -> float:
        found = re.fullmatch(r"([+-]?)(\d*\.?\d*(?:e[+-]?\d+)?)\*?(pi)?", text.lower())
        if not found or not (found[2].strip(".") or found[3]):
            raise InputError(
                f"The header gives {text!r} as the end of a period, which is not a number. Mend that line."
            )
        return float(found[1] + (found[2] or "1")) * (np.pi if found[3] else 1)

    ends = dict(re.findall(r"#! SET ((?:min|max)_\S+)\s+(\S+)", "\n".join(comments)))
    return {
        index: number(ends[f"max_{name}"]) - number(ends[f"min_{name}"])
        for index, name in enumerate(names)
        if f"min_{name}" in ends and f"max_{name}" in ends
    }


def _plumed(table: Table, comments: list[str]) -> None:
    table.time = 0 if table.names[0] == "time" else None
    table.periods, table.restarts = _plumed_periods(comments, table.names), True
    table.aside |= {
        k: "a bias, or belongs to one" for k, name in enumerate(table.names) if _PLUMED_ASIDE.fullmatch(name)
    }


def _grace(table: Table, comments: list[str]) -> None:
    kind = re.search(r"@\s*(?:s\d+\s+)?type\s+(\w+)", "\n".join(comments), re.I)
    if kind and (errors := _XVG_ERRORS.get(kind[1].lower(), 0)) == len(table.names) - 1:
        table.state, table.errors = [1], {1: errors}
        label = re.search(r'@\s*yaxis\s+label\s+"(.*)"', "\n".join(comments))
        table.names[1] = table.names[1] or (label[1] if label else "")


def _trackmate(table: Table) -> None:
    places = {name: k for k, name in enumerate(table.names)}
    axes = [places[name] for name in ("POSITION_X", "POSITION_Y", "POSITION_Z") if name in places]
    table.state = axes
    table.tracks, table.time = [places["TRACK_ID"]], places.get("POSITION_T", places.get("FRAME"))


def _deeplabcut(table: Table) -> None:
    """Its header is a column too: the scorer, perhaps the animal, the body part and the coordinate."""
    parts = list(zip(*table.aliases, strict=True))
    table.names = ["frame", *("_".join(own) for own in parts[1:])]
    table.aliases = [["", *(" ".join(own) for own in parts[1:])], *table.aliases]
    table.notes.append("every position is used, however low its likelihood")


def declare(table: Table, comments: list[str]) -> None:
    if any(line.startswith("#! FIELDS") for line in comments):
        _plumed(table, comments)
    elif any(line.startswith("@") for line in comments):
        _grace(table, comments)
    elif {"TRACK_ID", "POSITION_X"} <= set(table.names):
        _trackmate(table)
    elif table.names[0] == "scorer" and table.aliases and table.aliases[-1][0] == "coords":
        _deeplabcut(table)


def is_lammps_log(data: bytes) -> bool:
    return bool(re.search(rb"^LAMMPS \(|^Per MPI rank memory|^Memory usage per processor", data[:200_000], re.M))


def lammps_thermo(data: bytes, notes: list[str]) -> bytes:
    """The log with every line blanked but the thermodynamic output that has the most usual columns."""
    lines, names = data.decode().split("\n"), list[str]()
    owners: list[tuple[str, ...]] = []
    for before, line in zip(["", *lines], lines, strict=False):
        fields = line.split()
        heads = before.startswith(("Per MPI rank memory", "Memory usage per")) or fields[:1] == ["Step"]
        if heads or line.startswith("Loop time"):
            names = fields * heads
        belongs = (
            heads or len(fields) == len(names) and all(cells.is_value(own) or cells.is_missing(own) for own in fields)
        )
        owners.append(tuple(names) * belongs)
    usual = max(dict.fromkeys(filter(None, owners)), key=owners.count, default=None)
    if usual is None or usual[0].startswith("-"):
        raise InputError("The LAMMPS log holds no table of thermodynamic output. Use thermo_style one or custom.")
    if others := sum(own not in ((), usual) for own in owners):
        notes.append(f"{others:,} line(s) of runs with other columns were left out")
    if (steps := {*re.findall(r"^timestep\s+([\d.eE+-]+)", data.decode(), re.M)}) and "Time" not in usual:
        notes.append(f"the log's timestep is {' and '.join(sorted(steps))}; --dt gives the time from row to row")
    return "\n".join(line if own == usual else "#" for line, own in zip(lines, owners, strict=True)).encode()


def declare_lammps(table: Table) -> None:
    table.time = next((table.names.index(name) for name in ("Time", "Step") if name in table.names), None)
    table.units |= {table.time: "step"} if table.time is not None and table.names[table.time] == "Step" else {}
    clocks = ("Step", "Elapsed", "Elaplong", "Dt", "CPU", "T/CPU", "S/CPU", "CPULeft")
    table.aside |= {k: "a clock" for k, name in enumerate(table.names) if name in clocks}
