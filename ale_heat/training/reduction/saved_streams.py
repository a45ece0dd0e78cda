"""The incremental PODs of a reduction in the journal, each with the samples that it has taken in."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from ale_heat.base.arrays import Floats
from ale_heat.training.compression import rom
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots.checkpoint import Store, digest
from ale_heat.training.snapshots.journal import Journal
from ale_heat.training.snapshots.samples import Solved


class Restored(NamedTuple):
    """The stream has taken in so many samples. `arrays` are those that were saved with it."""

    taken: int
    arrays: dict[str, Floats]


class StreamJournal:
    def __init__(self, journal: Journal, settings: Settings, contrast: float) -> None:
        self._journal, self._accuracy = journal, digest([asdict(settings), contrast])

    def save(self, name: str, stream: rom.Stream, samples: Sequence[Solved], **arrays: Floats) -> None:
        if self._journal.folder:
            self._journal.save(digest(name), [self._accuracy, _names(samples)], stream.saved() | arrays)

    def restore(self, name: str, stream: rom.Stream, samples: Sequence[Solved]) -> Restored | None:
        """Into a new stream, if the saved one has taken in none but the first of these samples."""
        if found := self._journal.find(digest(name)):
            (accuracy, names), arrays = found
            if accuracy == self._accuracy and names == _names(samples[: len(names)]):
                stream.restore(arrays)
                return Restored(len(names), arrays)
        return None

    def mark(self, name: str) -> None:
        self._journal.save(digest([name]), self._accuracy, {})

    def is_marked(self, name: str) -> bool:
        found = self._journal.find(digest([name]))
        return found is not None and found[0] == self._accuracy


def _names(samples: Sequence[Solved]) -> list[str]:
    return [Store.name(each.sample) for each in samples]
