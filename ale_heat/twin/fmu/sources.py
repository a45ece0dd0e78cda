"""The C sources of an FMU: the kernel, the timeline and the model's arrays, beside the files in `c/`.

Only numbers and fixed words are written. No name or text from a model file reaches them.
"""

import hashlib
import math
from collections.abc import Hashable, Iterable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.formula import OUTPUT
from ale_heat.case.mesh_velocity import ABRUPTNESS, BY_POSITIONS
from ale_heat.case.time_signals import TimeSignals
from ale_heat.discrete.norms import SMALLEST_SPREAD
from ale_heat.jit.c_text import literal, render
from ale_heat.jit.machine import padded
from ale_heat.jit.trace import Program, Value
from ale_heat.kernel.equation import Status
from ale_heat.kernel.rows import Data
from ale_heat.kernel.step import OUTPUTS, STATUSES
from ale_heat.online.coverage import FEW_SHORT_STEPS
from ale_heat.online.estimate import AT_REST, OUTPUT_FACTOR, ROUNDING
from ale_heat.online.model import ReducedModel
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import CAUSES, Workspace, WorkspacePlan
from ale_heat.timeline.follower import AS_IT_IS, UNEVEN, FollowerPlan
from ale_heat.timeline.program import InputKept, RowProgram
from ale_heat.timeline.rows import LARGEST_RATIO, NAMED, STEADY_GROWTH, TINY_STEP, columns, recorded_interval, row_width
from ale_heat.timeline.sources import Mode
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import plan
from ale_heat.twin.fmu.clock import seconds_per_unit
from ale_heat.twin.fmu.excerpt import excerpts
from ale_heat.twin.fmu.limits import step_limits

MAIN = "fmu.c"
# The case's own data is looked at for so many of its intervals.
_LOOK_AHEAD = 1e6
_NUMBERS_IN_A_LINE = 6
_ADVICE = ". Stay within the trained ranges, or train with a smaller tolerance or more samples"
_OWN_CAUSES = {
    "NO_INTERVAL": "time.end is not after time.start for these parameters",
    "NO_STEP": "the step is too short to move the time on, or too long to be cut into the model's own",
    "NO_CYCLE": "no periodic state was found for these parameters and inputs",
    "NO_MEMORY": "there is not enough memory",
}


def first_inputs(case: Case) -> dict[str, float]:
    row = Stepping(case, case.values(None), None, {}).row
    return dict(zip(case.inputs, row[NAMED:].tolist(), strict=False))


def sources(model: ReducedModel) -> dict[str, str]:
    """By file name, but for the one that `identity` gives."""
    case, systems = model.case, (model._system, model._rich_system)
    kernel, rows, interval = model._kernel.program, RowProgram(case), Program()
    interval.add_entry(lambda result: _record_interval(case, result), ("reals",))
    header = _Header()
    _add_facts(header, model)
    for name, system, excerpt in zip(("OWN", "RICH"), systems, excerpts(systems), strict=True):
        _add_system(header, name, system, excerpt)
    _add_follower(header, case, rows)
    fields = [
        "{.array = parameters}"
        if name == "parameters"
        else f"{{.array = (void *){header.array(interval.constants[name])}}}"
        for name in interval.fields
    ]
    header.lines.append(f"#define INTERVAL_FIELDS(parameters) (Field[]){{{', '.join([*fields, '{.number = 0}'])}}}")
    header.define(MOST_FIELDS=max(len(kernel.fields), len(rows.program.fields)))
    texts = {each.name: each.read_text("ascii") for each in files(__package__).joinpath("c").iterdir()}
    # The fifth entry serves the search for a periodic state in Python.
    texts["kernel.h"] = render(Program(kernel.routines, kernel.fields, kernel.entries[:4]), "kernel")
    texts["timeline.h"] = render(rows.program, "timeline") + "\n" + render(interval, "interval")
    return texts | {"model.h": "\n".join([*header.lines, ""])}


def identity(identifier: str, guid: str) -> dict[str, str]:
    """The identifier is a C name."""
    prefix = ["#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX", f"#define FMI2_FUNCTION_PREFIX {identifier}_", "#endif"]
    return {"identity.h": "\n".join([f'#define GUID "{guid}"', *prefix, ""])}


