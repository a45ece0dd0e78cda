"""The search for the state that repeats after a cycle, by Anderson acceleration. Every model runs this compiled code.

A mode that decays at the rate λ is off by its change in one cycle, times about 1 + 1/(λT). The mean matrices of a
cycle give that for all modes at once, as a preconditioner, and Anderson's method mends what they miss.

A state is [2, unknown]: the field at the cycle's start, and one step before. The model does the cycles:

    begin
    while the outcome is SEARCHING:
        run a cycle from `cycle start` into `cycle end`; if that fails, `retreat` and try again
        set SPREAD, and `slow part` to (T A)⁻¹ M times the field's change, with new matrices if LINEARISE is set
        measure; add up `inner products` over the ranks; advance
"""

import functools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, describe
from ale_heat.case.case import Case
from ale_heat.case.coupling import is_insulated_assembly
from ale_heat.case.kinds import SINKS
from ale_heat.jit.dense import add, clear, copy, dot, scale
from ale_heat.jit.eigenvalues import diagonalise, spectral_abscissa
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    give,
    give_if,
    greater,
    is_finite,
    lesser,
    reals,
    routine,
    span,
    when,
    where,
)
from ale_heat.timeline.timeline import Timeline

# The state is found to this share of the field's range. If rounding keeps it from that, the second will do.
_ACCURACY, _LEAST_ACCURACY, _ROUNDING = 1e-6, 1e-4, 1e-11
_MOST_CYCLES, _MOST_HALVINGS, _MOST_LINEARISED = 60, 8, 200
# A nonlinear search keeps so many earlier cycles, and linearises anew if its error fell by less than this factor.
_DEPTH, _GOOD_RATE = 5, 0.3
# It has stalled if so many cycles have not brought the error below this share.
_STALLED_CYCLES, _PROGRESS = 6, 0.7
_DECAY_IF_INSULATED, _LEAST_DECAY = 0.1, 1e-9
# A body heats up without end if this share of its change is uniform, and differs by less than the second between
# cycles.
_UNIFORM, _ALIKE = 0.99, 0.05
# Eigenvalues of a scaled Gram matrix count from these on: for the least squares, over the largest; and for stability.
_RANK_CUTOFF, _INDEPENDENT = 1e-12, 1e-4
# A state is unstable from this growth in a cycle on.
_GROWS = 1e-4
# An unknown of the feedback loop drifts if the search takes it to _FAR times its first size, and its change in a cycle
# is still _UNDIMINISHED of what it was. At _ENDLESS times that size it does in any case.
_FAR, _UNDIMINISHED, _ENDLESS = 100.0, 0.1, 1e7


class Outcome(IntEnum):
    SEARCHING, FOUND, NOT_FOUND, DRIFTS, UNSTABLE, LOOP_DRIFTS = range(6)


class Search(IntEnum):
    """The array `search`. GROWTH is per cycle: of a disturbance, or of the mean. DRIFTING is the loop's unknown."""

    OUTCOME, LINEARISE, SPREAD, CYCLES, RETREATS, ERROR, GROWTH, DRIFTING = range(8)


class _Product(IntEnum):
    """The first of the `inner products`: three squared norms, and the mean change in this cycle and in the last."""

    CORRECTION, END, CHANGE, GAIN, EARLIER_GAIN = range(5)


class NoPeriodicStateError(InputError):
    """The search found none that a run would settle at. A poor reduced model may find none where the body has one."""


def is_insulated(case: Case) -> bool:
    """Whether nothing fixes the level of u."""
    is_held = any(each.value for each in case.boundaries) or any(each.is_open for each in case.enclosures)
    return not (is_held or any(each.kind.fixes_level or each.nonlinear for each in case.heat_exchange))


def least_decay(case: Case) -> float:
    """Per cycle, added to every mode's in the mean matrices. An insulated body keeps the heat that it starts with.

    So does an insulated assembly, if the preconditioner does nothing: it would change the heat of the field alone.
    """
    if is_insulated_assembly(case):
        return 1 / _LEAST_DECAY
    return _DECAY_IF_INSULATED if is_insulated(case) else _LEAST_DECAY


def linearised_stride(steps: Any) -> Any:
    """The mean matrices are those of every so many steps, from the first on."""
    return 1 + (steps - 1) // _MOST_LINEARISED


