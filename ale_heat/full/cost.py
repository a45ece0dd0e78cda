"""A guess at what the full model takes, from the case alone: the same on any machine. `make bench` has the truth."""

from ale_heat.case.case import Case

# In seconds on one core: a step by itself, and each unknown in it, by dimension.
_STEP, _UNKNOWN = 3e-4, (2e-7, 6e-7, 3e-6)
# A nonlinear step takes so many times as long, and a periodic state so many cycles. A steady case is factored.
_NONLINEAR, _CYCLES, _STEADY = 2.5, 7, 15
# In bytes: the libraries; and each unknown in a solve, by dimension.
_LIBRARIES, _BYTES = 3.0e8, (2e3, 4e3, 6e3)


def unknowns(case: Case) -> int:
    """For P2, about."""
    return len(case.mesh.points) * case.degree**case.mesh.dimension


def solve_seconds(case: Case) -> float:
    steps = case.time.steps * (_CYCLES if case.periodic else 1) if case.time else _STEADY
    step = _STEP + _UNKNOWN[case.mesh.dimension - 1] * case.degree * unknowns(case)
    return steps * step * (_NONLINEAR if case.nonlinear else 1)


def solve_memory(case: Case) -> float:
    return _LIBRARIES + _BYTES[case.mesh.dimension - 1] * case.degree * unknowns(case)
