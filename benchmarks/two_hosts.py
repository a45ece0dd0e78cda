"""A training on two hosts that is killed and resumed: 4 ranks in groups of 2, against one rank.

The hosts are network namespaces that this makes and removes, each with its own name and shared memory. It needs root,
`ip` and MPICH's launcher.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ale_heat
from ale_heat.online.model import ReducedModel
from benchmarks.industrial import largest_difference
from benchmarks.measure import BIN
from benchmarks.tables import markdown, publish

# They have no route to anywhere else.
_ADDRESSES = ("10.77.0.1", "10.77.0.2")
_TRAIN = ("train", "piston", "--cells", "10", "--steps", "25")
_SAMPLES_BEFORE_THE_KILL, _MOST_SECONDS = 6, 600
# It stands in for ssh. The launcher calls it with an option, a host and a command.
_REMOTE_SHELL = """#!/bin/sh
[ "$1" != -x ] || shift
host=$1
shift
exec ip netns exec "{prefix}-$host" unshare --uts --ipc sh -c \\
    "hostname host-${{host##*.}} && mount -t tmpfs tmpfs /dev/shm && exec $*"
"""


def _ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True)


def _kill_all_in(namespace: str) -> None:
    for pid in subprocess.check_output(["ip", "netns", "pids", namespace]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@contextlib.contextmanager
def _hosts(prefix: str) -> Iterator[list[str]]:
    names = [f"{prefix}-{address}" for address in _ADDRESSES]
    with contextlib.ExitStack() as made:
        for name in names:
            _ip("netns", "add", name)
            made.callback(_ip, "netns", "delete", name)
            made.callback(_kill_all_in, name)
        _ip("link", "add", "wire", "netns", names[0], "type", "veth", "peer", "name", "wire", "netns", names[1])
        for name, address in zip(names, _ADDRESSES, strict=True):
            _ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                _ip("-n", name, "link", "set", device, "up")
        # The kernel takes up to a second to say so, and MPI would pass over the link.
        while not all(_wire(name)["operstate"] == "UP" for name in names):
            time.sleep(0.1)
        yield names


def _wire(namespace: str) -> dict[str, Any]:
    return json.loads(subprocess.check_output(["ip", "-n", namespace, "-s", "-j", "link", "show", "wire"]))[0]


def _sent_bytes(namespace: str) -> int:
    return sum(_wire(namespace)["stats64"][way]["bytes"] for way in ("rx", "tx"))


def _start(first_host: str, shell: Path, out: Path, ranks_in_a_row: int) -> "subprocess.Popen[str]":
    launcher = [BIN / "mpirun", "-launcher", "ssh", "-launcher-exec", shell, "-localhost", _ADDRESSES[0]]
    placing = ["-hosts", ",".join(_ADDRESSES), "-ppn", ranks_in_a_row, "-n", 4]
    training = [sys.executable, "-m", "ale_heat", *_TRAIN, "--split", 2, "--out", out, "--json"]
    line = list(map(str, ["ip", "netns", "exec", first_host, *launcher, *placing, *training]))
    return subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)


def _row(label: str, process: "subprocess.Popen[str]", host: str, out: Path, alone: ReducedModel) -> list[str]:
    before, printed = _sent_bytes(host), process.communicate(timeout=_MOST_SECONDS)[0]
    if process.returncode:
        raise SystemExit(f"{label}: the training ended with status {process.returncode}.")
    found, difference = json.loads(printed), largest_difference(ale_heat.load_model(out), alone)
    sent = f"{(_sent_bytes(host) - before) / 1e6:.0f} MB"
    return [label, f"{found['full_solves']}; {found['resumed']}", str(found["modes"]), sent, f"{difference:.0e}"]


def main() -> None:
    alone, prefix = ale_heat.train(ale_heat.load_case("piston", cells=10, steps=25), jobs=1), f"ale-heat-{os.getpid()}"
    with tempfile.TemporaryDirectory() as name, _hosts(prefix) as hosts:
        (shell := Path(name, "remote")).write_text(_REMOTE_SHELL.format(prefix=prefix))
        shell.chmod(0o700)
        whole, resumed = Path(name, "whole.rom"), Path(name, "resumed.rom")
        rows = [_row("Each group has a rank on both hosts", _start(hosts[0], shell, whole, 1), hosts[0], whole, alone)]
        with _start(hosts[0], shell, resumed, 1) as process:
            while len(list(Path(name).glob("resumed*/*/*.npz"))) < _SAMPLES_BEFORE_THE_KILL and process.poll() is None:
                time.sleep(0.05)
            for host in hosts:
                _kill_all_in(host)
        label = "The same, killed; resumed with a group on each host"
        rows.append(_row(label, _start(hosts[0], shell, resumed, 2), hosts[0], resumed, alone))
    header = ("Run", "Solves: done; resumed", "Modes", "Over the wire", "Difference from one rank, over the tolerance")
    publish("clusters.md", "two-hosts", markdown(header, rows))


if __name__ == "__main__":
    main()
