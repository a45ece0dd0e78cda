"""The expression language. Text is parsed, never evaluated as Python."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import sympy

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown
from ale_heat.expressions.formula import CURRENT
from ale_heat.expressions.symbolic import (
    Expr,
    NotFiniteError,
    call,
    check_extent,
    names_in,
    number,
    power,
    rate_of,
    tidy,
)

# The fewest and the most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"), (1, 1)),
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sign", "erf", "erfc"), (1, 1)),
    **{"atan2": (2, 2), "min": (2, 50), "max": (2, 50), "where": (3, 3)},
    **{"floor": (1, 1), "mod": (2, 2), "rate": (1, 1)},
}
KEYWORDS = ("and", "or", "not")

_TYPOGRAPHY = {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="}
_NAME = r"[^\W\d²³¹⁰-⁹¼-¾][^\W²³¹⁰-⁹¼-¾]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME})"
    r"|(?P<sign>\*\*|<=|>=|[-+*/^(),<>])|(?P<space>[\s\u200b\ufeff]+)|(?P<other>.)",
    re.DOTALL,
)


Curves = Mapping[str, Callable[[Expr], Expr]]


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


class _Value(NamedTuple):
    expression: Expr
    is_condition: bool = False


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def names_used(text: str) -> list[str]:
    """Without those of functions."""
    return [token.text for token, after in pairwise(_tokens(text)) if token.kind == "name" and after.text != "("]


def parse(text: str, resolve: Callable[[str], Expr], curves: Curves | None = None, condition: bool = False) -> Expr:
    """The expression in `text`; `resolve` gives the meaning of each name."""
    try:
        return _Parser(text, resolve, curves or {}).whole(condition)
    except NotFiniteError:
        raise InputError(
            "a number in it is too large or undefined (an overflow, a division by zero, or NaN)."
        ) from None


def _tokens(text: str) -> list[_Token]:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"it is too long: the limit is {limits.EXPRESSION_CHARACTERS:,} characters.")
    text = unicodedata.normalize("NFC", text).translate(str.maketrans(_TYPOGRAPHY))
    found = [_Token(str(m.lastgroup), m[0], m.start() + 1) for m in _TOKEN.finditer(text)]
    return [token for token in found if token.kind != "space"] + [_Token("end", "", len(text) + 1)]


def _quotient(left: Expr, right: Expr) -> Expr:
    return call("divide", left, right) if left.is_Number and right.is_Number else tidy(left * power(right, number(-1)))


def _remainder(left: Expr, right: Expr) -> Expr:
    # A true division: 49 times the reciprocal of 49 is below one.
    return left - right * call("floor", call("divide", left, right))


def _rate(expression: Expr) -> Expr:
    if names_in(expression) & {"u", *CURRENT}:
        raise InputError(
            "rate takes an expression of t, inputs, outputs, parameters and X, Y, Z. For a temperature's rate, make "
            "that temperature an output, and write rate(NAME)."
        )
    check_extent(rate := rate_of(expression), {})  # each derivative may be many times larger than the one before
    return rate


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str, resolve: Callable[[str], Expr], curves: Curves) -> None:
        self._ahead = _tokens(text)[::-1]
        self._resolve, self._curves = resolve, curves
        self._depth = 0

    def whole(self, condition: bool) -> Expr:
        value = self._disjunction()
        if self._ahead[-1].kind != "end":
            raise self._unexpected("an operator")
        return self._as_condition(value) if condition else self._as_number(value)

    def _disjunction(self) -> _Value:
        return self._logical("or", lambda: self._logical("and", self._negation))

    def _logical(self, keyword: str, operand: Callable[[], _Value]) -> _Value:
        value = operand()
        while self._accept(keyword):
            value = _Value(call(keyword, self._as_condition(value), self._as_condition(operand())), True)
        return value

    def _negation(self) -> _Value:
        if not self._accept("not"):
            return self._comparison()
        with self._deeper():
            return _Value(call("not", self._as_condition(self._negation())), True)

    def _comparison(self) -> _Value:
        left = self._sum()
        tests = []
        while sign := self._accept("<", "<=", ">", ">="):
            right = self._sum()
            sides = [self._as_number(left), self._as_number(right)]
            tests.append(call("less_equal" if "=" in sign else "less", *sides[:: -1 if ">" in sign else 1]))
            left = right
        return _Value(functools.reduce(functools.partial(call, "and"), tests), True) if tests else left

    def _sum(self) -> _Value:
        first = self._product()
        terms = []
        while sign := self._accept("+", "-"):
            term = self._as_number(self._product())
            terms.append(term if sign == "+" else -term)
        return _Value(tidy(sympy.Add(self._as_number(first), *terms))) if terms else first

    def _product(self) -> _Value:
        value = self._signed()
        while sign := self._accept("*", "/"):
            left, right = self._as_number(value), self._as_number(self._signed())
            value = _Value(tidy(left * right) if sign == "*" else _quotient(left, right))
        return value

    def _signed(self) -> _Value:
        if sign := self._accept("+", "-"):
            with self._deeper():
                operand = self._as_number(self._signed())
            return _Value(operand if sign == "+" else -operand)
        base = self._atom()
        if not self._accept("^", "**"):
            return base
        with self._deeper():
            return _Value(power(self._as_number(base), self._as_number(self._signed())))

    def _atom(self) -> _Value:
        if self._accept("("):
            with self._deeper():
                value = self._disjunction()
            self._close()
            return value
        token = self._ahead[-1]
        if token.kind not in ("number", "name") or token.text in KEYWORDS:
            raise self._unexpected("a number, a name or '('")
        self._ahead.pop()
        if token.kind == "number":
            return _Value(number(float(token.text)))
        if self._accept("("):
            with self._deeper():
                return _Value(self._call(token.text))
        return _Value(self._resolve(token.text))

    def _call(self, name: str) -> Expr:
        if name not in FUNCTIONS and name not in self._curves:
            raise InputError(unknown("function", name, [*self._curves, *FUNCTIONS]))
        values = [self._disjunction()]
        while self._accept(","):
            values.append(self._disjunction())
        self._close()
        fewest, most = FUNCTIONS.get(name, (1, 1))
        if not fewest <= len(values) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            raise InputError(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(values)}.")
        if name == "where":
            return call(name, self._as_condition(values[0]), *map(self._as_number, values[1:]))
        arguments = [self._as_number(value) for value in values]
        if name in self._curves:
            return self._curves[name](*arguments)
        if name == "rate":
            return _rate(*arguments)
        if name == "mod":
            return _remainder(*arguments)
        if name in ("min", "max"):
            return functools.reduce(functools.partial(call, name), arguments)
        return 1 - call("erf", *arguments) if name == "erfc" else call(name, *arguments)

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested too deeply: the limit is a depth of {limits.EXPRESSION_DEPTH}.")
        yield
        self._depth -= 1

    def _accept(self, *texts: str) -> str | None:
        return self._ahead.pop().text if self._ahead[-1].text in texts else None

    def _close(self) -> None:
        if not self._accept(")"):
            raise self._unexpected("')'")

    def _unexpected(self, wanted: str) -> InputError:
        token = self._ahead[-1]
        if token.kind == "end":
            return InputError(f"expected {wanted}, but the expression ends.")
        hints = {",": " Decimals take a point.", "=": " Compare with <, <=, > or >=.", "²": " Write ^2."}
        hint = hints.get(token.text, " A product needs '*'." if token.kind == "name" else "")
        return InputError(f"expected {wanted} at character {token.column}, found {token.text[:40]!r}.{hint}")

    @staticmethod
    def _as_number(value: _Value) -> Expr:
        if value.is_condition:
            raise InputError("a condition stands where a number belongs: write where(condition, a, b).")
        return value.expression

    @staticmethod
    def _as_condition(value: _Value) -> Expr:
        if not value.is_condition:
            raise InputError("a number stands where a condition belongs, such as x < 1.")
        return value.expression
