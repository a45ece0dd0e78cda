"""`predict --sweep`: one reduced solve for each row of a table."""

import functools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ale_heat.base import limits, stopping
from ale_heat.base.arrays import Floats
from ale_heat.base.cores import on_all_cores
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.base.files import partial_name
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.logs import LogOptions
from ale_heat.case.table import Row, Table, read_table
from ale_heat.cli.delivery import say_what_counts
from ale_heat.cli.options import say_if_longer
from ale_heat.cli.terminal import Measured, Terminal, failure, note
from ale_heat.online.answer import Answer
from ale_heat.online.estimate import REMEDY
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.parallel import launcher
from ale_heat.parallel.sharing import share
from ale_heat.results.error_bars import ErrorBars, largest_of
from ale_heat.results.spreadsheet import distinct, write_table
from ale_heat.results.units import all_units, labelled
from ale_heat.timeline.given import Given, given_inputs, parameters_and_raw_inputs, synchronised
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.timeline import checked_step_tol

_ROWS_SHOWN = 20
# Ranks exchange their results after so many rows each: a stop loses no more.
_ROWS_AT_ONCE = 16
_WARNINGS_SHOWN = 5


@dataclass(frozen=True)
class Request:
    """What the command line says of all rows."""

    settings: dict[str, float]
    inputs: Path | None
    options: LogOptions
    steps: int | None
    end: float | None
    jobs: int | None
    step_tol: float | None


@dataclass(frozen=True)
class _Answer:
    """A row that failed has its `error`, and no results."""

    row: Row
    parameters: dict[str, float]
    extrapolated: list[str]
    times: Floats | None = None
    outputs: dict[str, Floats] = field(default_factory=dict)
    error_estimate: float | None = None
    error: InputError | SolveError | None = None
    warnings: tuple[str, ...] = ()
    output_estimates: dict[str, float] = field(default_factory=dict)
    # As `Estimate` has it.
    too_large: tuple[str | None, ...] = ()
    step_estimate: StepEstimate = field(default_factory=lambda: StepEstimate({}))
    error_bars: ErrorBars = field(default_factory=ErrorBars)

    def last(self, output: str) -> float | None:
        return None if self.error else float(self.outputs[output][-1])


