"""The arguments that several commands share, and how their text is read."""

import math
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ale_heat.base.errors import InputError

if TYPE_CHECKING:
    from ale_heat.case.case import Case

CaseName = Annotated[str, Argument(metavar="CASE", help="A case file, or a built-in problem's name.")]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A model file that `train` wrote.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value. Repeatable.")]
Cells = Annotated[str | None, Option(metavar="N[,N..]", help="Cells along each axis.")]
Degree = Annotated[int | None, Option(metavar="1|2", help="The elements' degree.")]
Steps = Annotated[int | None, Option(metavar="N", help="The number of time steps.")]
Scheme = Annotated[str | None, Option(metavar="bdf1|bdf2", help="The time scheme.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write .pvd (ParaView), .csv (outputs) or .npz.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the field, as .png or an animated .gif.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]


def parse_settings(settings: list[str] | None) -> dict[str, float]:
    values = {}
    for setting in settings or ():
        name, equals, text = unicodedata.normalize("NFC", setting).partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        try:
            value = float(text.replace("−", "-").replace("–", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            hint = " Decimals take a point, and each parameter a --set of its own." if "," in text else ""
            raise InputError(f"--set {name}: the value must be a finite number, not {text!r}.{hint}")
        values[name.strip()] = value
    return values


def load(
    case: str, settings: list[str] | None, cells: str | None, degree: int | None, steps: int | None, scheme: str | None
) -> "Case":
    from ale_heat.case.load import load_case

    try:
        counts = None if cells is None else [int(count) for count in cells.split(",")]
    except ValueError:
        raise InputError(f"--cells takes whole numbers, such as 100 or 100,50, not {cells!r}.") from None
    return load_case(case, cells=counts, degree=degree, steps=steps, scheme=scheme, constants=parse_settings(settings))
