"""How a case's feedback loop acts on its field."""

import weakref
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ale_heat.case.case import Case
from ale_heat.case.kinds import INTEGRAND, WEIGHT
from ale_heat.case.parts import Output
from ale_heat.expressions.formula import LOOP, LOOP_RATE, OUTPUT, Formula, in_loop, outputs_in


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


def responds_linearly(case: Case) -> bool:
    """Whether the field, and all that the loop reads of it, is linear in the ports, with slopes that only Δt
    changes."""
    if case.time is None or case.nonlinear or case.moving_axes or coupling(case).learned:
        return False
    if any(each.timed and not each.kind.is_load for each in case.operators.values()):
        return False
    timed = {"t", *case.timed_names}
    if any(in_loop(each.names) and each.degree(timed) > 1 for each, _ in _formulas(case)):
        return False
    if any(each.timed for each in case.operators.values() if each.kind in (WEIGHT, INTEGRAND)):
        return False
    return all(is_linear_reading(case.outputs[name]) for name in outputs_read(case))


def is_insulated_assembly(case: Case) -> bool:
    """Whether only nodes fix the field's level, and their powers add up to the same at any temperature."""
    accounts = case.feedback.accounts
    walls = {each.boundary for each in accounts if each.term == "boundary"}
    if not walls or any(each.value for each in case.boundaries) or any(each.term == "carried" for each in accounts):
        return False
    holding = (each for each in case.heat_exchange if each.kind.fixes_level or each.nonlinear)
    if any(term.site.boundary not in walls for each in holding for term in each.terms):
        return False
    if any(each.is_open and not walls.issuperset(each.surfaces) for each in case.enclosures):
        return False
    powers = [each.formula for each in accounts if each.term == "sources"]
    names = sorted(frozenset().union(*(each.names for each in powers)))
    first = {name: 1 + 1 / (at + 2) for at, name in enumerate(names)}
    second = {name: value**2 if name.startswith((LOOP, OUTPUT)) else value for name, value in first.items()}
    changes = [each.number(second) - each.number(first) for each in powers]
    return abs(sum(changes)) <= 1e-9 * sum(map(abs, changes))


def is_linear_reading(output: Output) -> bool:
    """Whether what is measured for it is linear in the field."""
    return not (output.kind in ("max", "min") or output.of or output.where)


def outputs_read(case: Case) -> set[str]:
    """Those that the loop's equations depend on, also through others."""
    read: set[str] = set()
    formulas = [each for unknown in case.feedback.unknowns.values() for each in (unknown.capacity, unknown.gain)]
    while new := {name for each in formulas for name in outputs_in(each.names)} - read:
        read |= new
        formulas = [each for name in new if (each := case.outputs[name].formula)]
    return read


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
