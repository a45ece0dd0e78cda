"""The arguments that several commands share, and how their text is read."""

import math
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ale_heat.base.errors import InputError, tell

if TYPE_CHECKING:
    from ale_heat.case.case import Case
    from ale_heat.case.logs import LogOptions
    from ale_heat.timeline.given import Given

CaseName = Annotated[str, Argument(metavar="CASE", help="A case file, or a built-in problem's name.")]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A model file that `train` wrote.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter's value, or an input held constant. Repeatable."),
]
Inputs = Annotated[Path | None, Option(metavar="TABLE", help="A log with a time column, and columns named as inputs.")]
TimeColumn = Annotated[
    list[str] | None, Option(metavar="NAME", help="The column of a log's times. Repeat it if two logs differ.")
]
Missing = Annotated[list[str] | None, Option(metavar="CODE,..", help="A logger's codes for no value, such as -9999.")]
Origin = Annotated[
    str | None, Option(metavar="DATE", help="The clock time of t = 0. Default: the first row of the inputs' logs.")
]
End = Annotated[
    float | None, Option(metavar="T", help="Run until this time, with the same Δt unless --steps is given.")
]
Cells = Annotated[str | None, Option(metavar="N[,N..]", help="Cells along each axis.")]
Degree = Annotated[int | None, Option(metavar="1|2", help="The elements' degree.")]
Steps = Annotated[int | None, Option(metavar="N", help="The number of time steps.")]
StepTol = Annotated[
    float | None, Option(metavar="ERROR", help="Cut steps into parts, until they leave this error in the temperature.")
]
Scheme = Annotated[str | None, Option(metavar="bdf1|bdf2", help="The time scheme.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write .pvd (ParaView), .csv (outputs) or .npz.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the field, as .png or an animated .gif.")]
Jobs = Annotated[
    int | None, Option(metavar="N", help="How many cores to use. Default: as many as there is memory for.")
]
Split = Annotated[
    int | None, Option(metavar="N", help="How many ranks share each sample. Default: as few as memory allows.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]


def normalised(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def parse_settings(settings: list[str] | None, option: str = "--set") -> dict[str, float]:
    values = {}
    for setting in settings or ():
        name, equals, text = normalised(setting).partition("=")
        if not equals:
            raise InputError(f"{option} takes NAME=VALUE, not {setting!r}.")
        try:
            value = float(text.replace("−", "-").replace("–", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            hint = f" Decimals take a point, and each parameter a {option} of its own." if "," in text else ""
            place = f"{option} {name}".strip()
            raise InputError(f"{place}: the value must be a finite number, not {text!r}.{hint}")
        values[name.strip()] = value
    return values


def load(
    case: str,
    settings: list[str] | None,
    cells: str | None,
    degree: int | None,
    steps: int | None,
    scheme: str | None,
    options: "LogOptions | None" = None,
    step_tol: float | None = None,
) -> "Case":
    from ale_heat.case.load import load_with_options
    from ale_heat.case.logs import NO_OPTIONS

    try:
        counts = None if cells is None else [int(count) for count in cells.split(",")]
    except ValueError:
        raise InputError(f"--cells takes whole numbers, such as 100 or 100,50, not {cells!r}.") from None
    return load_with_options(
        case, options or NO_OPTIONS, counts, degree, steps, scheme, parse_settings(settings), step_tol
    )


def log_keywords(time_column: list[str] | None, missing: list[str] | None, origin: str | None) -> dict[str, Any]:
    """As `fit` and `track` take them."""
    codes = [code.strip() for text in missing or () for code in normalised(text).split(",")]
    return {"time_column": list(map(normalised, time_column or ())), "missing": codes, "origin": origin}


def log_options(time_column: list[str] | None, missing: list[str] | None, origin: str | None) -> "LogOptions":
    from ale_heat.case.logs import LogOptions

    return LogOptions.checked(**log_keywords(time_column, missing, origin))


def read_inputs(
    case: "Case", path: Path | None, settings: dict[str, float], end: float | None, options: "LogOptions"
) -> "Given":
    """On one clock, with those that the settings hold."""
    from ale_heat.timeline.given import parameters_and_inputs

    if path is None and (options.time_columns or options.missing):
        raise InputError("--time-column and --missing are for --inputs. A model's own logs were read in training.")
    parameters, given = parameters_and_inputs(case, settings, path, options)
    say_if_longer(case, path, given, parameters, end)
    return given


def say_if_longer(
    case: "Case", path: Path | None, given: "Given", parameters: dict[str, float], end: float | None
) -> None:
    """If the log is clearly longer than a run whose end was not asked for."""
    from ale_heat.case.inputs import Series

    if (
        path
        and end is None
        and (logs := [each for each in given.values() if isinstance(each, Series) and each.source == str(path)])
    ):
        (start, own), last = case.interval(case.values(parameters)), max(float(each.times[-1]) for each in logs)
        if last - start > 1.02 * (own - start):
            advice = f"For all of it, give --end {last:.10g}."
            tell(f"The run ends at t = {own:g}, and {path} goes on to {last:.10g}. {advice}")
