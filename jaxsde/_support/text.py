"""Text that the standard output can take, whatever its code page."""

import sys
import unicodedata

_SPELLED = {"·": "*", "±": "+/-", "×": "x", **{power: f"^{k}" for k, power in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}}


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower()
    return _SPELLED.get(character) or character.encode("ascii", "backslashreplace").decode()


def printable(text: str) -> str:
    """`text`, with what the standard output cannot encode spelled out: σ becomes sigma."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = (character for character in set(text) if not character.encode(encoding, "ignore").decode(encoding))
    return text.translate({ord(character): _spelled(character) for character in lacking})
