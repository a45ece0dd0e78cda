"""A case's feedback loop, as plain data: the numbers that are solved for with the field, and its switches.

Its formulas may read the outputs, the gauges, and all that a step is given.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from ale_heat.expressions.formula import LOOP, LOOP_RATE, STEP, Formula

# It is 1 in a step that follows a switching.
HAS_SWITCHED = f"{STEP}has switched"
AccountTerm = Literal["stored", "sources", "carried", "boundary"]


@dataclass(frozen=True)
class Unknown:
    """It obeys capacity · rate = gain. An output that is fed back has no capacity, and gains the output less itself.

    Without a capacity, or in a steady state, `initial` is only a guess. It also counts in a steady start if it
    `is_held`.
    """

    key: str
    capacity: Formula
    gain: Formula
    initial: Formula
    is_held: bool
    is_temperature: bool


@dataclass(frozen=True)
class Switch:
    initial: Formula
    on: Formula
    off: Formula


@dataclass(frozen=True)
class Gauge:
    """The sum of an operator's nodal weights; or `of_u`, their product with u."""

    operator: str
    of_u: bool
    # For an enclosure's radiation: the surface whose net heat it is.
    boundary: int | None = None


@dataclass(frozen=True)
class Account:
    """A term that a node or a channel adds to the heat balance. For a `boundary`, it is the heat taken from that."""

    key: str
    term: AccountTerm
    formula: Formula
    boundary: int | None = None


@dataclass(frozen=True)
class Feedback:
    unknowns: dict[str, Unknown] = field(default_factory=dict)
    switches: dict[str, Switch] = field(default_factory=dict)
    gauges: tuple[Gauge, ...] = ()
    accounts: tuple[Account, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.unknowns or self.switches)

    @cached_property
    def variables(self) -> list[str]:
        return [*self.unknowns, *self.switches]

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """What it adds to each step's row: the variables' values, and then their rates."""
        names = (kind + name for kind in (LOOP, LOOP_RATE) for name in self.variables)
        return (*names, *[HAS_SWITCHED] * bool(self.switches))

    def initial(self, name: str) -> Formula:
        return (self.unknowns.get(name) or self.switches[name]).initial

    def key(self, name: str) -> str:
        return self.unknowns[name].key if name in self.unknowns else f"states.{name}"

    def formulas(self) -> Iterator[Formula]:
        for unknown in self.unknowns.values():
            yield from (unknown.capacity, unknown.gain, unknown.initial)
        for switch in self.switches.values():
            yield from (switch.initial, switch.on, switch.off)
        yield from (each.formula for each in self.accounts)
