"""What the names in a case's expressions mean, and where each may be used."""

import graphlib
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown
from ale_heat.case.formula import CURRENT, REFERENCE
from ale_heat.case.parser import FUNCTIONS, KEYWORDS, is_name, names_used, parse
from ale_heat.case.symbolic import Expr, NotFiniteError, call, extent, lower, names_in, number, symbol

_VARIABLES = ("t", "u", *CURRENT, *REFERENCE)
_RESERVED = {"pi", "manufactured", *_VARIABLES, *FUNCTIONS, *KEYWORDS}


@contextmanager
def reading(key: str) -> Iterator[None]:
    """Name the key in whatever goes wrong with its expression."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except NotFiniteError:
        raise InputError(f"{key}: a number in it is too large or undefined (NaN).") from None
    except RecursionError:
        raise InputError(f"{key}: it is nested too deeply.") from None


class Scope:
    def __init__(
        self, varied: Collection[str], constants: Mapping[str, float], definitions: Mapping[str, float | str]
    ) -> None:
        self._constants = constants
        self.parameters = {*varied, *constants}
        # Constants whose value went into the mesh or an output's position.
        self.built_in: set[str] = set()
        self._extents: dict[Expr, tuple[int, int]] = {}
        for table, names in (("parameters", self.parameters), ("definitions", definitions)):
            for name in names:
                _check_name(f"{table}.{name}", name)
        for name in self.parameters & definitions.keys():
            raise InputError(f"definitions.{name}: {name!r} is already a parameter.")
        self._meanings = {name: symbol(name) for name in (*varied, *constants, *_VARIABLES)}
        self._meanings["pi"] = number(math.pi)
        self._known = [*definitions, *self._meanings]
        for name in _in_order_of_use(definitions):
            self._meanings[name] = self._parse(f"definitions.{name}", definitions[name])

    def expression(self, key: str, text: float | str, allowed: Collection[str]) -> Expr:
        """The expression at `key`, which may use the parameters and the `allowed` variables."""
        expression = self._parse(key, text)
        for name in sorted(names_in(expression) - self.parameters - set(allowed)):
            usable = ", ".join(["parameters", *allowed])
            raise InputError(f"{key}: {name!r} cannot be used here, only {usable}.")
        return expression

    def constant(self, key: str, text: float | str) -> float:
        """The value of an expression that may use constants only."""
        expression = self._parse(key, text)
        for name in sorted(names_in(expression) - self._constants.keys()):
            raise InputError(
                f"{key}: {name!r} is not a constant, and only constants can be used here. "
                "A shape that varies goes in [motion]."
            )
        self.built_in |= names_in(expression)
        with reading(key):
            return float(number(float(lower(expression)(self._constants))))

    def _parse(self, key: str, text: float | str) -> Expr:
        with reading(key):
            expression = parse(text, self._resolve) if isinstance(text, str) else number(text)
            nodes, depth = extent(expression, self._extents)
            if nodes > limits.EXPANDED_NODES or depth > limits.EXPANDED_DEPTH:
                raise InputError(
                    f"with its definitions written out it passes the limit of {limits.EXPANDED_NODES:,} "
                    f"operations or a depth of {limits.EXPANDED_DEPTH}."
                )
            lower(expression)
            return expression

    def _resolve(self, name: str) -> Expr:
        if name in self._meanings:
            return self._meanings[name]
        if name == "π":
            return self._meanings["pi"]
        if name == "manufactured":
            raise InputError('"manufactured" stands alone, as a source, initial, value, flux or gradient.')
        raise InputError(unknown("name", name, self._known))


def substitute(expression: Expr, values: Mapping[str, Expr]) -> Expr:
    """The expression with variables replaced, and constant parts folded again."""
    if expression.is_Symbol:
        return values.get(expression.name, expression)
    if not values.keys() & names_in(expression):
        return expression
    arguments = [substitute(argument, values) for argument in expression.args]
    operation = getattr(expression, "operation", None)
    return call(operation, *arguments) if operation else expression.func(*arguments)


def _check_name(key: str, name: str) -> None:
    if name in _RESERVED:
        raise InputError(f"{key}: the name {name!r} is reserved in expressions. Choose another.")
    if not is_name(name):
        raise InputError(f"{key}: a name has letters, digits and '_', and does not start with a digit.")


def _in_order_of_use(definitions: Mapping[str, float | str]) -> list[str]:
    uses = {}
    for name, text in definitions.items():
        with reading(f"definitions.{name}"):
            uses[name] = [used for used in names_used(str(text)) if used in definitions]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"definitions.{cycle[0]}: circular definition: {' -> '.join(cycle[:20])}.") from None