def run_sweep(
    terminal: Terminal, model: ReducedModel, path: Path, request: Request, out: Path | None, plot: Path | None
) -> None:
    case = model.case
    fixed, given = parameters_and_raw_inputs(case, request.settings, request.inputs, request.options)
    case.times(case.trained_values(fixed), request.steps, request.end)
    checked_step_tol(case, request.step_tol)
    jobs = None if request.jobs is None else limits.whole_number("jobs", request.jobs, 1, limits.JOBS)
    table = read_table(path, case)
    for name in request.settings.keys() & (table.rows[0].parameters | table.rows[0].inputs).keys():
        raise InputError(f"{name} is both a column of {path} and given by --set. Keep one.")
    # Each log is read once, and here, so that what is wrong with it is said.
    signal = functools.cache(lambda name, source: given_inputs(case, {name: source}, request.options)[name])

    @functools.cache
    def logs_of(sources: tuple[tuple[str, Path | None], ...]) -> Given:
        own = {name: signal(name, source or 0.0) for name, source in sources}
        return synchronised(case, given | own, request.options.origin)

    def inputs_of(row: Row) -> Given:
        held = {name: each for name, each in row.inputs.items() if not isinstance(each, Path)}
        return (
            logs_of(tuple((name, each if isinstance(each, Path) else None) for name, each in row.inputs.items())) | held
        )

    for row in table.rows:
        inputs_of(row)
    say_if_longer(case, request.inputs, inputs_of(table.rows[0]), fixed, request.end)
    # Whole series are kept only for the JSON document, which has them.
    kept = slice(None) if terminal.as_json else slice(-1, None)

    def solve(row: Row) -> _Answer:
        values = case.values(fixed | row.parameters)
        try:
            core = core_of(model)
            solution = Answer(core, core.request(values, request.steps, request.end, inputs_of(row), request.step_tol))
            timeline = solution.timeline
            outputs = {name: series[kept].copy() for name, series in solution.outputs.items()}
            times, estimate = timeline.times[kept].copy(), solution.estimate()
            return _Answer(
                row,
                values,
                solution.extrapolated,
                times,
                outputs,
                estimate.field,
                warnings=(*timeline.warnings, *solution.warnings()),
                output_estimates=estimate.outputs,
                too_large=estimate.too_large,
                step_estimate=(of_steps := solution.step_estimate()),
                error_bars=ErrorBars(estimate.outputs, of_steps.outputs if case.time else None, model.mesh_changes),
            )
        except (InputError, SolveError) as error:
            return _Answer(row, values, case.outside(values), error=error.with_traceback(None))

    answers: list[_Answer] = []
    try:
        with track("Sweeping", len(table.rows)) as advance:
            if world := launcher.world():  # ranks have a core each already
                for start in range(0, len(table.rows), batch := _ROWS_AT_ONCE * world.size):
                    answers += share(world, solve, table.rows[start : start + batch], advance)
            else:
                for answer in on_all_cores(solve, table.rows, jobs):
                    answers.append(answer)
                    advance(1)
    except KeyboardInterrupt:
        if out is not None and answers and launcher.is_first():
            write_table(out := partial_name(out), *_columns(case, table, answers))
            terminal.aftermath = f"The first {len(answers):,} rows are in {out}."
        raise
    core_of(model).warn_if_missed()
    _warn_of_rows(case, answers)
    _deliver(terminal, case, table, answers, out, plot)
    if failed := [answer for answer in answers if answer.error]:
        assert failed[0].error is not None
        terminal.status = failure(failed[0].error)[0]
        tally = (
            f"{len(failed):,} of {len(answers):,} rows failed, and {'is' if len(failed) == 1 else 'are'} left empty."
        )
        terminal.document["error"] = message = f"{path}: line {failed[0].row.line}: {failed[0].error} {tally}"
        note(f"Error: {message}")


def _warn_of_rows(case: Case, answers: list[_Answer]) -> None:
    subjects = {
        **{n: f"{n} is outside its trained range [{each.low:g}, {each.high:g}]" for n, each in case.parameters.items()},
        **{name: f"{name} goes beyond its trained range or rate" for name in case.inputs},
        "t": "After the trained end, the case's data or motion leaves what it did before",
        "u": "u goes beyond the range that training saw",
        "motion": "The mesh moves abruptly, which this model's release did not learn,",
        "steps": "The steps are beyond those that training validated",
    }
    for name, subject in subjects.items():
        if lines := [answer.row.line for answer in answers if name in answer.extrapolated]:
            warn(
                f"{subject} in {len(lines)} of {len(answers)} rows, first on line {lines[0]}; "
                "those results may be poor."
            )
    for output in (None, *case.outputs):
        if lines := [answer.row.line for answer in answers if output in answer.too_large]:
            warn(
                f"The estimated error{f' of {output}' if output else ''} is above its tolerance in {len(lines)} of "
                f"{len(answers)} rows, first on line {lines[0]}. {REMEDY}"
            )
    if rough := [answer for answer in answers if answer.step_estimate.warning]:
        line, warning = rough[0].row.line, rough[0].step_estimate.warning
        warn(f"In {len(rough)} of {len(answers)} rows, first on line {line}: {warning}")
    said: dict[str, list[int]] = {}
    for answer in answers:
        for message in answer.warnings:
            said.setdefault(message, []).append(answer.row.line)
    for message, lines in list(said.items())[:_WARNINGS_SHOWN]:
        warn(f"In {len(lines)} of {len(answers)} rows, first on line {lines[0]}: {message}")
    if rest := {line for lines in list(said.values())[_WARNINGS_SHOWN:] for line in lines}:
        warn(f"{len(rest)} rows have other such warnings, the first on line {min(rest)}.")


def _shown_inputs(row: Row) -> dict[str, float | str]:
    return {name: str(source) if isinstance(source, Path) else source for name, source in row.inputs.items()}


