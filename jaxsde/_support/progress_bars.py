"""This module shows the progress of passes over the data, and of other long loops.

Such a loop runs far below the call that knows whether progress is wanted. So that call opens a scope with
`showing`, and the loop finds the scope through a context variable.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

StepT = TypeVar("StepT")
PATIENCE = 3.0  # seconds from the opening of a scope before any bar is shown


@dataclass
class _Display:
    """This is the state of a scope in which progress is shown.

    Attributes:
        start_time: When the scope was opened, by `time.monotonic`.
        phase: The label of the next bar.
        has_bar: Whether a loop has a bar now, in which case the loops inside it get none.
    """

    start_time: float
    phase: str = ""
    has_bar: bool = False


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(enabled: bool) -> Iterator[None]:
    """Open a scope in which loops show progress bars if `enabled`, and show none otherwise."""
    token = _DISPLAY.set(_Display(time.monotonic()) if enabled else None)
    try:
        yield
    finally:
        _DISPLAY.reset(token)


def announce(phase: str) -> None:
    """Label the progress bars that follow with the name of a phase of the work."""
    display = _DISPLAY.get()
    if display is not None:
        display.phase = phase


def counted(steps: Iterable[StepT], total: int) -> Iterator[StepT]:
    """Yield the `total` steps of a loop, with a bar that shows the time left.

    There is no bar where progress is not wanted, nor inside another loop that has one.
    """
    display = _DISPLAY.get()
    if display is None or display.has_bar:
        yield from steps
        return
    delay = max(0.0, display.start_time + PATIENCE - time.monotonic())
    display.has_bar = True
    try:
        yield from tqdm(
            steps,
            desc=display.phase,
            total=total,
            leave=False,
            delay=delay,
            bar_format="{l_bar}{bar}| {remaining} left",
        )
    finally:
        display.has_bar = False
