"""One of the ranks that `ranks.py` starts."""

import logging
import os
import pickle
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Client, Connection

from ale_heat.base import progress
from ale_heat.base.errors import AleHeatWarning
from ale_heat.parallel import transfer
from ale_heat.parallel.ranks import KEY, NoRanksError, socket_address


class _Relay(logging.Handler):
    """Sends progress, warnings and notes to the process that the user sees."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._depth = connection, 0

    def emit(self, record: logging.LogRecord) -> None:
        self._connection.send(("note", record.getMessage()))

    def show_warning(self, message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, AleHeatWarning):
            self._connection.send(("warning", str(message)))

    @contextmanager
    def display(self, label: str, total: int, seconds_left: float | None = None) -> Iterator[progress.Advance]:
        self._connection.send(("begin", label, total, seconds_left))
        depth, self._depth = self._depth, self._depth + 1
        try:
            yield lambda count: self._connection.send(("advance", depth, count))
        finally:
            self._depth = depth
            self._connection.send(("end",))


def _end_with(connection: Connection) -> None:
    """Nothing more is sent, so this returns only when the other end is gone."""
    with suppress(OSError):
        connection.poll(None)
    os._exit(1)


def serve(name: str) -> None:
    connection = Client(socket_address(name), "AF_UNIX", os.environ.pop(KEY).encode())
    connection.send(os.getpid())
    unpickle = transfer.receive(connection)
    (lifeline := threading.Thread(target=_end_with, args=(connection,), daemon=True)).start()
    try:
        from mpi4py import MPI

        if (comm := MPI.COMM_WORLD).size == 1:
            raise NoRanksError("the mpiexec that was found is of another MPI than mpi4py's")
        work, relay = unpickle(), _Relay(connection)
        if comm.rank == 0:
            logging.getLogger("ale_heat").setLevel(logging.INFO)
            logging.getLogger("ale_heat").addHandler(relay)
        warnings.simplefilter("always" if comm.rank == 0 else "ignore", AleHeatWarning)
        warnings.showwarning = relay.show_warning
        with progress.showing(relay.display if comm.rank == 0 else progress.silent):
            result = work(comm)
        if comm.rank == 0:
            connection.send(("result", result))
    except Exception as error:
        if os.environ.get("ALE_HEAT_DEBUG"):
            error.add_note("".join(traceback.format_exception(error)))
        try:
            connection.send(("error", error))
        except (pickle.PicklingError, TypeError, AttributeError):
            connection.send(("error", RuntimeError(f"{type(error).__name__}: {error}")))
    lifeline.join()
