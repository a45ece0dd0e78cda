"""What the names in a case's expressions mean, and where each may be used."""

import functools
import graphlib
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ale_heat.base.curve import Curve
from ale_heat.base.errors import InputError, nearest, unknown
from ale_heat.expressions.formula import (
    CURRENT,
    FIELD,
    GAP,
    INPUT,
    LOOP,
    LOOP_RATE,
    OUTPUT,
    OUTPUT_RATE,
    REFERENCE,
    in_loop,
    is_timed,
    outputs_in,
)
from ale_heat.expressions.parser import FUNCTIONS, KEYWORDS, is_name, names_used, parse
from ale_heat.expressions.symbolic import (
    Expr,
    NotFiniteError,
    check_extent,
    curve_function,
    lower,
    names_in,
    number,
    rate_of,
    symbol,
)

_VARIABLES = ("t", "u", *CURRENT, *REFERENCE)
# A case of the first format may use three newer function names for its own variables. Only a call means the function.
_RESERVED = {"pi", "manufactured", *_VARIABLES, *FUNCTIONS, *KEYWORDS} - {"floor", "mod", "rate"}
_FOR_TEMPERATURE = ("temp", "temperature", "theta", "θ", "ϑ")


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
        self,
        varied: Collection[str],
        constants: Mapping[str, float],
        definitions: Mapping[str, float | str],
        inputs: Collection[str] = (),
        curves: Mapping[str, Curve] | None = None,
        fields: Collection[str] = (),
        output_names: Collection[str] = (),
        lumped: Mapping[str, Collection[str]] | None = None,
        plain_outputs: Mapping[str, float | str] | None = None,
        has_contacts: bool = False,
    ) -> None:
        """`lumped` has the names of the states, the nodes and the channels, by their kind.

        `plain_outputs` are the expressions among the outputs that have no memory. Feedback writes them out.
        """
        self._definitions, self._plain_outputs, self._pending = definitions, plain_outputs or {}, list[str]()
        self._written_out: dict[str, Expr] = {}
        self.has_contacts = has_contacts
        # The outputs whose values or rates must be unknowns of the feedback loop.
        self.fed_back: set[str] = set()
        # By the name of a state, a node or an output: the first key that uses its rate.
        self.rate_users: dict[str, str] = {}
        self._constants, curves = constants, curves or {}
        self.parameters = {*varied, *constants}
        # Constants whose value went into the mesh or an output's position.
        self.built_in: set[str] = set()
        self._extents: dict[Expr, tuple[int, int]] = {}
        own = {
            "parameter": self.parameters,
            "input": inputs,
            "definition": definitions,
            "curve": curves,
            "field": fields,
            **(lumped := lumped or {}),
        }
        _check_names(own, output_names, lumped)
        self.own_names = {name for names in own.values() for name in names}
        # Whether an expression has written the temperature as T.
        self.uses_t_for_u, self._output_names = False, output_names
        self._curves = {name: curve_function(curve) for name, curve in curves.items()}
        self._meanings = {name: symbol(name) for name in (*varied, *constants, *_VARIABLES)}
        self._meanings |= {"pi": number(math.pi), **{name: symbol(INPUT + name) for name in inputs}}
        self._meanings |= {name: symbol(FIELD + name) for name in fields}
        self._meanings |= {name: symbol(LOOP + name) for names in lumped.values() for name in names}
        self._known = [*definitions, *self._meanings, "T"]
        for name in _in_order_of_use(definitions):
            self._define(name)

    def _define(self, name: str) -> Expr:
        if name not in self._meanings:
            self._meanings[name] = self._parse(f"definitions.{name}", self._definitions[name])
        return self._meanings[name]

    def expression(
        self,
        key: str,
        text: float | str | Expr,
        allowed: Collection[str],
        outputs: Collection[str] = (),
        condition: bool = False,
    ) -> Expr:
        """The expression at `key`, which may use the parameters and the `allowed` variables.

        With `t` it may use the inputs, and with `X` the fields. With `X` or `u` it may use the loop's variables and
        the outputs. One that is parsed already is returned as it is.
        """
        if not isinstance(text, float | int | str):
            return text
        expression = self._parse(key, text, outputs, condition)
        if outputs:
            looped = in_loop(names_in(expression))
            pairs = ((LOOP, OUTPUT), (LOOP_RATE, OUTPUT_RATE))
            expression = substitute(expression, {a + name: symbol(b + name) for name in looped for a, b in pairs})
        return self._checked(key, expression, allowed, bool(outputs) or "X" in allowed or "u" in allowed)

    def loop_expression(self, key: str, text: float | str, is_transient: bool, condition: bool = False) -> Expr:
        """An expression in the equation of a state, a node or a channel. It reads the outputs as they are reported."""
        expression = self._parse(key, text, condition=condition)
        measured = in_loop(names_in(expression)) - self.own_names
        expression = substitute(expression, {LOOP + name: symbol(OUTPUT + name) for name in measured})
        return self._checked(key, expression, ("t",) * is_transient, has_feedback=True)

    def _checked(self, key: str, expression: Expr, allowed: Collection[str], has_feedback: bool) -> Expr:
        for name in sorted(names_in(expression) - self.parameters - set(allowed)):
            is_feedback = name.startswith((OUTPUT, LOOP, *(OUTPUT_RATE, LOOP_RATE) * ("t" in allowed)))
            if not (has_feedback if is_feedback else _needs(name) in allowed):
                usable = ", ".join(["parameters", *["outputs"] * has_feedback, *map(self._as_written, allowed)])
                raise InputError(f"{key}: {self._as_written(name)!r} cannot be used here, only {usable}.")
        for name in (name for name in names_in(expression) if name.startswith((LOOP_RATE, OUTPUT_RATE))):
            self.rate_users.setdefault(name.partition(":")[2], key)
        self.fed_back |= in_loop(names_in(expression)) - self.own_names
        return expression

    def _as_written(self, name: str) -> str:
        if name.startswith((OUTPUT_RATE, LOOP_RATE)):
            return f"rate({name.partition(':')[2]})"
        return "T" if name == "u" and self.uses_t_for_u else name.rpartition(":")[2]

    def constant(self, key: str, text: float | str) -> float:
        """The value of an expression that may use constants only."""
        expression = self._parse(key, text)
        for name in sorted(names_in(expression) - self._constants.keys()):
            raise InputError(
                f"{key}: {self._as_written(name)!r} is not a constant, and only constants can be used here. "
                "A shape that varies goes in [motion]."
            )
        self.built_in |= names_in(expression)
        with reading(key):
            return float(number(float(lower(expression)(self._constants))))

    def condition(self, key: str, text: str, allowed: Collection[str]) -> tuple[Expr, Mapping[str, float]]:
        """A condition that may use constants and the `allowed` variables; and the values of those constants."""
        expression = self._parse(key, text, condition=True)
        for name in sorted(names_in(expression) - self._constants.keys() - set(allowed)):
            if not name.startswith(FIELD):
                usable = ", ".join(["constants", *allowed])
                raise InputError(f"{key}: {self._as_written(name)!r} cannot be used here, only {usable}.")
        self.built_in |= names_in(expression) & self._constants.keys()
        return expression, self._constants

    def _parse(self, key: str, text: float | str, outputs: Collection[str] = (), condition: bool = False) -> Expr:
        resolve = functools.partial(self._resolve, outputs=outputs)
        with reading(key):
            expression = parse(text, resolve, self._curves, condition) if isinstance(text, str) else number(text)
            check_extent(expression, self._extents)
            lower(expression)
            return expression

    def _resolve(self, name: str, outputs: Collection[str]) -> Expr:
        if name in outputs and name in self._output_names:
            if name in self._meanings and name not in ("u", *CURRENT, *REFERENCE):
                raise InputError(f"{name!r} is an output, and also has another meaning. Rename the output.")
            return symbol(OUTPUT + name)
        if name in self._meanings:
            return self._meanings[name]
        if name in self._definitions:
            return self._define(name)
        if name in FUNCTIONS or name in self._curves:
            raise InputError(f"{name!r} is a function: write {name}(...).")
        if name == "T":
            if name in self._output_names:
                raise InputError("'T' is ambiguous: it is the temperature, and also an output. Rename the output.")
            self.uses_t_for_u = True
            return self._meanings["u"]
        if name == "π":
            return self._meanings["pi"]
        if name == "manufactured":
            raise InputError('"manufactured" stands alone, as a source, initial, value, flux or gradient.')
        if name == "steady":
            raise InputError('"steady" stands alone, as equation.initial.')
        if name in self._output_names:
            return self._fed_back(name)
        if name == "gap" and self.has_contacts:
            return symbol(GAP)
        if name.casefold() in _FOR_TEMPERATURE and not nearest(name, self.own_names, cutoff=0.8):
            raise InputError(f"unknown name {name!r}. Did you mean 'T', the temperature?")
        raise InputError(unknown("name", name, [*self._output_names, *self._known]))

    def _fed_back(self, name: str) -> Expr:
        """An expression is written out, so that a switched input in it is still integrated over the step."""
        if name not in self._plain_outputs:
            return symbol(LOOP + name)
        if name in self._pending:
            raise InputError(f"it is circular: {' -> '.join([*self._pending[self._pending.index(name) :], name])}.")
        if name not in self._written_out:
            self._pending.append(name)
            own = self._parse(f"outputs.{name}.expression", self._plain_outputs[name], self._output_names)
            others = {each: self._fed_back(each) for each in outputs_in(names_in(own))}
            rates = {OUTPUT_RATE + n: rate_of(each) for n, each in others.items() if OUTPUT_RATE + n in names_in(own)}
            self._written_out[name] = substitute(own, {OUTPUT + n: each for n, each in others.items()} | rates)
            self._pending.pop()
        return self._written_out[name]


