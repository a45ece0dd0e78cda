"""Work on all of a process's cores, in threads: for work that spends its time outside the GIL."""

import functools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ale_heat.base.cgroups import groups

Item = TypeVar("Item")
Result = TypeVar("Result")
# A thread takes at most so many items at a time, and so many such batches for each are handed out ahead.
_BATCH, _AHEAD = 16, 4


def core_count() -> int:
    """Those that this process may use, and no more than its CPU quota keeps busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.floor(min(cores, _quota()) + 0.5), 1)


@functools.cache
def _quota() -> float:
    return min(map(_quota_of, groups("cpu")), default=math.inf)


def _quota_of(group: Path) -> float:
    """In cores. With no limit, the files say "max" or -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item], most: int | None = None) -> Iterator[Result]:
    """The results in the items' order. The first failure in that order is raised, and ends the rest.

    The first item is done before any thread starts, so that what it makes and caches is made once.
    """
    threads = min(most or core_count(), len(items) - 1)
    yield from map(work, items if threads < 2 else items[:1])
    if threads < 2:
        return
    size = max(1, min(_BATCH, len(items) // (_AHEAD * threads)))
    waiting: deque[Future[list[Result]]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for start in range(1, len(items), size):
            waiting.append(pool.submit(list, map(work, items[start : start + size])))
            if len(waiting) > _AHEAD * threads:
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
