"""A small language of loops and numbers. Running a routine's Python computes nothing: it records the instructions.

    @routine
    def total(values, count):
        result = Variable(0.0)
        for index in span(count):
            with when(values[index] > 0):
                result += values[index]
        return result

Python's own `for` and `if` act while recording, so they unroll and choose. A `Program` is plain data, and its
instructions hold only numbers and names of operations, never a user's text.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

# `lanes` is so many reals that are worked on together, and `flags` as many conditions.
LANES = 8
# `reals` and `ints` point to doubles and to 32-bit integers. The last two are addresses within another program.
ValueKind = Literal["real", "lanes", "int", "flag", "flags", "reals", "ints", "function", "directory"]
# Of an array: a whole number, ("number", a field's name), or an operation with its operands.
Size = int | tuple[Any, ...]
# A Value, or a Python number.
Operand = Any


@dataclass(frozen=True)
class Instruction:
    operation: str
    result: "Value | None"
    operands: tuple["Value", ...]
    # A constant's number, a field's or a lane's position, or the routine that is called.
    detail: Any = None


@dataclass(eq=False)
class Routine:
    number: int
    parameters: list["Value"] = field(default_factory=list)
    # Variables and fields, which stand before all else.
    head: list[Instruction] = field(default_factory=list)
    body: list[Instruction] = field(default_factory=list)
    result: ValueKind | None = None
    count: int = 0
    fields: dict[Hashable, "Value"] = field(default_factory=dict)


class Signature(NamedTuple):
    parameters: tuple[ValueKind, ...]
    result: ValueKind | None


@dataclass
class Interface:
    """What a caller must know of a program. Every routine gets a directory with the address or value of each field."""

    signatures: dict[str, Signature] = field(default_factory=dict)
    # Each field's position in the directory.
    fields: dict[Hashable, int] = field(default_factory=dict)
    # The fields whose values belong to the program itself.
    constants: dict[Hashable, Any] = field(default_factory=dict)
    # The sizes that were asked for each working array, and the names of the persistent ones, in order. See `memory.py`.
    sizes: dict[Hashable, set[Size]] = field(default_factory=dict)
    persistent: dict[Hashable, None] = field(default_factory=dict)


@dataclass
class Program:
    """`entries` are the routines that may be called from outside."""

    routines: dict[Hashable, Routine] = field(default_factory=dict)
    entries: dict[str, Routine] = field(default_factory=dict)
    interface: Interface = field(default_factory=Interface)

    def add_entry(self, name: str, function: Callable[..., Any], kinds: Sequence[ValueKind] = ()) -> None:
        self.entries[name] = entry = self.record(name, function, kinds)
        self.interface.signatures[name] = Signature(tuple(kinds), entry.result)

    def record(self, key: Hashable, function: Callable[..., Any], kinds: Sequence[ValueKind]) -> Routine:
        if key not in self.routines:
            self.routines[key] = recorded = Routine(len(self.routines))
            token = _recording.set((self, recorded))
            try:
                recorded.parameters = [Value(kind) for kind in kinds]
                give(function(*recorded.parameters))
            finally:
                _recording.reset(token)
        return self.routines[key]


_recording: ContextVar[tuple[Program, Routine]] = ContextVar("recording")


def _operator(name: str, swapped: bool = False) -> Callable[["Value", Operand], "Value"]:
    return lambda a, b: apply(name, b, a) if swapped else apply(name, a, b)


class Value:
    """What an instruction gives. A pointer is indexed, and moved with `+`."""

    def __init__(self, kind: ValueKind) -> None:
        recorded = _recording.get()[1]
        self.kind, self.number = kind, recorded.count
        recorded.count += 1
        # The instruction that gave it.
        self.source: Instruction | None = None

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __floordiv__, __mod__ = _operator("divide"), _operator("remainder")
    __lt__, __gt__ = _operator("less"), _operator("less", swapped=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swapped=True)
    __and__, __or__, equals = _operator("and"), _operator("or"), _operator("equal")

    def __neg__(self) -> "Value":
        return -1 * self

    def __invert__(self) -> "Value":
        return _emit("not", self.kind, self)

    def __bool__(self) -> bool:
        raise TypeError("A recorded value is not known yet: use `when` or `where`.")

    def __getitem__(self, index: Operand) -> "Value":
        return _emit("load", "real" if self.kind == "reals" else "int", self + index)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        _emit("store", None, self + index, _as("real" if self.kind == "reals" else "int", value))

    @property
    def lanes(self) -> "_Lanes":
        """`values.lanes[index]` is the LANES values from that index on."""
        return _Lanes(self)

    def gather(self, indices: "Value") -> "Value":
        """The values at the next LANES indices."""
        return pack([self[indices[lane]] for lane in range(LANES)])

    def lane(self, index: int) -> "Value":
        return _emit("lane", "real", self, detail=index)

    def sum(self) -> "Value":
        return _emit("sum", "real", self)


class _Lanes:
    def __init__(self, pointer: Value) -> None:
        self._pointer = pointer

    def __getitem__(self, index: Operand) -> Value:
        return _emit("load", "lanes", self._pointer + index)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        _emit("store", None, self._pointer + index, _as("lanes", value))


class Variable(Value):
    """A value that changes, with `set`, `+=` or `-=`. Each use reads it anew."""

    def __init__(self, first: Operand, kind: ValueKind | None = None) -> None:
        super().__init__(kind or kind_of(first))
        _recording.get()[1].head.append(Instruction("variable", self, ()))
        self.set(first)

    def get(self) -> Value:
        _recording.get()[1].body.append(Instruction("get", result := Value(self.kind), (self,)))
        return result

    def set(self, value: Operand) -> None:
        _recording.get()[1].body.append(Instruction("set", None, (self, _as(self.kind, value))))

    def __iadd__(self, other: Operand) -> "Variable":
        self.set(self + other)
        return self

    def __isub__(self, other: Operand) -> "Variable":
        self.set(self - other)
        return self


def kind_of(operand: Operand) -> ValueKind:
    if isinstance(operand, Value):
        return operand.kind
    return "flag" if isinstance(operand, bool) else "int" if isinstance(operand, int) else "real"


def _emit(operation: str, kind: ValueKind | None, *operands: Value, detail: Any = None) -> Any:
    read = tuple(each.get() if isinstance(each, Variable) else each for each in operands)
    result = None if kind is None else Value(kind)
    _recording.get()[1].body.append(instruction := Instruction(operation, result, read, detail))
    if result is not None:
        result.source = instruction
    return result


def _as(kind: ValueKind, operand: Operand) -> Value:
    if not isinstance(operand, Value):
        return _emit("constant", kind, detail=float(operand) if kind in ("real", "lanes") else int(operand))
    if operand.kind == kind:
        return operand.get() if isinstance(operand, Variable) else operand
    if (operand.kind, kind) == ("int", "lanes"):
        operand = _as("real", operand)
    if (operand.kind, kind) not in (("int", "real"), ("real", "lanes"), ("flag", "flags")):
        raise TypeError(f"{operand.kind} cannot become {kind}")
    return _emit("convert" if kind == "real" else "spread", kind, operand)


def _widest(operands: Sequence[Operand]) -> ValueKind:
    order: tuple[ValueKind, ...] = ("lanes", "real", "int", "flags", "flag", "reals", "ints")
    return min(map(kind_of, operands), key=order.index)


def apply(operation: str, *operands: Operand) -> Value:
    """Arithmetic, a comparison, or a function of the C library."""
    if (first := kind_of(operands[0])) in ("reals", "ints"):
        return _emit("offset", first, operands[0], _as("int", operands[1]))
    kind = result = _widest(operands)
    if operation in ("less", "less_equal", "equal"):
        result = "flags" if kind == "lanes" else "flag"
    return _emit(operation, result, *(_as(kind, each) for each in operands))


def where(condition: Value, then: Operand, otherwise: Operand) -> Value:
    kind = "lanes" if condition.kind == "flags" else _widest((then, otherwise))
    return _emit("select", kind, condition, _as(kind, then), _as(kind, otherwise))


def pack(values: Sequence[Value]) -> Value:
    return _emit("pack", "lanes", *values)


def lesser(a: Operand, b: Operand) -> Value:
    return where(apply("less", a, b), a, b)


def greater(a: Operand, b: Operand) -> Value:
    return where(apply("less", a, b), b, a)


def is_finite(value: Value) -> Value:
    return (value - value).equals(0.0)


def directory_field(kind: ValueKind, name: Hashable) -> Value:
    program, recorded = _recording.get()
    if name not in recorded.fields:
        value, fields = recorded.fields.setdefault(name, Value(kind)), program.interface.fields
        value.source = Instruction("field", value, (), fields.setdefault(name, len(fields)))
        recorded.head.append(value.source)
    return recorded.fields[name]


# The directory's arrays and whole numbers, by name.
reals, ints, number = (functools.partial(directory_field, kind) for kind in ("reals", "ints", "int"))


def recorded_interface() -> Interface:
    """That of the program that is being recorded."""
    return _recording.get()[0].interface


def call_address(function: Value, directory: Value, signature: Signature, arguments: Sequence[Operand]) -> Any:
    """Call another program's entry."""
    passed = [_as(kind, each) for kind, each in zip(signature.parameters, arguments, strict=True)]
    return _emit("call_address", signature.result, function, directory, *passed)


