"""Text as UTF-8 lines. Only the few that are out of the ordinary are ever looked at one by one."""

import codecs
import csv
import re

import numpy as np

from jaxsde._data.reading.table import MAX_ROWS, require_size
from jaxsde._support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PLAIN_LETTERS = {"\ufeff": "", "\x1a": "", "\u200b": "", "−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"}
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NV\b|DIV/0|VALUE!|NUM!|REF!)|[%@]|//|&\s*$|sep=.\W*$)""")
_OPENS = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*" *(?:[,;\t|]|$)')
_LONGEST_CELL = 50  # lines
_DEEPEST_INDENT = 64


def _utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = np.frombuffer(raw[: min(len(raw), 2000) // 2 * 2], np.uint8).reshape(-1, 2)
    if encoding is None and np.mean(np.append((head == 0).sum(axis=1) == 1, 0)) > 0.6:
        encoding = "utf-16-le" if np.count_nonzero(head[:, 0]) > np.count_nonzero(head[:, 1]) else "utf-16-be"
    if encoding is None and re.search(rb"[\x00-\x08]", raw[:2000]):
        raise InputError("The file is binary, in a format that is not known here. Save it as CSV, HDF5 or npy.")
    if encoding is None and raw.isascii():
        return raw.replace(b"\x1a", b"") if b"\x1a" in raw[-8:] else raw
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"The file is not readable as {encoding} text ({error}). Check it, or set --encoding."
            ) from None
        # Digits are the same in every legacy code page, so only names can come out wrong.
        text = raw.decode("cp1252", errors="replace")
        notes.append("the file is not UTF-8 and was read as Windows-1252; if a name looks wrong, set --encoding")
    for odd, plain in _PLAIN_LETTERS.items():
        text = text.replace(odd, plain)
    return text.encode(errors="replace")


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """With plain line ends."""
    data = _utf8(raw, encoding, notes)
    if b"\r" in data:
        data = (re.sub(rb"\r+\n?", b"\n", data) if b"\r\r" in data else data.replace(b"\r\n", b"\n")).replace(
            b"\r", b"\n"
        )
    return data


def split(line: str, separator: str | None) -> list[str]:
    """None is any run of whitespace."""
    if '"' not in line:
        return [field.strip() for field in line.split(separator)] if line else []
    if separator is None:
        line, separator = line.strip().replace("\t", " "), " "
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"The file is not a table: {error}.") from None
    return [field.strip() for field in fields]


def filled(fields: list[str]) -> int:
    """The number of fields, without trailing empty ones."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


class Lines:
    """A line break within a quoted cell counts as a space."""

    def __init__(self, data: bytes) -> None:
        self.data = data if data.endswith(b"\n") else data + b"\n"
        require_size(self.data.count(b"\n"), MAX_ROWS + 1_000, "rows")
        self._find_ends()
        self.numbers = np.arange(1, len(self) + 1)
        if b'"' in data:
            self._join_quoted()

    def _find_ends(self) -> None:
        self._bytes = np.frombuffer(self.data, np.uint8)
        self._ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts = np.append(0, self._ends[:-1] + 1)

    def _join_quoted(self) -> None:
        quotes = np.diff(np.searchsorted(np.flatnonzero(self._bytes == ord('"')), self._ends), prepend=0)
        odd, inner = np.flatnonzero(quotes % 2), list[int]()
        for first, last in zip(odd[:-1], odd[1:], strict=True):
            fresh = last - first < _LONGEST_CELL and first - 1 not in inner[-1:]
            if fresh and _OPENS.search(self[first]) and _CLOSES.match(self[last]) and not _COMMENT.match(self[first]):
                inner += range(first, last)
        if inner:
            changed = self._bytes.copy()
            changed[self._ends[inner]] = ord(" ")
            self.data, self.numbers = changed.tobytes(), np.delete(self.numbers, np.array(inner) + 1)
            self._find_ends()

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, k: int | np.integer) -> str:
        return self.data[self._starts[k] : self._ends[k]].decode()

    def openings(self) -> tuple[np.ndarray, np.ndarray]:
        """The first byte of each line that is no space, and the one after it."""
        places, indented = self._starts.copy(), np.arange(len(self))
        for _ in range(_DEEPEST_INDENT):
            indented = indented[among(self._bytes[places[indented]], b" \t")]
            places[indented] += 1
        for k in indented:
            places[k] = self._ends[k] - len(self[k].lstrip().encode())
        return self._bytes[places], self._bytes[np.minimum(places + 1, len(self._bytes) - 1)]

    def remarks(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The comments, from the `openings`."""
        quoted = (first == ord('"')) & among(second, b"#%@/&s")
        possible = np.flatnonzero(among(first, b"#%@/&") | quoted | (first == ord("s")) & (second == ord("e")))
        return np.array([k for k in possible if _COMMENT.match(self[k])], int)

    def copies(self, k: int) -> list[int]:
        """The later lines that are the same as this one."""
        text, found, place = self[k].strip(), list[int](), self._ends[k]
        while (place := self.data.find(text.encode(), place)) >= 0:
            line = int(np.searchsorted(self._ends, place))
            found, place = found + [line] * (self[line].strip() == text), self._ends[line] + 1
        return found

    def joined(self, chosen: np.ndarray, top: bytes) -> bytes:
        cuts, view = np.flatnonzero(np.diff(chosen) > 1), memoryview(self.data)
        stretches = zip(
            self._starts[chosen[np.append(0, cuts + 1)]], self._ends[chosen[np.append(cuts, -1)]], strict=True
        )
        return b"".join([top, *(view[first : last + 1] for first, last in stretches)])


def among(codes: np.ndarray, letters: bytes) -> np.ndarray:
    return np.isin(np.arange(256), list(letters))[codes]
