"""Delimited and whitespace tables, PLUMED and GROMACS files among them."""

import codecs
import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from jaxsde._data import cells
from jaxsde._data.table import MAX_COLUMNS, MAX_ROWS, Table, require_size
from jaxsde._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PLAIN_LETTERS = {"\ufeff": "", "\x1a": "", "\u200b": "", "−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"}
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NV\b|DIV/0|VALUE!|NUM!|REF!)|[%@]|//|&\s*$|sep=.\W*$)""")
_UNIT = re.compile(r"[\[(].*[\])]|[munµk]?(?:s|m|V|A|Hz|N)|sec|min|h|rad|deg|K|°C|%|-|")
# Before 3.1, pandas' default parser could be a unit off in the last place.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_HEAD, _SAMPLE = 200, 200  # lines that may precede the data, and lines that the layout is judged from


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"The file is not readable as {encoding} text ({error}). Check it, or set --encoding."
            ) from None
        # Digits are the same in every legacy code page, so only names can come out wrong.
        text = raw.decode("cp1252", errors="replace")
        notes.append("the file is not UTF-8 and was read as Windows-1252; if a name looks wrong, set --encoding")
    if re.search(r"[\x00-\x08]", text[:2000]):
        raise InputError("The file is binary, in a format that is not read. Save it as CSV, xlsx, Parquet, npy or npz.")
    for odd, plain in _PLAIN_LETTERS.items():
        text = text.replace(odd, plain)
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        line, separator = line.strip().replace("\t", " "), " "
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"The file is not a table: {error}.") from None
    return [field.strip() for field in fields]


