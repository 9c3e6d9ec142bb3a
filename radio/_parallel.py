"""Threads for work that is large enough to repay them. Results never depend on their number."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

A = TypeVar("A")
B = TypeVar("B")

_WORTHWHILE_VALUES = 1 << 20


def thread_count(values: int) -> int:
    """Return the threads for work on that many values. NUMBA_NUM_THREADS sets the most."""
    return int(numba.config.NUMBA_NUM_THREADS) if values >= _WORTHWHILE_VALUES else 1  # type: ignore[attr-defined]


def each(work: Callable[[A], B], items: Iterable[A], values: int) -> list[B]:
    """Return `work` of each item, in order. `values` is the size of all the work together."""
    threads = thread_count(values)
    if threads == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
