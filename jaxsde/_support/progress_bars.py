"""Progress of the passes over the data, which run far below the call that knows whether to show it."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
PATIENCE = 3.0  # seconds, before anything is shown


@dataclass
class _Display:
    began: float
    phase: str = ""
    busy: bool = False


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    token = _DISPLAY.set(_Display(time.monotonic()) if wanted else None)
    try:
        yield
    finally:
        _DISPLAY.reset(token)


def announce(phase: str) -> None:
    """The passes that follow belong to this."""
    if display := _DISPLAY.get():
        display.phase = phase


def counted(items: Iterable[Item], total: int) -> Iterator[Item]:
    """With a bar and the time left, unless it is inside another such pass."""
    display = _DISPLAY.get()
    if display is None or display.busy:
        yield from items
        return
    delay, display.busy = max(0.0, display.began + PATIENCE - time.monotonic()), True
    try:
        yield from tqdm(
            items, display.phase, total, leave=False, delay=delay, bar_format="{l_bar}{bar}| {remaining} left"
        )
    finally:
        display.busy = False
