"""The ranks of an mpirun. Without one, MPI is not even imported."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# What MPICH, Open MPI and Slurm tell the processes that they start.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


@functools.cache
def world() -> Any:
    """The communicator, or None in a single process."""
    if all(os.environ.get(name, "1") == "1" for name in _SIZES):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_first() -> bool:
    return world() is None or bool(world().rank == 0)


def share(work: Callable[[Item], Result], items: Sequence[Item], advance: Callable[[int], None]) -> list[Result]:
    if world() is not None:
        from rom._sweep import share as among_ranks

        return among_ranks(world(), work, items, advance)
    results = []
    for item in items:
        results.append(work(item))
        advance(1)
    return results


def first_does(work: Callable[[], Result]) -> Result:
    """One rank does it; all get its result, or its failure."""
    return share(lambda _: work(), [None], lambda count: None)[0]
