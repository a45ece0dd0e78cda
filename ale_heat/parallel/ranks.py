"""Starting MPI ranks for one piece of work, and standing in for them until it is done.

Each rank connects to this process, over a socket that only they know the key of. It ends when that connection does,
so no kill leaves one behind. The first sends what it would show.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import AuthenticationError
from multiprocessing.connection import Connection, Listener, wait
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any, cast

from ale_heat.base.errors import SolveError, tell, warn
from ale_heat.base.mpi_environment import shared_memory_shortage
from ale_heat.base.progress import Advance, track
from ale_heat.parallel import transfer
from ale_heat.parallel.sharing import Comm, Result

KEY = "ALE_HEAT_RANK_KEY"
_POLL_SECONDS, _EXIT_SECONDS, _SHOWN_CHARACTERS = 0.05, 5.0, 400
_START_SECONDS = 30.0
_BATCH_SYSTEMS = ("SLURM_", "PBS_", "LSB_", "LOADL_", "PE_HOSTFILE", "COBALT_")


class NoRanksError(Exception):
    """They could not be started; the text says why."""


def socket_address(name: str) -> str:
    """On Linux it is no file, so it needs no folder, whose path could be too long for a socket."""
    return f"\0{name}" if sys.platform == "linux" else f"/tmp/{name}"


def on_own_ranks(count: int, work: Callable[[Comm], Result]) -> Result:
    """The first rank's result. `work` goes to them by pickle, and is called with their communicator."""
    with tempfile.TemporaryFile("w+", errors="replace") as printed, _started(count, printed) as connections:
        transfer.send(connections, work)
        result = _follow(connections, printed)
        printed.seek(0)
        sys.stderr.write(printed.read())  # PETSc's monitors, for one
        return result


@contextmanager
def _started(count: int, printed: IO[str]) -> Iterator[list[Connection]]:
    # The environment's own launcher is the one that fits its MPI.
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")
    if launcher is None:
        raise NoRanksError("there is no mpiexec")
    if shortage := shared_memory_shortage(count):
        raise NoRanksError(shortage)
    key, root = secrets.token_hex(32), str(Path(__file__).parents[2])
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    start = f"import sys; sys.path.insert(0, {root!r}); from ale_heat.parallel.rank import serve; serve(sys.argv[1])"
    arrivals: SimpleQueue[Connection] = SimpleQueue()
    connections, pids = list[Connection](), list[int]()
    name, deadline = f"ale-heat-{secrets.token_hex(16)}", time.monotonic() + _START_SECONDS
    # Under a batch system's variables, a launcher would ask that to start the ranks, perhaps on other machines.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(_BATCH_SYSTEMS)}
    with Listener(socket_address(name), "AF_UNIX", backlog=count, authkey=key.encode()) as listener:
        threading.Thread(target=_accept, args=(listener, count, arrivals), daemon=True).start()
        process = subprocess.Popen(
            [launcher, "-n", str(count), sys.executable, "-P", "-c", start, name],
            env=environment | threads | {KEY: key, "HYDRA_LAUNCHER": "fork"},
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            while len(connections) < count:
                if process.poll() is not None:
                    raise NoRanksError(f"{launcher} ended with status {process.returncode}. {_tail(printed)}".strip())
                if time.monotonic() > deadline:
                    raise NoRanksError(f"{launcher} did not start {count} ranks within {_START_SECONDS:g} s")
                with suppress(Empty):
                    connections.append(arrivals.get(timeout=_POLL_SECONDS))
                    pids.append(connections[-1].recv())
            listener.close()
            yield connections
        finally:
            _end(process, connections, pids)


def _accept(listener: Listener, count: int, arrivals: SimpleQueue[Connection]) -> None:
    with suppress(OSError, EOFError, AuthenticationError):
        for _ in range(count):
            arrivals.put(listener.accept())


def _end(process: "subprocess.Popen[bytes]", connections: list[Connection], pids: list[int]) -> None:
    """At once: a finished sample is on disk already, and one that is not cannot be kept."""
    for connection, pid in zip(connections, pids, strict=False):
        # Nothing to read means that it has not ended, so the number is still its own.
        with suppress(OSError):
            if not connection.poll():
                os.kill(pid, signal.SIGKILL)
    for connection in connections:
        connection.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_SECONDS)
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _tail(printed: IO[str]) -> str:
    printed.seek(0)
    return " ".join(printed.read().split())[-_SHOWN_CHARACTERS:]


def _follow(connections: list[Connection], printed: IO[str]) -> Any:
    loops: list[tuple[ExitStack, Advance]] = []
    try:
        while True:
            for connection in wait(connections):
                try:
                    kind, *told = cast(Connection, connection).recv()
                except (EOFError, OSError):
                    raise SolveError(
                        "One of the ranks was killed, perhaps for want of memory: try fewer --jobs. "
                        f"{_tail(printed)}".strip()
                    ) from None
                match kind:
                    case "result":
                        return told[0]
                    case "error":
                        raise told[0]
                    case "begin":
                        loops.append((stack := ExitStack(), stack.enter_context(track(*told))))
                    case "advance":
                        loops[told[0]][1](told[1])
                    case "end":
                        loops.pop()[0].close()
                    case "warning":
                        warn(told[0])
                    case "note":
                        tell(told[0])
    finally:
        for stack, _ in reversed(loops):
            stack.close()
