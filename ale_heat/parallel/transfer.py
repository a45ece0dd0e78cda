"""Sending one object to several processes of this machine, which then share the memory of its large arrays."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from typing import IO, Any

_LARGE_BYTES, _ALIGNMENT = 2**22, 64


def _memory_file() -> IO[bytes]:
    return os.fdopen(os.memfd_create("ale-heat"), "r+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


def send(connections: Sequence[Connection], thing: object) -> None:
    spans: list[tuple[int, int]] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes < _LARGE_BYTES:
            return True
        spans.append((file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR), file.write(raw)))
        return False

    with _memory_file() as file:
        pickled = pickle.dumps(thing, 5, buffer_callback=is_small)
        file.flush()
        for connection in connections:
            connection.send((pickled, spans))
            if spans:
                send_handle(connection, file.fileno(), 0)


def receive(connection: Connection) -> Callable[[], Any]:
    """Returns a function that unpickles it, so that the caller can first import what that needs."""
    (pickled, spans), buffers = connection.recv(), []
    if spans:
        with os.fdopen(recv_handle(connection), "rb") as file:
            memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        buffers = [memory[start : start + size] for start, size in spans]
    return lambda: pickle.loads(pickled, buffers=buffers)  # noqa: S301  (from the process that started this one)
