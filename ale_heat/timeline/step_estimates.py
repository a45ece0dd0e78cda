"""From the gaps between a solution's outputs and their corrected values to the step estimates, and to their warnings.

Both models and an FMU run this code.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Layout, Memory, persistent
from ale_heat.jit.trace import (
    Operand,
    Program,
    Value,
    Variable,
    apply,
    greater,
    is_finite,
    lesser,
    number,
    reals,
    span,
    when,
    where,
)
from ale_heat.timeline.defects import has_nonlinear_loads
from ale_heat.timeline.rows import DT, TIME, defect_columns

# The gap follows the error closely while steps are short, and falls behind it as they get long.
_FACTOR = 1.25
# An error is large if it stays above _LARGE of the output's range for _LASTING steps. That of a shock is gone by then.
_LARGE, _LASTING = 0.05, 3
# An output's range counts as no less than this share of u's, or if it is no temperature, of its own size. A heat flow's
# size means more, since its zero is no convention.
_LEAST_RANGE, _LEAST_RANGE_OF_A_FLOW = 1e-2, 0.1
# An error below this share of an output's size is that of the solver.
_NOISE = 1e-7
# A temperature's estimate may be so many times `time.tol`.
_TOL_LEEWAY = 2.0 * _FACTOR
# A temperature has run away within a step if, with no jump in the data, it changes _FASTER times as much as in the
# step before, and by _SUDDEN of u's range. The moment of that is not known to a step, so half of the change may be
# error.
_FASTER, _SUDDEN = 3.0, 0.15
_NAMED_OUTPUTS = 3


class _Kind(IntEnum):
    """A temperature is UNSTABLE if a load follows it, as in boiling or in a reaction.

    The terms of a heat FLOW or of an EXPRESSION may cancel, and leave only rounding.
    """

    TEMPERATURE, UNSTABLE, TIME, OTHER, FLOW, EXPRESSION = range(6)


class _Run(IntEnum):
    """The start of the tally. HAS_FAILED is 1 once the error could not be carried on."""

    STEPS, START, NOW, LOW, HIGH, HAS_FAILED = range(6)


class _Output(IntEnum):
    """The rest of it, for each output: its largest gap, the largest that lasted, the two latest, and its range.

    Its latest value and change follow, and the largest change that was sudden.
    """

    PEAK, LASTING, GAP, EARLIER_GAP, LOW, HIGH, VALUE, CHANGE, SUDDEN = range(9)


class Flag(IntEnum):
    FINE, ABOVE_TOL, LARGE = range(3)


def output_traits(case: Case) -> Floats:
    """Each output's `_Kind`, and its own tolerance or zero."""
    temperature = _Kind.UNSTABLE if has_nonlinear_loads(case) else _Kind.TEMPERATURE
    others = {"when": _Kind.TIME, "heat_flow": _Kind.FLOW, "expression": _Kind.EXPRESSION}
    kinds = [
        temperature if each.is_temperature else others.get(each.kind, _Kind.OTHER) for each in case.outputs.values()
    ]
    return np.array([kinds, [each.tol or 0 for each in case.outputs.values()]], dtype=float).T.ravel()


def _size(output: Value) -> Value:
    return greater(output[_Output.HIGH], -output[_Output.LOW])


