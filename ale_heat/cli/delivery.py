"""Handing a solution's steps to the files that were asked for, and showing its outputs."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ale_heat.base.errors import InputError
from ale_heat.base.files import check_writable
from ale_heat.case.case import Case
from ale_heat.cli import ranks
from ale_heat.cli.terminal import Terminal
from ale_heat.discrete.space import Space
from ale_heat.results.export import EXPORTS
from ale_heat.results.solution import Step

_ROWS_SHOWN = 6


def check_targets(*targets: tuple[Path | None, Sequence[str]], inputs: Iterable[Path | str | None] = ()) -> None:
    """Each target is a path, if one was given, and the endings that it may have."""

    def check() -> None:
        for path, suffixes in targets:
            if path is None or not check_writable(path, suffixes).exists():
                continue
            if any(source and Path(source).exists() and path.samefile(source) for source in inputs):
                raise InputError(f"Cannot write {path}: it is an input of this command.")

    ranks.first_does(check)


def field_targets(out: Path | None, plot: Path | None) -> list[tuple[Path | None, Sequence[str]]]:
    return [(out, list(EXPORTS)), (plot, (".png", ".gif"))]


def deliver(
    terminal: Terminal,
    steps: Iterable[Step],
    count: int,
    case: Case,
    space: Space,
    parameters: Mapping[str, float],
    out: Path | None,
    plot: Path | None,
) -> None:
    """Run through the steps. If they end early, what was written so far is kept."""
    sinks: list[Any] = []

    def open_sinks() -> None:
        if out is not None:
            sinks.append(EXPORTS[out.suffix.lower()](out, case, space, parameters))
        if plot is not None:
            from ale_heat.results.plots import FieldPlot  # Matplotlib is slow to import

            sinks.append(FieldPlot(plot, case, space, count))

    def add(step: Step) -> None:
        for sink in sinks:
            sink.add(step)

    ranks.first_does(open_sinks)
    try:
        for step in steps:
            if out or plot:
                ranks.first_does(lambda step=step: add(step))  # type: ignore[misc]
    except BaseException:
        if kept := [path for sink in sinks if (path := sink.finish(complete=False))]:
            terminal.aftermath = f"The steps so far are in {kept[0]}."
        raise
    for path in ranks.first_does(lambda: [sink.finish(complete=True) for sink in sinks]):
        terminal.say(f"Wrote {path}")


def show_outputs(
    terminal: Terminal, title: str, parameters: Mapping[str, float], times: Any, outputs: Mapping[str, Any]
) -> None:
    terminal.document |= {"parameters": parameters, "times": times, "outputs": outputs}
    terminal.say(
        "\n".join(filter(None, [title, ", ".join(f"{name} = {value:g}" for name, value in parameters.items())]))
    )
    if outputs:
        terminal.say()
        shown = sorted({round(row * (len(times) - 1) / (_ROWS_SHOWN - 1)) for row in range(_ROWS_SHOWN)})
        columns = (
            {"t": times, **{f"{name} " * (name == "t") or name: s for name, s in outputs.items()}}
            if len(times) > 1
            else outputs
        )
        terminal.table(list(columns), [[float(series[index]) for series in columns.values()] for index in shown])
        terminal.say()
