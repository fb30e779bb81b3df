"""Delimited and whitespace tables."""

import io
import re
import string
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells, dialects
from jaxsde._data.reading.layout import Row, Shape, find_header, find_separator, footer_length, is_units
from jaxsde._data.reading.lines import Lines, among, filled, split
from jaxsde._data.reading.roles import TRACK
from jaxsde._data.reading.table import MAX_COLUMNS, Table, require_size
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

# Before 3.1, pandas' default parser could be a unit off in the last place.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
MISSING_WORDS = sorted({spelled(word) for word in cells.MISSING for spelled in (str, str.upper, str.title)} | {"NaN"})
_MARGIN, _SAMPLE = 300, 120  # lines that may stand above or below the data, and that their shape is judged from
_SAMPLED_BYTES = 200_000


def parser_options(separator: str | None, decimal: str) -> dict[str, Any]:
    options = {"sep": separator or r"\s+", "decimal": decimal, "na_values": MISSING_WORDS, "keep_default_na": False}
    return options | {"skipinitialspace": True, "skip_blank_lines": False} | _EXACT_FLOATS


def _single_column(rows: list[list[str]], header: list[str] | None, decimal: str | None) -> bool:
    """Whether lines such as 1,5 are one number with a decimal comma, not two whole numbers."""
    if not all(
        re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(f)) or cells.is_missing("".join(f)) for f in rows
    ):
        return False
    if decimal is None and header is None:
        raise InputError(
            f"A line such as {','.join(rows[0])!r} may be two whole numbers or one with a decimal comma. "
            "Say which: --decimal . for two columns, --decimal , for one."
        )
    return decimal == "," if header is None else filled(header) == 1


def _numbered_header(rows: list[list[str]], width: int) -> bool:
    """Pandas names columns 0, 1, ... But 0,1 may as well be a time and a value, if the first column goes on rising."""
    first = rows[0][:width]
    if first[0] == "" and first[1:] == [str(k) for k in range(width - 1)]:
        return [fields[0] for fields in rows[1:3]] == ["0", "1"]
    if first != [str(k) for k in range(width)] or width < 2:
        return False
    leading = pd.to_numeric(pd.Series([fields[0] for fields in rows]).str.replace(",", "."), errors="coerce").dropna()
    return not leading.is_monotonic_increasing and bool((leading % 1 != 0).any())


def _fit_header(header: list[str], line: str, row: list[str], width: int) -> list[str] | None:
    """The names, one a column; or None if the line is a title."""
    with_units = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?", line)
    for names in (
        header[: max(filled(header), min(width, len(header)))],
        re.split(r"\s{2,}|\t", line.strip()),
        with_units,
    ):
        if len(names) == width and (filled(names) > 1 or width <= 2):
            return names
    if filled(header) == width - 1 > 0:
        if len(row) > 1 and cells.DATE.fullmatch(row[0]) and cells.CLOCK.fullmatch(row[1]):
            return [header[0], "", *header[1:]]
        if row[0] in ("0", "1") and width > 2:  # R leaves its row numbers unnamed
            return ["", *header]
    return None