def search_error(search: Floats, timeline: Timeline) -> InputError:
    """Of a search that ended with no periodic state."""
    values, growth = describe(timeline.values), search[Search.GROWTH]
    if search[Search.OUTCOME] == Outcome.DRIFTS:
        return InputError(
            f"time.periodic: this body has no periodic state{values}. It {'gains' if growth > 0 else 'loses'} heat in "
            "every cycle, and nothing makes up for that. Give a boundary a `value` or a `transfer`."
        )
    if search[Search.OUTCOME] == Outcome.LOOP_DRIFTS:
        key = list(timeline.case.feedback.unknowns.values())[int(search[Search.DRIFTING])].key
        return NoPeriodicStateError(
            f"time.periodic: {key} has no periodic state{values}. It {'rises' if growth > 0 else 'falls'} in every "
            "cycle, and nothing makes up for that."
        )
    if search[Search.OUTCOME] == Outcome.UNSTABLE:
        return NoPeriodicStateError(
            f"time.periodic: this body has no periodic state that it would settle at{values}. It runs away from the "
            f"one that repeats, by {growth:.2%} in each cycle, as its heat input rises with u."
        )
    return NoPeriodicStateError(
        f"time.periodic: no periodic state was found in {search[Search.CYCLES]:.0f} cycles{values}: the last was still "
        f"off by {search[Search.ERROR]:.1e} of the field's range. The body may run away, or not settle at this period; "
        "a run without time.periodic shows which."
    )


