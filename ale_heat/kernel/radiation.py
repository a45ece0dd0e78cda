"""The kernel's code that keeps a radiating body from the root below absolute zero, as the full model does."""

from ale_heat.case.case import Case
from ale_heat.discrete.radiation import FAST_FALL, LEAST_FALL, Radiation
from ale_heat.jit.dense import copy, multiply
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.trace import Value, Variable, greater, number, reals, span, when
from ale_heat.timeline.rows import RATIO, recorded_scalars

# A guess may not be nearer to absolute zero than this share of the step before.
_NEAREST = 0.5


def _at_nodes(into: str, state: str) -> Value:
    multiply(reals(into), reals("radiating basis"), reals(state), number("radiating"), number("width"))
    return reals(into)


def guard_step(case: Case, radiation: Radiation, row: Value) -> None:
    """After a fast fall, the step is one of BDF-1."""
    zero, now = radiation.zero(recorded_scalars(case), RECORDED), _at_nodes("radiating u", "latest")
    fell, far = Variable(False), Variable(False)
    before = _at_nodes("other radiating u", "earlier")
    for node in span(number("radiating")):
        fell.set(fell | (before[node] - now[node] > greater(FAST_FALL * (now[node] - zero), LEAST_FALL)))
    guess = _at_nodes("other radiating u", "guess")
    for node in span(number("radiating")):
        far.set(far | ((now[node] > zero) & (guess[node] - zero < _NEAREST * (now[node] - zero))))
    with when(fell):
        row[RATIO] = 0.0
    with when(fell | far):
        copy(reals("guess"), reals("latest"), number("width"))