class _Text:
    """The steps from lines to a table. `body` holds the lines that are still taken for data."""

    def __init__(self, data: bytes, separator: str | None, notes: list[str], markers: Sequence[str]) -> None:
        self.lines, self.notes, self.markers = Lines(data), notes, markers
        self.opening, second = self.lines.openings()
        self.remarks = self.lines.remarks(self.opening, second)
        self.blank = self.opening == ord("\n")
        used = ~self.blank
        used[self.remarks] = False
        self.body = np.flatnonzero(used)
        if not len(self.body):
            raise InputError("The file holds no rows of data.")
        count = int(np.clip(_SAMPLED_BYTES * len(self.lines) // len(self.lines.data), 12, _SAMPLE))
        self.spread = self.body[:: max(1, len(self.body) // count)]
        self.separator = separator or find_separator([self.lines[k] for k in self.spread])
        self.runs: list[int] = []  # the lines after which a new one begins
        self.pauses: list[int] = []

    def rows(self, chosen: np.ndarray) -> list[Row]:
        rows = [split(self.lines[k], self.separator) for k in chosen]
        return [["NaN" if own in self.markers else own for own in row] for row in rows] if self.markers else rows

    def ends(self, shape: Shape, step: int) -> list[Row]:
        """The first rows or the last, until they are plainly data."""
        rows: list[Row] = []
        for first in range(0, min(_MARGIN, len(self.body)), 30):
            rows += (more := self.rows(self.body[::step][first : first + 30]))
            if all(map(shape.is_data, more)) and not shape.valued[0]:
                break
        return rows[::step]

    def drop(self, lines: list[int]) -> None:
        self.body = self.body[~np.isin(self.body, lines)] if lines else self.body

    def drop_footer(self, shape: Shape) -> list[Row]:
        rows = self.ends(shape, -1)
        if not (count := footer_length(rows, shape)):
            return []
        number, first = self.lines.numbers[self.body[-count]], rows[-count]
        if count == 1 and shape.values(first) and not shape.words(first) and not shape.is_full(first):
            self.notes.append(f"the last line, {number}, is cut short and was left out")
        else:
            text = self.lines[self.body[-count]].strip()[:30]
            self.notes.append(f"{count} line(s) from line {number} ({text!r}) were read as a footer or totals")
        self.body = self.body[:-count]
        return rows[-count:]

    def drop_repeated_headers(self, header: np.ndarray, shape: Shape) -> None:
        repeats = [copy for k in header for copy in self.lines.copies(k)]
        for place in np.searchsorted(self.body, repeats):  # with their titles
            while (
                place > 0
                and shape.words(row := self.rows(self.body[place - 1 : place])[0])
                and not shape.is_flawed(row)
            ):
                place -= 1
                repeats.append(self.body[place])
        self.runs += repeats
        self.drop(repeats)

    def drop_remarks(self, shape: Shape, width: int) -> None:
        """Lines of words alone, and subtotals, among rows that begin with a digit."""
        worded = self.body[among(self.opening[self.body], string.ascii_letters.encode())]
        if width == 1 or len(worded) > max(10, len(self.body) // 10) or shape.valued[0]:
            return
        remarks = [
            k
            for k, row in zip(worded, self.rows(worded), strict=True)
            if shape.is_total(row) or shape.words(row) and not shape.values(row) and filled(row) != width
        ]
        if remarks:
            self.notes.append(
                f"{len(remarks)} remark(s) or total(s) were passed over, from line {self.lines.numbers[remarks[0]]}"
            )
        self.pauses += remarks
        self.drop(remarks)

    def comments(self) -> list[str]:
        """Those above the data. Where one comes again among them, but for its numbers, a new run begins."""
        above = [self.lines[k].strip() for k in self.remarks[self.remarks < self.body[0]]]
        within = {k: self.lines[k].strip() for k in self.remarks[self.remarks > self.body[0]]}
        if len({line for line in (*above, *within.values()) if line.startswith("#! FIELDS")}) > 1:
            raise InputError("The file has several FIELDS lines that differ. Split it where the columns change.")
        forms = {re.sub(r"\d+", "", line) for line in above if re.search(r"[^\W\d]", line)} | {"&"}
        self.runs += [k for k, line in within.items() if re.sub(r"\d+", "", line) in forms]
        return above

    def mind_blanks(self, width: int) -> None:
        blank = self.body[0] + np.flatnonzero(self.blank[self.body[0] : self.body[-1]])
        if len(blank) and width == 1 and len(blank) < len(self.body) - 1 and not self.runs:
            self.body = np.union1d(self.body, blank)
            self.notes.append(f"{len(blank):,} blank line(s) in a file of one column were read as missing values")
        elif len(blank):
            self.notes.append(f"{len(blank):,} blank line(s) were passed over")
            doubled = blank[:-1][np.diff(blank) == 1]  # as gnuplot parts its data sets
            self.pauses += list(doubled) * (10 * len(doubled) < len(self.body))

    def _require_width(self, suspects: np.ndarray, width: int) -> None:
        """Without separators, a short row cannot say which value it lacks."""
        for k in suspects:
            row, number = split(self.lines[k], self.separator), self.lines.numbers[k]
            if self.separator is None and len(row) != width and (row or width > 1):
                raise InputError(
                    f"Line {number} has {len(row)} values where the others have {width}. Write NaN for a missing "
                    "value, and start a remark with #; or if each line is a path, add --paths rows."
                )
            if filled(row) > width:
                raise InputError(f"Line {number} has more than the {width} fields of the others. Mend or remove it.")

    def parse(self, width: int, fields: int, decimal: str) -> list[pd.Series]:
        """`fields` counts empty ones at the end too."""
        # The first two lines fix the number of fields for pandas, whatever the first row has.
        top = (self.separator or " ").join(map(str, range(fields + 1))) + "\n" + "NaN\n"
        options = parser_options(self.separator, decimal) | {"index_col": False, "low_memory": False}
        text = io.BytesIO(self.lines.joined(self.body, top.encode()))
        for used in (None, range(width)):  # the second passes over empty fields beyond those that were sampled
            text.seek(0)
            try:
                frame = pd.read_csv(text, usecols=used, **options)
                break
            except ValueError as error:
                if used:
                    reason = str(error).strip()
                    raise InputError(
                        f"The file is not a regular table ({reason}). Look for an unclosed quote."
                    ) from None
            self._require_width(self.body, width)
        if len(frame) != len(self.body) + 1:
            raise InputError(
                "A quote is opened in one line, and not closed at the end of a cell. Remove the stray quote."
            )
        columns = [column.iloc[1:].reset_index(drop=True) for _, column in frame.items()]
        suspect = np.any([own.notna() for own in columns[width:]] + [np.zeros(len(self.body), bool)], axis=0)
        self._require_width(self.body[suspect | (self.separator is None) & columns[width - 1].isna().to_numpy()], width)
        return columns[:width]

    def numbered(self, marks: list[int]) -> np.ndarray | None:
        return np.searchsorted(np.sort(marks), self.body) if marks else None


def _transposed(text: _Text) -> bytes:
    """Each line that is mostly numbers as a column. Its first cell names it, if those are words or count the lines."""
    rows = [row[: filled(row)] for row in text.rows(text.body)]
    rows = [row for row in rows if row]
    tops = [
        k
        for k, row in enumerate(rows)
        if 2 * sum(cells.is_value(own) or cells.is_missing(own) for own in row[1:40]) > len(row[1:40])
    ]
    if not tops:
        raise InputError("No line holds a row of numbers, so the paths cannot be rows. Leave --paths rows out.")
    labels = rows[tops[0] - 1] if tops[0] and len(rows[tops[0] - 1]) > len(rows[tops[0]]) // 2 > 1 else []
    rows, lead = rows[tops[0] : tops[-1] + 1], 0
    require_size(len(rows), MAX_COLUMNS, "paths")

    def names_lines(k: int) -> bool:
        column = [row[k] for row in rows[-20:] if len(row) > k]
        counted = len(column) > 2 and all(map(str.isdecimal, column)) and {*np.diff(list(map(int, column)))} == {1}
        worded = any(not cells.is_quantity(own) and not cells.is_missing(own) for own in column)
        return worded or counted and not k or k < len(labels) and bool(TRACK.fullmatch(labels[k]))

    while lead < 5 and names_lines(lead):
        lead += 1
    heads = [re.sub(r"^(?=\d*$)", "path ", row[0]) if lead else f"path {k + 1}" for k, row in enumerate(rows)]
    if lead and not rows[0][0]:  # the line of times that pandas writes
        heads[0] = "time"
    length = max(map(len, rows))
    columns = [[head, *row[lead:], *[""] * (length - len(row))] for head, row in zip(heads, rows, strict=True)]
    return "\n".join("\t".join(own or "NaN" for own in line) for line in zip(*columns, strict=True)).encode()


def _header_parts(rows: list[Row], width: int) -> tuple[list[Row], dict[int, str]]:
    """The further names and the units, from the rows below the first."""
    rows = [(row + [""] * width)[:width] for row in rows]
    units = next((row for row in rows if is_units(row)), [])
    stripped = {k: re.sub(r"^[(\[]\s*|\s*[)\]]$", "", unit) for k, unit in enumerate(units) if unit != "-"}
    return [row for row in rows if row is not units], {k: unit for k, unit in stripped.items() if unit}


def read_text(
    data: bytes,
    decimal: str | None,
    notes: list[str],
    separator: str | None = None,
    *,
    across: bool = False,
    markers: Sequence[str] = (),
) -> Table:
    """`across` says that time runs along the lines."""
    text = _Text(data, separator, notes, markers)
    if not across and len(text.body) <= 2:
        lengths = [sum(map(cells.is_value, row[:200])) for row in text.rows(text.body)]
        if across := lengths[-1] > MAX_DIM // 2 and sum(lengths[:-1]) <= 1:
            notes.append("the one line of numbers was read as a series")
    if across:
        table = read_text(_transposed(text), decimal, notes, "\t")
        table.line_numbers, table.wide = None, True
        return table
    if max(len(split(text.lines[k][: 100 * MAX_COLUMNS], text.separator)) for k in text.spread) > MAX_COLUMNS:
        raise InputError(f"The file has more than {MAX_COLUMNS:,} columns. If each line is a path, add --paths rows.")
    shape = Shape.of(text.rows(text.spread), text.separator)
    if not shape.valued:
        raise InputError("No column of the file holds mostly numbers. Check that it is the right file.")
    top = text.ends(shape, 1)
    first, named = find_header(top, shape)
    header, header_lines, text.body = top[named[0]] if named else None, text.body[named], text.body[first:]
    if not len(text.body):
        raise InputError("The file holds no rows of data.")
    footer = text.drop_footer(shape)
    text.drop_repeated_headers(header_lines, shape)
    sample = text.rows(np.union1d(text.body[:30], text.body[:: max(1, len(text.body) // len(text.spread))]))
    sample = [row for row in sample if shape.values(row) or not shape.words(row)] or sample
    if text.separator == "," and _single_column(sample, header, decimal):
        notes[:] = [note for note in notes if "footer" not in note]
        return read_text(data, ",", notes, ";", markers=markers)
    width = Counter(map(len, sample)).most_common(1)[0][0] if text.separator is None else max(map(filled, sample))
    if (
        text.separator
        and header
        and filled(header) > 1
        and 2 * sum(filled(f) > filled(header) for f in sample) < len(sample)
    ):
        width = filled(header)
    width = max(width, 1)

    if header is None and _numbered_header(top[first:], width):
        header, text.body = top[first], text.body[1:]
        notes.append(f"the first row, {', '.join(header)[:60]}, was read as the names of the columns")
    elif header is not None:
        header = _fit_header(header, text.lines[header_lines[0]], sample[0], width)
    if skipped := first - len(named) * (header is not None):
        notes.append(f"{skipped} line(s) above the data were read as a title")
    text.drop_remarks(shape, width)
    comments = text.comments()
    names = (header or dialects.commented_names(comments, text.separator, width) or [""] * width)[:width]
    text.mind_blanks(width)
    decimal = decimal or cells.decimal_mark((field for row in sample for field in row), text.separator)
    table = Table(
        text.parse(width, max(width, *map(len, sample)), decimal), names, text.lines.numbers[text.body], decimal, notes
    )
    table.separator = text.separator
    table.aliases, table.units = _header_parts([top[k] for k in named[1:]], width)
    table.run_numbers, table.section_numbers = text.numbered(text.runs), text.numbered(text.pauses)
    # Climate tables state their mark for a missing value on a line of its own below them.
    table.missing_markers += [row[0] for row in footer[:1] if width > 2 and re.fullmatch(r"-9+\.?9*0*", " ".join(row))]
    dialects.declare(table, comments)
    return table