def _filled(fields: list[str]) -> int:
    """The number of fields, without trailing empty ones."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def _separator(sample: list[str]) -> str | None:
    """None is any run of whitespace."""
    sample = [line for line in sample if re.search(r"\d", line)] or sample

    def merit(separator: str | None) -> float:
        if separator and sum(separator in re.sub(r'"[^"]*"', "", line) for line in sample) <= len(sample) / 2:
            return -1.0
        fields = [field for line in sample for field in _split(line, separator) if field]
        # Fields that are neither a value nor a word show a wrong cut.
        sound = sum(cells.is_value(f) or cells.is_missing(f) or not re.match(r"[-+.\d]", f) for f in fields)
        return sound / max(len(fields), 1)

    candidates = [";", "\t", "|", ",", None]
    merits = [merit(separator) for separator in candidates]
    return next(separator for separator, own in zip(candidates, merits, strict=True) if own >= max(merits) - 0.1)


def _find_header(rows: list[list[str]]) -> tuple[int, int | None]:
    """The first row of data and the row of names, if any. What lies above them is a title."""

    def words(fields: list[str]) -> int:
        return sum(not cells.is_value(field) and not cells.is_missing(field) for field in fields)

    def values(fields: list[str]) -> int:
        return sum(map(cells.is_value, fields))

    usual_words = Counter(words(fields) for fields in rows if values(fields)).most_common(1)
    if not usual_words:
        raise InputError("The file holds no rows of numbers. Check that it is the right file.")
    is_data = [values(fields) > 0 and words(fields) <= usual_words[0][0] for fields in rows]
    run = next((k for k in range(len(rows)) if all(is_data[k : k + 3])), is_data.index(True))
    width = max(_filled(fields) for fields in rows[run : run + 20])

    def names_columns(fields: list[str]) -> bool:
        return 2 * words(fields) > values(fields) and (
            words(fields) > values(fields) or width > 2 or not values(fields)
        )

    texts = [k for k in range(run) if not is_data[k] and names_columns(rows[k])]
    if not texts:  # a row with a bad cell is kept, so that the cell is reported
        return next(k for k in range(run + 1) if is_data[k] or values(rows[k]) and _filled(rows[k]) == width), None
    last = texts[-1]
    if last - 1 in texts and _filled(rows[last - 1]) == width and all(_UNIT.fullmatch(field) for field in rows[last]):
        return last + 1, last - 1
    return last + 1, last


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
    return decimal == "," if header is None else _filled(header) == 1


def _commented_names(comments: list[str], separator: str | None, width: int) -> list[str] | None:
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
        for fields in (_split(line, separator), _split(line, None if separator else ",")):
            if _filled(fields) == width and not any(map(cells.is_value, fields)) and not re.search(r"[:=]", line):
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


def _require_full_rows(lines: list[str], numbers: list[int], width: int, notes: list[str]) -> None:
    """Without separators a short row cannot say which value it lacks."""
    for row, line in enumerate(lines):
        if len(line.split()) != width and len(_split(line, None)) != width and (line or width > 1):
            if row == len(lines) - 1 and len(line.split()) < width:
                notes.append(f"the last line, {numbers.pop()}, is cut short and was left out")
                lines.pop()
                return
            raise InputError(
                f"Line {numbers[row]} has {len(line.split())} values where the others have {width}. Write NaN for a "
                "missing value, and start a remark with #."
            )


def _parse(lines: list[str], numbers: list[int], separator: str | None, width: int, decimal: str) -> list[pd.Series]:
    too_long = (row for row, line in enumerate(lines) if separator and line.count(separator) >= width)
    for row in too_long:
        if _filled(_split(lines[row], separator)) > width:
            raise InputError(f"Line {numbers[row]} has more than the {width} fields of the others. Mend or remove it.")
    # The first line fixes the number of fields for pandas, whatever the first row lacks.
    text = "\n".join([(separator or " ").join(map(str, range(width))), *lines, ""])
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator or r"\s+",
            usecols=range(width),
            index_col=False,
            dtype=str if decimal == "," else None,
            na_values=["", "NaN", "nan", "NA", "."],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except (pd.errors.ParserError, ValueError) as error:
        raise InputError(
            f"The file is not a regular table ({str(error).strip()}). Look for an unclosed quote."
        ) from None
    if len(frame) != len(lines):
        raise InputError("A quoted cell runs over several lines. Remove the line breaks, or the stray quote.")
    return [frame[name] for name in frame]


def read_text(text: str, decimal: str | None, notes: list[str], separator: str | None = None) -> Table:
    require_size(text.count("\n"), MAX_ROWS + _HEAD, "rows")
    everything = text.rstrip().split("\n")
    remarks = {k for k, line in enumerate(everything) if not line[:1].isdigit() and _COMMENT.match(line)}
    kept = [k for k, line in enumerate(everything) if k not in remarks and line.strip()]
    if not kept:
        raise InputError("The file holds no rows of data.")
    require_size(len(everything[kept[-1]]) // 100, MAX_COLUMNS, "columns")
    spread = [everything[k] for k in kept[:: max(1, len(kept) // _SAMPLE)]]
    separator = separator or _separator(spread)
    rows = [_split(everything[k], separator) for k in kept[: _HEAD + _SAMPLE]]
    first, named = _find_header(rows)
    sample = rows[first:] + [_split(line, separator) for line in spread[1 + _HEAD * len(spread) // len(kept) :]]
    header = None if named is None else rows[named]
    if separator == "," and _single_column(sample, header, decimal):
        return read_text(text, ",", notes, ";")
    width = Counter(map(len, sample)).most_common(1)[0][0] if separator is None else max(map(_filled, sample))
    if (
        separator
        and header
        and _filled(header) > 1
        and sum(_filled(f) > _filled(header) for f in sample) < len(sample) / 2
    ):
        width = _filled(header)
    require_size(width, MAX_COLUMNS, "columns")

    if header is None and _numbered_header(rows[first:], width):
        header, first = rows[first], first + 1
        notes.append(f"the first row, {', '.join(header)}, was read as the names of the columns")
    elif header is not None and named is not None:
        header = _fit_header(header, everything[kept[named]], sample[0], width)
    comments = [everything[k].strip() for k in sorted(remarks) if k < kept[first]]
    if skipped := (first if header is None else first - 1):
        notes.append(f"{skipped} line(s) above the data were read as a title or units")
    names = (header or _commented_names(comments, separator, width) or [""] * width)[:width]
    if len({line.strip() for line in map(everything.__getitem__, remarks) if line.startswith("#! FIELDS")}) > 1:
        raise InputError("The file has several FIELDS lines that differ. Split it where the columns change.")

    body = kept[first:]
    blank = body[-1] - body[0] + 1 - len(body) - sum(body[0] < k < body[-1] for k in remarks)
    if blank and width == 1 and blank < len(body) - 1:
        body = [k for k in range(body[0], body[-1] + 1) if k not in remarks]
        notes.append(f"{blank:,} blank line(s) in a file of one column were read as missing values")
    elif blank:
        notes.append(f"{blank:,} blank line(s) were passed over")
    lines, numbers = [everything[k] if everything[k].strip() else "" for k in body], [k + 1 for k in body]
    if separator is None:
        _require_full_rows(lines, numbers, width, notes)
    decimal = decimal or cells.decimal_mark((field for fields in sample for field in fields), separator)
    table = Table(_parse(lines, numbers, separator, width, decimal), names, np.array(numbers), decimal, notes)
    if any(line.startswith("#! FIELDS time") for line in comments):
        table.time = 0
    table.periods = _plumed_periods(comments, names)
    return table


def _numbered_header(rows: list[list[str]], width: int) -> bool:
    """pandas names columns 0, 1, ... But 0,1 may as well be a time and a value, if the first column goes on rising."""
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
        header[: max(_filled(header), min(width, len(header)))],
        re.split(r"\s{2,}|\t", line.strip()),
        with_units,
    ):
        if len(names) == width and (_filled(names) > 1 or width <= 2):
            return names
    if _filled(header) == width - 1 > 0:
        if len(row) > 1 and cells.DATE.fullmatch(row[0]) and cells.CLOCK.fullmatch(row[1]):
            return [header[0], "", *header[1:]]
        if row[0] in ("0", "1") and width > 2:  # R leaves its row numbers unnamed
            return ["", *header]
    return None
