"""`region.NAME.motion`: parts that move by themselves.

Each is told from the rest by a field that is 1 at its vertices, so the mesh still has one formula for its motion.
"""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.base.words import position
from ale_heat.case.parts import Field
from ale_heat.case.places import check_region
from ale_heat.case.schema import CaseFile, MotionTable
from ale_heat.expressions.formula import REFERENCE
from ale_heat.expressions.scope import Scope
from ale_heat.expressions.symbolic import lower
from ale_heat.mesh.mesh import Mesh


class MovingPart(NamedTuple):
    """The regions with one motion. `field` is no name that a user could write."""

    key: str
    motion: MotionTable
    field: str
    at_vertices: Floats

    def as_field(self, mesh: Mesh) -> Field:
        return Field(self.at_vertices, self.at_vertices[mesh.cells], self.at_vertices, 0.0)


def warn_of_material_at_rest(file: CaseFile, scope: Scope) -> None:
    """The default velocity of zero is hardly meant for a part that moves."""
    for name, table in file.region.items() if file.equation.velocity is None and file.time else ():
        texts = [] if table.motion is None or table.velocity is not None else [each for _, each in table.motion if each]
        if any(lower(scope.expression("", each, ("t", *REFERENCE))).timed for each in texts):
            warn(
                f"region.{name}: its mesh moves, but its material stays at rest, as it has no `velocity`. Set "
                'velocity = "mesh" for a solid that carries its heat along, or velocity = 0 if it is meant to stay.'
            )


def moving_parts(file: CaseFile, mesh: Mesh) -> list[MovingPart]:
    motions = {name: table.motion for name, table in file.region.items() if table.motion is not None}
    owners, firsts = np.full(len(mesh.cells), -1), list[str]()
    for name, motion in motions.items():
        check_region(f"region.{name}", mesh, name)
        firsts += [name] * all(motions[each] != motion for each in firsts)
        owners[mesh.regions[name]] = [motions[each] for each in firsts].index(motion)
    parts = []
    for index, name in enumerate(firsts):
        inside = np.zeros(len(mesh.points))
        inside[mesh.cells[owners == index]] = 1.0
        if inside[others := mesh.cells[owners != index]].any():
            place = position(mesh.points[others[inside[others] > 0][0]])
            raise InputError(
                f"region.{name}.motion: the region shares nodes with the rest of the mesh, as at {place}, so it cannot "
                "move by itself. Put a [contact] between them, give the other region the same motion, or use [motion]."
            )
        parts.append(MovingPart(f"region.{name}.motion", motions[name], f"part {index}", inside))
    return parts
