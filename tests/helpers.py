import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import ale_heat

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}

# Shared by tests that need a quick training: their forms then compile once.
SMALL_ROD = ("rod", "--cells", "40", "--steps", "10")


def command_line(*arguments, ranks=None):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "ale_heat", *map(str, arguments)]


def run(*arguments, status=0, ranks=None, **options):
    options = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "timeout": 300} | options
    done = subprocess.run(command_line(*arguments, ranks=ranks), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def run_python(*arguments, ranks, timeout=900):
    """Returns what the ranks print."""
    line = ["mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
    done = subprocess.run(
        line, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_json(*arguments, **options):
    document = json.loads(run(*arguments, "--json", **options).stdout, parse_constant=_not_json)
    assert document["seconds"]["total"] > 0
    return document


def _not_json(word):
    raise AssertionError(f"{word} is not JSON")


def interval(cells=10, **tables):
    return {"mesh": {"bounds": [[0, 1]], "cells": cells}, "equation": {"diffusion": 1}} | tables


def square(cells=4, **tables):
    return interval(**tables) | {"mesh": {"bounds": [[0, 1], [0, 1]], "cells": cells}}


def solve(case, **parameters):
    return ale_heat.FullModel(case).solve(parameters)


def fields(solution):
    return np.array([solution.values(step) for step in range(len(solution.times))])


def rod_error(full, other):
    """The error as the manual defines it, by Simpson's rule on a P1 interval."""

    def integral(step, first, second):
        a, b, widths = first(step), second(step), np.diff(full.points(step)[:, 0])
        return widths @ (a[:-1] * b[:-1] + a[1:] * b[1:] + (a[:-1] + a[1:]) * (b[:-1] + b[1:])) / 6

    def total(first, second):
        return sum(integral(step, first, second) for step in range(1, len(full.times)))

    def one(step):
        return np.ones(len(full.values(step)))

    def difference(step):
        return full.values(step) - other.values(step)

    mean = total(full.values, one) / total(one, one)

    def variation(step):
        return full.values(step) - mean

    return np.sqrt(total(difference, difference) / total(variation, variation))


def started(arguments, until, **options):
    options = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
    default_handler = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    process = subprocess.Popen(arguments, text=True, start_new_session=True, preexec_fn=default_handler, **options)
    deadline = time.monotonic() + 120
    while not until():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return process


def processes_with(mark, seconds=0):
    """Those that have this in their environment, after up to so many seconds for them to end."""
    deadline = time.monotonic() + seconds
    while True:
        found = []
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                found += [int(folder.name)] * (mark.encode() in (folder / "environ").read_bytes())
        if not found or time.monotonic() >= deadline:
            return found
        time.sleep(0.05)


def warnings_of(case, **parameters):
    """A solve's warnings, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(case, **parameters)
    return " ".join(str(each.message) for each in caught)


def changed(case, **tables):
    return case | {key: case.get(key, {}) | change for key, change in tables.items()}


def without_progress(printed):
    return re.sub(r"(?m)^.* \(\d+ s\)\n", "", printed)


def may_warn(*phrases):
    """For a test whose case is rightly warned of, though that is not what it tests."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{phrase}" for phrase in phrases))


def assert_meets(model, parameters, tol, **options):
    full, fast = (each.solve(parameters, **options) for each in (ale_heat.FullModel(model.case), model))
    error = np.sqrt(np.mean((fields(fast) - fields(full)) ** 2)) / fields(full).std()
    assert (model.met, error < 2 * tol, fast.error_estimate > error / 4) == (True, True, True)
    for name, series in full.outputs.items():
        # A size that is constant in training has no tolerance, but its table is good to a tenth of the field's.
        allowed = model.output_tols[name] or 0.1 * tol * np.abs(series).max()
        assert fast.outputs[name] == pytest.approx(series, abs=allowed, nan_ok=True), name
