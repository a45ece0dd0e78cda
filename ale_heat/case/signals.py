"""Naming the parts of a case that follow time alone, so that they are worked out once for both models."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

from ale_heat.case.case import Case
from ale_heat.case.feedback import Feedback
from ale_heat.case.inputs import Signal, Use
from ale_heat.case.kinds import HEAT_EXCHANGE, Kind, Role
from ale_heat.case.parts import AxisMotion, Coefficient, Contact, Coordinate, Enclosure, Output, Site, Term
from ale_heat.expressions.formula import CURRENT, INPUT, SIGNAL, Formula
from ale_heat.expressions.separation import SWITCHES, Separator


def switches_on(formula: Formula) -> frozenset[str]:
    """The names on which a formula's jumps and kinks depend."""
    parts = zip(formula.code, formula.names_by_part, strict=True)
    return frozenset().union(*(names for item, names in parts if isinstance(item, tuple) and item[0] in SWITCHES))


def with_signals(case: Case) -> Case:
    """The case with its time-dependent parts replaced by signals. Its `coefficients` stay as written, for checking."""
    if case.time is None:
        return case
    namer = _Namer(case)
    return replace(
        case,
        motion=tuple(namer.motion(f"motion.{axis}", each) for axis, each in zip(CURRENT, case.motion, strict=False)),
        boundaries=tuple(
            replace(
                each,
                value=each.value and namer.at_steps(each.value, each.value_key, "watched"),
                displacement=each.displacement
                and tuple(namer.motion(f"boundary.{each.name}.displacement", axis) for axis in each.displacement),
            )
            for each in case.boundaries
        ),
        operators={
            name: replace(item, terms=tuple(namer.term(item.kind, term) for term in item.terms))
            for name, item in case.operators.items()
        },
        nodal={name: namer.nodal(item) for name, item in case.nodal.items()},
        outputs={name: namer.output(name, item) for name, item in case.outputs.items()},
        feedback=namer.feedback(case.feedback),
        contacts=tuple(replace(each, coordinates=namer.coordinates(each)) for each in case.contacts),
        enclosures=tuple(replace(each, coordinates=namer.coordinates(each)) for each in case.enclosures),
        signals=tuple(namer.signals),
    )


