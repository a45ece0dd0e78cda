"""Work that every rank does for itself."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from rom._sweep import share

Result = TypeVar("Result")


def on_every_rank(comm: MPI.Intracomm, work: Callable[[], Result]) -> Result:
    """This rank's own result. A failure on any rank is raised on all, so that none waits for ever."""
    own: list[Result] = []
    share(comm, lambda _: own.append(work()), range(comm.size))
    return own[0]
