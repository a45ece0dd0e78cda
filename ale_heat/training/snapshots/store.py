"""The files of finished samples. Of a sample that was split, each rank writes its rows to a part of their own."""

import hashlib
import json
import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.base.npz import DAMAGE, Archive, write_archive
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots.recording import SampleSummary

FORMAT, VERSION, PART = "ale-heat sample", 6, ".part"


@dataclass(frozen=True, eq=False)
class Sample:
    """A scenario that is used for `training`, or else held out."""

    scenario: Scenario
    training: bool

    @property
    def values(self) -> dict[str, float]:
        return self.scenario.values


def digest(description: object, *arrays: Floats) -> str:
    hashed = hashlib.sha256(json.dumps(description).encode())
    for array in arrays:
        hashed.update(array.astype("<f8").tobytes())
    return hashed.hexdigest()[:24]


class Folders(NamedTuple):
    """That of a case's samples; and that of an `earlier` release, which is only read."""

    own: Path
    earlier: Path


class Store:
    """The samples of one case, with a file for each scenario. The ranks of a group must make the same calls.

    A sample's `fields` are given and read as [mode, row], however it was split when it was saved.
    """

    def __init__(self, folders: Folders, settings: Settings, subdomain: Subdomain) -> None:
        (self.folder, self._earlier), self._settings, self._subdomain = folders, settings, subdomain
        self._rank, self._ranks = subdomain.rank, subdomain.ranks

    @staticmethod
    def name(sample: Sample) -> str:
        return digest([sorted(sample.values.items()), *sample.scenario.description()])

    def _own_path(self, sample: Sample) -> Path:
        return self.folder / f"{self.name(sample)}.npz"

    def _path(self, sample: Sample) -> Path:
        description = [sample.training, sorted(sample.values.items()), *sample.scenario.description()]
        own, earlier = self._own_path(sample), self._earlier / f"{digest(description)}.npz"
        return earlier if earlier.exists() and not own.exists() else own

    def save(self, sample: Sample, summary: SampleSummary, arrays: Mapping[str, Floats]) -> None:
        """The parts get new names, and come first. So whenever it is killed, the sample is the old one or the new."""
        subdomain, path, header = self._subdomain, self._own_path(sample), {"format": FORMAT, "version": VERSION}
        parts = (
            {"key": subdomain.broadcast(lambda: uuid.uuid4().hex), "count": self._ranks} if subdomain.is_split else None
        )
        with subdomain.failing_together():
            if parts:
                own = {"nodes": subdomain.owned, "fields": arrays["fields"]}
                write_archive(_parts_of(path, parts)[self._rank], header, own)
        header |= {"parameters": dict(sample.values), "facts": asdict(summary), "parts": parts}
        with subdomain.failing_together():
            if subdomain.is_first:
                whole = {name: each for name, each in arrays.items() if name != "fields" or not parts}
                write_archive(path, header | {"accuracy": self._settings.kept_accuracy}, whole)
                for stale in set(self.folder.glob(f"{path.stem}.*{PART}")) - set(_parts_of(path, parts)):
                    stale.unlink(missing_ok=True)

    def find(self, sample: Sample) -> tuple[SampleSummary, int] | None:
        """A saved sample's summary, and its file's version. None unless it is there, whole and accurate enough."""
        found, path = None, self._path(sample)
        with suppress(*DAMAGE):
            header = _checked_header(path)
            fine = header.get("accuracy", 0.0) <= self._settings.needed_accuracy * (1 + 1e-9)
            if fine and header["parameters"] == sample.values and header["version"] <= VERSION:
                for part in _parts_of(path, header.get("parts"))[self._rank :: self._ranks]:
                    _checked_header(part)
                facts = {"warnings": {}} | header["facts"]
                summary = SampleSummary(facts["seconds"], facts["divisor"], facts["contrast"], facts["warnings"])
                found = summary, header["version"]
        return found if self._subdomain.all(found) else None

    def read(self, sample: Sample, *names: str) -> list[Floats]:
        with self._subdomain.failing_together():
            try:
                with Archive(path := self._path(sample)) as archive:
                    return [self._fields(path, archive) if name == "fields" else archive[name] for name in names]
            except DAMAGE as error:
                raise SolveError(f"Cannot read the saved sample {self._path(sample)}: {error}. Train again.") from None

    def _fields(self, path: Path, archive: Archive) -> Floats:
        subdomain = self._subdomain
        if not (parts := _parts_of(path, archive.header().get("parts"))):
            return archive["fields"].take(subdomain.owned, axis=1) if subdomain.is_split else archive["fields"]
        fields, is_read = (
            np.empty((len(archive["history"]), len(subdomain.owned))),
            np.zeros(len(subdomain.owned), bool),
        )
        for part in (*parts[self._rank :], *parts[: self._rank]):
            with Archive(part) as own:
                if np.array_equal(nodes := own["nodes"], subdomain.owned):
                    return own["fields"]
                if len(rows := subdomain.rows_of(nodes)):
                    fields[:, rows], is_read[rows] = own["fields"][:, subdomain.owns(nodes)], True
        if not is_read.all():
            raise ValueError("its parts do not cover the mesh")
        return fields


def _parts_of(path: Path, parts: Mapping[str, Any] | None) -> list[Path]:
    if parts is None:
        return []
    if not re.fullmatch(r"[0-9a-f]{32}", parts["key"]):
        raise ValueError("the key of its parts is damaged")
    count = limits.whole_number("The number of its parts", parts["count"], 1, limits.SPLIT)
    return [path.with_name(f"{path.stem}.{parts['key']}.{rank}{PART}") for rank in range(count)]


def _checked_header(path: Path) -> Any:
    with Archive(path) as archive:
        archive.verify()
        return archive.header()
