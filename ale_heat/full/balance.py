"""The heat balance of a solve. docs/method.md says what each term is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.record import Record
from ale_heat.case.kinds import MASS, BalanceTerm
from ale_heat.case.operators import ForBalance, operator_name
from ale_heat.full.assembly import Assembler, Frame
from ale_heat.full.fused import FusedAssembler
from ale_heat.full.outputs import prescribed_shares
from ale_heat.timeline.rows import lead

_STORED, _SOURCES, _CARRIED, _BOUNDARIES = range(4)
_FUSED_MASS = operator_name(MASS, ForBalance(None))


@dataclass(frozen=True)
class Balance(Record):
    """Stored heat and heat that comes in: totals over a run, or rates if steady. `imbalance` is their difference.

    Nodes and channels count as a part of the body. `nodes` and `channels` have the heat that each gave to its walls.
    """

    stored: float
    sources: float
    boundaries: dict[str, float]
    carried: float
    imbalance: float
    nodes: dict[str, float] = field(default_factory=dict)
    channels: dict[str, float] = field(default_factory=dict)


class Accounts:
    """What all heat balances of one problem share.

    Each rank sums over its own cells; the ranks are added at the end.
    """

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, case, domain = assembler, assembler.case, assembler.domain
        self.boundaries = {index: each.name for index, each in enumerate(case.boundaries) if each.thermal}
        shares = np.zeros((len(self.boundaries), len(domain.nodes)))
        for row, index in enumerate(self.boundaries):
            if case.boundaries[index].value:
                shares[row] = prescribed_shares(case, domain.space, case.facets[index])[domain.nodes]
        self._held = np.flatnonzero(shares.any(axis=0))
        self._shares = shares[:, self._held]
        self._columns = columns = {None: _SOURCES} | {
            index: _BOUNDARIES + row for row, index in enumerate(self.boundaries)
        }
        # The operators that exchange heat, except the sources, each with its position in the array of rates.
        self._exchanges = [
            (columns[each.purpose.boundary], each)
            for each in assembler.operators.values()
            if isinstance(each.purpose, ForBalance) and each.kind.exchanges_heat
        ]
        sources = [each for each in case.heat_exchange if each.is_load and each.kind.balance is BalanceTerm.SOURCES]
        self._sources = [each for each in sources if each.name in assembler.operators]
        self._has_fused_sources = len(self._sources) < len(sources)
        self._carries = any(
            each.kind.balance is BalanceTerm.CARRIED or any(term.carries for term in each.terms)
            for each in case.operators.values()
        )
        # It is the same on all ranks, as an enclosure's residual needs them all.
        self._reads_residual = self._carries or any(each.value for each in case.boundaries)
        self._fused = isinstance(assembler, FusedAssembler)
        self._by_stretch = assembler.stretched_mass if isinstance(assembler, FusedAssembler) else None
        self._sums: dict[str, tuple[object, Floats]] = {}

    def _summed(self, name: str) -> Floats:
        """An operator's column sums. For a load it is the vector itself, whose array is reused."""
        assembler = self.assembler
        if assembler.operators[name].is_load:
            return assembler.entries(name)
        if name not in self._sums or self._sums[name][0] != assembler.stamp(name):
            self._sums[name] = assembler.stamp(name), assembler.pattern.column_sums(assembler.entries(name))
        return self._sums[name][1]

    def masses(self, frame: Frame) -> list[Floats]:
        """The nodal weights of the heat content: those that multiply u, then those of each enthalpy."""
        assembler = self.assembler
        if self._by_stretch is not None:
            first = self._by_stretch.at_nodes(frame.moment, frame.stretch)
        else:
            first = self._summed(_FUSED_MASS).copy() if self._fused else self._summed(MASS.name)
        on_enthalpies = assembler.heat.operators if assembler.heat else ()
        return [first, *(self._summed(each[MASS].name) if MASS in each else 0 * first for each in on_enthalpies)]

    def rates(self, state: Floats, masses: list[Floats]) -> Floats:
        """The rates of the heat balance, at a state that solves the assembler's step."""
        assembler, rates = self.assembler, np.zeros(_BOUNDARIES + len(self.boundaries))
        weight, history = assembler.weight, assembler.history
        if masses:
            rates[_STORED] = masses[0] @ (weight * state + history)
            for index, own in enumerate(masses[1:]):
                assert assembler.heat is not None
                rates[_STORED] += own @ (weight * assembler.heat.values[index] + assembler.heat.history[index])
        fused_fluxes = 0.0
        for column, operator in self._exchanges:
            weights = self._summed(operator.name)
            rates[column] += (gain := weights.sum() if operator.kind.is_load else -weights @ state)
            if operator.kind.is_load and operator.kind.name not in assembler.operators:
                fused_fluxes += gain
        for enclosure, declared in zip(assembler.enclosures, assembler.case.enclosures, strict=True):
            for boundary in declared.surfaces:
                rates[self._columns[boundary]] += enclosure.heat(state, boundary)
        nonlinear = assembler.nonlinear_source(state)
        rates[_SOURCES] += nonlinear or 0.0
        for operator in (each for each in self._sources if nonlinear is None or not each.nonlinear):
            rates[_SOURCES] += self._summed(operator.name).sum()
        if self._has_fused_sources:  # they are in one form with the history and the fluxes
            assert isinstance(assembler, FusedAssembler)
            rates[_SOURCES] += assembler.fused_load().sum() + masses[0] @ history - fused_fluxes
        if self._reads_residual:
            residual = assembler.final_residual(state)
            # The other terms are known, so the residual's total gives that of the transport.
            carried = rates[_STORED] - rates[_SOURCES] - rates[_BOUNDARIES:].sum() - residual.sum()
            rates[_CARRIED] = carried if self._carries else 0.0
            rates[_BOUNDARIES:] += self._shares @ residual[self._held]
        return rates


