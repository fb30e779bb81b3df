"""This module makes text that the standard output can take, whatever its code page."""

import sys
import unicodedata

_SUPERSCRIPTS = {superscript: f"^{digit}" for digit, superscript in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_ASCII_SPELLINGS = {"·": "*", "±": "+/-", "×": "x", **_SUPERSCRIPTS}


def _ascii_spelling(character: str) -> str:
    """Spell a character in ASCII: by its name if it is a small Greek letter, by a like sign, or by an escape."""
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower()
    if character in _ASCII_SPELLINGS:
        return _ASCII_SPELLINGS[character]
    return character.encode("ascii", "backslashreplace").decode()


def _can_encode(character: str, encoding: str) -> bool:
    """Return whether `encoding` has a code for `character`."""
    return bool(character.encode(encoding, "ignore").decode(encoding))


def printable(text: str) -> str:
    """Return `text` with what the standard output cannot encode spelled out: σ becomes sigma."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    unprintable = [character for character in set(text) if not _can_encode(character, encoding)]
    return text.translate({ord(character): _ascii_spelling(character) for character in unprintable})
