"""The model file, written down: every key and array. docs/model-file.md describes them for users.

Keys are the file's own, and stay when an attribute is renamed. For a new key, raise VERSION, and have `read_model`
give the headers of earlier versions that key before they are read.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.files import PathLike, check_writable
from ale_heat.base.npz import DAMAGE, Archive, TooLargeError, write_archive
from ale_heat.case import case as parts
from ale_heat.case.formula import Formula, Instruction
from ale_heat.discrete.space import Rule, Space
from ale_heat.mesh.mesh import Mesh
from ale_heat.modelfile.codecs import ANY, FLAG, REAL, TEXT, WHOLE, Codec, named, one_of, optional, record, several
from ale_heat.modelfile.consistency import check_consistent
from ale_heat.modelfile.reduction import Expansion, Reduction, Sizes, TrainedModel, Training

FORMAT, VERSION = "ale-heat model", 1
_PARTS = ("entries", "samples", "pieces", "singular_values")
_TOTALS = ("basis", "singular_values", "norm", "anchors")


def _instruction(item: Any) -> Instruction:
    if isinstance(item, list):
        operation, arguments = item
        return TEXT.read(operation), several(WHOLE).read(arguments)
    return item if isinstance(item, str) else REAL.read(item)


_FORMULA = record(Formula, code=several(Codec(ANY.write, _instruction)))
_MOTIONS = several(optional(record(parts.AxisMotion, value=_FORMULA, rate=_FORMULA)))
_SITE = record(parts.Site, material=WHOLE, boundary=optional(WHOLE), within=optional(TEXT))
_COEFFICIENT = record(parts.Coefficient, key=TEXT, site=_SITE, formula=_FORMULA, slope=optional(_FORMULA))
_TERM = record(parts.Term, site=_SITE, coefficients=several(_FORMULA))
_OUTPUT = record(
    parts.Output,
    kind=one_of("material_point", "point", "mean", "integral", "heat_flow"),
    point=several(REAL),
    place=optional(TEXT),
    on_facets=FLAG,
)
_CASE = record(
    dict,
    title=TEXT,
    parameters=named(record(parts.Parameter, default=REAL, low=REAL, high=REAL, log=FLAG)),
    constants=named(REAL),
    built_in=several(TEXT),
    grid=optional(record(parts.Grid, bounds=several(several(REAL)), counts=several(WHOLE))),
    degree=one_of(1, 2),
    motion=_MOTIONS,
    materials=several(optional(TEXT)),
    boundaries=several(
        record(parts.Boundary, name=TEXT, thermal=FLAG, value=optional(_FORMULA), displacement=optional(_MOTIONS))
    ),
    operators=named(
        record(parts.Operator, integrand=one_of("product", "diffusion", "transport", "load"), terms=several(_TERM))
    ),
    inputs=("coefficients", several(_COEFFICIENT)),
    nodal=named(_COEFFICIENT),
    initial=optional(_FORMULA),
    exact=several(_FORMULA),
    time=optional(record(parts.Time, start=_FORMULA, end=_FORMULA, steps=WHOLE, scheme=one_of("bdf1", "bdf2"))),
    solver=record(
        parts.Solver, project=FLAG, newton=FLAG, tolerance=REAL, iterations=optional(WHOLE), petsc=named(TEXT)
    ),
    outputs=named(_OUTPUT),
    tables=named(ANY),
)
_TRAINING = record(
    Training,
    tol=optional(REAL),
    met=optional(FLAG),
    validation_error=optional(REAL),
    estimate_floor=REAL,
    iteration_tol=REAL,
    samples=several(named(REAL)),
    full_solves=WHOLE,
    resumed=WHOLE,
    seconds=named(REAL),
)


def write_model(path: PathLike, trained: TrainedModel) -> None:
    reduction, space = trained.reduction, trained.reduction.space
    mesh, header = reduction.case.mesh, {"case": _CASE.write(reduction.case)}
    arrays = {"mesh/points": mesh.points, "mesh/cells": mesh.cells, "mesh/exterior": mesh.exterior}
    # Groups go by position: their names are users' text.
    for kind, groups in (("boundaries", mesh.boundaries), ("regions", mesh.regions)):
        header[kind] = list(groups)
        arrays |= {f"mesh/{kind}/{index}": members for index, members in enumerate(groups.values())}
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "expansions": list(reduction.expansions),
        "modes": trained.sizes.modes,
        "rich_modes": trained.rich_sizes.modes,
        "training": _TRAINING.write(trained.training),
    }
    if space.degree == 2:
        arrays |= {"space/cell_nodes": space.cell_nodes, "space/edges": space.edges}
    for kind, rule in (("cell", space.cell_rule), ("facet", space.facet_rule)):
        arrays |= {f"space/{kind}_points": rule.points, f"space/{kind}_weights": rule.weights}
    arrays |= {name: getattr(reduction, name) for name in _TOTALS}
    for index, (name, expansion) in enumerate(reduction.expansions.items()):
        arrays |= {f"expansions/{index}/{part}": getattr(expansion, part) for part in _PARTS}
        arrays[f"expansions/{index}/points"] = trained.sizes.points[name]
        arrays[f"expansions/{index}/rich_points"] = trained.rich_sizes.points[name]
    for axis, expansion in enumerate(reduction.motion):
        arrays |= {f"motion/{axis}/{part}": getattr(expansion, part) for part in _PARTS}
    if (size := sum(array.nbytes for array in arrays.values())) > limits.MODEL_BYTES - 2**24:
        raise SolveError(f"The model takes {size / 2**30:.1f} GiB, past the limit of a model file. Use fewer modes.")
    write_archive(check_writable(path), header, arrays)


def read_model(path: PathLike) -> TrainedModel:
    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    try:
        with Archive(path) as archive:
            return _read_parts(archive.checked_header(FORMAT, VERSION, path), archive)
    except InputError:
        raise
    except TooLargeError as error:
        raise InputError(f"The model file {path} is too large: {error}.") from None
    except DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} is not a model file, or is truncated or damaged ({cause}). Copy it again, or train again."
        ) from None


def _read_parts(header: dict[str, Any], archive: Archive) -> TrainedModel:
    groups = [
        {name: archive[f"mesh/{kind}/{index}"] for index, name in enumerate(header[kind])}
        for kind in ("boundaries", "regions")
    ]
    mesh = Mesh(archive["mesh/points"], archive["mesh/cells"], archive["mesh/exterior"], *groups)
    case = parts.Case(mesh=mesh, **_CASE.read(header["case"]))
    cell, facet = (Rule(archive[f"space/{k}_points"], archive[f"space/{k}_weights"]) for k in ("cell", "facet"))
    if case.degree == 1:
        space = Space.on(mesh, 1, cell, facet)
    else:
        space = Space(mesh, 2, archive["space/cell_nodes"], archive["space/edges"], cell, facet)

    def expansion(folder: str) -> Expansion:
        return Expansion(*(archive[f"{folder}/{part}"] for part in _PARTS))

    folders = {name: f"expansions/{index}" for index, name in enumerate(header["expansions"])}
    sizes, rich_sizes = (
        Sizes(
            WHOLE.read(header[f"{kind}modes"]),
            {name: archive[f"{folder}/{kind}points"] for name, folder in folders.items()},
        )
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
    return TrainedModel(reduction, sizes, rich_sizes, _TRAINING.read(header["training"]))
