"""A formula: an expression as a flat list of operations, which is plain data.

NumPy and UFL run the same list, each with its own table of operations, and a model file stores
it, so predicting needs no symbolic algebra.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

CURRENT = ("x", "y", "z")
REFERENCE = ("X", "Y", "Z")

# Fields that the discretisation supplies. The colon keeps them apart from users' names.
MESH_VELOCITY = ("w:0", "w:1", "w:2")
MESH_DIVERGENCE = "w:div"
NORMAL = ("n:0", "n:1", "n:2")
REFERENCE_GRADIENT = tuple(tuple(f"dX:{i}:{j}" for j in range(3)) for i in range(3))
NODAL = "nodal:"


def _erf(value: Any) -> Any:
    from scipy.special import erf  # slow to import, and rarely needed

    return erf(value)


_UNARY: dict[str, Callable[..., Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log, "sqrt": np.sqrt,
    "abs": np.abs, "sign": np.sign, "erf": _erf, "not": np.logical_not,
}  # fmt: skip
_BINARY: dict[str, Callable[..., Any]] = {
    "add": operator.add, "multiply": operator.mul, "divide": np.divide,
    "power": np.power, "atan2": np.arctan2, "min": np.minimum, "max": np.maximum,
    "less": np.less, "less_equal": np.less_equal, "and": np.logical_and, "or": np.logical_or,
}  # fmt: skip
NUMPY: dict[str, Callable[..., Any]] = {**_UNARY, **_BINARY, "where": np.where}
ARITY = {**dict.fromkeys(_UNARY, 1), **dict.fromkeys(_BINARY, 2), "where": 3}
# A large intermediate array that is not needed again takes the next result: it is still in the cache.
_IN_PLACE = {"add": np.add, "multiply": np.multiply, "divide": np.divide, "exp": np.exp}
_LARGE = 8192

# A number, a variable's name, or an operation with the positions of its arguments.
Instruction = float | str | tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Formula:
    """The result is that of the last instruction."""

    code: tuple[Instruction, ...]

    def __post_init__(self) -> None:
        if not self.code:
            raise ValueError("an empty formula")
        for position, instruction in enumerate(self.code):
            if isinstance(instruction, tuple):
                name, arguments = instruction
                if ARITY.get(name) != len(arguments) or not all(0 <= i < position for i in arguments):
                    raise ValueError(f"a formula has the invalid operation {name!r}")

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(item for item in self.code if isinstance(item, str))

    @cached_property
    def nonlinear(self) -> bool:
        return any(name == "u" or name.startswith(NODAL) for name in self.names)

    def number(self, variables: Mapping[str, float]) -> float:
        """The value of a formula of numbers alone; NaN or infinite if it has none."""
        if isinstance(self.code[-1], float):
            return self.code[-1]
        with np.errstate(all="ignore"):
            return float(self(variables))

    def part(self, position: int) -> "Formula":
        """The formula of one instruction's result."""
        needed = {position}
        for at in range(position, -1, -1):
            if at in needed and isinstance(item := self.code[at], tuple):
                needed.update(item[1])
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = [self.code[at] for at in moved]
        return Formula(tuple((i[0], tuple(moved[k] for k in i[1])) if isinstance(i, tuple) else i for i in kept))

    @cached_property
    def _plan(self) -> tuple[list[Any], list[tuple[int, str]], list[Any]]:
        last_use = {i: at for at, item in enumerate(self.code) if isinstance(item, tuple) for i in item[1]}
        return (
            [item if isinstance(item, float) else None for item in self.code],
            [(at, item) for at, item in enumerate(self.code) if isinstance(item, str)],
            [
                (at, item[0], item[1], [i for i in item[1] if last_use[i] == at and isinstance(self.code[i], tuple)])
                for at, item in enumerate(self.code)
                if isinstance(item, tuple)
            ],
        )

    def __call__(self, variables: Mapping[str, Any], table: Mapping[str, Callable[..., Any]] = NUMPY) -> Any:
        numbers, loads, operations = self._plan
        values = numbers.copy()
        for at, name in loads:
            values[at] = variables[name]
        for at, name, arguments, spent in operations:
            operands = [values[i] for i in arguments]
            for i in spent:
                scratch, values[i] = values[i], None
                if type(scratch) is np.ndarray and scratch.size > _LARGE and _can_hold(scratch, name, operands):
                    values[at] = _IN_PLACE[name](*operands, out=scratch)
                    break
            else:
                values[at] = table[name](*operands)
        return values[-1]


def _can_hold(scratch: Any, name: str, operands: list[Any]) -> bool:
    return name in _IN_PLACE and np.broadcast(*operands).shape == scratch.shape


class Variables(dict[str, Any]):
    """Values of names, each computed when a formula first asks for it."""

    def __init__(self, known: Mapping[str, Any], compute: Callable[[str], Any]) -> None:
        super().__init__(known)
        self._compute = compute

    def __missing__(self, name: str) -> Any:
        self[name] = value = self._compute(name)
        return value
