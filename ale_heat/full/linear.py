"""Solving a step's linear system through PETSc."""

import itertools
import math
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.case.case import Case
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Pattern
from ale_heat.full.domain import Domain

# Up to this size, factoring at every step is as fast as iterating.
_SMALL = 1500
# In 3D, factors grow too fast to be worth it beyond this size, even if they are made only once.
_LARGEST_3D_FACTOR = 30_000
# A Krylov solve stops when its error is about this share of the field's variation.
_ACCURACY = 1e-10
_prefixes = itertools.count()


def use_direct_solver(pc: Any, kind: str = "lu") -> None:
    """A factorisation that pivots, and that works on several ranks."""
    pc.setType(kind)
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            pc.setFactorSolverType(package)
            return


@contextmanager
def petsc_options(target: Any, options: Mapping[str, str]) -> Iterator[None]:
    """The user's options, under the target's own prefix, for as long as it may read them."""
    database = PETSc.Options(target.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value or None
    try:
        yield
        if unused := [name for name in options if not database.used(name)]:
            warn(f"solver.petsc: PETSc did not use {', '.join(unused)}. Check the spelling.")
    except PETSc.Error as error:
        if not options:
            raise
        lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
        raise InputError(f"solver.petsc: PETSc refuses these options: {' '.join(lines).strip()}") from None
    finally:
        for name in options:
            database.delValue(name)


def _destroy(objects: list[Any]) -> None:
    for each in objects:
        each.destroy()


class LinearSolver:
    """Finds corrections that are zero at the prescribed nodes.

    Small and 1D systems are factored. Others go to GMRES, whose preconditioner is rebuilt only
    when the iterations that it wastes have cost as much as a new one, and to a direct solver if
    that stalls. No choice depends on a clock, so a solve is repeatable to the last bit.
    """

    def __init__(self, case: Case, domain: Domain, pattern: Pattern, prescribed: Floats, own_options: bool = True) -> None:
        self._case, self._domain = case, domain
        self.prescribed = prescribed[: domain.owned]
        on_diagonal = (pattern.rows == pattern.columns) & pattern.local & (pattern.rows < domain.owned)
        self._ones = np.flatnonzero(on_diagonal & prescribed[pattern.rows])
        self._zeros = np.flatnonzero(prescribed[pattern.rows] | prescribed[pattern.columns])
        size = (domain.owned, domain.space.size)
        self.matrix = PETSc.Mat().create(domain.comm)
        self.matrix.setSizes((size, size))
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*(
            numbers.astype(PETSc.IntType) for numbers in (pattern.global_rows, pattern.global_columns)
        ))  # fmt: skip
        self.matrix.setValuesCOO(np.zeros(len(pattern.rows)))
        self.lagged = self.matrix.duplicate()
        self._correction, self._residual = self.matrix.createVecs()
        self.prefix = f"ale_heat_{next(_prefixes)}_"
        self.user_chosen = own_options and any(not name.startswith("snes_") for name in case.solver.petsc)
        self._owned_objects = [self.matrix, self.lagged, self._correction, self._residual]
        if domain.comm.size == 1:  # on several ranks PETSc collects them itself, in step
            weakref.finalize(self, _destroy, self._owned_objects)

    @contextmanager
    def running(self, constant: bool) -> Iterator[None]:
        """A fresh solver for one solve. `constant` says that the matrix will hardly ever change."""
        self.ksp = ksp = PETSc.KSP().create(self._domain.comm)
        ksp.setOptionsPrefix(self.prefix)
        self._entries: Floats | None = None
        self._fewest, self._wasted = math.inf, math.inf
        self._patience = 0.0
        self._pivoting = False
        self._choose(constant)
        ksp.setOperators(self.matrix, self.lagged if self._patience else self.matrix)
        try:
            yield
        finally:
            ksp.destroy()

    def _choose(self, constant: bool) -> None:
        ksp, pc, size = self.ksp, self.ksp.getPC(), self._domain.space.size
        dimension, serial = self._case.mesh.dimension, self._domain.comm.size == 1
        ksp.setTolerances(rtol=_ACCURACY if self._case.time else 1e-3 * _ACCURACY, max_it=300)
        if self.user_chosen:
            ksp.setTolerances(max_it=10_000)
            if self._case.solver.petsc.get("ksp_type") == "preonly":
                pc.setType("lu")
            return
        direct = dimension == 1 or size <= _SMALL or (constant and (dimension == 2 or size <= _LARGEST_3D_FACTOR))
        if direct and not (serial and (dimension < 3 or size <= _SMALL) and self._case.time):
            self.fall_back()
        elif direct:
            ksp.setType("preonly")
            pc.setType("lu")
            pc.setFactorOrdering("natural" if dimension == 1 else "nd")
        elif dimension == 2:
            self._patience = 40.0
            if serial:
                pc.setType("lu")
            else:
                use_direct_solver(pc)
        else:
            self._patience = 4.0 if self._case.time else 40.0
            pc.setType("gamg" if self._case.time is None else "ilu" if serial else "bjacobi")

    def fall_back(self) -> bool:
        """Change to a pivoting direct solver; False if there is nothing to change to."""
        if self.user_chosen or self._pivoting:
            return False
        self._pivoting, self._patience = True, 0.0
        self.ksp.reset()
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("none")
        use_direct_solver(self.ksp.getPC())
        self.ksp.setOperators(self.matrix, self.matrix)
        return True

    def set_matrix(self, entries: Floats) -> None:
        if entries is not self._entries:
            self._entries = entries
            kept = entries[self._zeros]
            entries[self._zeros] = 0.0
            entries[self._ones] = 1.0
            self.matrix.setValuesCOO(entries)
            entries[self._zeros] = kept
        if self._patience:
            if iterations := self.ksp.getIterationNumber():
                self._fewest = min(self._fewest, iterations)
                self._wasted += iterations - self._fewest
            if self._wasted > self._patience:
                self.matrix.copy(self.lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self._fewest, self._wasted = math.inf, 0.0

    def aim_at(self, field: Floats) -> None:
        """Scale the accuracy to the field's variation, so that kelvin and Celsius get the same."""
        if self._patience and self._case.time:
            owned, total = field[: self._domain.owned], self._domain.total
            variation = owned - total(owned.sum()) / self._domain.space.size
            spread, size = np.sqrt(total(np.array([variation @ variation, owned @ owned])))
            self.ksp.setTolerances(atol=max(_ACCURACY * spread, 1e-15 * size, 1e-300))

    def solve(self, residual: Floats) -> Floats:
        """The correction, ghosts included, for a residual of this rank's cells."""
        right = self._residual.array_w
        right[:] = self._domain.sum_shared(residual)
        right[self.prescribed] = 0.0
        while True:
            self.ksp.solve(self._residual, self._correction)
            reason = self.ksp.getConvergedReason()
            if reason > 0 and math.isfinite(self._correction.norm()):
                correction = self._correction.array_r.copy()
                correction[self.prescribed] = 0.0
                return self._domain.with_ghosts(correction)
            if not self.fall_back():
                raise NoConvergenceError(self.failure())

    def failure(self) -> str:
        reason = self.ksp.getConvergedReason()
        name = next((n for n, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason), reason)
        if self.user_chosen:
            return f"the linear solver stopped with {name}. Try other solver.petsc options, or none"
        return "the matrix is singular or the solution overflows. Check that capacity and diffusion are positive"
