"""Finished samples on disk, so that a killed run carries on, and a second try needs no new solves."""

import hashlib
import json
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, tell
from ale_heat.base.files import PathLike
from ale_heat.base.npz import DAMAGE, Archive, write_archive
from ale_heat.base.scratch import scratch_folder
from ale_heat.base.words import in_bytes
from ale_heat.case.case import Case
from ale_heat.parallel.sharing import Comm, on_first_rank
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots import journal
from ale_heat.training.snapshots.recording import SampleSummary

FORMAT, VERSION = "ale-heat sample", 5
# Folder names hash this version, so that its samples are still found.
_NAMED_AS = 1
_NAME = r"[0-9a-f]{24}"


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


def fingerprint(case: Case, settings: Settings | None = None) -> str:
    """The name of a case's folder. It hashes the tables as written and the mesh, so no library's version changes it.

    Before version 3, it hashed the `settings` too.
    """
    mesh = case.mesh
    paths = {key: "" for key in ("file", "facets") if key == "file" or key in case.tables["mesh"]}
    tables = {**case.tables, "title": "", "mesh": case.tables["mesh"] | paths}
    if settings is None and "outputs" in tables:  # an output's tolerance, unit and column change no solve
        tables["outputs"] = {
            name: {key: each for key, each in table.items() if key not in ("tol", "unit", "column")}
            for name, table in tables["outputs"].items()
        }
    groups = [[name, len(members)] for kind in (mesh.boundaries, mesh.regions) for name, members in kind.items()]
    description = [FORMAT, _NAMED_AS, tables, groups, settings and asdict(settings)]
    description += [[curve.knots, curve.levels] for curve in case.curves.values()]
    # Version 1 stepped such a capacity as c(u) Δu, which is another equation: do not find those samples.
    description += ["enthalpy"] * bool(case.enthalpies)
    logs = [array for item in case.inputs.values() if item.table for array in (item.table.times, item.table.values)]
    maps = [array for each in case.fields.values() for array in (each.at_vertices, each.on_cells, each.on_facets)]
    groups_and_data = (*mesh.boundaries.values(), *mesh.regions.values(), *logs, *(each.astype("f4") for each in maps))
    return digest(description, mesh.points, mesh.cells, *groups_and_data)


class Store:
    """The samples of one case: a folder of its own, and a file for each scenario. It also reads an `earlier` one."""

    def __init__(self, folder: Path, earlier: Path, settings: Settings) -> None:
        self.folder, self._earlier, self._settings = folder, earlier, settings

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
        header = {"format": FORMAT, "version": VERSION, "parameters": dict(sample.values), "facts": asdict(summary)}
        write_archive(self._own_path(sample), header | {"accuracy": self._settings.kept_accuracy}, arrays)

    def find(self, sample: Sample) -> tuple[SampleSummary, int] | None:
        """A saved sample's summary, and its file's version. None unless it is there, whole and accurate enough."""
        with suppress(*DAMAGE), Archive(self._path(sample)) as archive:
            header = archive.header()
            for name in archive.names:
                archive[name]  # reading checks the checksum
            fine = header.get("accuracy", 0.0) <= self._settings.needed_accuracy * (1 + 1e-9)
            if fine and header["parameters"] == sample.values and header["version"] <= VERSION:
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
def folder_or_temporary(comm: Comm, checkpoint: PathLike | None) -> Iterator[Path]:
    def make() -> Path:
        try:
            return stack.enter_context(scratch_folder()) if checkpoint is None else Path(checkpoint)
        except OSError as error:
            raise InputError(f"Cannot keep samples in a temporary folder: {error.strerror}.") from None

    with ExitStack() as stack:
        yield on_first_rank(comm, make)


def open_store(comm: Comm, checkpoint: Path, case: Case, settings: Settings) -> Store:
    own, earlier = checkpoint / fingerprint(case), checkpoint / fingerprint(case, settings)

    def prepare() -> Path:
        try:
            own.mkdir(parents=True, exist_ok=True)
            for leftover in own.glob(".*.tmp"):
                leftover.unlink(missing_ok=True)
            (marker := own.absolute() / f".{uuid.uuid4().hex}.tmp").touch()
        except OSError as error:
            raise InputError(f"Cannot keep samples in {checkpoint}: {error.strerror}.") from None
        for other in sorted(set(checkpoint.iterdir()) - {own, earlier}):
            if re.fullmatch(_NAME, other.name) and (size := samples_size(other)):
                tell(
                    f"{other} has {in_bytes(size)} of samples that this run cannot use: they are of another case or "
                    "mesh, or of an earlier release with other options. Delete it if you do not need them."
                )
        return marker

    marker = on_first_rank(comm, prepare)
    if not all(comm.allgather(marker.exists())):
        raise InputError(f"Not every rank can see {marker.parent}. Give a checkpoint folder on a shared disk.")
    if comm.rank == 0:
        marker.unlink()
    return Store(marker.parent, earlier.absolute(), settings)


def _sample_files(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*.npz") if re.fullmatch(_NAME, file.stem)]


def samples_size(folder: Path) -> int:
    """In bytes, of a checkpoint folder or of one store in it."""
    return sum(file.stat().st_size for file in _sample_files(folder))


def discard(checkpoint: Path, case: Case) -> None:
    """Remove a case's samples, and the folders if nothing else is in them."""
    with suppress(OSError):
        for file in _sample_files(own := checkpoint / fingerprint(case)):
            file.unlink()
        journal.clear(own)
        own.rmdir()
        checkpoint.rmdir()
