"""Compiled code for what co-simulation adds to the driver: held inputs, communication steps, and limits without a mesh.

The C shell writes `settings`, calls the entries, and reads `results` and `alerts`. It knows nothing of the model.
"""

import math
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.mesh_velocity import ABRUPTNESS, BY_POSITIONS
from ale_heat.exporters.fmu.limits import StepLimits
from ale_heat.expressions.formula import OUTPUT_RATE, outputs_in
from ale_heat.jit.dense import clear, copy_exactly
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import (
    Interface,
    Operand,
    Program,
    Value,
    Variable,
    apply,
    give_if,
    greater,
    is_finite,
    leave_if,
    lesser,
    repeat,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.driver import CHATTERS, Beyond, DriverCode
from ale_heat.kernel.equation import STATUSES, Status
from ale_heat.timeline.clock import NO_PROGRESS, Clock
from ale_heat.timeline.rows import DT, NAMED, TINY_STEP, columns

# A communication step may be this share longer than the case's own step before it is cut into parts.
_LONGER, _MOST_PARTS = 1e-6, 1e9
# Importers get their steps' lengths from differences of times. Lengths within this share are the same.
_SAME_DT = 1e-9
_MAY_BE_POOR = "the result and its error estimate may be poor."


class Failure(IntEnum):
    """Beside the kernel's `Status`."""

    NO_INTERVAL, NO_STEP, TOO_MANY_PARTS, CHATTERS = range(STATUSES, STATUSES + 4)


FAILURES = {
    Failure.NO_INTERVAL: "time.end is not after time.start, or time.first is not positive, for these parameters",
    Failure.NO_STEP: "the step is too short to move the time on, or too long to be cut into the model's own",
    Failure.TOO_MANY_PARTS: "time.tol takes too many parts in one step",
    Failure.CHATTERS: "a switch chatters. Leave a wider band between its conditions",
}


class Alert(IntEnum):
    """`alerts` has a 1 for each parameter and input that is beyond its limits, and then for each of these.

    From MISSED_SIGNALS on they are no extrapolation: the full model would take those steps as badly.
    """

    STEPS, U, LOOP, TIME, UNLEARNED_STROKE, MISSED_SIGNALS, ABRUPT_MOTION, FAST_LOAD, STEP_ERROR = range(9)


ALERTS = {
    Alert.STEPS: f"The steps are shorter than any that training validated; {_MAY_BE_POOR}",
    Alert.U: f"u has left the range that training saw; {_MAY_BE_POOR}",
    Alert.LOOP: f"A state, a node or an output that is fed back has left the range that training saw; {_MAY_BE_POOR}",
    Alert.TIME: "The case's data or motion has left what it did until training ended; the result may be poor.",
    Alert.UNLEARNED_STROKE: "The mesh has moved abruptly, and this model is from a release that did not see that. "
    "Train it again.",
    Alert.MISSED_SIGNALS: "The steps are too long to follow the case's own data. Use shorter ones.",
    Alert.ABRUPT_MOTION: "The mesh may have moved too far for one step, and the result may be poor. Use shorter steps.",
    Alert.FAST_LOAD: "A load may travel further than its own width in a step, and the result may be poor. "
    "Use shorter steps.",
    Alert.STEP_ERROR: "The time steps leave a large error: mind the step estimates. Use shorter steps, or train with a "
    "time.tol or a smaller one.",
}


class CoSimulationCode(DriverCode):
    """`settings` has the parameters and the inputs. `results` has the outputs, the estimates and the step estimates."""

    def __init__(self, case: Case, kernel: Interface, timeline: Interface, limits: StepLimits) -> None:
        super().__init__(case, kernel, timeline)
        self._limits, self._parameters, self._inputs = limits, len(case.parameters), len(case.inputs)
        self._tol = (case.time and case.time.tol) or 0.0

    def program(self) -> Program:
        program = Program()
        program.add_entry("do_step", self._do_step, ("real",))
        entries = {"prepare": self._prepare, "initialise": self._initialise, "estimate": self._publish_estimates}
        for name, entry in (entries | {"catch_up": self.catch_up, "resume": self.resume}).items():
            program.add_entry(name, entry)
        return program

    def _settings(self) -> Value:
        return persistent("settings", self._parameters + self._inputs)

    def _results(self) -> Value:
        return persistent("results", 1 + 3 * self._outputs)

    def _alerts(self) -> Value:
        return persistent("alerts", self._parameters + self._inputs + len(Alert))

    def _alert_if(self, alert: Alert, condition: Value) -> None:
        with when(condition):
            self._alerts()[self._parameters + self._inputs + alert] = 1.0

    def _prepare(self) -> None:
        for model in (self.model, self.rich, self.corrected):
            model.call("prepare")

    def _initialise(self) -> Operand:
        """From the settings. Like `_do_step`, it returns zero, a `Status` or a `Failure`."""
        case, settings, clock, scalars = self._case, self._settings(), self.clock(), self.timeline.reals("parameters")
        clear(self._alerts(), self._parameters + self._inputs + len(Alert))
        for at, each in enumerate(case.parameters.values()):
            scalars[at] = settings[at]
            self._alerts()[at] = where((settings[at] < each.low) | (settings[at] > each.high), 1.0, 0.0)
        for at, value in enumerate(case.constants.values(), start=self._parameters):
            scalars[at] = float(value)
        copy_exactly(self.timeline.reals("requests"), settings + self._parameters, self._inputs)
        self.timeline.call("begin", math.nan, self._tol)
        duration = clock[Clock.END] - clock[Clock.START]
        give_if(~(is_finite(duration) & (duration > 0) & (clock[Clock.OWN_FIRST] > 0)), Failure.NO_INTERVAL)
        steps = self._own_steps * case.periodic
        rows = working("cycle rows", (1 + steps) * self._width)
        # The second cycle has a step before its first.
        for _ in range(2 * case.periodic):
            give_if(self.timeline.call("run_cycle", rows, steps).equals(NO_PROGRESS), Failure.NO_STEP)
        failure = self.start(working("cycle records", 2 * (1 + steps) * self.rich.number("record")), rows, steps)
        self._publish()
        return failure % STATUSES

    def _do_step(self, length: Value) -> Operand:
        """In steps no longer than the case's own at that time.

        An input that ramps takes all of them to reach its value.
        """
        clock, wanted, before = (
            self.clock(),
            self._settings() + self._parameters,
            working("inputs before", self._inputs),
        )
        left = Variable(length)
        copy_exactly(before, self.timeline.reals("row") + NAMED, self._inputs)
        with repeat():
            own = clock[Clock.OWN_FIRST] + (clock[Clock.OWN_GROWTH] - 1) * (clock[Clock.TIME] - clock[Clock.START])
            steps = greater(-apply("floor", _LONGER - left / lesser(own, clock[Clock.OWN_LAST])), 1.0)
            give_if(~(left / clock[Clock.OWN_LAST] <= _MOST_PARTS), Failure.NO_STEP)
            dt = where(
                apply("abs", left / steps - clock[Clock.DT]) > _SAME_DT * left / steps, left / steps, clock[Clock.DT]
            )
            left.set(left * ((steps - 1) / steps))
            for index in span(self._inputs):
                share = where(self.timeline.reals("jumps")[index] > 0, 0.0, left / length)
                self.timeline.reals("requests")[index] = wanted[index] + (before[index] - wanted[index]) * share
            failure = self.step_in_parts(dt) if self._case.cuts_steps else self.try_step(dt)
            give_if(failure.equals(CHATTERS), Failure.CHATTERS)
            give_if(failure < 0, where(failure.equals(NO_PROGRESS), Failure.NO_STEP, Failure.TOO_MANY_PARTS))
            give_if(~failure.equals(Status.DONE), failure)
            if not self._case.cuts_steps:
                self.commit()
            self._check_step()
            leave_if(steps <= 1)
        self._publish()
        return Status.DONE

    def _check_step(self) -> None:
        case, limits, clock, row = self._case, self._limits, self.clock(), self.timeline.reals("row")
        elapsed = (clock[Clock.TIME] - clock[Clock.START]) / (clock[Clock.END] - clock[Clock.START])
        self._alert_if(Alert.TIME, elapsed > limits.intervals)
        if self._tol:  # the parts follow the motion, the loads and the signals
            return
        self._alert_if(Alert.FAST_LOAD, row[DT] > limits.dt)
        if case.moving_axes:
            abruptness, by_positions = (row[columns(case)[name]] for name in (ABRUPTNESS, BY_POSITIONS))
            self._alert_if(Alert.ABRUPT_MOTION, abruptness > limits.abruptness)
            self._alert_if(Alert.UNLEARNED_STROKE, abruptness * by_positions > limits.unlearned)
        for index in span(len(case.signals)) if case.signals else ():
            missed = self.timeline.reals("verdicts")[2 * self._inputs + index] > 0
            self._alert_if(Alert.MISSED_SIGNALS, missed & (clock[Clock.TIME] >= clock[Clock.END]))

    @routine
    def _publish(self) -> None:
        clock, beyond = self.clock(), self.beyond()
        self._alert_if(Alert.STEPS, beyond[Beyond.STEPS] > 0)
        self._alert_if(Alert.U, beyond[Beyond.U] > 0)
        self._alert_if(Alert.LOOP, beyond[Beyond.LOOP] > 0)
        copy_exactly(self._alerts() + self._parameters, beyond + Beyond.INPUTS, self._inputs)
        copy_exactly(results := self._results(), self.outputs(), self._outputs)
        # No heat has flowed before the first step, and importers do not start from NaN.
        with when(clock[Clock.TIME] - clock[Clock.START] < TINY_STEP * self.usual_dt()):
            for at in (at for at, name in enumerate(self._case.outputs) if _follows_flow(self._case, name)):
                results[at] = where(results[at].equals(results[at]), results[at], 0.0)

    def _publish_estimates(self) -> Value:
        """Returns how many of them are above their tolerances."""
        self.estimate()
        count, too_large = 1 + self._outputs, Variable(0)
        copy_exactly(self._results() + self._outputs, self.estimates(), count)
        copy_exactly(self._results() + self._outputs + count, self.step_estimates(), self._outputs)
        for index in span(self._outputs):
            self._alert_if(Alert.STEP_ERROR, self.step_estimates()[self._outputs + index] > 0)
        for index in span(count):
            too_large += where(self.estimates()[count + index] > 0, 1, 0)
        return too_large


def _follows_flow(case: Case, name: str) -> bool:
    """Whether an output has no value at the start only because no step has given it a heat flow or a rate."""
    output = case.outputs[name]
    names = output.formula.names if output.formula else ()
    if output.since or output.kind == "when":
        return False
    has_rate = any(each.startswith(OUTPUT_RATE) for each in names)
    return output.kind == "heat_flow" or has_rate or any(_follows_flow(case, each) for each in outputs_in(names))