def constants(name: Hashable, array: Any, integers: bool = False) -> Value:
    recorded_interface().constants[name] = array
    return ints(name) if integers else reals(name)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    _emit("if", None, condition)
    yield
    _emit("end_if", None)


@contextmanager
def repeat() -> Iterator[None]:
    """Until `leave_if`."""
    _emit("loop", None)
    yield
    _emit("end_loop", None)


def leave_if(condition: Value) -> None:
    """Ends the innermost loop."""
    _emit("leave", None, condition)


def span(stop: Operand, start: Operand = 0, step: Operand = 1) -> Iterator[Value]:
    index = Variable(start)
    with repeat():
        leave_if(index >= stop)
        yield index.get()
        index += step


def give(value: Operand = None) -> None:
    """Returns from the routine."""
    recorded = _recording.get()[1]
    recorded.result = recorded.result or (None if value is None else kind_of(value))
    _emit("return", None, *(() if recorded.result is None else (_as(recorded.result, value),)))


def give_if(condition: Value, value: Operand = None) -> None:
    with when(condition):
        give(value)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Recorded once for each set of keywords, and then called. A method's object counts as a keyword."""

    @functools.wraps(function)
    def call(*arguments: Any, **fixed: Hashable) -> Any:
        owner = arguments[:1] if arguments and not isinstance(arguments[0], Value | int | float) else ()
        passed = [_as(kind_of(each), each) for each in arguments[len(owner) :]]
        kinds = tuple(each.kind for each in passed)
        key = function, owner, kinds, tuple(fixed.items())
        called = _recording.get()[0].record(key, functools.partial(function, *owner, **fixed), kinds)
        return _emit("call", called.result, *passed, detail=called)

    return call
