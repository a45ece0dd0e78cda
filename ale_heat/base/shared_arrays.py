"""Large arrays in memory that other processes of this machine can map, so that they need no copy."""

import ctypes
import mmap
import os
import sys
import weakref
from typing import IO

import numpy as np

from ale_heat.base.arrays import Floats

_CLOSE_ON_EXEC = 1
# By the address and the size of each array.
_files: dict[tuple[int, int], IO[bytes]] = {}


def memory_file() -> IO[bytes] | None:
    """One that no disk holds, if the system has such. conda-forge's Python lacks `os.memfd_create`."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None) if sys.platform == "linux" else None
    return os.fdopen(number, "r+b") if create and (number := create(b"ale-heat", _CLOSE_ON_EXEC)) >= 0 else None


def shared_bytes(size: int) -> Floats:
    """Where they cannot be shared, they are an ordinary array."""
    if (file := memory_file()) is None:
        return np.empty(size, np.uint8)
    file.truncate(size)
    array = np.frombuffer(memory := mmap.mmap(file.fileno(), size), np.uint8)
    _files[key := (array.ctypes.data, size)] = file
    weakref.finalize(memory, lambda: _files.pop(key).close())
    return array


def file_of(buffer: memoryview) -> IO[bytes] | None:
    """If the buffer is all of a shared array, the file that holds it."""
    return _files.get((np.frombuffer(buffer, np.uint8).ctypes.data, buffer.nbytes))
