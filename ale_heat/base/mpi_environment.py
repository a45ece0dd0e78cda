"""What the MPI library needs of its surroundings."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from ale_heat.base.errors import InputError
from ale_heat.base.words import in_bytes

_SHARED_MEMORY = Path("/dev/shm")
# What MPICH maps there for each rank, also for one that is alone. Without that room, it ends with SIGBUS.
_BYTES_OF_A_RANK = 5.5e6
# How the launchers of MPICH and Open MPI say how many ranks are on this machine.
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def prepare_environment() -> None:
    """Call it before MPI loads. It raises if MPI could not start."""
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # UCX would take SIGHUP as a request to log all that it does
    # With about 16 MB free, some ranks would use /dev/shm and others not, and they would crash. We check the room.
    os.environ.setdefault("UCX_POSIX_SHM_MIN_SIZE", "0")
    # MPICH's ranks spin while they wait. With more ranks than free cores, each exchange would then last a time slice.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    # Between machines, conda-forge's MPICH 5.0 hangs in PETSc and in MUMPS with its default network module, UCX.
    if os.environ.get("PMI_SIZE") != os.environ.get("MPI_LOCALNRANKS") and _has_mpich_with_libfabric():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    if "mpi4py.MPI" in sys.modules:  # the settings above still serve the ranks that we start
        return
    ranks = next((int(os.environ[name]) for name in _LOCAL_SIZES if os.environ.get(name, "").isdecimal()), 1)
    if shortage := shared_memory_shortage(ranks):
        raise InputError(f"The full model cannot start, as {shortage}.")


def _has_mpich_with_libfabric() -> bool:
    """Any other build may lack that module, and would refuse to start."""
    packages = Path(sys.base_prefix, "conda-meta")
    return any(packages.glob("mpich-[0-9]*-h*.json")) and any(packages.glob("libfabric-*.json"))


def shared_memory_shortage(ranks: int) -> str:
    """Why there is no shared memory for so many more ranks; empty if there is."""
    if not _SHARED_MEMORY.is_dir():
        return ""
    try:
        tempfile.TemporaryFile(dir=_SHARED_MEMORY).close()
    except OSError as error:
        return f"{_SHARED_MEMORY} cannot be written to ({error.strerror})"
    usage, needed = shutil.disk_usage(_SHARED_MEMORY), ranks * _BYTES_OF_A_RANK
    if usage.free >= needed or not usage.total:  # a tmpfs with no limit reports a size of zero
        return ""
    return f"{_SHARED_MEMORY} has {in_bytes(usage.free)} free, and MPI needs {in_bytes(needed)} (docker: --shm-size)"
