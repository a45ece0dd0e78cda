"""The operators of sliding contacts, taken apart so that all that follows their position can be tabulated.

Each is a sum of components: a factor that the reduced model works out at each step, times an integral over the pieces.
A factor that varies over the face, as one of the temperature does, is taken at the means over patches of it.
"""

import weakref
from dataclasses import dataclass, replace

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.base.words import listed
from ale_heat.case.case import Case
from ale_heat.case.parts import Site, Term
from ale_heat.expressions.formula import U_ACROSS, Formula
from ale_heat.expressions.products import products

TEMPERATURES = ("u", U_ACROSS)


@dataclass(frozen=True)
class Patched:
    """A site whose patches have the means of these variables; and of the `temperatures`, as readings of the basis."""

    site: Site
    variables: tuple[str, ...]
    temperatures: tuple[str, ...]


@dataclass(frozen=True)
class Component:
    """The `terms` have the local factors. `patched` is the index of its site, if the factor varies over the face."""

    operator: str
    contact: int
    factor: Formula
    terms: tuple[Term, ...]
    patched: int | None


@dataclass(frozen=True)
class SlidingPlan:
    """`low_rank` has each matrix of the equation with each of its contacts. Those are tabulated as sums of matrices of
    rank one, and all other operators as amplitudes of modes.
    """

    low_rank: tuple[tuple[str, int], ...]
    components: tuple[Component, ...]
    patched: tuple[Patched, ...]

    def components_of(self, operator: str, contact: int) -> list[int]:
        return [at for at, each in enumerate(self.components) if (each.operator, each.contact) == (operator, contact)]


def is_low_rank(case: Case, name: str) -> bool:
    return name in case.equation and not case.equation[name].is_load and case.is_sliding(case.equation[name])


_plans: weakref.WeakKeyDictionary[Case, SlidingPlan] = weakref.WeakKeyDictionary()


def sliding_plan(case: Case) -> SlidingPlan:
    if case not in _plans:
        _plans[case] = _planned(case)
    return _plans[case]


def _planned(case: Case) -> SlidingPlan:
    uniform = {"t", *case.parameters, *case.constants, *case.timed_names, *case.sizes}
    terms: dict[tuple[str, int, Formula, Site | None], list[Term]] = {}
    varying: dict[Site, set[str]] = {}
    for operator in filter(case.is_sliding, case.operators.values()):
        local = operator.names - uniform - set(TEMPERATURES) | case.constants.keys()
        for term in operator.terms:
            assert term.site.contact is not None
            # Which test functions count has no bearing on the means.
            site = replace(term.site, region=None, without=None)
            for traces, formula in zip(term.traces, term.coefficients, strict=True):
                for factor, own in products(formula, local, uniform).items():
                    if varies := factor.names - uniform:
                        varying.setdefault(site, set()).update(varies)
                    key = operator.name, term.site.contact.contact, factor, site if varies else None
                    terms.setdefault(key, []).append(Term(term.site, (own,), traces=(traces,)))
    patched = (
        Patched(site, tuple(sorted(names - set(TEMPERATURES))), tuple(each for each in TEMPERATURES if each in names))
        for site, names in varying.items()
    )
    components = (
        Component(name, contact, factor, tuple(own), None if site is None else list(varying).index(site))
        for (name, contact, factor, site), own in terms.items()
    )
    low_rank = dict.fromkeys((name, contact) for name, contact, *_ in terms if is_low_rank(case, name))
    return SlidingPlan(tuple(low_rank), tuple(components), tuple(patched))


def check_reducible(case: Case) -> None:
    for contact in (each for each in case.contacts if len(each.coordinates) > limits.SLIDING_COORDINATES):
        names = sorted(
            {n for each in contact.coordinates for n in each.formula.written_out(case.signal_formulas).names}
        )
        raise InputError(
            f"contact.{contact.name}: its faces slide, and their position follows {len(contact.coordinates)} numbers, "
            f"made of {listed([name.rpartition(':')[2] for name in names if name not in case.constants])}. A reduced "
            f"model tabulates it over at most {limits.SLIDING_COORDINATES}. Make some of them constants."
        )
