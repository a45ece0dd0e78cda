"""How far a training run has come, kept beside its samples, so that a resumed run does not reduce them again."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ale_heat.base.arrays import Floats
from ale_heat.base.npz import DAMAGE, Archive, write_archive

FORMAT, VERSION, SUFFIX = "ale-heat journal", 1, ".journal"
# The model of the best round so far, for a run that is stopped.
BEST_MODEL = "best.rom"
# A split run hands its finished model to the caller in this file.
FINAL_MODEL = "final.rom"


class Journal:
    """Named entries. All can be worked out again, so one that is damaged, or of another `run`, is passed over.

    With no folder, it keeps nothing.
    """

    def __init__(self, folder: Path | None, run: str) -> None:
        self.folder, self._run = folder, run

    def save(self, name: str, facts: Any, arrays: Mapping[str, Floats]) -> None:
        if self.folder:
            header = {"format": FORMAT, "version": VERSION, "run": self._run, "facts": facts}
            write_archive(self.folder / f"{name}{SUFFIX}", header, arrays)

    def find(self, name: str) -> tuple[Any, dict[str, Floats]] | None:
        if self.folder:
            with suppress(*DAMAGE), Archive(self.folder / f"{name}{SUFFIX}") as archive:
                header = archive.header()
                if (header["format"], header["version"], header["run"]) == (FORMAT, VERSION, self._run):
                    return header["facts"], {each: archive[each] for each in archive.names if each != "header"}
        return None


def clear(folder: Path) -> None:
    for file in (*folder.glob(f"*{SUFFIX}"), folder / BEST_MODEL):
        file.unlink(missing_ok=True)
