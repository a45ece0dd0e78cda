"""The model file. docs/model-file.md describes the format."""

import functools
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.files import PathLike, check_writable
from ale_heat.base.npz import DAMAGE, Archive, TooLargeError, write_archive
from ale_heat.case.case import Case
from ale_heat.discrete.space import Rule, Space
from ale_heat.mesh.mesh import Mesh
from ale_heat.online.consistency import check_consistent
from ale_heat.online.reduction import Expansion, Reduction, Sizes

FORMAT, VERSION = "ale-heat model", 1
_PARTS = [part.name for part in fields(Expansion)]
_TOTALS = ("basis", "singular_values", "norm", "anchors")


@dataclass(frozen=True)
class Training:
    """How a model came about, and what training measured. A breakdown makes `validation_error` None."""

    tol: float | None
    met: bool | None
    validation_error: float | None
    # The error that the richer model has itself, which no difference from it can show.
    estimate_floor: float
    iteration_tol: float
    samples: list[dict[str, float]]
    full_solves: int
    resumed: int
    seconds: dict[str, float]


@dataclass(frozen=True)
class Contents:
    reduction: Reduction
    sizes: Sizes
    rich_sizes: Sizes
    training: Training


@functools.cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def case_as_data(case: Case) -> tuple[dict[str, Any], dict[str, Floats]]:
    """A case as JSON, and its mesh as arrays. Groups go by position: their names are users' text."""
    mesh = case.mesh
    arrays = {"mesh/points": mesh.points, "mesh/cells": mesh.cells, "mesh/exterior": mesh.exterior}
    header = {"case": _adapter(Case).dump_python(case, mode="json", exclude={"mesh"})}
    for kind, groups in (("boundaries", mesh.boundaries), ("regions", mesh.regions)):
        header[kind] = list(groups)
        arrays |= {f"mesh/{kind}/{index}": members for index, members in enumerate(groups.values())}
    return header, arrays


def write_model(path: PathLike, contents: Contents) -> None:
    reduction, space = contents.reduction, contents.reduction.space
    header, arrays = case_as_data(reduction.case)
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "expansions": list(reduction.expansions),
        "modes": contents.sizes.modes,
        "rich_modes": contents.rich_sizes.modes,
        "training": _adapter(Training).dump_python(contents.training, mode="json"),
    }
    if space.degree == 2:
        arrays |= {"space/cell_nodes": space.cell_nodes, "space/edges": space.edges}
    for kind, rule in (("cell", space.cell_rule), ("facet", space.facet_rule)):
        arrays |= {f"space/{kind}_points": rule.points, f"space/{kind}_weights": rule.weights}
    arrays |= {name: getattr(reduction, name) for name in _TOTALS}
    for index, (name, expansion) in enumerate(reduction.expansions.items()):
        arrays |= {f"expansions/{index}/{part}": getattr(expansion, part) for part in _PARTS}
        arrays[f"expansions/{index}/points"] = contents.sizes.points[name]
        arrays[f"expansions/{index}/rich_points"] = contents.rich_sizes.points[name]
    for axis, expansion in enumerate(reduction.motion):
        arrays |= {f"motion/{axis}/{part}": getattr(expansion, part) for part in _PARTS}
    if (size := sum(array.nbytes for array in arrays.values())) > limits.MODEL_BYTES - 2**24:
        raise SolveError(f"The model takes {size / 2**30:.1f} GiB, past the limit of a model file. Use fewer modes.")
    write_archive(check_writable(path), header, arrays)


def read_model(path: PathLike) -> Contents:
    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    try:
        with Archive(path) as archive:
            archive.check_size()
            header = archive.header()
            if header["format"] != FORMAT:
                raise ValueError("it is another kind of archive")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this release reads up to {VERSION}. "
                    "Upgrade ale-heat."
                )
            return _contents(header, archive)
    except InputError:
        raise
    except TooLargeError as error:
        raise InputError(f"The model file {path} is too large: {error}.") from None
    except DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} is not a model file, or is truncated or damaged ({cause}). Copy it again, or train again."
        ) from None


def _contents(header: dict[str, Any], archive: Archive) -> Contents:
    groups = [
        {name: archive[f"mesh/{kind}/{index}"] for index, name in enumerate(header[kind])}
        for kind in ("boundaries", "regions")
    ]
    mesh = Mesh(archive["mesh/points"], archive["mesh/cells"], archive["mesh/exterior"], *groups)
    case: Case = _adapter(Case).validate_python({**header["case"], "mesh": mesh})
    cell, facet = (Rule(archive[f"space/{k}_points"], archive[f"space/{k}_weights"]) for k in ("cell", "facet"))
    if case.degree == 1:
        space = Space.on(mesh, 1, cell, facet)
    else:
        space = Space(mesh, 2, archive["space/cell_nodes"], archive["space/edges"], cell, facet)

    def expansion(folder: str) -> Expansion:
        return Expansion(*(archive[f"{folder}/{part}"] for part in _PARTS))

    folders = {name: f"expansions/{index}" for index, name in enumerate(header["expansions"])}
    sizes, rich_sizes = (
        Sizes(header[f"{kind}modes"], {name: archive[f"{folder}/{kind}points"] for name, folder in folders.items()})
        for kind in ("", "rich_")
    )
    reduction = Reduction(
        case=case,
        space=space,
        modes=rich_sizes.modes,
        expansions={name: expansion(folder) for name, folder in folders.items()},
        motion=tuple(expansion(f"motion/{axis}") for axis in range(mesh.dimension * case.displaced)),
        **{name: np.ascontiguousarray(archive[name]) for name in _TOTALS},
    )
    check_consistent(reduction, sizes, rich_sizes)
    return Contents(reduction, sizes, rich_sizes, _adapter(Training).validate_python(header["training"]))
