"""SymPy expressions: building them safely, and lowering them to formulas.

SymPy does the sums, products and derivatives. Functions are opaque to it, because its own
rewrite them (into complex numbers, delta functions, exact powers) at a cost with no bound.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from ale_heat.base import limits
from ale_heat.base.curve import Curve
from ale_heat.base.errors import InputError
from ale_heat.expressions.formula import (
    ARITY,
    CURRENT,
    CURVES,
    INPUT,
    LOOP,
    LOOP_RATE,
    NUMPY,
    OUTPUT,
    OUTPUT_RATE,
    RATE,
    REFERENCE,
    Formula,
    Instruction,
    is_timed,
)

Expr = Any  # SymPy has no type annotations
ZERO, ONE = sympy.S.Zero, sympy.S.One
_LARGEST_PLAIN_POWER = 16


class NotFiniteError(ArithmeticError):
    """A constant part of an expression has no finite real value."""


def symbol(name: str) -> Expr:
    return sympy.Symbol(name)


def names_in(expression: Expr) -> set[str]:
    return {free.name for free in expression.free_symbols}


def number(value: float) -> Expr:
    if not math.isfinite(value):
        raise NotFiniteError
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < 2**53 else sympy.Float(value)


def tidy(expression: Expr) -> Expr:
    """Keep the numeric factor a double, so that exact arithmetic cannot grow without end."""
    factor, rest = expression.as_coeff_Mul()
    rounded = number(float(factor))
    return expression if rounded is factor or rounded == factor else rounded * rest


def power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number or not exponent.is_Integer or abs(exponent) > _LARGEST_PLAIN_POWER:
        return call("power", base, exponent)
    factor, rest = base.as_coeff_Mul()
    return call("power", factor, exponent) * rest**exponent


def call(name: str, *arguments: Expr) -> Expr:
    """An operation of the formula table; of numbers, its value."""
    if name == "where" and (arguments[0].is_Number or arguments[1] == arguments[2]):
        return arguments[2] if arguments[0] == 0 else arguments[1]
    if all(argument.is_Number for argument in arguments):
        with np.errstate(all="ignore"):
            return number(float(NUMPY[name](*map(float, arguments))))
    if name in ("and", "or") and any(argument.is_Number for argument in arguments):
        known, other = sorted(arguments, key=lambda argument: not argument.is_Number)
        return other if (known != 0) == (name == "and") else known
    return _CLASSES[name](*arguments)


def _when_less(a: Expr, b: Expr, then: Expr, otherwise: Expr) -> Expr:
    return call("where", call("less", a, b), then, otherwise)


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "sin": lambda a: call("cos", a),
    "cos": lambda a: -call("sin", a),
    "tan": lambda a: 1 + call("tan", a) ** 2,
    "asin": lambda a: 1 / call("sqrt", 1 - a**2),
    "acos": lambda a: -1 / call("sqrt", 1 - a**2),
    "atan": lambda a: 1 / (1 + a**2),
    "sinh": lambda a: call("cosh", a),
    "cosh": lambda a: call("sinh", a),
    "tanh": lambda a: 1 - call("tanh", a) ** 2,
    "exp": lambda a: call("exp", a),
    "log": lambda a: 1 / a,
    "sqrt": lambda a: 0.5 / call("sqrt", a),
    "abs": lambda a: call("sign", a),
    "sign": lambda a: ZERO,
    "floor": lambda a: ZERO,
    "erf": lambda a: 2 / math.sqrt(math.pi) * call("exp", -(a**2)),
}


class _Operation(sympy.Function):
    operation: str

    @classmethod
    def of(cls, *arguments: Expr) -> Expr:
        return call(cls.operation, *arguments)

    def _eval_derivative(self, variable: Expr) -> Expr:
        name = self.operation
        a, b = self.args[-2:] if len(self.args) > 1 else self.args * 2
        da = a.diff(variable)
        if name in _SLOPES:
            return _SLOPES[name](a) * da
        db = b.diff(variable)
        if name == "where":
            return call("where", self.args[0], da, db)
        if name in ("min", "max"):
            return _when_less(a, b, da, db) if name == "min" else _when_less(a, b, db, da)
        if name == "divide":
            return (da - self * db) / b
        if name == "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        through_base = b * power(a, b - 1) * da if da != 0 else ZERO
        return through_base + (self * call("log", a) * db if db != 0 else ZERO)


_CLASSES = {name: type(f"Formula_{name}", (_Operation,), {"operation": name}) for name in ARITY}


def calls_in(expression: Expr, operation: str) -> set[Expr]:
    return expression.atoms(_CLASSES[operation])


class _OnCurve(_Operation):
    curve: Curve

    @classmethod
    def of(cls, *arguments: Expr) -> Expr:
        if arguments[0].is_Number:
            return number(float(NUMPY[cls.operation](cls.curve, float(arguments[0]))))
        return cls(*arguments)

    def _eval_derivative(self, variable: Expr) -> Expr:
        if self.operation == "curve_slope":
            return ZERO
        return curve_function(self.curve, "curve_slope")(*self.args) * self.args[0].diff(variable)


@functools.lru_cache(maxsize=1024)
def curve_function(curve: Curve, operation: str = CURVES[0]) -> Callable[[Expr], Expr]:
    # SymPy tells functions apart, and orders them, by their names.
    name = f"Formula_{operation}_{hashlib.sha256(repr(curve).encode()).hexdigest()[:16]}"
    kind: Any = type(name, (_OnCurve,), {"operation": operation, "curve": curve})
    return kind.of


def _derivative(expression: Expr, variable: Expr, known: dict[Expr, Expr]) -> Expr:
    """As `diff`, but each distinct part once: that takes seconds on a derivative of a derivative of a derivative."""
    if expression not in known:
        parts = expression.args
        if expression.is_Add:
            known[expression] = sympy.Add(*(_derivative(each, variable, known) for each in parts))
        elif expression.is_Mul:
            slopes = enumerate(_derivative(each, variable, known) for each in parts)
            known[expression] = sympy.Add(*(sympy.Mul(*parts[:k], d, *parts[k + 1 :]) for k, d in slopes if d != 0))
        else:
            known[expression] = expression.diff(variable)
    return known[expression]


def rate_of(expression: Expr) -> Expr:
    """The derivative by time, through the inputs, the outputs and the loop's variables too."""
    total = _derivative(expression, symbol("t"), {})
    for name in sorted(names_in(expression)):
        if name.startswith((RATE, OUTPUT_RATE, LOOP_RATE)):
            raise InputError(f"the rate of rate({name.partition(':')[2]}) is needed here, and that is not known.")
        for prefix, of_rate in ((INPUT, RATE), (OUTPUT, OUTPUT_RATE), (LOOP, LOOP_RATE)):
            if name.startswith(prefix):
                total += expression.diff(symbol(name)) * symbol(of_rate + name.removeprefix(prefix))
    return total


