"""The model file, written down: every array, and the keys of `header.py`. docs/model-file.md describes them for users.

Keys are the file's own, and stay when an attribute is renamed. For a new key, raise VERSION, and have `migrations.py`
give the headers of earlier versions that key before they are read.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.files import PathLike, check_writable
from ale_heat.base.npz import DAMAGE, Archive, InBlocks, TooLargeError, write_archive
from ale_heat.case import parts
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.operators import (
    enthalpy_name,
)
from ale_heat.case.signals import with_signals
from ale_heat.case.sliding import sliding_plan
from ale_heat.discrete.space import Rule, Space
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.mesh.mesh import Mesh
from ale_heat.modelfile.codecs import (
    REAL,
    WHOLE,
    named,
)
from ale_heat.modelfile.consistency import check_consistent
from ale_heat.modelfile.cubature import Cubature
from ale_heat.modelfile.excerpt import Excerpt
from ale_heat.modelfile.extreme import Extreme
from ale_heat.modelfile.header import CASE, CLOCKS, TRAINING
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.modelfile.migrations import migrated
from ale_heat.modelfile.reduction import Expansion, Reduction, Sizes, TrainedModel, leading_extremes
from ale_heat.modelfile.sliding import LowRank, SlidingTables

FORMAT, VERSION = "ale-heat model", 13
# For each class: an array's name in the file, and the attribute that holds it, in the order of the class's fields.
_EXPANSION = {
    "entries": "entries",
    "samples": "samples",
    "pieces": "projected_modes",
    "singular_values": "singular_values",
}
_TOTALS = {"basis": "basis", "singular_values": "singular_values", "norm": "norm", "anchors": "sample_states"}
_INTERPOLANT = {name: name for name in ("rows", "samples", "parents", "weights", "levels", "singular_values")}
_CUBATURE = {name: name for name in ("cells", "weights", "tests")}
_FIELD = ("at_vertices", "on_cells", "on_facets")
_SLIDING = ("amplitudes", "means", "readings")
_LOW_RANK = ("vectors", "weights", "owners")
_EXCERPT = ("means", "read", "stroke_cells")
_EXTREME = {"landmarks": "start_nodes", "starts": "starts", "neighbours": "neighbours"}


def _folders(header: dict[str, Any], case: Case) -> list[dict[str, str]]:
    """Where the arrays of each expansion are, of each enthalpy, and of each cubature."""
    enthalpies = [enthalpy_name(index) for index in range(len(case.enthalpies))]
    kinds = {"expansions": header["expansions"], "enthalpies": enthalpies, "cubatures": header["cubatures"]}
    return [{name: f"{kind}/{index}" for index, name in enumerate(names)} for kind, names in kinds.items()]


def write_model(path: PathLike, trained: TrainedModel, basis: InBlocks | None = None) -> None:
    """A reduction that is split must be given its whole `basis`."""
    reduction, space = trained.reduction, trained.reduction.space
    mesh, header = reduction.case.mesh, {"case": CASE.write(reduction.case)}
    arrays: dict[str, Any] = {"mesh/points": mesh.points, "mesh/cells": mesh.cells, "mesh/exterior": mesh.exterior}
    # Groups are stored by position, because their names are users' text.
    for kind, groups in (("boundaries", mesh.boundaries), ("regions", mesh.regions)):
        header[kind] = list(groups)
        arrays |= {f"mesh/{kind}/{index}": members for index, members in enumerate(groups.values())}
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "expansions": list(reduction.expansions),
        "extremes": list(reduction.extremes),
        "cubatures": list(reduction.cubatures),
        "clocks": CLOCKS.write([each.table and each.table.clock for each in reduction.case.inputs.values()]),
        "fields": {name: each.outside for name, each in reduction.case.fields.items()},
        "modes": trained.sizes.modes,
        "rich_modes": trained.rich_sizes.modes,
        "training": TRAINING.write(trained.training),
    }
    if space.degree == 2:
        arrays |= {"space/cell_nodes": space.cell_nodes, "space/edges": space.edges}
    for kind, rule in (("cell", space.cell_rule), ("facet", space.facet_rule)):
        arrays |= {f"space/{kind}_points": rule.points, f"space/{kind}_weights": rule.weights}
    arrays |= {name: getattr(reduction, own) for name, own in _TOTALS.items()}
    arrays["basis"], header["excerpt"] = basis or reduction.basis, None
    if excerpt := reduction.excerpt:
        arrays["basis"], header["excerpt"] = reduction.basis[excerpt.read], [excerpt.vertices, excerpt.cells]
        arrays |= {f"excerpt/{part}": getattr(excerpt, part) for part in _EXCERPT}
    for index, expansion in enumerate(reduction.expansions.values()):
        arrays |= {f"expansions/{index}/{part}": getattr(expansion, own) for part, own in _EXPANSION.items()}
    for axis, expansion in enumerate(reduction.motion):
        arrays |= {f"motion/{axis}/{part}": getattr(expansion, own) for part, own in _EXPANSION.items()}
    for index, interpolant in enumerate(reduction.enthalpies):
        arrays |= {f"enthalpies/{index}/{part}": getattr(interpolant, own) for part, own in _INTERPOLANT.items()}
    for index, cubature in enumerate(reduction.cubatures.values()):
        arrays |= {f"cubatures/{index}/{part}": getattr(cubature, own) for part, own in _CUBATURE.items()}
    for folders in _folders(header, reduction.case):
        for name, folder in folders.items():
            arrays[f"{folder}/points"] = trained.sizes.points[name]
            arrays[f"{folder}/rich_points"] = trained.rich_sizes.points[name]
    for index, field in enumerate(reduction.case.fields.values()):
        arrays |= {f"fields/{index}/{part}": getattr(field, part) for part in _FIELD}
    arrays |= {"lookouts": reduction.range_nodes, "loop_ranges": reduction.loop_ranges}
    for index, extreme in enumerate(reduction.extremes.values()):
        arrays |= {f"extremes/{index}/{part}": getattr(extreme, own) for part, own in _EXTREME.items()}
    for index, item in enumerate(reduction.case.inputs.values()):
        arrays |= {f"inputs/{index}": np.array([item.table.times, item.table.values])} if item.table else {}
    for contact, knots in enumerate(reduction.sliding.knots):
        arrays |= {f"sliding/knots/{contact}/{axis}": each for axis, each in enumerate(knots)}
    for enclosure, knots in enumerate(reduction.shape_knots):
        arrays |= {f"enclosures/{enclosure}/knots/{axis}": each for axis, each in enumerate(knots)}
    for kind in _SLIDING:
        arrays |= {f"sliding/{kind}/{index}": each for index, each in enumerate(getattr(reduction.sliding, kind))}
    for index, low_rank in enumerate(reduction.sliding.low_rank):
        arrays |= {f"sliding/low_rank/{index}/{part}": getattr(low_rank, part) for part in _LOW_RANK}
    if (size := sum(array.nbytes for array in arrays.values())) > limits.MODEL_BYTES - 2**24:
        raise SolveError(f"The model takes {size / 2**30:.1f} GiB, past the limit of a model file. Use --outputs-only.")
    write_archive(check_writable(path), header, arrays)


def read_model(path: PathLike) -> TrainedModel:
    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    try:
        with Archive(path) as archive:
            return _read_parts(migrated(archive.checked_header(FORMAT, VERSION, path)), archive)
    except InputError:
        raise
    except TooLargeError as error:
        raise InputError(f"The model file {path} is too large: {error}.") from None
    except DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} is not a model file, or is truncated or damaged ({cause}). Copy it again, or train again."
        ) from None


def _read_case(header: dict[str, Any], archive: Archive, mesh: Mesh) -> Case:
    fields = {
        name: parts.Field(**{part: archive[f"fields/{index}/{part}"] for part in _FIELD}, outside=outside)
        for index, (name, outside) in enumerate(named(REAL).read(header["fields"]).items())
    }
    case = Case(mesh=mesh, fields=fields, **CASE.read(header["case"]))
    for index, ((name, item), clock) in enumerate(zip(case.inputs.items(), CLOCKS.read(header["clocks"]), strict=True)):
        if item.default is None:
            table = Series.from_file(archive[f"inputs/{index}"], "the model's own table", clock)
            case.inputs[name] = replace(item, table=table)
    return with_signals(case) if header["version"] < 2 else case


def _read_sliding(case: Case, archive: Archive) -> SlidingTables:
    plan, counts = sliding_plan(case), [len(each.coordinates) for each in case.contacts]
    knots = tuple(tuple(archive[f"sliding/knots/{at}/{axis}"] for axis in range(n)) for at, n in enumerate(counts))
    amplitudes, means, readings = (
        tuple(archive[f"sliding/{kind}/{at}"] for at in range(len(own)))
        for kind, own in zip(_SLIDING, (plan.components, plan.patched, plan.patched), strict=True)
    )
    low_rank = (
        LowRank(*(archive[f"sliding/low_rank/{at}/{part}"] for part in _LOW_RANK)) for at in range(len(plan.low_rank))
    )
    return SlidingTables(knots, amplitudes, means, readings, tuple(low_rank))


def _on_excerpt(reduction: Reduction, counts: Any, archive: Archive) -> Reduction:
    """The file has only the rows of the basis that are read."""
    vertices, cells = map(WHOLE.read, counts)
    excerpt = Excerpt(vertices, cells, *(archive[f"excerpt/{part}"] for part in _EXCERPT))
    if 8 * reduction.space.size * reduction.basis.shape[1] > limits.UNPACKED_BYTES:
        raise TooLargeError("its excerpt of the mesh is too large for its basis")
    (rows := np.zeros(reduction.space.size, dtype=int))[excerpt.read] = np.arange(len(reduction.basis))
    return replace(reduction, basis=reduction.basis[rows], excerpt=excerpt)


def _read_parts(header: dict[str, Any], archive: Archive) -> TrainedModel:
    groups = [
        {name: archive[f"mesh/{kind}/{index}"] for index, name in enumerate(header[kind])}
        for kind in ("boundaries", "regions")
    ]
    mesh = Mesh(archive["mesh/points"], archive["mesh/cells"], archive["mesh/exterior"], *groups)
    case = _read_case(header, archive, mesh)
    cell, facet = (Rule(archive[f"space/{k}_points"], archive[f"space/{k}_weights"]) for k in ("cell", "facet"))
    if case.degree == 1:
        space = Space.on(mesh, 1, cell, facet)
    else:
        space = Space(mesh, 2, archive["space/cell_nodes"], archive["space/edges"], cell, facet)

    def expansion(folder: str) -> Expansion:
        return Expansion(*(archive[f"{folder}/{part}"] for part in _EXPANSION))

    folders, heated, summed = _folders(header, case)
    sizes, rich_sizes = (
        Sizes(
            WHOLE.read(header[f"{kind}modes"]),
            {name: archive[f"{folder}/{kind}points"] for name, folder in (folders | heated | summed).items()},
        )
        for kind in ("", "rich_")
    )
    reduction = Reduction(
        case=case,
        space=space,
        modes=rich_sizes.modes,
        expansions={name: expansion(folder) for name, folder in folders.items()},
        motion=tuple(expansion(f"motion/{axis}") for axis in range(mesh.dimension * case.displaced)),
        enthalpies=tuple(
            Interpolant(*(archive[f"{each}/{part}"] for part in _INTERPOLANT)) for each in heated.values()
        ),
        cubatures={name: Cubature(*(archive[f"{each}/{part}"] for part in _CUBATURE)) for name, each in summed.items()},
        range_nodes=archive["lookouts"]
        if header["version"] > 2
        else leading_extremes(Subdomain(space), archive["basis"]),
        loop_ranges=archive["loop_ranges"] if header["version"] > 9 else np.zeros((0, 2)),
        sliding=_read_sliding(case, archive),
        shape_knots=tuple(
            tuple(archive[f"enclosures/{at}/knots/{axis}"] for axis in range(len(each.coordinates)))
            for at, each in enumerate(case.enclosures)
        ),
        extremes={
            name: Extreme(*(archive[f"extremes/{index}/{part}"] for part in _EXTREME))
            for index, name in enumerate(header["extremes"])
        },
        split=None,
        excerpt=None,
        **{own: np.ascontiguousarray(archive[name]) for name, own in _TOTALS.items()},
    )
    if header["excerpt"] is not None:
        reduction = _on_excerpt(reduction, header["excerpt"], archive)
    check_consistent(trained := TrainedModel(reduction, sizes, rich_sizes, TRAINING.read(header["training"])))
    return trained
