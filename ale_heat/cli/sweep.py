"""`predict --sweep`: one reduced solve for each row of a table."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ale_heat.base import stopping
from ale_heat.base.arrays import Floats
from ale_heat.base.cores import on_all_cores
from ale_heat.base.errors import AleHeatWarning, InputError, SolveError, warn
from ale_heat.base.files import partial_name
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.table import Row, Table, read_table
from ale_heat.cli.terminal import Terminal, failure, note
from ale_heat.online.model import ReducedModel
from ale_heat.parallel import launcher
from ale_heat.parallel.sharing import share
from ale_heat.results.spreadsheet import distinct, write_table

_ROWS_SHOWN = 20
# Ranks exchange their results after so many rows each: a stop loses no more.
_ROWS_AT_ONCE = 16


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

    def last(self, output: str) -> float | None:
        return None if self.error else float(self.outputs[output][-1])


def run_sweep(
    terminal: Terminal,
    model: ReducedModel,
    path: Path,
    fixed: dict[str, float],
    steps: int | None,
    out: Path | None,
    plot: Path | None,
) -> None:
    case = model.case
    case.times(case.trained_values(fixed), steps)
    table = read_table(path, case)
    for name in fixed.keys() & table.rows[0].parameters.keys():
        raise InputError(f"{name} is both a column of {path} and given by --set. Keep one.")
    # Whole series are kept only for the JSON document, which has them.
    kept = slice(None) if terminal.as_json else slice(-1, None)

    def solve(row: Row) -> _Answer:
        values = case.values(fixed | row.parameters)
        try:
            solution = model.solve(values, steps)
            outputs = {name: series[kept].copy() for name, series in solution.outputs.items()}
            times = solution.times[kept].copy()
            return _Answer(row, values, solution.extrapolated, times, outputs, solution.error_estimate)
        except (InputError, SolveError) as error:
            return _Answer(row, values, case.outside(values), error=error.with_traceback(None))

    answers: list[_Answer] = []
    world, batch = launcher.world(), _ROWS_AT_ONCE * getattr(launcher.world(), "size", 1)
    try:
        with (
            track("Sweeping", len(table.rows)) as advance,
            warnings.catch_warnings(action="ignore", category=AleHeatWarning),
        ):
            # Ranks have a core each already.
            for start in range(0, len(table.rows), batch) if world else ():
                answers += share(world, solve, table.rows[start : start + batch], advance)
            for answer in () if world else on_all_cores(solve, table.rows):
                answers.append(answer)
                advance(1)
    except KeyboardInterrupt:
        if out is not None and answers and launcher.is_first():
            write_table(out := partial_name(out), *_columns(case, table, answers))
            terminal.aftermath = f"The first {len(answers):,} rows are in {out}."
        raise
    _warn_of_extrapolation(case, answers)
    _deliver(terminal, case, table, answers, out, plot)
    if failed := [answer for answer in answers if answer.error]:
        assert failed[0].error is not None
        terminal.status = failure(failed[0].error)[0]
        tally = (
            f"{len(failed):,} of {len(answers):,} rows failed, and {'is' if len(failed) == 1 else 'are'} left empty."
        )
        terminal.document["error"] = message = f"{path}: line {failed[0].row.line}: {failed[0].error} {tally}"
        note(f"Error: {message}")


def _warn_of_extrapolation(case: Case, answers: list[_Answer]) -> None:
    for name, limits in case.parameters.items():
        if lines := [answer.row.line for answer in answers if name in answer.extrapolated]:
            warn(
                f"{name} is outside its trained range [{limits.low:g}, {limits.high:g}] in {len(lines)} of "
                f"{len(answers)} rows, first on line {lines[0]}; those results may be poor."
            )


def _columns(case: Case, table: Table, answers: list[_Answer]) -> tuple[list[str], list[list[Any]]]:
    """The header and the lines. The column of causes is there only if a row failed."""
    causes = any(answer.error for answer in answers)
    own = distinct([*case.parameters, *case.outputs, "error_estimate", "extrapolated"], ())
    header = [*distinct(table.labels, own), *own]
    lines = [
        [
            *answer.row.labels,
            *(answer.parameters[name] for name in case.parameters),
            *map(answer.last, case.outputs),
            answer.error_estimate,
            " ".join(answer.extrapolated),
            *[str(answer.error or "")] * causes,
        ]
        for answer in answers
    ]
    return header + distinct(["error"] * causes, header), lines


def _as_json(case: Case, table: Table, answer: _Answer) -> dict[str, Any]:
    return {
        "labels": dict(zip(distinct(table.labels, ()), answer.row.labels, strict=True)),
        "parameters": answer.parameters,
        "times": [] if answer.times is None else answer.times,
        "outputs": {name: answer.outputs.get(name, []) for name in case.outputs},
        "error_estimate": answer.error_estimate,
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
    at = len(table.labels) + len(case.parameters) + len(case.outputs)
    shown = lines[:_ROWS_SHOWN] if out else lines
    terminal.table(header, ([*x[:at], "" if x[at] is None else f"{x[at]:.1e}", *x[at + 1 :]] for x in shown))
    if out is not None:
        terminal.say(f"\nWrote {len(lines)} rows to {out}")
    if plot is not None and (good := [answer for answer in answers if not answer.error]):
        from ale_heat.results.charts import plot_sweep

        inputs = {name: [answer.parameters[name] for answer in good] for name in case.parameters}
        results = {name: [float(answer.outputs[name][-1]) for answer in good] for name in case.outputs}
        estimates = {"error estimate": [answer.error_estimate or math.nan for answer in good]}
        launcher.first_does(lambda: plot_sweep(plot, case.title, inputs, results or estimates))
        terminal.say(f"Wrote {plot}")