def _columns(case: Case, table: Table, answers: list[_Answer]) -> tuple[list[str], list[list[Any]]]:
    """The header and the lines. The column of causes is there only if a row failed."""
    causes, stepped = any(answer.error for answer in answers), case.outputs if case.time else ()
    own = distinct([*case.parameters, *table.rows[0].inputs, *case.outputs, "error_estimate", "extrapolated"], ())
    header = [*distinct(table.labels, own), *own]
    lines = [
        [
            *answer.row.labels,
            *(answer.parameters[name] for name in case.parameters),
            *_shown_inputs(answer.row).values(),
            *map(answer.last, case.outputs),
            answer.error_estimate,
            " ".join(answer.extrapolated),
            *[str(answer.error or "")] * causes,
            *map(answer.output_estimates.get, case.outputs),
            *map(answer.step_estimate.outputs.get, stepped),
        ]
        for answer in answers
    ]
    header += distinct(["error"] * causes, header)
    header += distinct([f"{name}_estimate" for name in case.outputs], header)
    return header + distinct([f"{name}_step_estimate" for name in stepped], header), lines


def _as_json(case: Case, table: Table, answer: _Answer) -> dict[str, Any]:
    return {
        "labels": dict(zip(distinct(table.labels, ()), answer.row.labels, strict=True)),
        "parameters": answer.parameters,
        "inputs": _shown_inputs(answer.row),
        "times": [] if answer.times is None else answer.times,
        "outputs": {name: answer.outputs.get(name, []) for name in case.outputs},
        "error_estimate": answer.error_estimate,
        "output_estimates": answer.output_estimates,
        "step_estimates": answer.step_estimate.outputs,
        "extrapolated": answer.extrapolated,
    } | ({"error": str(answer.error)} if answer.error else {})


def _deliver(
    terminal: Terminal, case: Case, table: Table, answers: list[_Answer], out: Path | None, plot: Path | None
) -> None:
    header, lines = _columns(case, table, answers)

    def write() -> None:
        if out is not None:
            with stopping.held():
                write_table(out, header, lines)

    launcher.first_does(write)
    if terminal.as_json:
        terminal.document["rows"] = [_as_json(case, table, answer) for answer in answers]
        terminal.document["units"] = all_units(case)
    given = [*case.parameters, *table.rows[0].inputs]
    units = [*[""] * len(table.labels), *(case.units.names.get(name, "") for name in given)]
    units += [output.unit for output in case.outputs.values()]
    at, header = len(units), [*map(labelled, header, units), *header[len(units) :]]
    shown = lines[:_ROWS_SHOWN] if out else lines
    first, end = at - len(case.outputs), len(header) - len(case.outputs) * (2 if case.time else 1)
    terminal.table(
        header[:end],
        (
            [
                *x[:first],
                *map(Measured, x[first:at], map(answer.error_bars.total, case.outputs)),
                "" if x[at] is None else f"{x[at]:.1e}",
                *x[at + 1 : end],
            ]
            for x, answer in zip(shown, answers, strict=False)
        ),
    )
    say_what_counts(terminal, largest_of([answer.error_bars for answer in answers if not answer.error]))
    if out is not None:
        terminal.say(f"\nWrote {len(lines)} rows to {out}")
    if plot is not None and (good := [answer for answer in answers if not answer.error]):
        from ale_heat.results.charts import Swept, plot_sweep

        rows = [
            Swept(
                {name: (answer.parameters | answer.row.inputs)[name] for name in given},
                0.0 if answer.times is None else float(answer.times[-1]),
                {name: float(own[-1]) for name, own in answer.outputs.items()}
                or {"error estimate": answer.error_estimate or math.nan},
                {name: answer.error_bars.total(name) or 0.0 for name in case.outputs},
                bool(answer.extrapolated),
            )
            for answer in good
        ]
        launcher.first_does(lambda: plot_sweep(plot, case, rows))
        terminal.say(f"Wrote {plot}")