class StepTallyCode:
    """For `count` outputs, with their `output_traits`."""

    def __init__(self, count: Operand, traits: Value) -> None:
        self._count, self._traits = count, traits
        self._run = persistent("step tally", len(_Run) + len(_Output) * count)

    def _outputs(self) -> Iterator[tuple[Value, Value, Value]]:
        for index in span(self._count):
            yield index, self._run + len(_Run) + index * len(_Output), self._traits[2 * index]

    def reset(self, time: Value) -> None:
        for at in span(len(_Run) + len(_Output) * self._count):
            self._run[at] = 0.0
        self._run[_Run.START], self._run[_Run.LOW], self._run[_Run.HIGH] = time, math.inf, -math.inf
        for _, own, _ in self._outputs():
            own[_Output.LOW], own[_Output.HIGH] = math.inf, -math.inf

    def fail(self) -> None:
        self._run[_Run.HAS_FAILED] = 1.0

    def has_failed(self) -> Value:
        return self._run[_Run.HAS_FAILED] > 0

    def note_range(self, low: Operand, high: Operand) -> None:
        """Of u."""
        run = self._run
        run[_Run.LOW], run[_Run.HIGH] = lesser(low, run[_Run.LOW]), greater(run[_Run.HIGH], high)

    def note(self, row: Value, outputs: Value, corrected: Value, is_calm: Value) -> None:
        """After a whole step, and at the first time. It `is_calm` if it is a single step in which no data jumps.

        In the order of these comparisons, NaN is passed over.
        """
        is_calm &= (self._run[_Run.STEPS] >= _LASTING) & (row[TIME] - self._run[_Run.NOW] < 1.001 * row[DT])
        self._run[_Run.STEPS] += where(row[DT] > 0, 1.0, 0.0)
        self._run[_Run.NOW] = now = row[TIME]
        for index, own, kind in self._outputs():
            # A time that only one of the two has reached is off by at least the time since.
            is_time = kind.equals(float(_Kind.TIME))
            value, other = (where(is_time & ~is_finite(each[index]), now, each[index]) for each in (outputs, corrected))
            gap = greater(0.0, apply("abs", value - other))
            lasted = lesser(gap, lesser(own[_Output.GAP], own[_Output.EARLIER_GAP]))
            own[_Output.PEAK], own[_Output.LASTING] = (
                greater(own[_Output.PEAK], gap),
                greater(own[_Output.LASTING], lasted),
            )
            own[_Output.GAP], own[_Output.EARLIER_GAP] = gap, own[_Output.GAP]
            own[_Output.LOW], own[_Output.HIGH] = lesser(value, own[_Output.LOW]), greater(own[_Output.HIGH], value)
            change = apply("abs", value - own[_Output.VALUE])
            with when(is_calm & kind.equals(float(_Kind.UNSTABLE)) & (change > _FASTER * own[_Output.CHANGE])):
                own[_Output.SUDDEN] = greater(own[_Output.SUDDEN], change)
            own[_Output.VALUE], own[_Output.CHANGE] = value, change

    def conclude(self, result: Value, step_tol: Value, is_over: Value) -> None:
        """`result` [2, output] gets the estimates and their `Flag`s. Ranges mean little until the run `is_over`."""
        run, largest_balance = self._run, Variable(0.0)
        has_changed = run[_Run.HIGH] - run[_Run.LOW] > _NOISE * greater(run[_Run.HIGH], -run[_Run.LOW])
        for _, own, kind in self._outputs():
            largest_balance.set(greater(largest_balance, where(kind >= float(_Kind.FLOW), _size(own), 0.0)))
        for index, own, kind in self._outputs():
            size, is_temperature = _size(own), kind <= float(_Kind.UNSTABLE)
            is_rounding = (kind >= float(_Kind.FLOW)) & (~has_changed | (size < _NOISE * largest_balance))
            least = where(kind.equals(float(_Kind.FLOW)), _LEAST_RANGE_OF_A_FLOW, _LEAST_RANGE)
            least *= where(is_temperature, run[_Run.HIGH] - run[_Run.LOW], size)
            reach = greater(own[_Output.HIGH] - own[_Output.LOW], least)
            reach = where(kind.equals(float(_Kind.TIME)), run[_Run.NOW] - run[_Run.START], reach)
            lasting = _FACTOR * where(run[_Run.STEPS] < _LASTING, own[_Output.GAP], own[_Output.LASTING])
            sudden = where(
                own[_Output.SUDDEN] > _SUDDEN * (run[_Run.HIGH] - run[_Run.LOW]), own[_Output.SUDDEN] / 2, 0.0
            )
            lasting, largest = greater(lasting, sudden), greater(_FACTOR * own[_Output.PEAK], sudden)
            result[index] = estimate = where(self.has_failed(), math.inf, largest)
            allowed = greater(self._traits[2 * index + 1], where(is_temperature, _TOL_LEEWAY * step_tol, 0.0))
            is_large = is_over & (lasting > greater(greater(_LARGE * reach, _NOISE * size), allowed)) & ~is_rounding
            is_above = is_temperature & (step_tol > 0) & (estimate > _TOL_LEEWAY * step_tol)
            flag = where(is_above, float(Flag.ABOVE_TOL), float(Flag.FINE))
            result[self._count + index] = where(is_large | self.has_failed(), float(Flag.LARGE), flag)


