"""Large arrays in memory that other processes of this machine can map, so that they need no copy."""

import mmap
import os
import tempfile
import weakref
from typing import IO

import numpy as np

from ale_heat.base.arrays import Floats

# By the address and the size of each array.
_files: dict[tuple[int, int], IO[bytes]] = {}


def memory_file() -> IO[bytes]:
    return os.fdopen(os.memfd_create("ale-heat"), "r+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


def shared_bytes(size: int) -> Floats:
    (file := memory_file()).truncate(size)
    array = np.frombuffer(memory := mmap.mmap(file.fileno(), size), np.uint8)
    _files[key := (array.ctypes.data, size)] = file
    weakref.finalize(memory, lambda: _files.pop(key).close())
    return array


def file_of(buffer: memoryview) -> IO[bytes] | None:
    """If the buffer is all of a shared array, the file that holds it."""
    return _files.get((np.frombuffer(buffer, np.uint8).ctypes.data, buffer.nbytes))