class _Namer:
    def __init__(self, case: Case) -> None:
        self._case, self._separator = case, Separator({*case.parameters, *case.constants})
        self.signals: list[Signal] = []
        self._names: dict[tuple[Formula, Use, int], str] = {}
        uneven = [_place(site) for site, formula in self._loads() if _may_be_uneven(formula)]
        self._groups = {place: group for group, place in enumerate(dict.fromkeys(uneven), start=1)}

    def _loads(self) -> Iterator[tuple[Site, Formula]]:
        """The coefficients that exchange heat.

        Those of one place are averaged alike, or h (ambient − u) would not vanish at the ambient.
        """
        for operator in (*self._case.heat_exchange, *self._case.enclosure_operators.values()):
            yield from ((term.site, term.coefficients[0]) for term in operator.plain_terms)
        for term in (term for each in self._case.equation.values() for term in each.terms if term.traces):
            yield from ((term.site, each) for each in term.coefficients)
        yield from ((item.site, item.formula) for item in self._case.nodal.values() if item.role in HEAT_EXCHANGE)

    def _name(self, formula: Formula, key: str, use: Use, group: int = 0) -> str:
        if use == "watched" and len(formula.code) > 1 and "t" not in formula.names and not switches_on(formula):
            # If the steps resolve the inputs, they also resolve a smooth function of them.
            for name in sorted(name for name in formula.names if name.startswith(INPUT)):
                self._name(Formula((name,)), key, use)
            use = "exact"
        if (formula, use, group) not in self._names:
            self._names[formula, use, group] = f"{SIGNAL}{len(self.signals)}"
            self.signals.append(Signal(formula, key, use, group))
        return self._names[formula, use, group]

    def at_steps(self, formula: Formula, key: str, use: Use) -> Formula:
        return self._separator.at_steps(formula, functools.partial(self._name, key=key, use=use))

    def _as_sum(self, formula: Formula, key: str, use: Use, group: int) -> Formula:
        name = functools.partial(self._name, key=key)
        other = functools.partial(name, use="watched")
        return self._separator.as_sum(formula, functools.partial(name, use=use, group=group), other)

    def _coefficient(self, formula: Formula, exchanges_heat: bool, site: Site, key: str) -> Formula:
        if exchanges_heat and (group := self._groups.get(_place(site))):
            return self._as_sum(formula, key, "load", group)
        return self.at_steps(formula, key, "watched")

    def term(self, kind: Kind, term: Term) -> Term:
        if not kind.roles:
            return term
        key = key_of(self._case, kind, term.site, lambda formula: formula.timed)
        is_load = kind.exchanges_heat or Role.CONDUCTANCE in kind.roles
        return replace(
            term, coefficients=tuple(self._coefficient(c, is_load, term.site, key) for c in term.coefficients)
        )

    def nodal(self, item: Coefficient) -> Coefficient:
        named = functools.partial(
            self._coefficient, exchanges_heat=item.role in HEAT_EXCHANGE, site=item.site, key=item.key
        )
        return replace(item, formula=named(item.formula), slope=item.slope and named(item.slope))

    def motion(self, key: str, motion: AxisMotion | None) -> AxisMotion | None:
        if motion is None:
            return None
        return AxisMotion(self.at_steps(motion.value, key, "watched"), self.at_steps(motion.rate, key, "exact"))

    def coordinates(self, item: Contact | Enclosure) -> tuple[Coordinate, ...]:
        return tuple(replace(each, formula=self.at_steps(each.formula, item.key, "exact")) for each in item.coordinates)

    def feedback(self, feedback: Feedback) -> Feedback:
        """A gain is a load too. Its terms in the heat balance are averaged as it is."""
        uneven = dict.fromkeys(each.key for each in feedback.unknowns.values() if _may_be_uneven(each.gain))
        groups = {key: group for group, key in enumerate(uneven, start=len(self._groups) + 1)}

        def load(formula: Formula, key: str) -> Formula:
            return (
                self._as_sum(formula, key, "load", groups[key])
                if key in groups
                else self.at_steps(formula, key, "watched")
            )

        unknowns = {name: replace(each, gain=load(each.gain, each.key)) for name, each in feedback.unknowns.items()}
        accounts = [
            each if each.term == "stored" else replace(each, formula=load(each.formula, each.key))
            for each in feedback.accounts
        ]
        switches = {
            name: replace(
                each,
                on=self._watching(each.on, f"states.{name}.on"),
                off=self._watching(each.off, f"states.{name}.off"),
            )
            for name, each in feedback.switches.items()
        }
        return replace(feedback, unknowns=unknowns, switches=switches, accounts=tuple(accounts))

    def _watching(self, condition: Formula, key: str) -> Formula:
        """With its inputs as signals, so that a pulse between two steps is noticed. It follows t itself exactly."""
        inputs = sorted(name for name in condition.names if name.startswith(INPUT))
        return condition.written_out({n: Formula((self._name(Formula((n,)), key, "watched"),)) for n in inputs})

    def output(self, name: str, item: Output) -> Output:
        if item.over_step is None:
            return item
        return replace(item, over_step=self._as_sum(item.over_step, f"outputs.{name}.expression", "mean", 0))


def _place(site: Site) -> tuple[object, ...]:
    """What a contact covers of a boundary is averaged as that boundary is."""
    return site.material, site.boundary, site.place, site.contact if site.boundary is None else None


def _may_be_uneven(formula: Formula) -> bool:
    return any(name.startswith(INPUT) for name in formula.names) or "t" in switches_on(formula)


def key_of(case: Case, kind: Kind, site: Site, likely: Callable[[Formula], bool]) -> str:
    """The key of the first `likely` one among the user's coefficients in an operator's term."""
    roles = kind.roles
    own = [item for item in case.coefficients if item.role in roles and _place(item.site) == _place(site)]
    own.sort(key=lambda item: (not likely(item.formula), roles.index(item.role)))
    otherwise = f"contact.{case.contacts[site.contact.contact].name}" if site.contact else "equation"
    return own[0].key if own else otherwise