def _follows_flow(case: Case, name: str) -> bool:
    """Whether an output has no value at the start only because no heat has flowed yet."""
    output = case.outputs[name]
    used = (
        [each.removeprefix(OUTPUT) for each in output.formula.names if each.startswith(OUTPUT)]
        if output.formula
        else []
    )
    return output.since is None and (output.kind == "heat_flow" or any(_follows_flow(case, each) for each in used))


def _record_interval(case: Case, result: Value) -> None:
    result[0], result[1] = recorded_interval(case)


class _Header:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._arrays: dict[tuple[str, bytes], str] = {}

    def define(self, **numbers: float) -> None:
        for name, value in numbers.items():
            self.lines.append(f"#define {name} {literal(value) if isinstance(value, float) else int(value)}")

    def array(self, values: Any, name: str | None = None) -> str:
        """With no name, equal arrays are there once. Each is padded to whole lanes, as the kernel may read those."""
        values = np.ravel(values)
        kind = "double" if values.dtype.kind == "f" else "int32_t"
        key = kind, hashlib.sha256(values.tobytes()).digest()
        if name is None and key in self._arrays:
            return self._arrays[key]
        name = name or self._arrays.setdefault(key, f"array{len(self._arrays)}")
        words = [
            ("0" if not x else literal(x).strip("()") if kind == "double" else str(int(x))) for x in values.tolist()
        ]
        rows = (",".join(words[at : at + _NUMBERS_IN_A_LINE]) for at in range(0, len(words), _NUMBERS_IN_A_LINE))
        listed = ",\n".join(rows) or "0"
        self.lines.append(f"static const {kind} {name}[{padded(len(words) + 1)}] ALIGNED = {{\n{listed}}};")
        return name

    def layout(self, name: str, program: Program, data: Data, places: Mapping[Any, int], **members: object) -> None:
        def slot(field: Hashable) -> str:
            if field in places:
                return f"{{NULL, 1, {places[field]}}}"
            value = program.constants[field] if field in program.constants else data[field]
            return f"{{{self.array(value)}, 0, 0}}" if isinstance(value, np.ndarray) else f"{{NULL, 0, {int(value)}}}"

        slots = ",\n".join(map(slot, program.fields))
        listed = ", ".join(f".{key} = {value}" for key, value in members.items())
        self.lines.append(f"static const Slot {name}_SLOTS[] = {{\n{slots}}};")
        self.lines.append(
            f"static const Layout {name} = {{.slots = {name}_SLOTS, .count = {len(program.fields)}, {listed}}};"
        )


def _add_facts(header: _Header, model: ReducedModel) -> None:
    case, training = model.case, model._trained.training
    assert case.time is not None
    start, end = case.interval(values := case.values(None))
    strange = TimeSignals(case, values).first_strange(start + _LOOK_AHEAD * (end - start))
    limits = step_limits(model)
    header.define(
        PARAMETERS=len(case.parameters),
        CONSTANTS=len(case.constants),
        INPUTS=len(case.inputs),
        OUTPUTS=len(case.outputs),
        SIGNALS=len(case.signals),
        ROW=row_width(case),
        FIRST_OUTPUT=OUTPUTS,
        STATUSES=STATUSES,
        STEPS=case.time.steps,
        SECOND_ORDER=case.time.scheme == "bdf2",
        PERIODIC=case.periodic,
        MISSED_IN_TRAINING=model.met is False or math.isinf(model.validation_error),
        DEFAULT_START=start,
        SECONDS_PER_UNIT=seconds_per_unit(case),
        STEADY_GROWTH=STEADY_GROWTH,
        TINY_STEP=TINY_STEP,
        LARGEST_RATIO=LARGEST_RATIO,
        FEW_SHORT_STEPS=FEW_SHORT_STEPS,
        ABRUPTNESS=columns(case).get(ABRUPTNESS, 0),
        BY_POSITIONS=columns(case).get(BY_POSITIONS, 0),
        UNLEARNED_ABRUPTNESS=limits.unlearned,
        MOST_ABRUPTNESS=limits.abruptness,
        LONGEST_FOR_LOADS=limits.dt,
        FAMILIAR_INTERVALS=math.inf if strange is None else (strange - start) / (end - start),
        SMALLEST_SPREAD=SMALLEST_SPREAD,
        RESTING_SPREAD=float(AT_REST * training.typical_spread),
        **{name: STATUSES + at for at, name in enumerate(_OWN_CAUSES)},
    )
    causes = ["", *(CAUSES[each] + _ADVICE for each in list(Status)[1:]), *_OWN_CAUSES.values()]
    header.lines.append("static const char *const CAUSES[] = {\n" + ",\n".join(f'"{each}"' for each in causes) + "};")
    tables: dict[str, Iterable[Any]] = {
        "DEFAULTS": [*(each.default for each in case.parameters.values()), *first_inputs(case).values()],
        "CONSTANT_VALUES": list(case.constants.values()),
        "RANGES": [(each.low, each.high) for each in case.parameters.values()],
        "U_LIMITS": model._coverage.u_limits,
        "DT_LIMITS": np.divide(model._coverage.dt_limits(values), (end - start) / case.time.steps),
        "CALIBRATIONS": _calibrations(model),
    }
    for name, numbers in tables.items():
        header.array(np.array(numbers, dtype=float), name)
    header.array(np.array([name in case.inputs_with_rates for name in case.inputs], dtype=int), "RAMPS")
    header.array(np.array([_follows_flow(case, name) for name in case.outputs], dtype=int), "FOLLOWS_FLOW")


