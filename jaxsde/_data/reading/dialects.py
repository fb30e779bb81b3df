"""What the text files of PLUMED, Grace (as GROMACS writes them), TrackMate and DeepLabCut say about their columns.

PLUMED and GROMACS run molecular simulations, and Grace is the plotting program whose xvg format GROMACS writes.
TrackMate and DeepLabCut follow particles and animals in videos.
"""

import re

import numpy as np

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import filled_width, split_fields
from jaxsde._data.reading.table import Table
from jaxsde._support.errors import InputError

_PLUMED_HEADER = "#! FIELDS"
# The names under which PLUMED writes a bias, the potential that it adds to a simulation, and related quantities.
_PLUMED_BIAS = re.compile(r"(?:.*[._])?(?:r?bias|rct|work|force2|zed|neff|nker|acc)")
# For each type of Grace data set with error bars, the column that holds those of y.
_GRACE_ERROR_COLUMN = {"xydy": 2, "xydxdy": 3}


def _is_grace(comments: list[str]) -> bool:
    """Return whether the comments hold commands for Grace, as those of an xvg file do."""
    return any(comment.startswith("@") for comment in comments)


def _grace_names(comments: list[str], width: int) -> list[str]:
    """Return the label of the x axis, and then the legend of each data set, or for a single one the y axis's label."""
    text = "\n".join(comments)
    legends = dict(re.findall(r'@\s*s(\d+)\s+legend\s+"(.*)"', text))
    axis_labels = dict(re.findall(r'@\s*([xy])axis\s+label\s+"(.*)"', text))
    default_name = axis_labels.get("y", "") if width == 2 else ""
    return [axis_labels.get("x", ""), *(legends.get(str(index), default_name) for index in range(width - 1))]


def _names_in_comment(comment: str, separator: str | None, width: int) -> list[str] | None:
    """Return the `width` names in a header that is written as a comment, or None if it is another comment."""
    if re.search(r"[:=]", comment):  # it states a setting
        return None
    other_separator = None if separator else ","
    # The comment mark may itself be the first name, as # is for a row number.
    for line in (comment.lstrip("#%/ "), comment):
        for fields in (split_fields(line, separator), split_fields(line, other_separator)):
            if filled_width(fields) == width and not any(map(cells.is_value, fields)):
                return fields[:width]
    return None


def names_in_comments(comments: list[str], separator: str | None, width: int) -> list[str] | None:
    """Return the names that the comments above the data give to the `width` columns, or None."""
    for comment in comments:
        if comment.startswith(_PLUMED_HEADER):
            names = comment.split()[2:]
            if len(names) != width:
                raise InputError(f"The FIELDS line names {len(names)} columns, but the rows have {width}.")
            return names
    if _is_grace(comments):
        return _grace_names(comments, width)
    return _names_in_comment(comments[-1], separator, width) if comments else None


def _plumed_number(text: str) -> float:
    """Return the value of one end of a period as PLUMED writes it, such as 180, -pi or 2*pi."""
    match = re.fullmatch(r"([+-]?)(\d*\.?\d*(?:e[+-]?\d+)?)\*?(pi)?", text.lower())
    if not match or not (match[2].strip(".") or match[3]):
        raise InputError(f"The header gives {text!r} as the end of a period, which is not a number. Mend that line.")
    sign, digits, pi = match.groups()
    factor = float(sign + (digits or "1"))
    return factor * np.pi if pi else factor


def _plumed_periods(comments: list[str], names: list[str]) -> dict[int, float]:
    """Return the period of each column whose two ends are set in comments such as "#! SET min_phi -pi"."""
    ends = dict(re.findall(r"#! SET ((?:min|max)_\S+)\s+(\S+)", "\n".join(comments)))
    return {
        index: _plumed_number(ends[f"max_{name}"]) - _plumed_number(ends[f"min_{name}"])
        for index, name in enumerate(names)
        if f"min_{name}" in ends and f"max_{name}" in ends
    }


def _declare_plumed(table: Table, comments: list[str]) -> None:
    """Record the time, the periods and the biases of PLUMED's output (a COLVAR file), which may hold restarts."""
    table.time = 0 if table.names[0] == "time" else None
    table.periods = _plumed_periods(comments, table.names)
    table.restarts = True
    for index, name in enumerate(table.names):
        if _PLUMED_BIAS.fullmatch(name):
            table.non_state_columns[index] = "a bias, or belongs to one"


def _declare_grace(table: Table, comments: list[str]) -> None:
    """Record the state and its error bars, if the type of an xvg file says that it has them."""
    text = "\n".join(comments)
    set_type = re.search(r"@\s*(?:s\d+\s+)?type\s+(\w+)", text, re.I)
    if not set_type:
        return
    error_column = _GRACE_ERROR_COLUMN.get(set_type[1].lower(), 0)
    if error_column == len(table.names) - 1:
        table.state = [1]
        table.errors = {1: error_column}
        y_label = re.search(r'@\s*yaxis\s+label\s+"(.*)"', text)
        if not table.names[1] and y_label:
            table.names[1] = y_label[1]


def _declare_trackmate(table: Table) -> None:
    """Record the positions, the tracks and the time of TrackMate's table of spots."""
    index_of = {name: index for index, name in enumerate(table.names)}
    table.state = [index_of[name] for name in ("POSITION_X", "POSITION_Y", "POSITION_Z") if name in index_of]
    table.tracks = [index_of["TRACK_ID"]]
    table.time = index_of.get("POSITION_T", index_of.get("FRAME"))


def _declare_deeplabcut(table: Table) -> None:
    """Name each column, such as nose_x, from DeepLabCut's rows of names.

    They hold the scorer, perhaps the animal, the body part and the coordinate. The first column holds the frames.
    """
    words_by_column = list(zip(*table.aliases, strict=True))[1:]
    table.names = ["frame", *("_".join(words) for words in words_by_column)]
    table.aliases = [["", *(" ".join(words) for words in words_by_column)], *table.aliases]
    table.notes.append("every position is used, however low its likelihood")


def apply_declarations(table: Table, comments: list[str]) -> None:
    """Record in the table what is known of its columns, if its names or the comments above it show its program."""
    if any(comment.startswith(_PLUMED_HEADER) for comment in comments):
        _declare_plumed(table, comments)
    elif _is_grace(comments):
        _declare_grace(table, comments)
    elif {"TRACK_ID", "POSITION_X"} <= set(table.names):
        _declare_trackmate(table)
    elif table.names[0] == "scorer" and table.aliases and table.aliases[-1][0] == "coords":
        _declare_deeplabcut(table)