def check_extent(expression: Expr, known: dict[Expr, tuple[int, int]]) -> None:
    nodes, depth = _extent(expression, known)
    if nodes > limits.EXPANDED_NODES or depth > limits.EXPANDED_DEPTH:
        raise InputError(
            f"with its definitions and rates written out it passes the limit of {limits.EXPANDED_NODES:,} "
            f"operations or a depth of {limits.EXPANDED_DEPTH}."
        )


def _extent(expression: Expr, known: dict[Expr, tuple[int, int]]) -> tuple[int, int]:
    """The number of nodes and the depth of an expression written out as a tree."""
    if expression not in known:
        parts = [_extent(argument, known) for argument in expression.args]
        known[expression] = 1 + sum(n for n, _ in parts), 1 + max((depth for _, depth in parts), default=0)
    return known[expression]


_TIME, _SPACE, _STATE = 1, 2, 4


def lower(expression: Expr) -> Formula:
    """A formula that computes each distinct subexpression once."""
    writer = _Writer()
    writer.visit(sympy.sympify(expression, strict=True))
    return Formula(tuple(writer.code))


class _Writer:
    def __init__(self) -> None:
        self.code: list[Instruction] = []
        self._varies: list[int] = []
        self._position: dict[Instruction, int] = {}
        self._visited: dict[Expr, int] = {}

    def visit(self, node: Expr) -> int:
        if node not in self._visited:
            self._visited[node] = self._translate(node)
        return self._visited[node]

    def _translate(self, node: Expr) -> int:
        if node.is_Symbol:
            if is_timed(node.name):
                return self._emit(node.name, _TIME)
            field = node.name in CURRENT or ":" in node.name
            kind = {"u": _STATE, **dict.fromkeys(REFERENCE, _SPACE)}.get(node.name, 0)
            return self._emit(node.name, _TIME | _SPACE if field else kind)
        if node.is_Atom:
            if not node.is_Number or not math.isfinite(node):
                raise NotFiniteError
            return self._emit(float(node), 0)
        if node.is_Add:
            return self._combine("add", [self.visit(term) for term in node.args])
        if node.is_Mul:
            return self._combine("multiply", [self.visit(factor) for factor in node.args])
        if node.is_Pow:
            return self._whole_power(self.visit(node.base), int(node.exp))
        curve = [self._emit(node.curve, 0)] if isinstance(node, _OnCurve) else []
        return self._apply(node.operation, *curve, *[self.visit(argument) for argument in node.args])

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self._apply("divide", self._emit(1.0, 0), self._whole_power(base, -exponent))
        result = base
        for bit in bin(exponent)[3:]:
            result = self._apply("multiply", result, result)
            if bit == "1":
                result = self._apply("multiply", result, base)
        return result

    def _combine(self, operation: str, operands: Sequence[int]) -> int:
        """Join what varies alike first, so that few operations span both space and time."""
        groups = [
            self._pairwise(operation, [operand for operand in operands if self._varies[operand] == kind])
            for kind in sorted({self._varies[operand] for operand in operands})
        ]
        result = groups[0]
        for group in groups[1:]:
            result = self._apply(operation, result, group)
        return result

    def _pairwise(self, operation: str, operands: Sequence[int]) -> int:
        """A balanced tree: UFL recurses on depth."""
        if len(operands) == 1:
            return operands[0]
        half = len(operands) // 2
        halves = self._pairwise(operation, operands[:half]), self._pairwise(operation, operands[half:])
        return self._apply(operation, *halves)

    def _apply(self, operation: str, *arguments: int) -> int:
        varies = 0
        for argument in arguments:
            varies |= self._varies[argument]
        return self._emit((operation, arguments), varies)

    def _emit(self, instruction: Instruction, varies: int) -> int:
        if instruction not in self._position:
            self._position[instruction] = len(self.code)
            self.code.append(instruction)
            self._varies.append(varies)
        return self._position[instruction]