def _calibrations(model: ReducedModel) -> list[tuple[float, float, float, float]]:
    """As `Estimate.of` uses them."""
    training = model._trained.training
    rows = [(training.estimate_factor, training.estimate_floor, ROUNDING, training.tol or math.inf)]
    for known in map(training.outputs.get, model.case.outputs):
        rows.append(
            (known.calibration.factor, known.calibration.floor, 0.0, known.tol or math.inf)
            if known
            else (OUTPUT_FACTOR, 0.0, training.estimate_floor, math.inf)
        )
    return rows


def _add_system(header: _Header, name: str, system: ReducedSystem, excerpt: Data) -> None:
    layout, stride = WorkspacePlan(system), padded(system.width)
    places = {field: at.start for field, at in layout.places.items()}
    named = {
        key.replace(" ", "_"): places[key] for key in ("parameters", "usual dt", "u range", "sums", "given", "actions")
    }
    header.layout(
        name,
        system.kernel.program,
        system.data | excerpt,
        places,
        length=layout.length,
        history=layout.history,
        record=system.record,
        state=system.state.start,
        modes=system.modes,
        width=system.width,
        stride=stride,
        action_count=system.actions.size,
        **named,
        first_actions=header.array(system.actions),
        first_cycle=header.array(np.pad(_first_cycle(system), ((0, 0), (0, stride - system.width)))),
    )


def _first_cycle(system: ReducedSystem) -> Floats:
    if not (case := system.case).periodic:
        return np.zeros((2, system.width))
    return Workspace(system).periodic_state(plan(case, case.values(None), given=dict(first_inputs(case))))


def _add_follower(header: _Header, case: Case, rows: RowProgram) -> None:
    """Each input is a table of two rows, for the ends of the step. Loads that are held are integrated exactly."""
    layout, held = FollowerPlan(case), [name not in case.inputs_with_rates for name in case.inputs]
    treatments, patience = layout.treatments(tuple(UNEVEN if each else AS_IT_IS for each in held))
    places: dict[Hashable, int] = {field: at.start for field, at in layout.places.items() if field != "treatments"}
    data: Data = {"treatments": treatments, "patience": patience}
    for index in range(len(held)):
        places |= {("times", index): (line := places["lines"] + 4 * index), ("values", index): line + 2}
        data |= {("rows", index): 2, ("mode", index): Mode.LINES}
    header.define(SIGNALS_KEPT=rows.kept, LINES_AT=places["lines"], VERDICTS_AT=places["verdicts"])
    header.array(np.array([rows.input_place(at) + InputKept.LATEST for at in range(len(held))], int), "LATEST_INPUT")
    header.layout("FOLLOWER", rows.program, data, places, length=layout.length, parameters=places["parameters"])
