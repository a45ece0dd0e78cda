"""How a case's feedback loop acts on its field."""

import weakref
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ale_heat.case.case import Case
from ale_heat.expressions.formula import LOOP, LOOP_RATE, Formula, in_loop


@dataclass(frozen=True)
class Coupling:
    """Each is a tuple of the loop's variables.

    The field or its outputs depend on the `ports`. Among those, the mesh follows the `moving`. A reduced model holds
    for any value of a port that enters the loads linearly. It holds for the others, the `learned`, only within the
    ranges that training has seen. The `framing` are those, and the ports that a prescribed value follows.
    """

    ports: tuple[str, ...]
    moving: tuple[str, ...]
    framing: tuple[str, ...]
    learned: tuple[str, ...]


_known: weakref.WeakKeyDictionary[Case, Coupling] = weakref.WeakKeyDictionary()


def coupling(case: Case) -> Coupling:
    if case not in _known:
        moving = in_loop(case.motion_names)
        ports, learned = set(moving), set(moving)
        for formula, is_load in _formulas(case):
            ports |= (own := in_loop(formula.names))
            if not is_load or formula.degree(_names_of(own)) > 1:
                learned |= own
        framing = learned.union(*(in_loop(each.value.names) for each in case.boundaries if each.value))
        _known[case] = Coupling(
            *(
                tuple(name for name in case.feedback.variables if name in each)
                for each in (ports, moving, framing, learned)
            )
        )
    return _known[case]


def _names_of(variables: Collection[str]) -> set[str]:
    return {kind + name for kind in (LOOP, LOOP_RATE) for name in variables}


def _formulas(case: Case) -> Iterator[tuple[Formula, bool]]:
    """All that the field and its outputs are made of, but for the motion; and whether each is a load."""
    for operator in case.operators.values():
        yield from ((each, operator.kind.is_load) for term in operator.terms for each in term.coefficients)
    yield from ((each.value, True) for each in case.boundaries if each.value)
    yield from ((each.formula, True) for each in case.initials)
    yield from ((each.formula, False) for each in case.nodal.values())
    yield from ((each, False) for output in case.outputs.values() for each in (output.of, output.where) if each)
