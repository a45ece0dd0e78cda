"""Where a rank's part of the mesh is at each step, checked for tangled cells."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.diagnostics.parts import watches_parts
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.discrete.volumes import all_positions, checked_stretch


class Placement:
    def __init__(self, case: Case, subdomain: Subdomain) -> None:
        self._case, self._subdomain = case, subdomain
        # Contacts, enclosures and parts that may collide look beyond a rank's own cells.
        self._needs_all = not subdomain.is_split or bool(case.enclosures) or watches_parts(case)
        self._vertices = None if self._needs_all else subdomain.vertices
        cells = subdomain.of_cells(case.mesh.cells) if self._needs_all else subdomain.cell_nodes
        self._cells = np.ascontiguousarray(cells[:, : case.mesh.dimension + 1], np.int32)
        self._reference = subdomain.of_cells(case.mesh.determinants)
        self._at_rest: tuple[object, tuple[Floats, Floats]] | None = None

    def __call__(self, block: Movement) -> tuple[Floats, Floats]:
        """The positions [time, vertex, axis], and the stretch [time, cell] of this rank's cells.

        Vertices that it does not need are at NaN. A mesh that does not move has a single time.
        """
        if self._case.moving_axes:
            return self._placed(block)
        shape = [block.values[name] for name in sorted(self._case.motion_names)]
        if self._at_rest is None or self._at_rest[0] != shape:
            self._at_rest = shape, self._placed(block)
        return self._at_rest[1]

    def _placed(self, block: Movement) -> tuple[Floats, Floats]:
        positions = own = all_positions(block, self._vertices)
        stretch = checked_stretch(block, own, self._cells, self._reference)
        if self._vertices is not None:
            positions = np.full((len(own), len(self._case.mesh.points), own.shape[2]), np.nan)
            positions[:, self._vertices] = own
        return positions.T, np.ascontiguousarray(stretch.T)
