"""Tables of parameters, as spreadsheets save them."""

from dataclasses import dataclass
from pathlib import Path

from ale_heat.base.errors import InputError, warn
from ale_heat.base.files import PathLike
from ale_heat.case.case import Case
from ale_heat.case.geometry import existing_path
from ale_heat.tables.headers import repeated, resembled
from ale_heat.tables.numbers import Numbers, is_number, number_text
from ale_heat.tables.sheets import Columns, Sheet, clean, header_and_body, read_sheet, rename_advice


@dataclass(frozen=True)
class Row:
    """An input is held at a number, or follows a file."""

    line: int
    parameters: dict[str, float]
    inputs: dict[str, float | Path]
    labels: list[str]


@dataclass(frozen=True)
class Table:
    labels: list[str]
    rows: list[Row]


def read_table(path: PathLike, case: Case) -> Table:
    """Columns that are named after parameters or inputs give their values; the others are kept as labels."""
    names = [*case.values(None), *case.inputs]
    sheet = read_sheet(path, Columns(names))
    try:
        return _table(sheet, names, case, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(sheet: Sheet, names: list[str], case: Case, path: PathLike) -> Table:
    header, body = header_and_body(sheet)
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"line {sheet.lines[0][0]}: the column {name!r} is there twice.")
    columns = {name: index for index, name in enumerate(header) if name in names}
    labels = [i for i, name in enumerate(header) if name not in columns and (name or any(clean(c[i]) for _, c in body))]
    for index in labels:
        # A column of words alone cannot have been meant as the values, unless of an input.
        cells = [cells[index] for _, cells in body]
        numeric = any(map(str.isdigit, "".join(cells))) or not any(map(clean, cells))
        missing = [name for name in (names if numeric else case.inputs) if name not in columns]
        if meant := resembled(header[index], missing):
            advice = rename_advice(header[index], meant, "input" if meant in case.inputs else "parameter")
            warn(f"{path}: the column {header[index]!r} is kept as a label. {advice}")
        elif numeric and (meant := repeated(header[index], columns)):
            warn(f"{path}: the column {header[index]!r} is kept as a label, and the values are those under {meant!r}.")

    texts = [{name: number_text(cells[index]) for name, index in columns.items()} for _, cells in body]
    numbers, rows = Numbers((text for row in texts for text in row.values()), sheet.delimiter), []
    for (line, cells), row in zip(body, texts, strict=True):
        try:
            _check_filled(row, sheet)
            parameters = {name: numbers.read(name, text) for name, text in row.items() if name not in case.inputs}
            case.trained_values(parameters)
            inputs = {
                name: numbers.read(name, text) if is_number(text) else existing_path(name, Path(path).parent, text)
                for name, text in row.items()
                if name in case.inputs
            }
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        rows.append(Row(line, parameters, inputs, [cells[index].strip() for index in labels]))
    return Table([header[index] for index in labels], rows)


def _check_filled(row: dict[str, str], sheet: Sheet) -> None:
    for name in (name for name, text in row.items() if not text):
        hint = "" if sheet.delimiter else " A formula counts only once a spreadsheet program has saved its value."
        raise InputError(f"{name} is empty. Fill it in, or leave the column out to use the default.{hint}")
