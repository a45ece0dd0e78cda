"""Finished samples on disk, so that a killed run carries on."""

import hashlib
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from mpi4py import MPI

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.files import PathLike
from ale_heat.base.npz import DAMAGE, Archive, write_archive
from ale_heat.case.case import Case
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.timeline.scenarios import Scenario
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots import SampleSummary

FORMAT, VERSION = "ale-heat sample", 3
# Folders are named as in this version, whose samples still serve.
_NAMED_AS = 1
_NAME = r"[0-9a-f]{24}"


@dataclass(frozen=True, eq=False)
class Sample:
    """It is for `training`, or else held out."""

    scenario: Scenario
    training: bool

    @property
    def values(self) -> dict[str, float]:
        return self.scenario.values


def _digest(description: object, *arrays: Floats) -> str:
    digest = hashlib.sha256(json.dumps(description).encode())
    for array in arrays:
        digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()[:24]


def fingerprint(case: Case, settings: Settings) -> str:
    """From the tables as written and the mesh itself, so that it does not depend on a library's version."""
    mesh = case.mesh
    paths = {key: "" for key in ("file", "facets") if key == "file" or key in case.tables["mesh"]}
    tables = {**case.tables, "title": "", "mesh": case.tables["mesh"] | paths}
    groups = [[name, len(members)] for kind in (mesh.boundaries, mesh.regions) for name, members in kind.items()]
    description = [FORMAT, _NAMED_AS, tables, groups, asdict(settings)]
    description += [[curve.knots, curve.levels] for curve in case.curves.values()]
    # Samples of a capacity that was stepped as c(u) Δu are those of another equation.
    description += ["enthalpy"] * bool(case.enthalpies)
    logs = [array for item in case.inputs.values() if item.table for array in (item.table.times, item.table.values)]
    return _digest(description, mesh.points, mesh.cells, *mesh.boundaries.values(), *mesh.regions.values(), *logs)


class Store:
    """The samples of one case and setting: a folder of its own, and a file for each scenario."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _path(self, sample: Sample) -> Path:
        description = [sample.training, sorted(sample.values.items()), *sample.scenario.description()]
        return self._folder / f"{_digest(description)}.npz"

    def save(self, sample: Sample, summary: SampleSummary, arrays: Mapping[str, Floats]) -> None:
        header = {"format": FORMAT, "version": VERSION, "parameters": dict(sample.values), "facts": asdict(summary)}
        write_archive(self._path(sample), header, arrays)

    def find(self, sample: Sample) -> tuple[SampleSummary, int] | None:
        """With its file's version. None unless the sample is there, whole."""
        with suppress(*DAMAGE), Archive(self._path(sample)) as archive:
            header = archive.header()
            for name in archive.names:
                archive[name]  # reading checks the checksum
            if header["parameters"] == sample.values and header["version"] <= VERSION:
                facts = {"warnings": {}} | header["facts"]
                summary = SampleSummary(facts["seconds"], facts["divisor"], facts["contrast"], facts["warnings"])
                return summary, header["version"]
        return None

    def read(self, sample: Sample, *names: str) -> list[Floats]:
        try:
            with Archive(self._path(sample)) as archive:
                return [archive[name] for name in names]
        except DAMAGE as error:
            raise SolveError(f"Cannot read the saved sample {self._path(sample)}: {error}. Train again.") from None


@contextmanager
def open_store(comm: MPI.Intracomm, checkpoint: PathLike | None, name: str) -> Iterator[Store]:
    """The store `name` in the checkpoint folder, or in a temporary one."""

    def prepare() -> Path:
        try:
            folder = Path(tempfile.mkdtemp(prefix="ale-heat-")) if checkpoint is None else Path(checkpoint, name)
            folder.mkdir(parents=True, exist_ok=True)
            for leftover in folder.glob(".*.tmp"):
                leftover.unlink(missing_ok=True)
            (marker := folder.absolute() / f".{uuid.uuid4().hex}.tmp").touch()
        except OSError as error:
            raise InputError(
                f"Cannot keep samples in {checkpoint or 'a temporary folder'}: {error.strerror}."
            ) from None
        return marker

    marker = on_first_rank(comm, prepare)
    try:
        if not all(comm.allgather(marker.exists())):
            raise InputError(f"Not every rank can see {marker.parent}. Give a checkpoint folder on a shared disk.")
        if comm.rank == 0:
            marker.unlink()
        yield Store(marker.parent)
    finally:
        if comm.rank == 0 and checkpoint is None:
            shutil.rmtree(marker.parent, ignore_errors=True)


def discard(checkpoint: Path, name: str) -> None:
    """Remove one store's samples, and the folders if nothing else is in them."""
    with suppress(OSError):
        for file in (checkpoint / name).iterdir():
            if re.fullmatch(rf"{_NAME}\.npz", file.name):
                file.unlink()
        (checkpoint / name).rmdir()
        checkpoint.rmdir()
