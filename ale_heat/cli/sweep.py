"""`predict --sweep`: one reduced solve for each row of a table."""

import warnings
from pathlib import Path
from typing import Any

from ale_heat.base.errors import AleHeatWarning, InputError, SolveError, warn
from ale_heat.base.progress import track
from ale_heat.case.table import Row, read_table
from ale_heat.cli import ranks
from ale_heat.cli.terminal import Terminal
from ale_heat.online.model import ReducedModel
from ale_heat.results.spreadsheet import distinct, write_table

_ROWS_SHOWN = 20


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
    case.times(case.values(fixed, frozen=tuple(case.constants)), steps)
    table = read_table(path, case)
    for name in fixed.keys() & table.rows[0].parameters.keys():
        raise InputError(f"{name} is both a column of {path} and given by --set. Keep one.")
    # Whole series are kept only for the JSON document, which has them.
    kept = slice(None) if terminal.as_json else slice(-1, None)

    def solve(row: Row) -> dict[str, Any]:
        try:
            solution = model.solve(fixed | row.parameters, steps)
            estimate = solution.error_estimate
        except (InputError, SolveError) as error:
            raise type(error)(f"{path}: line {row.line}: {error}") from None
        return {
            "labels": dict(zip(distinct(table.labels, ()), row.labels, strict=True)),
            "parameters": solution.parameters,
            "times": solution.times[kept].copy(),
            "outputs": {name: series[kept].copy() for name, series in solution.outputs.items()},
            "error_estimate": estimate,
            "extrapolated": solution.extrapolated,
        }

    with (
        track("Sweeping", len(table.rows)) as advance,
        warnings.catch_warnings(action="ignore", category=AleHeatWarning),
    ):
        rows = ranks.share(solve, table.rows, advance)
    for name, limits in case.parameters.items():
        if lines := [row.line for row, result in zip(table.rows, rows, strict=True) if name in result["extrapolated"]]:
            warn(
                f"{name} is outside its trained range [{limits.low:g}, {limits.high:g}] in {len(lines)} of "
                f"{len(rows)} rows, first on line {lines[0]}; those results may be poor."
            )
    terminal.document["rows"] = rows
    _deliver(terminal, model, table.labels, rows, out, plot)


def _deliver(
    terminal: Terminal,
    model: ReducedModel,
    labels: list[str],
    rows: list[dict[str, Any]],
    out: Path | None,
    plot: Path | None,
) -> None:
    inputs = {name: [row["parameters"][name] for row in rows] for name in model.case.parameters}
    results = {name: [float(row["outputs"][name][-1]) for row in rows] for name in model.case.outputs}
    estimates = [row["error_estimate"] for row in rows]
    own = distinct([*inputs, *results, "error_estimate", "extrapolated"], ())
    header = [*distinct(labels, own), *own]
    numbers = zip(*inputs.values(), *results.values(), estimates, strict=True)
    lines = [
        [*row["labels"].values(), *values, " ".join(row["extrapolated"])]
        for row, values in zip(rows, numbers, strict=True)
    ]
    shown = lines[:_ROWS_SHOWN] if out else lines
    terminal.table(header, ([*line[:-2], f"{line[-2]:.1e}", line[-1]] for line in shown))
    if out is not None:
        ranks.first_does(lambda: write_table(out, header, lines))
        terminal.say(f"\nWrote {len(lines)} rows to {out}")
    if plot is not None:
        from ale_heat.results.charts import plot_sweep

        ranks.first_does(lambda: plot_sweep(plot, model.case.title, inputs, results or {"error estimate": estimates}))
        terminal.say(f"Wrote {plot}")
