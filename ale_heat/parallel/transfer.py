"""Sending one object to several processes of this machine, which then share the memory of its large arrays."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from typing import Any

from ale_heat.base.shared_arrays import file_of, memory_file

_LARGE_BYTES, _ALIGNMENT = 2**22, 64


def send(connections: Sequence[Connection], thing: object) -> None:
    # For each large array: which file has it, where, and its size.
    spans: list[tuple[int, int, int]] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes < _LARGE_BYTES:
            return True
        if own := file_of(raw):
            spans.append((len(files), 0, raw.nbytes))
            files.append(own)
        else:
            spans.append((0, copies.seek(-copies.tell() % _ALIGNMENT, os.SEEK_CUR), copies.write(raw)))
        return False

    with memory_file() or tempfile.TemporaryFile() as copies:
        files = [copies]
        pickled = pickle.dumps(thing, 5, buffer_callback=is_small)
        copies.flush()
        for connection in connections:
            connection.send((pickled, spans))
            for index in sorted({index for index, *_ in spans}):
                send_handle(connection, files[index].fileno(), 0)


def receive(connection: Connection) -> Callable[[], Any]:
    """Returns a function that unpickles it, so that the caller can first import what that needs."""
    (pickled, spans), memories = connection.recv(), {}
    for index in sorted({index for index, *_ in spans}):
        with os.fdopen(recv_handle(connection), "rb") as file:
            memories[index] = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    buffers = [memories[index][start : start + size] for index, start, size in spans]
    return lambda: pickle.loads(pickled, buffers=buffers)  # noqa: S301  (from the process that started this one)
