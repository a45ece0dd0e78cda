"""Sharing independent work among MPI ranks, so that a failure on one stops them all."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI

Item = TypeVar("Item")
Result = TypeVar("Result")
_STOP = 7103


def share(
    comm: MPI.Intracomm,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    advance: Callable[[int], None] = lambda count: None,
) -> list[Result]:
    """The results in the items' order, on every rank. Item i goes to rank i modulo the size.

    If `work` raises, the other ranks finish the item in hand, and then all raise that exception.
    """
    results: dict[int, Result] = {}
    failure: tuple[int, Exception] | None = None
    for index in range(comm.rank, len(items), comm.size):
        if comm.size > 1 and comm.iprobe(tag=_STOP):
            break
        try:
            results[index] = work(items[index])
        except Exception as error:
            if comm.size == 1:
                raise
            failure = index, error
            break
        advance(min(comm.size, len(items) - index))
    if comm.size == 1:
        return list(results.values())

    others = [rank for rank in range(comm.size) if rank != comm.rank]
    notices = [comm.isend(None, rank, _STOP) for rank in others] if failure else []
    _wait_for_all(comm)
    reports = comm.allgather(({}, failure) if failure else (results, None))
    for rank in others:
        if reports[rank][1]:
            comm.recv(source=rank, tag=_STOP)
    MPI.Request.waitall(notices)
    if failures := [found for _, found in reports if found]:
        first = min(failures, key=lambda found: found[0])
        raise failure[1] if failure and failure[0] == first[0] else first[1]
    for done, _ in reports:
        results |= done
    return [results[index] for index in range(len(items))]


def on_first_rank(comm: MPI.Intracomm, work: Callable[[], Result]) -> Result:
    return share(comm, lambda _: work(), [None])[0]


def _wait_for_all(comm: MPI.Intracomm) -> None:
    """A barrier that sleeps: MPI's own spins, takes the processor from working ranks, and ignores Ctrl-C."""
    barrier, pause = comm.Ibarrier(), 1e-5
    while not barrier.Test():
        time.sleep(pause)
        pause = min(1.3 * pause, 5e-3)
