"""`info` of a log: what was understood of it."""

from dataclasses import asdict
from pathlib import Path

from ale_heat.base.words import line_ranges
from ale_heat.case.logs import LogOptions
from ale_heat.cli.terminal import Terminal
from ale_heat.tables.overview import overview

_SKIPPED_SHOWN = 20


def show_log(terminal: Terminal, path: Path, options: LogOptions) -> None:
    found = overview(path, options.time_columns, options.missing)
    terminal.document |= {
        "kind": "log",
        "format": found.format or None,
        "rows": found.rows,
        "time_column": found.time_column,
        "span": found.span,
        "origin": found.origin and str(found.origin),
        "columns": {name: asdict(each) for name, each in found.columns.items()},
        "skipped": [{"first": each.first, "last": each.last, "reason": each.reason} for each in found.skipped],
    }
    terminal.say(f"A log of {found.rows:,} rows{f' ({found.format})' * bool(found.format)}.")
    if found.span is None:
        terminal.say("It has no column of times. If it should, name it with --time-column.")
    else:
        first, last = found.span
        terminal.say(
            f"Its times are under {found.time_column!r}, from {first:.10g} to {last:.10g}{' s' * found.in_seconds}."
        )
    if found.origin:
        terminal.say(f"Time zero is {found.origin}.")
    terminal.say()
    terminal.table(
        ["column", "unit", "values", "from", "to", "mean"],
        [(name, each.unit, each.count, each.low, each.high, each.mean) for name, each in found.columns.items()],
    )
    terminal.say()
    for each in found.skipped[:_SKIPPED_SHOWN]:
        terminal.say(f"Passed over {line_ranges(range(each.first, each.last + 1))}: {each.reason}.")
    if rest := found.skipped[_SKIPPED_SHOWN:]:
        terminal.say(f"Passed over {len(rest):,} more; --json lists them.")
    for name, column in found.columns.items():
        if column.unread:
            terminal.say(f"{name} has no number on {line_ranges(column.unread)}.")
