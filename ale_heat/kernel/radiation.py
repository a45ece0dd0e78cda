"""The kernel's code that keeps a radiating body from the root below absolute zero, as the full model does."""

from ale_heat.case.case import Case
from ale_heat.discrete.radiation import FAST_FALL, LEAST_FALL, Radiation
from ale_heat.jit.dense import copy, multiply
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Value, Variable, greater, number, reals, span, when, where
from ale_heat.kernel.history import past_state, state_vector
from ale_heat.timeline.rows import RATIO, recorded_scalars

# A guess keeps at least this share of the previous step's distance from absolute zero.
_NEAREST = 0.5


def _at_nodes(into: str, state: Value) -> Value:
    values = working(into, number("radiating"))
    multiply(values, reals("radiating basis"), state, number("radiating"), number("width"))
    return values


def fell_fast(case: Case, radiation: Radiation, latest: Value, earlier: Value) -> Value:
    """Between these two states. The next step then uses backward Euler."""
    zero, fell = radiation.zero(recorded_scalars(case), RECORDED), Variable(False)
    now, before = _at_nodes("radiating u", latest), _at_nodes("other radiating u", earlier)
    for node in span(number("radiating")):
        fell.set(fell | (before[node] - now[node] > greater(FAST_FALL * (now[node] - zero), LEAST_FALL)))
    return fell.get()


def guard_step(case: Case, radiation: Radiation, row: Value) -> None:
    """Choose the step's order and its first iterate."""
    fell, far = fell_fast(case, radiation, past_state("latest"), past_state("earlier")), Variable(False)
    zero, now = radiation.zero(recorded_scalars(case), RECORDED), reals("radiating u")
    guess = _at_nodes("other radiating u", past_state("guess"))
    for node in span(number("radiating")):
        far.set(far | ((now[node] > zero) & (guess[node] - zero < _NEAREST * (now[node] - zero))))
    with when(fell):
        row[RATIO] = 0.0
    first = where(fell | far, past_state("latest"), past_state("guess"))
    copy(state_vector("first iterate"), first, number("width"))
