"""The fields of a solve's steps, of which each rank keeps its own rows."""

import os
import tempfile
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.files import writing
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.results.solution import Spool


class StepFields:
    """All ranks must ask for a `whole` field together."""

    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain, self._spool = subdomain, Spool()

    def append(self, field: Floats) -> None:
        with self._subdomain.failing_together():
            self._spool.append(self._subdomain.own(field))

    def rows(self, step: int) -> Floats:
        return self._spool[step]

    def whole(self, step: int) -> Floats:
        return self._subdomain.whole(self.rows(step))


class _InSharedFiles(StepFields):
    """Each rank writes to a file of its own, and can read those of all."""

    def __init__(self, subdomain: Subdomain, files: list[IO[bytes]], closing: ExitStack) -> None:
        self._subdomain, self._files, self._rank = subdomain, files, subdomain.rank
        self._counts, self._order = subdomain.allgather(len(subdomain.owned)), subdomain.global_rows
        weakref.finalize(self, closing.close)

    def append(self, field: Floats) -> None:
        with self._subdomain.failing_together(), writing("a temporary file"):
            self._files[self._rank].write(self._subdomain.own(field).data)
            self._files[self._rank].flush()

    def _rows_of(self, rank: int, step: int) -> Floats:
        size = 8 * self._counts[rank]
        return np.frombuffer(os.pread(self._files[rank].fileno(), size, step * size))

    def rows(self, step: int) -> Floats:
        return self._rows_of(self._rank, step)

    def whole(self, step: int) -> Floats:
        return np.concatenate([self._rows_of(rank, step) for rank in range(len(self._files))])[self._order]


class _Gathered(StepFields):
    def append(self, field: Floats) -> None:
        whole = self._subdomain.completed(field)
        with self._subdomain.failing_together():
            self._spool.append(whole)

    def rows(self, step: int) -> Floats:
        return self._subdomain.own(self._spool[step])

    def whole(self, step: int) -> Floats:
        return self._spool[step]


def for_each_rank(subdomain: Subdomain) -> StepFields:
    """Any rank may then ask for a whole field by itself. Only ranks that share no temporary folder gather them."""
    if not subdomain.is_split:
        return StepFields(subdomain)
    with ExitStack() as named, ExitStack() as opened:
        name, files = "", list[IO[bytes]]()
        with suppress(OSError):
            name = named.enter_context(tempfile.NamedTemporaryFile(prefix="ale-heat.")).name
        names = subdomain.allgather(name)
        with suppress(OSError):
            files = [opened.enter_context(Path(each).open("r+b")) for each in names]
        return _InSharedFiles(subdomain, files, opened.pop_all()) if subdomain.all(files) else _Gathered(subdomain)
