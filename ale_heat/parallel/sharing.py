"""Sharing independent work among MPI ranks, so that a failure or a stop on one ends it on all."""

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ale_heat.base import stopping
from ale_heat.base.errors import InputError, SolveError

Item = TypeVar("Item")
Result = TypeVar("Result")
# An MPI communicator, or None for a process by itself.
Comm = Any
_STOP = 7103


def share(
    comm: Comm,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    advance: Callable[[int], None] = lambda count: None,
    owners: Sequence[int] | None = None,
    group: Comm = None,
) -> list[Result]:
    """The results in the items' order, on every rank. Item i goes to rank i, or `owners[i]`, modulo the size.

    If `work` raises, the other ranks finish the item in hand, and then all raise that exception.
    The ranks of a `group` take the same items, and must raise an InputError or a SolveError together.
    """
    results: dict[int, Result] = {}
    group = group if group is not None and group.size > 1 else None
    if comm is None or comm.size == 1:
        for index, item in enumerate(items):
            _is_told_to_stop(None, group)
            results[index] = work(item)
            advance(1)
        return list(results.values())

    failure: tuple[int, BaseException] | None = None
    index, own = (
        len(items),
        [at for at, owner in enumerate(owners or range(len(items))) if owner % comm.size == comm.rank],
    )
    try:
        with stopping.held(bool(group)):  # outside a group, no rank is waiting for this one's part in a collective
            _is_told_to_stop(None, group)
            for done, index in enumerate(own):
                if _is_told_to_stop(comm, group):
                    break
                results[index] = work(items[index])
                advance((done + 1) * len(items) // len(own) - done * len(items) // len(own))
    except (Exception, KeyboardInterrupt) as error:
        if group and not isinstance(error, InputError | SolveError | KeyboardInterrupt):
            raise  # the rest of the group knows nothing of it, so the whole job must be aborted
        failure = index, error

    others = [rank for rank in range(comm.size) if rank != comm.rank]
    notices = [comm.isend(None, rank, _STOP) for rank in others] if failure else []
    _wait_for_all(comm)
    reports = _from_all(comm, ({}, failure) if failure else (results, None))
    for rank in others:
        if reports[rank][1]:
            comm.recv(source=rank, tag=_STOP)
    for notice in notices:
        notice.wait()
    if failures := [found for _, found in reports if found]:
        first = min(failures, key=lambda found: found[0])
        raise failure[1] if failure and failure[0] == first[0] else first[1]
    for theirs, _ in reports:
        results |= theirs
    return [results[index] for index in range(len(items))]


def _is_told_to_stop(comm: Comm, group: Comm) -> bool:
    """Whether another rank has failed. A signal raises KeyboardInterrupt. The ranks of a group agree on both."""
    told = stopping.is_asked(), comm is not None and comm.iprobe(tag=_STOP)
    is_interrupted, has_failed = map(any, zip(*group.allgather(told), strict=True)) if group else told
    if is_interrupted:
        raise KeyboardInterrupt
    return bool(has_failed)


def balanced(ranks: int, costs: Sequence[float]) -> list[int]:
    """Owners for items of these costs: the dearest first, each to the rank with least so far."""
    loads, owners = [0.0] * ranks, [0] * len(costs)
    for item in sorted(range(len(costs)), key=lambda at: -costs[at]):
        owners[item] = loads.index(min(loads))
        loads[owners[item]] += costs[item]
    return owners


def on_first_rank(comm: Comm, work: Callable[[], Result]) -> Result:
    """One rank does it; all get its result, or its failure."""
    return share(comm, lambda _: work(), [None])[0]


def on_every_rank(comm: Comm, work: Callable[[], Result], group: Comm = None) -> Result:
    """This rank's own result. A failure on any rank is raised on all, so that none waits for ever."""
    own: list[Result] = []
    share(comm, lambda _: own.append(work()), range(comm.size), group=group)
    return own[0]


def _from_all(comm: Comm, own: Any) -> list[Any]:
    """mpi4py's plain collectives count their bytes in an int, which ends at 2 GiB before MPI 4."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm).allgather(own)


def _wait_for_all(comm: Comm) -> None:
    """A barrier that sleeps: MPI's own spins, takes the processor from working ranks, and ignores Ctrl-C."""
    barrier, pause = comm.Ibarrier(), 1e-5
    while not barrier.Test():
        time.sleep(pause)
        pause = min(1.3 * pause, 5e-3)