def substitute(expression: Expr, values: Mapping[str, Expr]) -> Expr:
    """The expression with variables replaced, and constant parts folded again."""
    if expression.is_Symbol:
        return values.get(expression.name, expression)
    if not values.keys() & names_in(expression):
        return expression
    arguments = [substitute(argument, values) for argument in expression.args]
    return getattr(expression, "of", expression.func)(*arguments)


def _needs(name: str) -> str:
    """The variable that must be allowed where this name is used."""
    return "t" if is_timed(name) or name.startswith(OUTPUT_RATE) else "X" if name.startswith(FIELD) else name


def _check_names(tables: Mapping[str, Collection[str]], outputs: Collection[str], lumped: Collection[str]) -> None:
    taken: dict[str, str] = {}
    for kind, names in tables.items():
        for name in names:
            key = f"{kind}.{name}" if kind in ("node", "channel") else f"{kind}s.{name}"
            _check_name(key, name, FUNCTIONS if kind == "curve" else ())
            if kind in lumped and name in outputs:
                raise InputError(f"outputs.{name}: {key} is an output of that name already.")
            if (other := taken.setdefault(name, kind)) != kind:
                raise InputError(f"{key}: {name!r} is already {'an' if other == 'input' else 'a'} {other}.")


def _check_name(key: str, name: str, also_reserved: Collection[str]) -> None:
    if name in _RESERVED or name in also_reserved:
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