@dataclass(frozen=True)
class StepEstimate:
    """Each output's estimated largest error from the time steps, and the warning if some are too large."""

    outputs: dict[str, float]
    warning: str | None = None

    @classmethod
    def none(cls, case: Case) -> "StepEstimate":
        """That of a case without steps or without outputs."""
        return cls(dict.fromkeys(case.outputs, 0.0))

    @classmethod
    def read(cls, result: Floats, case: Case, step_tol: float | None) -> "StepEstimate":
        values, flags = result[: 2 * len(case.outputs)].reshape(2, -1).tolist()
        outputs, remedy = dict(zip(case.outputs, values, strict=True)), step_remedy(case, step_tol)
        if not any(flags):
            return cls(outputs)
        if math.inf in values:
            return cls(outputs, f"The time steps are too long for their error to be estimated. {remedy}")
        errors = [
            f"{float(f'{value:.2g}'):g} {output.unit}".rstrip() + f" in {name}"
            for (name, output), value, flag in zip(case.outputs.items(), values, flags, strict=True)
            if flag
        ]
        listed = ", ".join(errors[:_NAMED_OUTPUTS]) + " and more in other outputs" * (len(errors) > _NAMED_OUTPUTS)
        cause = "which is a large share of the range" if Flag.LARGE in flags else f"for a time.tol of {step_tol:g}"
        return cls(
            outputs, f"The time steps are too long: they leave an estimated error of {listed}, {cause}. {remedy}"
        )


def has_step_errors(case: Case) -> bool:
    return case.time is not None and bool(case.outputs)


def step_remedy(case: Case, step_tol: float | None) -> str:
    if step_tol:
        return "Give a smaller time.tol or --step-tol."
    if case.periodic or case.solver.iterations:
        return "Use more steps."
    return "Use more steps, or give the error that they may leave as time.tol or --step-tol."


@functools.cache
def _machine() -> Machine:
    def code() -> StepTallyCode:
        return StepTallyCode(number("outputs"), reals("output traits"))

    def note(row: Value, outputs: Value, corrected: Value, low: Value, high: Value, is_rough: Value) -> None:
        with when(row[DT].equals(0.0)):
            code().reset(row[TIME])
        code().note_range(low, high)
        code().note(row, outputs, corrected, is_rough.equals(0.0))

    program = Program()
    program.add_entry("note", note, ("reals", "reals", "reals", "real", "real", "real"))
    program.add_entry("fail", lambda: code().fail())
    program.add_entry(
        "conclude", lambda result, tol, over: code().conclude(result, tol, over > 0), ("reals", "real", "int")
    )
    return Machine(program)


class StepTally:
    """That of one run of the full model."""

    def __init__(self, case: Case) -> None:
        self._is_rough = defect_columns(case).is_rough
        data = {"outputs": len(case.outputs), "output traits": output_traits(case)}
        self._case, self._memory = case, Memory(_machine(), Layout(_machine().interface, data))  # type: ignore[arg-type]

    def note(self, row: Floats, outputs: Floats, corrected: Floats, u_range: tuple[float, float]) -> None:
        self._memory.call("note", row, outputs, corrected, *u_range, row[self._is_rough])

    def fail(self) -> None:
        self._memory.call("fail")

    def estimate(self, step_tol: float | None, is_over: bool = True) -> StepEstimate:
        self._memory.call("conclude", result := np.empty(2 * len(self._case.outputs)), step_tol or 0.0, is_over)
        return StepEstimate.read(result, self._case, step_tol)
