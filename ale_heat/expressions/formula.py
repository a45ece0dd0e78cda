"""A formula: an expression as a flat list of operations, which is plain data.

NumPy and UFL run the same list, each with its own table of operations, and a model file stores
it, so predicting needs no symbolic algebra.
"""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ale_heat.base.curve import Curve

CURRENT = ("x", "y", "z")
REFERENCE = ("X", "Y", "Z")

# Fields that the discretisation supplies. The colon keeps them apart from users' names.
MESH_VELOCITY = ("w:0", "w:1", "w:2")
MESH_DIVERGENCE = "w:div"
NORMAL = ("n:0", "n:1", "n:2")
REFERENCE_GRADIENT = tuple(tuple(f"dX:{i}:{j}" for j in range(3)) for i in range(3))
# The gradient of each corner's barycentric coordinate, and that of u.
CELL_SLOPES = tuple(tuple(f"slope:{corner}:{axis}" for axis in range(3)) for corner in range(4))
STATE_GRADIENT = ("du:0", "du:1", "du:2")
NODAL = "nodal:"
# Numbers that each step is given: an input, its rate of change, and a part of a formula that follows time alone.
INPUT, RATE, SIGNAL = "input:", "rate:", "signal:"
# What a step is given for its mesh velocity.
STEP = "step:"
OUTPUT, OUTPUT_RATE = "output:", "output rate:"
# One of the case's [fields]; and its derivative, as FIELD_SLOPE + "axis:name".
FIELD, FIELD_SLOPE = "field:", "field slope:"
# The present size of a place that a `power` is spread over.
SIZE = "size:"
# A variable of the feedback loop, and its rate; and a sum over a wall that the loop's equations read.
LOOP, LOOP_RATE, GAUGE = "loop:", "loop rate:", "gauge:"
# In a contact: the distance between the faces, and u on the other face.
GAP, U_ACROSS = "contact:gap", "contact:u"
# One of the numbers that a sliding contact follows, by its index.
COORDINATE = "coordinate:"


def is_timed(name: str) -> bool:
    return name == "t" or name.startswith((INPUT, RATE, SIGNAL, STEP, LOOP, LOOP_RATE))


def in_loop(names: Collection[str]) -> set[str]:
    """The loop's variables whose values or rates are among a formula's names."""
    return {name.partition(":")[2] for name in names if name.startswith((LOOP, LOOP_RATE))}


def outputs_in(names: Collection[str]) -> list[str]:
    """The outputs whose values or rates are among a formula's names."""
    return sorted({name.partition(":")[2] for name in names if name.startswith((OUTPUT, OUTPUT_RATE))})


def field_slope(field: str, axis: int) -> str:
    return f"{FIELD_SLOPE}{axis}:{field}"


def field_and_axis(name: str) -> tuple[str, int | None] | None:
    """The field that a name stands for, with the axis if it is a derivative; None for any other name."""
    if name.startswith(FIELD_SLOPE):
        _, axis, field = name.split(":", 2)
        return field, int(axis)
    return (name.removeprefix(FIELD), None) if name.startswith(FIELD) else None


def _erf(value: Any) -> Any:
    from scipy.special import erf  # slow to import, and rarely needed

    return erf(value)


