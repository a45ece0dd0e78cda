"""The folder of finished samples, so that a killed run carries on, and a second try needs no new solves."""

import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from ale_heat.base.errors import InputError, tell
from ale_heat.base.files import PathLike
from ale_heat.base.scratch import scratch_folder
from ale_heat.base.words import in_bytes
from ale_heat.case.case import Case
from ale_heat.parallel.sharing import Comm, on_first_rank
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots import journal
from ale_heat.training.snapshots.store import FORMAT, PART, Folders, digest

# Folder names hash this version, so that its samples are still found.
_NAMED_AS = 1
_NAME = r"[0-9a-f]{24}"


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


@contextmanager
def folder_or_temporary(comm: Comm, checkpoint: PathLike | None) -> Iterator[Path]:
    def make() -> Path:
        try:
            return stack.enter_context(scratch_folder()) if checkpoint is None else Path(checkpoint)
        except OSError as error:
            raise InputError(f"Cannot keep samples in a temporary folder: {error.strerror}.") from None

    with ExitStack() as stack:
        yield on_first_rank(comm, make)


def open_folders(comm: Comm, checkpoint: Path, case: Case, settings: Settings) -> Folders:
    own, earlier = checkpoint / fingerprint(case), checkpoint / fingerprint(case, settings)

    def prepare() -> Path:
        try:
            own.mkdir(parents=True, exist_ok=True)
            for leftover in (*own.glob(".*.tmp"), own / journal.FINAL_MODEL):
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
    return Folders(marker.parent, earlier.absolute())


def _sample_files(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*") if re.fullmatch(rf"{_NAME}(\.npz|\..*{re.escape(PART)})", file.name)]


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
