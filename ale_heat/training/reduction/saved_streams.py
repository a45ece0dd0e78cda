"""The incremental PODs of a reduction in the journal, each with the samples that it has taken in."""

import uuid
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from ale_heat.base.arrays import Floats
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.training.compression import rom
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots.journal import Journal
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store, digest


class Restored(NamedTuple):
    """The stream has taken in so many samples. `arrays` are those that were saved with it."""

    taken: int
    arrays: dict[str, Floats]


class StreamJournal:
    """Each rank keeps its own rows. A run with another split finds none, and takes the samples in again."""

    def __init__(self, journal: Journal, settings: Settings, contrast: float, subdomain: Subdomain) -> None:
        self._journal, self._accuracy, self._subdomain = journal, digest([asdict(settings), contrast]), subdomain
        # A rank's rows are those of its cells and its nodes, and their coefficients depend on all the others.
        parts = subdomain.allgather(digest("", subdomain.owned, subdomain.cells)) if subdomain.is_split else None
        self._part = digest([parts, subdomain.rank]) if parts else ""

    def save(self, name: str, stream: rom.Stream, samples: Sequence[Solved], **arrays: Floats) -> None:
        if self._journal.folder:
            arrays |= stream.saved()
            # The ranks' files are of one state only if they have the same key.
            key = self._subdomain.broadcast(lambda: uuid.uuid4().hex)
            with self._subdomain.failing_together():
                self._journal.save(digest(name + self._part), [self._accuracy, _names(samples), key], arrays)

    def restore(self, name: str, stream: rom.Stream, samples: Sequence[Solved]) -> Restored | None:
        """Into a new stream, if the saved one has taken in none but the first of these samples."""
        facts, arrays = self._journal.find(digest(name + self._part)) or (None, {})
        if any(each != facts for each in self._subdomain.allgather(facts)) or not facts:
            return None
        if facts[0] != self._accuracy or facts[1] != _names(samples[: len(facts[1])]):
            return None
        stream.restore(arrays)
        return Restored(len(facts[1]), arrays)

    def mark(self, name: str) -> None:
        self._subdomain.broadcast(lambda: self._journal.save(digest([name]), self._accuracy, {}))

    def is_marked(self, name: str) -> bool:
        found = self._subdomain.broadcast(lambda: self._journal.find(digest([name])))
        return found is not None and found[0] == self._accuracy


def _names(samples: Sequence[Solved]) -> list[str]:
    return [Store.name(each.sample) for each in samples]
