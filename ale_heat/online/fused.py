"""A coefficient that follows the moving points, summed over each cell's points in one compiled pass.

A source is sampled on hundreds of cells. With NumPy, each of its operations would sweep megabytes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.formula import CURRENT, Formula
from ale_heat.discrete.patch import Geometry
from ale_heat.online.interpreter import Program, integrate_cells


class FusedSum:
    """For one number of steps. The parts that vary in space alone, or in time alone, are left to NumPy."""

    def __init__(self, formula: Formula, moving_axes: list[int], weights: Floats, steps: int) -> None:
        program, length = Program(), len(weights) * steps
        fields = {CURRENT[axis]: program.reserve(length) for axis in moving_axes if CURRENT[axis] in formula.names}
        self._inputs: list[tuple[int, Formula]] = []
        self._result = program.add(formula, length, fields, lambda start, part: self._inputs.append((start, part)))
        self._code, self._length = np.array(program.rows, dtype=np.intp).reshape(-1, 6), program.length
        self._axis_places = np.array([(CURRENT.index(name), start) for name, start in fields.items()], dtype=np.intp)
        self._weights, self.steps = weights, steps

    def __call__(self, geometry: Geometry, variables: Mapping[str, Any]) -> Floats | None:
        """[cell, time]; None if the formula does not split into such parts."""
        if not len(self._axis_places):
            return None
        memory, (points, cells) = np.empty(self._length), self._weights.shape
        constants = np.empty((cells, len(self._inputs), points))
        places: list[int] = []
        for start, part in self._inputs:
            values = part(variables)
            if np.ndim(values) < 3:
                memory[start : start + points * self.steps].reshape(points, -1)[:] = values
            elif values.shape[2] == 1:
                constants[:, len(places)] = values[:, :, 0].T
                places.append(start)
            else:
                return None
        patch = geometry.patch
        return integrate_cells(
            self._code,
            memory,
            self._result,
            self._weights,
            patch.points,
            patch.cells,
            geometry.stacked,
            self._axis_places,
            constants,
            np.array(places, dtype=np.intp),
        )