_UNARY: dict[str, Callable[..., Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log, "sqrt": np.sqrt,
    "abs": np.abs, "sign": np.sign, "erf": _erf, "not": np.logical_not, "floor": np.floor,
}  # fmt: skip
_BINARY: dict[str, Callable[..., Any]] = {
    "add": operator.add, "multiply": operator.mul, "divide": np.divide,
    "power": np.power, "atan2": np.arctan2, "min": np.minimum, "max": np.maximum,
    "less": np.less, "less_equal": np.less_equal, "and": np.logical_and, "or": np.logical_or,
    "curve": Curve.value, "curve_slope": Curve.slope,
}  # fmt: skip
NUMPY: dict[str, Callable[..., Any]] = {**_UNARY, **_BINARY, "where": np.where}
ARITY = {**dict.fromkeys(_UNARY, 1), **dict.fromkeys(_BINARY, 2), "where": 3}
CONDITIONS = ("less", "less_equal", "and", "or", "not")
CURVES = ("curve", "curve_slope")

# A number, a curve, a variable's name, or an operation with the positions of its arguments.
Instruction = float | Curve | str | tuple[str, tuple[int, ...]]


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
                valid = ARITY.get(name) == len(arguments) and all(0 <= i < position for i in arguments)
                curves = [isinstance(self.code[i], Curve) for i in arguments if valid]
                if not valid or curves != [name in CURVES, *[False] * (len(arguments) - 1)]:
                    raise ValueError(f"a formula has the invalid operation {name!r}")

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(item for item in self.code if isinstance(item, str))

    @cached_property
    def nonlinear(self) -> bool:
        return any(name in ("u", U_ACROSS, *STATE_GRADIENT) or name.startswith(NODAL) for name in self.names)

    @cached_property
    def timed(self) -> bool:
        return any(map(is_timed, self.names))

    def degree(self, names: Collection[str]) -> float:
        """As a polynomial in these names; infinite if it is none."""
        degrees: list[float] = []
        for item in self.code:
            if not isinstance(item, tuple):
                degrees.append(isinstance(item, str) and item in names)
                continue
            own = [degrees[at] for at in item[1]]
            multiplies = item[0] == "multiply" or not any(own)
            degrees.append(max(own) if item[0] == "add" else sum(own) if multiplies else math.inf)
        return degrees[-1]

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
        return Formula.of_some(self.code, sorted(needed))

    @classmethod
    def of_some(cls, code: Sequence[Instruction], positions: Sequence[int]) -> "Formula":
        """The formula of the instructions at these rising positions, which must include all that they read."""
        moved = {old: new for new, old in enumerate(positions)}
        kept = [code[at] for at in moved]
        return cls(tuple((i[0], tuple(moved[k] for k in i[1])) if isinstance(i, tuple) else i for i in kept))

    def written_out(self, meanings: Mapping[str, "Formula"]) -> "Formula":
        """With formulas in place of some names."""
        code: list[Instruction] = []

        def append(formula: Formula) -> int:
            own: list[int] = []
            for item in formula.code:
                if isinstance(item, str) and item in meanings:
                    own.append(append(meanings[item]))
                    continue
                code.append((item[0], tuple(own[at] for at in item[1])) if isinstance(item, tuple) else item)
                own.append(len(code) - 1)
            return own[-1]

        append(self)
        return Formula(tuple(code))

    @cached_property
    def names_by_part(self) -> list[frozenset[str]]:
        """The names that each instruction's result depends on."""
        names: list[frozenset[str]] = []
        for item in self.code:
            own = (names[at] for at in item[1]) if isinstance(item, tuple) else [{item}] * isinstance(item, str)
            names.append(frozenset().union(*own))
        return names

    @cached_property
    def _spent(self) -> list[list[int]]:
        """For each instruction, the results that no later one needs: on a large mesh they must not pile up."""
        last_use = {i: at for at, item in enumerate(self.code) if isinstance(item, tuple) for i in item[1]}
        spent: list[list[int]] = [[] for _ in self.code]
        for position, at in last_use.items():
            spent[at].append(position)
        return spent

    def __call__(self, variables: Mapping[str, Any], table: Mapping[str, Callable[..., Any]] = NUMPY) -> Any:
        values: list[Any] = []
        for item, spent in zip(self.code, self._spent, strict=True):
            if isinstance(item, tuple):
                values.append(table[item[0]](*[values[i] for i in item[1]]))
            else:
                values.append(variables[item] if isinstance(item, str) else item)
            for position in spent:
                values[position] = None
        return values[-1]


class Variables(dict[str, Any]):
    """Values of names, each computed when a formula first asks for it."""

    def __init__(self, known: Mapping[str, Any], compute: Callable[[str], Any]) -> None:
        super().__init__(known)
        self._compute = compute

    def __missing__(self, name: str) -> Any:
        self[name] = value = self._compute(name)
        return value
