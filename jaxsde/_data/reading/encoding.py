"""From the bytes of a text file, in any usual encoding, to UTF-8 with plain line ends."""

import codecs
import re

import numpy as np

from jaxsde._support.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_END_OF_FILE_MARK = b"\x1a"  # as DOS programs write it
# Invisible characters, and typographic forms of the minus, the space and the apostrophe.
_PLAIN_CHARACTERS = {"\ufeff": "", "\x1a": "", "\u200b": "", "−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"}
_SAMPLE_BYTES = 2000  # at the start of the file, from which its encoding is judged
_MIN_UTF16_SHARE = 0.6  # of pairs of bytes with exactly one zero, as ASCII characters have in UTF-16


def _detect_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zeros of UTF-16 show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    num_pairs = min(len(raw), _SAMPLE_BYTES) // 2
    pairs = np.frombuffer(raw[: 2 * num_pairs], np.uint8).reshape(-1, 2)
    has_one_zero = np.append((pairs == 0).sum(axis=1) == 1, False)  # never empty, so that it has a mean
    if np.mean(has_one_zero) > _MIN_UTF16_SHARE:
        return "utf-16-le" if np.count_nonzero(pairs[:, 0]) > np.count_nonzero(pairs[:, 1]) else "utf-16-be"
    return None


def _to_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return a text as UTF-8, with plain characters in place of invisible and typographic ones."""
    encoding = encoding or _detect_encoding(raw)
    if encoding is None:
        if re.search(rb"[\x00-\x08]", raw[:_SAMPLE_BYTES]):
            raise InputError("The file is binary, in a format that is not known here. Save it as CSV, HDF5 or npy.")
        if raw.isascii():
            return raw.replace(_END_OF_FILE_MARK, b"") if _END_OF_FILE_MARK in raw[-8:] else raw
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
    for character, plain_character in _PLAIN_CHARACTERS.items():
        text = text.replace(character, plain_character)
    return text.encode(errors="replace")


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return a text file as UTF-8 whose lines end in a line feed alone. If `encoding` is None, it is detected."""
    data = _to_utf8(raw, encoding, notes)
    if b"\r" not in data:
        return data
    if b"\r\r" in data:  # as when Windows line ends were converted to Windows line ends again
        return re.sub(rb"\r+\n?", b"\n", data)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
