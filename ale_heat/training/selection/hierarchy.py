"""The models of all sizes that one reduction holds."""

import copy

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.operators import enthalpy_name
from ale_heat.case.sliding import is_low_rank
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.kernel.step import Kernel
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.modelfile.reduction import Expansion, Reduction, Sizes
from ale_heat.modelfile.sliding import DEGREE
from ale_heat.online.system import ReducedSystem
from ale_heat.training.compression import rom
from ale_heat.training.selection.stand_ins import usual_steps
from ale_heat.training.settings import MORE_MODES, richer

# The number of modes of the `solution` and of each expansion and enthalpy, and of cells of each cubature.
Counts = dict[str, int]

# Rough costs, in multiplications: of one sampled entry, and the overhead of a step and of a solve.
_ENTRY, _STEP, _SOLVE = 400, 1e4, 2e6
# The iterations of a nonlinear step, and the cycles to a periodic state.
_ITERATIONS, _CYCLES = 3, 10
# Those of a step with a sliding contact, whose matrix changes fast.
_SLIDING_ITERATIONS = 6
# A cubature's cells fall as this power of the error that it may have.
_CELLS_BY_ERROR = 0.2
_WORTH_A_SEARCH = 3
PRODUCTS_PER_SECOND = 1e10


class ModelHierarchy:
    def __init__(self, kernel: Kernel, reduction: Reduction, iteration_tol: float) -> None:
        self.kernel, self.reduction, self.iteration_tol = kernel, reduction, iteration_tol
        self._enthalpies = {enthalpy_name(index): each for index, each in enumerate(reduction.enthalpies)}
        self._reduced: dict[str, Expansion | Interpolant] = {**reduction.expansions, **self._enthalpies}
        self.largest: Counts = {"solution": reduction.modes}
        self.largest |= {name: len(each.projected_modes) for name, each in reduction.expansions.items()}
        self.largest |= {name: each.count for name, each in self._enthalpies.items()}
        self.largest |= {name: int(each.counts[-1]) for name, each in reduction.cubatures.items()}
        self._points: dict[tuple[str, int], Ints] = {}

    def up_to(self, largest: Counts) -> "ModelHierarchy":
        (other := copy.copy(self)).largest = largest
        return other

    def of(self, reduction: Reduction) -> "ModelHierarchy":
        """The same sizes, for a reduction that has other start nodes or rotated modes."""
        (other := copy.copy(self)).reduction = reduction
        return other

    def sizes(self, counts: Counts) -> Sizes:
        return Sizes(
            counts["solution"], {n: self._points_of(n, count) for n, count in counts.items() if n != "solution"}
        )

    def _points_of(self, name: str, count: int) -> Ints:
        if name in self.reduction.cubatures:
            return self.reduction.cubatures[name].points(count)
        if isinstance(each := self._reduced[name], Interpolant) and each.grouped:
            return np.arange(count)
        if (name, count) not in self._points:
            self._points[name, count] = rom.interpolation_points(np.linalg.qr(each.samples[:, :count])[0])
        return self._points[name, count]

    def system(self, counts: Counts) -> ReducedSystem:
        return ReducedSystem(self.kernel, self.reduction, self.sizes(counts), self.iteration_tol)

    def enriched(self, counts: Counts) -> Counts:
        """The sizes of the next richer model. A cubature grows twice, since its error falls more slowly."""
        summed = self.reduction.cubatures
        return {n: min(richer(richer(c) if n in summed else c), self.largest[n]) for n, c in counts.items()}

    def with_spare_modes(self, counts: Counts) -> Counts:
        return {name: min(counts[name] + MORE_MODES, most) for name, most in self.largest.items()}

    def without_tail(self, name: str, factor: float) -> int:
        """The size that drops `factor` times as much of a POD as the largest model does.

        An exact rank is kept whole.
        """
        if name in self.reduction.cubatures:
            return self.largest[name] if factor == 1 else round(self.largest[name] / factor**_CELLS_BY_ERROR)
        values = (self.reduction if name == "solution" else self._reduced[name]).singular_values
        dropped = float(np.linalg.norm(values[self.largest[name] :]))
        return min(rom.count_modes(values, factor * dropped), self.largest[name])

    def searched(self) -> list[str]:
        """The terms that are worth making smaller."""
        return [name for name in self._terms() if self.largest[name] > _WORTH_A_SEARCH]

    def _terms(self) -> list[str]:
        """Those that take a step's time: the equation's, and those with which outputs read the solution."""
        case = self.reduction.case
        after = (name for name, each in case.operators.items() if each.follows_solution)
        radiating = (case.radiation(index).name for index in range(len(case.enclosures)))
        return [*case.equation, *radiating, *self._enthalpies, *after, *cut_outputs(case)]

    def cost(self, name: str, counts: Counts) -> float:
        """The multiplications that a term takes in one step, roughly.

        Unlike a timing, it is the same on any machine.
        """
        case, modes = self.reduction.case, counts["solution"]
        if name in self.reduction.cubatures:
            nodes = self.reduction.space.cell_nodes.shape[1]
            if name not in case.operators:
                return counts[name] * (_ENTRY / 4 + nodes * modes / 2)
            return counts[name] * nodes * (_ITERATIONS * (_ENTRY / 4 + 2 * modes) + modes**2 / 8)
        if name in self._enthalpies:
            return counts[name] * (_ITERATIONS * (_ENTRY + 4 * modes) + modes**2 / 2)
        if (index := case.operators[name].enclosure) is not None:
            count, emissivity = counts[name], case.emissivity(index)
            changes = emissivity.timed or any(each.formula.timed for each in case.enclosures[index].coordinates)
            inverses = _ITERATIONS if emissivity.nonlinear else changes
            return count * (_ITERATIONS * (_ENTRY / 4 + 4 * modes + count) + modes**2 / 8 + inverses * count**2)
        if is_low_rank(case, name):
            around = max((DEGREE + 1) ** len(case.contacts[at].coordinates) for at in case.operators[name].contacts)
            return counts[name] * around * 2 * modes * _SLIDING_ITERATIONS
        if case.operators[name].follows_solution:
            return counts[name] * (_ENTRY + 4 * modes)
        each = _ENTRY + (modes if case.operators[name].is_load else modes**2)
        return counts[name] * (_ITERATIONS * each + modes**2 / 8 if case.operators[name].nonlinear else each)

    def _step_cost(self, counts: Counts) -> float:
        modes, terms = counts["solution"], sum(self.cost(name, counts) for name in self._terms())
        return _STEP + terms + (modes**3 if self.reduction.case.nonlinear else 6 * modes**2)

    def cost_share(self, name: str, counts: Counts) -> float:
        return self.cost(name, counts) / self._step_cost(counts)

    def solve_cost(self, counts: Counts) -> float:
        case = self.reduction.case
        return _SOLVE + usual_steps(case) * (_CYCLES if case.periodic else 1) * self._step_cost(counts)