class CycleSearch:
    """`length` records the number of unknowns, padded to whole lanes. Those of the feedback loop come last, from
    the index `first_of_loop` on.

    Of the data, `norm weights` make a state's norm the field's root mean square, and `mean weights` give its mean.
    """

    def __init__(self, case: Case, length: Callable[[], Value], first_of_loop: Callable[[], Value]) -> None:
        self._first_of_loop, self._unknowns = first_of_loop, len(case.feedback.unknowns)
        self._length, self._nonlinear, self._insulated = length, case.nonlinear, is_insulated(case)
        self._capacity = _DEPTH + 1 + min(len(case.feedback.unknowns), _DEPTH) if case.nonlinear else _MOST_CYCLES
        # Only heat that rises with u can make a periodic state unstable.
        self._may_run_away = (
            case.nonlinear or bool(case.feedback) or any(each.kind in SINKS for each in case.heat_exchange)
        )

    @property
    def search(self) -> Value:
        return working("search", len(Search))

    @property
    def start(self) -> Value:
        return working("cycle start", 2 * self._length())

    @property
    def end(self) -> Value:
        return working("cycle end", 2 * self._length())

    @property
    def slow_part(self) -> Value:
        return working("slow part", self._length())

    def _history(self, index: Operand) -> tuple[Value, Value, Value]:
        """Of a cycle that is kept: its start, its change, and the correction that the preconditioner makes of that."""
        size = 2 * self._length()
        own = working("cycle history", 3 * self._capacity * size) + 3 * index * size
        return own, own + size, own + 2 * size

    def _products(self) -> tuple[Value, Value, Value, Value, Value]:
        """The `_Product`s; the matrix and the right side of the least squares; and two matrices for the stability."""
        area = self._capacity**2
        first = working("inner products", LANES + 4 * area)
        return first, first + LANES, first + LANES + area, first + LANES + 2 * area, first + LANES + 3 * area

    def _small(self, name: str, rows: int = 1) -> Value:
        return working(("cycle", name), rows * self._capacity)

    def _kept(self) -> Value:
        return working("cycles kept", 1, integers=True)

    def begin(self) -> None:
        """With the first guess in `cycle start`."""
        clear(self.search, len(Search))
        self.search[Search.LINEARISE], self._kept()[0] = 1.0, 0

    @routine
    def retreat(self) -> Value | int:
        """After a cycle that could not be solved: draw its start back to where the one before ended. 0 if it cannot."""
        search, size = self.search, 2 * self._length()
        give_if(self._kept()[0].equals(0) | (search[Search.RETREATS] >= _MOST_HALVINGS), 0)
        search[Search.RETREATS] += 1.0
        share, (start, change, _) = (
            where(search[Search.RETREATS] < _MOST_HALVINGS, 0.5, 1.0),
            self._history(self._kept()[0] - 1),
        )
        scale(self.start, 1 - share, self.start, size)
        add(self.start, share, start, size)
        add(self.start, share, change, size)
        return 1

    @routine
    def _inner(self, a: Value, a_base: Value, b: Value, b_base: Value, fields: Value) -> Value:
        """Of a − a_base and b − b_base, over their first so many fields."""
        total, length = Variable(0.0, "lanes"), self._length()
        for first in span(fields * length, step=length):
            for node in span(length, step=LANES):
                left, right = (
                    own.lanes[first + node] - base.lanes[first + node] for own, base in ((a, a_base), (b, b_base))
                )
                total += reals("norm weights").lanes[node] * left * right
        return total.sum()

    @routine
    def measure(self) -> None:
        """Take the cycle into the history, and fill this rank's share of the inner products."""
        length, kept = self._length(), Variable(where(self.search[Search.LINEARISE] > 0, 0, self._kept()[0]))
        with when(kept.equals(self._capacity)):
            kept -= 1
            copy(self._history(0)[0], self._history(1)[0], 6 * length * kept)
        (start, change, correction), zero = self._history(kept), working("no state", 2 * length)
        self._kept()[0] = kept + 1
        copy(start, self.start, 2 * length)
        copy(change, self.end, 2 * length)
        add(change, -1.0, start, 2 * length)
        copy(correction, change, 2 * length)
        for field in (correction, correction + length):
            add(field, 1.0, self.slow_part, length)
        numbers, gram, right, offsets, responses = self._products()
        clear(numbers, LANES + 4 * self._capacity**2)
        for place, state, fields in (
            (_Product.CORRECTION, correction, 2),
            (_Product.END, self.end, 2),
            (_Product.CHANGE, change, 1),
        ):
            numbers[place] = self._inner(state, zero, state, zero, fields)
        for place, index in ((_Product.GAIN, kept), (_Product.EARLIER_GAIN, greater(kept - 1, 0))):
            numbers[place] = dot(reals("mean weights"), self._history(index)[1], length)
        for row in span(kept):
            own = self._history(row)
            right[row] = -self._inner(own[2], correction, correction, zero, 2)
            for column in span(row + 1):
                product = self._inner(own[2], correction, self._history(column)[2], correction, 2)
                gram[row * kept + column] = gram[column * kept + row] = product
        if self._may_run_away:
            count = self._for_stability(kept.get())
            for row in span(count):
                for column in span(count):
                    own, other = self._history(kept - count + row), self._history(kept - count + column)
                    offsets[row * count + column] = self._inner(own[0], start, other[0], start, 1)
                    responses[row * count + column] = self._inner(own[0], start, other[1], change, 1)

    def _for_stability(self, earlier: Value) -> Value:
        """How many of the earlier cycles tell of the state's stability: of a nonlinear case, only those nearby."""
        return lesser(earlier, 2) if self._nonlinear else earlier

    def advance(self) -> None:
        """Judge the latest cycle, and put the next guess, or the periodic state, in `cycle start`."""
        self._advance()
        if self._unknowns:
            self._look_for_drift()

    def _look_for_drift(self) -> None:
        """An unknown that only sums up gains the same in each cycle. Once it is huge, that passes for converged."""
        search, (_, changes, _) = self.search, self._history(self._kept()[0] - 1)
        outcome, first = search[Search.OUTCOME], working("first cycle", 2 * self._unknowns)
        for index in span(self._unknowns):
            at, own = self._first_of_loop() + index, first + 2 * index
            size, change = apply("abs", self.end[at]), changes[at]
            with when(search[Search.CYCLES].equals(1.0)):
                own[0], own[1] = greater(size, where(search[Search.SPREAD] > 0, search[Search.SPREAD], 1.0)), change
            is_alike = apply("abs", change - own[1]) < _ALIKE * apply("abs", change)
            is_far = (size > _FAR * own[0]) & (apply("abs", change) > _UNDIMINISHED * apply("abs", own[1]))
            drifts = is_far | (size > _ENDLESS * own[0]) | (is_alike & outcome.equals(int(Outcome.NOT_FOUND)))
            with when(drifts & search[Search.OUTCOME].equals(outcome) & ~outcome.equals(int(Outcome.SEARCHING))):
                search[Search.OUTCOME], search[Search.DRIFTING] = int(Outcome.LOOP_DRIFTS), index
                search[Search.GROWTH] = own[1]

    @routine
    def _advance(self) -> None:
        search, numbers, earlier = self.search, self._products()[0], self._kept()[0] - 1
        size, norm = (apply("sqrt", numbers[each] / 2) for each in (_Product.CORRECTION, _Product.END))
        reach, last_error = greater(search[Search.SPREAD], _ROUNDING / _ACCURACY * norm), search[Search.ERROR]
        search[Search.ERROR] = error = size / where(reach.equals(0.0), 1.0, reach)
        stalled, search[Search.RETREATS] = self._has_stalled(error), 0.0
        self._mix(earlier)
        with when((error <= _ACCURACY) | (stalled & (error <= _LEAST_ACCURACY))):
            search[Search.GROWTH] = self._growth(self._for_stability(earlier)) if self._may_run_away else 0.0
            search[Search.OUTCOME] = where(search[Search.GROWTH] > _GROWS, int(Outcome.UNSTABLE), int(Outcome.FOUND))
            give()
        if self._insulated:
            gain, before = numbers[_Product.GAIN], numbers[_Product.EARLIER_GAIN]
            is_uniform = apply("abs", gain) > _UNIFORM * apply("sqrt", numbers[_Product.CHANGE])
            is_alike = (earlier > 0) & (apply("abs", gain - before) < _ALIKE * apply("abs", gain))
            with when((search[Search.CYCLES] > 2) & is_uniform & is_alike):
                search[Search.OUTCOME], search[Search.GROWTH] = int(Outcome.DRIFTS), gain
                give()
        with when(stalled | ~is_finite(error) | (search[Search.CYCLES] >= _MOST_CYCLES)):
            search[Search.OUTCOME] = int(Outcome.NOT_FOUND)
        is_slow = (earlier > 0) & (error > _GOOD_RATE * last_error)
        search[Search.LINEARISE] = where(is_slow, 1.0, 0.0) if self._nonlinear else 0.0

    def _has_stalled(self, error: Value) -> Value:
        """It also counts the cycle. `recent` has the latest errors, newest first, and then the least of the others."""
        search, recent = self.search, working("cycle errors", _STALLED_CYCLES + 1)
        with when(search[Search.CYCLES].equals(0.0)):
            for at in range(_STALLED_CYCLES + 1):
                recent[at] = math.inf
        search[Search.CYCLES] += 1.0
        recent[_STALLED_CYCLES] = lesser(recent[_STALLED_CYCLES - 1], recent[_STALLED_CYCLES])
        latest = [error, *(recent[at] for at in range(_STALLED_CYCLES - 1))]
        for at, each in enumerate(latest):
            recent[at] = each
        return functools.reduce(lesser, latest) > _PROGRESS * recent[_STALLED_CYCLES]

    @routine
    def _whiten(self, gram: Value, count: Value, relative: Value, absolute: Value) -> Value:
        """Fill the rows of `directions` with an orthonormal basis in terms of the vectors of a Gram matrix.

        It leaves out the eigenvalues of the scaled matrix below a cutoff, and returns the number of rows.
        """
        scales, directions = self._small("scales"), self._small("directions", self._capacity)
        for row in span(count):
            scales[row] = 1 / apply("sqrt", greater(gram[row * count + row], 1e-300))
        for at in span(count * count):
            gram[at] *= scales[at // count] * scales[at % count]
        diagonalise(gram, directions, count)
        largest, rank = Variable(0.0), Variable(0)
        for row in span(count):
            largest.set(greater(largest, gram[row * count + row]))
        for row in span(count):
            with when((square := gram[row * count + row]) > relative * largest + absolute):
                for at in span(count):
                    directions[rank * count + at] = directions[row * count + at] * scales[at] / apply("sqrt", square)
                rank += 1
        return rank

    def _mix(self, earlier: Value) -> None:
        """The mixture of the kept cycles whose corrections cancel best, plus what is left of those."""
        _, gram, right, *_ = self._products()
        (start, _, correction), size, weights = self._history(earlier), 2 * self._length(), self._small("weights")
        clear(weights, self._capacity)
        for row in span(self._whiten(gram, earlier, _RANK_CUTOFF, 0.0)):
            direction, along = self._small("directions") + row * earlier, Variable(0.0)
            for at in span(earlier):
                along += direction[at] * right[at]
            for at in span(earlier):
                weights[at] += along * direction[at]
        for node in span(size, step=LANES):
            total = Variable(start.lanes[node] + correction.lanes[node])
            for index in span(earlier):
                own_start, _, own_correction = (each.lanes[node] for each in self._history(index))
                total += weights[index] * (own_start - start.lanes[node] + (own_correction - correction.lanes[node]))
            self.start.lanes[node] = total

    def _growth(self, count: Value) -> Value:
        """The search also finds a state that every run moves away from. This is how fast, in the directions tried."""
        *_, offsets, responses = self._products()
        rank, directions = self._whiten(offsets, count, 0.0, _INDEPENDENT), self._small("directions")
        halfway, projected = self._small("halfway", self._capacity), offsets
        for result, matrix, rows in ((halfway, responses, count), (projected, halfway, rank)):
            # Twice, the directions times the transpose: the second pass transposes it back.
            for direction in span(rank):
                for row in span(rows):
                    total = Variable(0.0)
                    for at in span(count):
                        total += directions[direction * count + at] * matrix[row * count + at]
                    result[direction * rows + row] = total
        return spectral_abscissa(projected, halfway, rank)
