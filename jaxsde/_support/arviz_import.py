"""Import ArviZ in a way that is safe when several processes do so at once."""

from importlib import import_module
from types import ModuleType

_ATTEMPTS = 3


def import_arviz() -> ModuleType:
    """Return the module `arviz`.

    On its first import of a day, ArviZ 0.23 renames a scratch file in the user's cache. Of two processes that do so at
    the same moment, as the jobs of a cluster may, one finds that file gone. Its next attempt has nothing left to write.
    """
    for _ in range(_ATTEMPTS - 1):
        try:
            return import_module("arviz")
        except FileNotFoundError:
            continue
    return import_module("arviz")
