"""Loading a case from a built-in name, a file or a dict."""

import datetime
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown
from ale_heat.base.files import PathLike, decode, read_bytes
from ale_heat.base.limits import finite_number
from ale_heat.case.build import build_case
from ale_heat.case.built_in import problems
from ale_heat.case.case import Case
from ale_heat.case.logs import NO_OPTIONS, LogOptions

CaseLike = Case | PathLike | Mapping[str, Any]


def load_case(
    source: PathLike | Mapping[str, Any],
    *,
    cells: int | Sequence[int] | None = None,
    degree: int | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    constants: Mapping[str, float] | None = None,
    step_tol: float | None = None,
) -> Case:
    """The case in a built-in problem, a TOML file, or a dict with the same tables.

    The keywords replace the case's own settings. `constants` fixes parameters at values, which
    need not be in their ranges.
    """
    return load_with_options(source, NO_OPTIONS, cells, degree, steps, scheme, constants, step_tol)


def load_with_options(
    source: PathLike | Mapping[str, Any],
    options: LogOptions,
    cells: int | Sequence[int] | None,
    degree: int | None,
    steps: int | None,
    scheme: str | None,
    constants: Mapping[str, float] | None,
    step_tol: float | None = None,
) -> Case:
    """The `options` say how to read the case's own logs."""
    if isinstance(source, Mapping):
        path, tables = None, dict(source)
    elif isinstance(source, str | os.PathLike):
        path = _find(source)
        tables = _read(path)
    else:
        raise InputError(f"A case is a name, a path or a dict, not {type(source).__name__}.")
    try:
        tables = _plain(tables)
        _override(tables, "mesh", cells=_plain(cells), degree=_plain(degree))
        _override(tables, "time", steps=_plain(steps), scheme=scheme, tol=_plain(step_tol))
        _fix(tables, _plain(constants or {}))
        with np.errstate(all="ignore"):
            return build_case(tables, Path() if path is None else path.parent, options)
    except InputError as error:
        raise InputError(str(error) if path is None else f"{source}: {error}") from None


def as_case(case: CaseLike) -> Case:
    return case if isinstance(case, Case) else load_case(case)


def _find(source: PathLike) -> Path:
    path = Path(source)
    if os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        return path
    if str(source) in problems.names():
        return problems.path(str(source))
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no case file {path}.")
    raise InputError(f"No such file, and {unknown('built-in problem', str(source), problems.names())}")


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.CASE_BYTES), path)
    try:
        return _parse_toml(text)
    except (ValueError, RecursionError) as error:
        hint = " Use straight quotes." if re.search("[“”‘’]", text) else ""
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()[:100]!r}" if line else ""
        raise InputError(f"{path} is not valid TOML: {str(error)[:200]}{quoted}.{hint}") from None


_STRING_OR_COMMENT = r'''("""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
_BARE_WORD = re.compile(r"[\w\u0300-\u036f-]+(?=[ \t]*[=.\]])")


def _parse_toml(text: str) -> dict[str, Any]:
    """TOML, and beyond it: bare keys in any alphabet, typographic minus signs and spaces."""
    parts = re.split(_STRING_OR_COMMENT, text)
    for index in range(0, len(parts), 2):
        plain = parts[index].translate(str.maketrans("−–\xa0\u202f\u2009", "--   "))
        if not plain.isascii():
            plain = re.sub(r"[\w\u0300-\u036f-]+", _quote_foreign_key, plain)
        parts[index] = plain
    return tomllib.loads("".join(parts))


def _quote_foreign_key(word: re.Match[str]) -> str:
    is_key = not word[0].isascii() and _BARE_WORD.match(word.string, word.start())
    return f'"{word[0]}"' if is_key else word[0]


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy made of dicts, lists and Python scalars, with accents in one Unicode form."""
    if depth > 10:
        raise InputError("the tables are nested too deeply.")
    if isinstance(value, Mapping):
        return {_plain(str(key)): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, str | os.PathLike):
        return unicodedata.normalize("NFC", os.fspath(value))
    return value


def _override(tables: dict[str, Any], table: str, **settings: object) -> None:
    for key, value in settings.items():
        if value is not None and table == "time" and table not in tables:
            raise InputError(f"{key}: this case is steady, so it has no time steps.")
        if value is not None and isinstance(tables.get(table), dict):
            tables[table][key] = value


def _fix(tables: dict[str, Any], constants: Mapping[str, float]) -> None:
    """An input that is held becomes a constant too."""
    parameters, inputs = tables.get("parameters", {}), tables.get("inputs", {})
    if not constants or not isinstance(parameters, dict) or not isinstance(inputs, dict):
        return
    for name, value in constants.items():
        if name not in parameters and name not in inputs:
            raise InputError(unknown("parameter", name, [*parameters, *inputs]))
        before = inputs.pop(name) if name in inputs else parameters[name]
        parameters[name] = finite_number(name, value)
        if isinstance(before, dict) and "unit" in before:
            parameters[name] = {"default": parameters[name], "unit": before["unit"]}
    tables["parameters"] = parameters