class Booking(NamedTuple):
    """What a step adds to the balance: its rates, of which the initial time has none.

    On a moving mesh it also has the nodal masses and the nodal heat, for u and for each enthalpy. `accounts` has the
    terms of the nodes and channels.
    """

    rates: Floats | float | None
    contents: list[tuple[Floats, Floats]]
    accounts: Floats


class Ledger:
    """The heat balance of one run. Rates are summed as the BDF scheme takes them in, so it closes at every step."""

    def __init__(self, accounts: Accounts, values: Mapping[str, float]) -> None:
        self._accounts, self._case, self._values = accounts, accounts.assembler.case, values
        self._mean, self._total = np.zeros(
            (2, _BOUNDARIES + len(accounts.boundaries) + len(self._case.feedback.accounts))
        )
        # The weight of the mean rate before the first step, in the latest mean and in the total. In a periodic case,
        # that rate is the one of the cycle's last step.
        self._inherited, self._inherited_total = 1.0, 0.0
        self._before: list[tuple[Floats, Floats]] = []
        self._gained = self._regrouped = 0.0

    def rates(self, frame: Frame, state: Floats) -> Floats:
        """The step's rates. The assembler must be at a step that this state solves."""
        return self._accounts.rates(state, self._accounts.masses(frame) if self._case.time else [])

    def measure(
        self, frame: Frame, state: Floats, solved: bool, mean_rates: Floats | float | None, accounts: Floats
    ) -> Booking:
        """The assembler must be at this step. A step that was cut into substeps gets the mean of their rates."""
        masses = self._accounts.masses(frame) if self._case.time and (solved or self._case.moving_axes) else []
        rates = self._accounts.rates(state, masses) if solved and mean_rates is None else mean_rates
        return Booking(rates, self._contents(state, masses) if masses and self._case.moving_axes else [], accounts)

    def book(self, booking: Booking, dt: float, ratio: float) -> None:
        rates, now, accounts = booking
        if rates is not None:
            rates = np.r_[rates, accounts] if len(accounts) else rates
            share = lead(ratio) / (1 + lead(ratio))
            self._mean = rates + share * (self._mean - rates)
            self._total += dt * self._mean
            self._inherited *= share
            self._inherited_total += dt * self._inherited
            for (masses, heat), (old_masses, old_heat) in zip(now, self._before, strict=True):
                gained = masses @ heat - old_masses @ old_heat
                self._gained += gained
                self._regrouped += (gained + masses @ old_heat - old_masses @ heat) / 2
        self._before = now

    def _contents(self, state: Floats, masses: list[Floats]) -> list[tuple[Floats, Floats]]:
        """The nodal heat.

        An enthalpy counts from u = 0, along its tangent at the reference temperature; a latent heat counts from the
        solid.
        """
        contents, heat = [state], self._accounts.assembler.heat
        for item, own in zip(self._case.enthalpies, heat.values if heat else (), strict=True):
            reference = item.reference.number(self._values)
            contents.append(
                own if item.width else own + reference * item.function.number({**self._values, "u": reference})
            )
        return list(zip(masses, contents, strict=True))

    def close(self) -> Balance:
        total = self._total + self._inherited_total * self._mean / (1 - self._inherited)
        if self._case.moving_axes and self._case.time:
            total[_STORED], total[_CARRIED] = self._gained, total[_CARRIED] + self._regrouped
        own, of_loop = np.split(total, [_BOUNDARIES + len(self._accounts.boundaries)])
        stored, sources, carried, *flows = self._accounts.assembler.domain.total(own).tolist()
        terms = {"stored": stored, "sources": sources, "carried": carried}
        walls = dict(zip(self._accounts.boundaries, flows, strict=True))
        given: dict[str, dict[str, float]] = {"node": {}, "channel": {}}
        for account, heat in zip(self._case.feedback.accounts, of_loop.tolist(), strict=True):
            kind, _, name = account.key.partition(".")
            given[kind][name] = given[kind].get(name, 0.0) - heat * (account.boundary is not None)
            if account.boundary is None:
                terms[account.term] += heat
            else:
                walls[account.boundary] += heat
        boundaries = {self._accounts.boundaries[index]: heat for index, heat in walls.items()}
        imbalance = terms["stored"] - terms["sources"] - terms["carried"] - sum(walls.values())
        return Balance(terms["stored"], terms["sources"], boundaries, terms["carried"], imbalance, *given.values())
