"""What the launcher that started this process says, and whether MPI agrees."""

import functools
import os
from collections.abc import Callable

from ale_heat.base.errors import InputError
from ale_heat.base.mpi_environment import prepare_environment
from ale_heat.parallel.sharing import Comm, Result, on_first_rank

# What MPICH and its kin, Open MPI and Slurm tell the processes that they start. The innermost launcher comes first.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def _launched() -> tuple[str, str] | None:
    """The variable that announces several processes, and its value."""
    found = next(((name, os.environ[name]) for name in _SIZES if os.environ.get(name)), None)
    return None if found is None or found[1] == "1" else found


def is_launched() -> bool:
    """Also as a single process."""
    return any(os.environ.get(name) for name in _SIZES)


def without_launcher() -> dict[str, str]:
    """The environment for a child that works alone."""
    return {name: value for name, value in os.environ.items() if name not in _SIZES}


@functools.cache
def world() -> Comm:
    """The communicator, or None in a single process."""
    if _launched() is None:
        return None
    try:
        prepare_environment()
        from mpi4py import MPI
    except (ImportError, RuntimeError, InputError):  # `check_launcher` reports it
        return None
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_first() -> bool:
    return world() is None or bool(world().rank == 0)


def first_does(work: Callable[[], Result]) -> Result:
    return on_first_rank(world(), work)


def check_launcher() -> None:
    """For work that ranks share, or whose files they would fight over."""
    if (launched := _launched()) and world() is None:
        prepare_environment()
        raise InputError(
            f"A launcher started {launched[1]} copies of this process ({launched[0]}), but each is alone in its MPI "
            "world: the launcher is from another MPI than mpi4py's, or mpi4py is missing. They would all do the same "
            "work, and fight over its files. Use the mpirun in this environment's bin folder; or, if each copy has "
            f"its own job, unset {launched[0]}."
        )


def or_world(comm: Comm) -> Comm:
    """The communicator that a caller gave, or else all ranks."""
    if comm is not None:
        return comm
    from mpi4py import MPI

    check_launcher()
    return MPI.COMM_WORLD
