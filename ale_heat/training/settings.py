"""The options of a training run, checked, and the tolerances that follow from them."""

import math
from dataclasses import dataclass, replace

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.base.limits import finite_number
from ale_heat.case.case import Case

DEFAULT_TOL = 1e-3
# DEIM picks entries for these shares of the modes. Together they are the pool that smaller models pick from.
POOL_SHARES = (1.0, 0.6, 0.35, 0.15)
# The tolerance to use when the user gives a number of modes: about all that the full solver resolves.
_RESOLVED = 1e-6
MOST_MODES, _MOST_OF_A_MATRIX, _MOST_OF_A_VECTOR = 300, 150, 400
_FIRST_BASIS_NUMBERS, _FEWEST_AT_FIRST = 2**25, 128
_RICHER, MORE_MODES = 1.35, 3
# Shares of the user's tolerance: for the POD in time, the POD across parameters, and the saved reference solutions. On
# the next line: for linear operators, for nonlinear ones, and for a reduced step's iteration.
_IN_TIME, _ACROSS_PARAMETERS, _AS_THE_TRUTH = 1e-3, 2e-3, 3e-3
_TERM, _TERM_WITH_U, _ITERATION = 2e-3, 1e-2, 1e-5
_RESERVE, _FINEST_ITERATION = 1e-2, 1e-13


def richer(count: int) -> int:
    """The size of the model that estimates the error of one with `count` modes."""
    return math.ceil(_RICHER * count) + MORE_MODES


def poorer(count: int) -> int:
    return max(math.floor((count - MORE_MODES) / _RICHER), (count + 1) // 2)


@dataclass(frozen=True)
class Settings:
    """`tol` is None if `modes` is given."""

    tol: float | None
    modes: int | None
    time_tol: float
    parameter_tol: float
    seed: int

    @classmethod
    def checked(
        cls, tol: float | None, modes: int | None, time_tol: float | None, parameter_tol: float | None, seed: int
    ) -> "Settings":
        if tol is not None and modes is not None:
            raise InputError("Give either tol or modes, not both.")
        for name, value in (("tol", tol), ("time_tol", time_tol), ("parameter_tol", parameter_tol)):
            if value is not None and not 0 < finite_number(name, value) < 1:
                raise InputError(f"{name} must be between 0 and 1, not {value:g}.")
        if modes is None:
            tol = float(tol or DEFAULT_TOL)
        else:
            modes = limits.whole_number("modes", modes, 1, limits.SAMPLES)
        scale = tol or _RESOLVED
        return cls(
            tol,
            modes,
            float(time_tol or _IN_TIME * scale),
            float(parameter_tol or _ACROSS_PARAMETERS * scale),
            limits.whole_number("seed", seed, 0, 2**63),
        )

    @property
    def scale(self) -> float:
        return self.tol or _RESOLVED

    @property
    def needed_accuracy(self) -> float:
        """The accuracy that a saved trajectory must have.

        Errors are measured against it, so `time_tol` cannot loosen it.
        """
        return min(self.time_tol, _AS_THE_TRUTH * self.scale)

    @property
    def kept_accuracy(self) -> float:
        """The accuracy that trajectories are saved with.

        The reserve serves tight outputs, and a rerun at a smaller tolerance.
        """
        return self.needed_accuracy * _RESERVE

    @property
    def may_tighten(self) -> bool:
        """Whether the POD's tolerance is training's own choice."""
        return self.tol is not None and self.parameter_tol == _ACROSS_PARAMETERS * self.tol

    def tightened(self, factor: float) -> "Settings":
        """These settings with tighter POD tolerances, for outputs that need more accuracy than the field."""
        assert self.tol is not None
        tol = self.tol / factor
        return replace(self, tol=tol, time_tol=self.time_tol / factor, parameter_tol=_ACROSS_PARAMETERS * tol)

    def iteration_tol(self, contrast: float) -> float:
        """For the iteration in a reduced step: far below the model's error, even summed over all steps."""
        return max(_ITERATION * self.scale * contrast, _FINEST_ITERATION)

    def operator_tol(self, case: Case, name: str) -> float:
        nonlinear = name in case.operators and case.operators[name].nonlinear
        return (_TERM_WITH_U if nonlinear else _TERM) * self.scale

    def most_modes_at_first(self, unknowns: int) -> int:
        """The solution's, in a greedy search. They are fewer on a large mesh, until the POD is tightened."""
        most = self.most_modes("solution", is_matrix=False)
        return min(most, max(_FIRST_BASIS_NUMBERS // unknowns, _FEWEST_AT_FIRST)) if self.may_tighten else most

    def most_modes(self, name: str, is_matrix: bool) -> int:
        """The most modes that a quantity may keep. With more, the model would no longer be fast."""
        if name == "solution":
            return MOST_MODES if self.modes is None else richer(richer(self.modes))
        return _MOST_OF_A_MATRIX if is_matrix else _MOST_OF_A_VECTOR
