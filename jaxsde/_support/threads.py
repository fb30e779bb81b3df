"""These helpers spread work over the cores, on threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

ArgumentT = TypeVar("ArgumentT")
ResultT = TypeVar("ResultT")


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_order(function: Callable[[ArgumentT], ResultT], arguments: Iterable[ArgumentT]) -> Iterator[ResultT]:
    """Yield `function` of each argument in order, as `map` does, while other threads compute the next few.

    It runs about one argument a core ahead of its consumer, and holds no more than those, however many there are.
    """
    if cores() == 1:
        yield from map(function, arguments)
        return
    with ThreadPoolExecutor(cores()) as pool:
        pending: deque[Future[ResultT]] = deque()
        for argument in arguments:
            pending.append(pool.submit(function, argument))
            if len(pending) > cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def meanwhile(function: Callable[..., ResultT], *arguments: Any) -> Future[ResultT]:
    """Start `function(*arguments)` on a new thread, and return its future without waiting."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future
