"""What the MPI library needs of its surroundings."""

import os
import shutil
import tempfile

from ale_heat.base.words import in_bytes

_SHARED_MEMORY = "/dev/shm"
# What MPI maps there for each rank, with a margin.
_BYTES_OF_A_RANK = 16e6


def prepare_environment() -> None:
    """Before MPI loads. UCX would take SIGHUP as a request to log all that it does."""
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")
    if shared_memory_shortage(1):
        os.environ.setdefault("UCX_TLS", "^posix")


def shared_memory_shortage(ranks: int) -> str:
    """Why so many ranks cannot share memory; empty if they can. Without room there, they would end with SIGBUS."""
    if not os.path.isdir(_SHARED_MEMORY):  # noqa: PTH112
        return ""
    try:
        tempfile.TemporaryFile(dir=_SHARED_MEMORY).close()
    except OSError as error:
        return f"MPI cannot write to {_SHARED_MEMORY}: {error.strerror}"
    free, needed = shutil.disk_usage(_SHARED_MEMORY).free, ranks * _BYTES_OF_A_RANK
    if free >= needed:
        return ""
    return f"{_SHARED_MEMORY} has {in_bytes(free)} free, and MPI needs {in_bytes(needed)} there (docker: --shm-size)"
