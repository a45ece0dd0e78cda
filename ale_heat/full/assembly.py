"""Assembling a case's operators on the moving mesh, each only when it has changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import DIFFUSION, MASS, TRANSPORT, BalanceTerm
from ale_heat.case.operators import Operator
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.stepping import combine
from ale_heat.full.compiler import compile_together
from ale_heat.full.contact import ContactPart, Contacts
from ale_heat.full.coupled import Matrix
from ale_heat.full.domain import Domain
from ale_heat.full.enclosure import Enclosure
from ale_heat.full.forms import Forms
from ale_heat.full.heat_content import HeatContent
from ale_heat.full.parts import BoundForm, Part, Pattern
from ale_heat.timeline.rows import NAMED, RATIO, TIME, part_column, signal_column

# A solve is ill-conditioned if rounding in the matrix could shift u by this share of itself.
_ILL_CONDITIONED = 1e-9
# A step's stamp, a state, and the residual at that state.
_Kept = tuple[int, Floats, Floats]


@dataclass(frozen=True)
class Frame:
    """The mesh and the prescribed values at one time. `moment` is the movement at that time alone.

    `vertices` and `stretch` are as `Placement` gives them, and `velocity` is at the domain's vertices.
    """

    moment: Movement
    vertices: Floats
    velocity: Mapping[int, Floats]
    stretch: Floats
    boundary: Floats


class Assembler:
    """Adds up a step's system from its operators, each assembled when it has changed.

    `operators` are those that `entries` can give.
    """

    def __init__(self, case: Case, domain: Domain, operators: Mapping[str, Operator]) -> None:
        self.case, self.domain, self.operators = case, domain, operators
        self._forms = forms = Forms(case, domain)
        nonlinear = {name: each for name, each in case.equation.items() if each.nonlinear}
        self._linear = tuple(name for name in case.equation if name not in nonlinear)
        self._nonlinear = tuple(nonlinear)
        counted = {(each.kind.balance, each.is_load) for each in nonlinear.values()} - {(BalanceTerm.NOWHERE, False)}
        self._in_contacts = [each for each in nonlinear.values() if each.contacts]
        self._residual_shows_source = counted == {(BalanceTerm.SOURCES, True)} and not self._in_contacts
        nonlinear = {name: each for name, each in nonlinear.items() if not each.contacts}
        symbolic = self._symbolic_forms()
        if nonlinear and case.solver.newton:
            symbolic["residual"] = (residual := forms.residual(nonlinear)), None
            for name, function in {"u": forms.state, **forms.nodal}.items():
                if (derivative := forms.derivative(residual, function)) is not None:
                    symbolic[name] = derivative, None
        self._parts: dict[str, Any] = {**self._compiled(symbolic)}
        self._contacts = Contacts(case, domain, self._named_scalars, forms.state.x.array) if case.contacts else None
        if contacts := self._contacts:
            self._parts |= {name: ContactPart(contacts, each) for name, each in operators.items() if each.contacts}
        self.enclosures = [
            Enclosure(case, index, domain, self.pattern, self._named_scalars, forms.state.x.array)
            for index in range(len(case.enclosures))
        ]
        self._varying = {
            name for name, item in {**case.operators, **operators}.items() if item.timed or case.moving_axes
        }
        timed = {name: at for at, name in enumerate(forms.scalar_names) if name not in case.values(None)}
        # For each operator, the places of the scalars that it reads and that may change within a solve.
        self._reads = {
            name: [timed[each] for each in sorted(item.names & timed.keys())]
            for name, item in {**case.operators, **operators}.items()
        }
        self.heat = HeatContent(case, domain, self.pattern, self.entries) if case.enthalpies else None
        self._moved_axes = [axis for axis, axis_motions in enumerate(case.axis_motions) if axis_motions]
        self._node_ends = domain.space.ends(domain.nodes)
        self._scalars: Floats = forms.scalars.value
        self.history: Floats = forms.history.x.array
        self._solves = self._moves = self._meshes = self._states = 0
        self._vertices: Floats | None = None
        self.weight, self.second_order = 0.0, False
        self._linear_system: tuple[Floats, Floats] | None = None
        self._sums: dict[tuple[object, ...], tuple[object, Floats]] = {}
        self._ill_conditioned: tuple[int, bool] = (-1, False)
        # Cached residuals: the latest with all coefficients evaluated at its own state, and that of a solved step with
        # the frozen coefficients.
        self._latest: _Kept | None = None
        self._final: _Kept | None = None

    def _symbolic_forms(self) -> dict[str, tuple[Any, Any]]:
        """By operator name: its consistent form and its lumped form. Either may be None."""
        of = self._forms.of
        operators = (each for each in self.operators.values() if not each.contacts and each.enclosure is None)
        return {each.name: (of(each), of(each, lumped=True)) for each in operators}

    def _named_scalars(self) -> dict[str, float]:
        return dict(zip(self._forms.scalar_names, self._scalars.tolist(), strict=False))

    def _compiled(self, symbolic: Mapping[str, tuple[Any, Any]]) -> dict[str, Part]:
        forms, listed = self._forms, [form for pair in symbolic.values() for form in pair if form is not None]
        compiled = iter(compile_together(listed))

        def bind(form: Any) -> BoundForm:
            functions = form.coefficients()
            return BoundForm(forms.attach(next(compiled)), functions, set(functions) <= forms.fixed)

        bound = {name: [None if form is None else bind(form) for form in pair] for name, pair in symbolic.items()}
        # Only the diffusion is sure to cover every cell. Where it has no form of its own, it is in the fused one.
        widest = bound[DIFFUSION.name if DIFFUSION.name in bound else "matrix"][0]
        assert widest is not None
        self.pattern = Pattern(widest.form, len(self.domain.nodes))
        return {name: Part(plain, lumped, self.pattern, self.domain.space) for name, (plain, lumped) in bound.items()}

    def release(self) -> None:
        """Frees what it has assembled. Call `move` before it is used again."""
        for part in (each for each in self._parts.values() if isinstance(each, Part)):
            part.release()
        self._sums, self._linear_system, self._latest, self._final = {}, None, None, None
        self.pattern.release()

    def is_steady(self, name: str) -> bool:
        """Whether an operator stays the same throughout a solve."""
        return name not in self._varying and not self.case.operators[name].nonlinear

    def start(self, values: Mapping[str, float]) -> None:
        for enclosure in self.enclosures:
            enclosure.restart()
        numbers = [values[name] for name in self._forms.scalar_names[1 : len(values) + 1]]
        if not self._solves or numbers != self._scalars[1 : len(values) + 1].tolist():
            self._scalars[1 : len(values) + 1] = numbers
            self._solves += 1
            if self.heat:
                self.heat.tables.start(values)

    def move(self, frame: Frame, weights: Sequence[float] | Floats = (0.0,), earlier: Sequence[Floats] = ()) -> None:
        """Move to a new time. There ∂u/∂t is the sum of u and the earlier states, with these BDF weights.

        The forms see that sum as `weight` · u + `history`.
        """
        self._moment, self._stretch, self.scheme = frame.moment, frame.stretch, (weights, earlier)
        if frame.vertices is not self._vertices:  # a feedback loop tries other loads on the same mesh
            self._vertices, self._meshes = frame.vertices, self._meshes + 1
            self.domain.move(frame.vertices, self._moved_axes)
            for axis, function in self._forms.mesh_velocity.items():
                function.x.array[:] = frame.velocity[axis]
        for each in filter(None, (self._contacts, *self.enclosures)):
            each.move(frame.moment, frame.vertices, self.stamp(DIFFUSION.name)[:2])
        row = frame.moment.timeline.rows[0]
        named = row[NAMED : part_column(self.case)]
        self._scalars[0], self._scalars[-2 - len(named) : -2] = row[TIME], named
        for name in self.case.sizes:
            self._scalars[self._forms.scalar_names.index(name)] = frame.moment.size(name)[0]
        self.second_order = bool(row[RATIO])
        self._scalars[-2] = self.weight = weights[0]
        self.history[:] = combine(weights[1:], earlier) if len(earlier) else 0.0
        if self.heat:
            self.heat.move(self.weight, list(zip(weights[1:], earlier, strict=False)))
        self._moves += 1
        self._linear_system = None

    def trace_enclosures(self) -> None:
        """Call it before SNES runs, which would hide an error or an interruption."""
        for enclosure in self.enclosures:
            enclosure.placed()

    def rates(self, state: Floats) -> Floats:
        """The step's ∂u/∂t and then each ∂h/∂t, as [1 + enthalpy, node]."""
        own = self.weight * state + self.history
        return own[None] if self.heat is None else np.vstack([own, self.heat.rates(state)])

    def shift_rates(self, shifts: Floats) -> None:
        """Adds to the `rates`, until the next `move`."""
        self.history += shifts[0]
        if self.heat:
            self.heat.shift_rates(shifts[1:])
        self._latest = self._final = self._linear_system = None

    def shift_signals(self, shifts: Floats) -> None:
        """Adds to the signals, until the next `move`. The mesh and the prescribed values stay."""
        first = len(self._scalars) - 2 - (part_column(self.case) - signal_column(self.case))
        self._scalars[first : first + len(shifts)] += shifts
        if self.heat:
            self.heat.shift_rates(0.0)
        self._latest = self._final = self._linear_system = None

    def masses_times(self, rates: Floats) -> Floats:
        """The mass matrices' share in the residual, for these `rates`."""
        total = self._mass_times(rates[0])
        return total if self.heat is None else total + self.heat.masses_times(rates[1:])

    def _mass_times(self, rate: Floats) -> Floats:
        return self.pattern.multiply(self.entries(MASS.name), rate)

    def step_matrix(self, state: Floats) -> Matrix:
        """The step's Jacobian at this u; or with Picard's iteration, its matrix."""
        self.freeze(state)
        return self.jacobian() if self.case.nonlinear and self.case.solver.newton else self.system()[0]

    def true_residual(self, state: Floats) -> Floats:
        """The step's residual with the coefficients of this u, in the cheapest way that the forms allow."""
        if self.case.nonlinear and self.case.solver.newton:
            return self.residual(state)
        if self.case.nonlinear:
            self.freeze(state)
        return self.imbalance(state)

    def freeze(self, state: Floats, holding: bool = False) -> None:
        """Set the u at which the coefficients are evaluated. With `holding`, only the enthalpies are evaluated anew."""
        self._latest = self._final = None
        if self.heat:
            self.heat.freeze(state)
        if not holding:
            self._set_state(state)
            self._states += 1

    def _set_state(self, state: Floats) -> None:
        self._forms.state.x.array[:] = state
        for name, item in self.case.nodal.items():
            self._forms.nodal[name].x.array[:] = item.formula(self._at_nodes(state))[:, 0]

    def entries_at(self, name: str, state: Floats) -> Matrix:
        """Like `entries`, with the coefficients of this u. The frozen u stays as it is."""
        if not self.operators[name].nonlinear:
            return self.entries(name)
        part, frozen = self._parts[name], self.frozen_state.copy()
        self._set_state(state)
        part.assemble(self._scalars)
        part.stamp = None
        self._set_state(frozen)
        return part.entries

    @property
    def frozen_state(self) -> Floats:
        return self._forms.state.x.array

    def entries(self, name: str) -> Matrix:
        """An operator's entries, before any row is overwritten. The array is reused."""
        part, stamp = self._parts[name], self.stamp(name)
        if part.stamp != stamp:
            part.assemble(self._scalars)
            part.stamp = stamp
        return part.entries

    def system(self) -> tuple[Matrix, Floats]:
        """The step's matrix and right-hand side at the frozen u. An unchanged matrix is the same array.

        Radiation is linearised there, as Picard's iteration would not converge on it.
        """
        shares = [self.linear_share(), *([self._sum(self._nonlinear)] if self._nonlinear else ())]
        shares += [self.heat.linearised()] if self.heat else []
        for enclosure, u in ((each, self.frozen_state) for each in self.enclosures):
            shares.append((matrix := enclosure.jacobian(), enclosure.load(u) + self.pattern.multiply(matrix, u)))
        matrices, loads = zip(*shares, strict=True)
        return sum(matrices[1:], matrices[0]), sum(loads[1:], loads[0])

    def _sum(self, names: tuple[str, ...]) -> tuple[Matrix, Floats]:
        matrices = [name for name in names if not self.case.operators[name].is_load]
        stamp = (self.weight, [self.stamp(name) for name in matrices])
        # A switched load alternates between backward Euler and BDF-2, so the matrix of each is kept.
        key = names, self.second_order and self.case.switches_order
        if key not in self._sums or self._sums[key][0] != stamp:
            has_mass = MASS.name in names
            matrix = self.weight * self.entries(MASS.name) if has_mass else np.zeros(len(self.pattern.rows))
            for name in matrices[has_mass:]:
                matrix = matrix + self.entries(name)
            self._sums[key] = stamp, matrix
        load = np.zeros(len(self.history))
        for name in names:
            if name == MASS.name:
                load -= self.pattern.multiply(self.entries(name), self.history)
            elif name not in matrices:
                load += self.entries(name)
        return self._sums[key][1], load

    def imbalance(self, state: Floats) -> Floats:
        """M ∂u/∂t + A u − F, with the coefficients of the frozen u."""
        total = self._residual_without_nonlinear_operators(state)
        if self._nonlinear:
            matrix, load = self._sum(self._nonlinear)
            total += self.pattern.multiply(matrix, state) - load
        return total

    def residual(self, state: Floats) -> Floats:
        """M ∂u/∂t + A u − F with the coefficients of this u, for Newton's method."""
        self.freeze(state)
        total = self._residual_without_nonlinear_operators(state)
        if "residual" in self._parts:
            total += self._parts["residual"].assemble(self._scalars)
        if self._contacts and self._in_contacts:
            total += self._contacts.residual(self._in_contacts)
        self._latest = self._moves, state.copy(), total
        return total

    def _residual_without_nonlinear_operators(self, state: Floats) -> Floats:
        """The residual of all but the operators whose coefficients depend on u."""
        total = self._linear_imbalance(state) + (self.heat.residual(state) if self.heat else 0.0)
        return total - sum(each.load(state) for each in self.enclosures) if self.enclosures else total

    def _kept_at(self, kept: _Kept | None, state: Floats) -> Floats | None:
        """The cached residual, if it belongs to this step and this state."""
        belongs = kept is not None and kept[0] == self._moves and np.array_equal(kept[1], state)
        if self.enclosures:  # all ranks work out their radiation together, or none does
            belongs = not self.domain.total(int(not belongs))
        return kept[2] if kept and belongs else None

    def final_residual(self, state: Floats) -> Floats:
        """The residual of a state that has solved the step. Newton's last one is reused if possible."""
        for kept in (self._latest, self._final):
            if (residual := self._kept_at(kept, state)) is not None:
                return residual
        # A heat flow and the balance both ask for it.
        self._final = self._moves, state.copy(), self.imbalance(state)
        return self._final[2]

    def nonlinear_source(self, state: Floats) -> float | None:
        """The total of the sources that depend on u, if Newton's latest residual shows it. It saves an assembly."""
        if self._residual_shows_source and self._kept_at(self._latest, state) is not None:
            return -float(self._parts["residual"].entries.sum())
        return None

    def settle_at(self, state: Floats) -> None:
        """Like `freeze`, but does nothing if the latest residual was evaluated at this u."""
        if self._kept_at(self._latest, state) is None:
            self.freeze(state)

    def _linear_imbalance(self, state: Floats) -> Floats:
        matrix, load = self.linear_share()
        if not self.is_ill_conditioned():
            return self.pattern.multiply(matrix, state) - load
        return self.pattern.multiply_differences(matrix, state) + self._row_sums() * state - load

    def _row_sums(self) -> Floats:
        """The linear matrix's row sums.

        Diffusion and plain transport are left out: theirs are zero but for rounding.
        """
        ties = np.zeros(self.pattern.size)
        for name in self._linear:
            kind = self.case.operators[name].kind
            # SUPG puts a part of the reaction in the transport.
            if kind.acts_on_rate or kind.fixes_level or (kind == TRANSPORT and self.case.solver.stabilize):
                ties += self.pattern.row_sums(self.entries(name)) * (self.weight if kind.acts_on_rate else 1.0)
        return ties

    def is_ill_conditioned(self) -> bool:
        """Whether conduction so outweighs the terms that fix the level of u that its rounding errors shift the
        level."""
        if self._ill_conditioned[0] != self._solves:
            domain, diagonal = self.domain, np.abs(self.pattern.diagonal_of(self.linear_share()[0]))
            sizes = domain.with_ghosts(domain.sum_shared(diagonal))[: domain.owned]
            weakest = min(domain.comm.allgather(sizes[sizes > 0].min(initial=np.inf)))
            trace, ties = domain.total(np.array([diagonal.sum(), np.abs(self._row_sums()).sum()]))
            # A Dirichlet condition fixes the level at least as firmly as the weakest node is coupled to its neighbours.
            ties += weakest if any(boundary.value for boundary in self.case.boundaries) else 0.0
            self._ill_conditioned = self._solves, bool(np.finfo(float).eps * trace > _ILL_CONDITIONED * ties)
        return self._ill_conditioned[1]

    def jacobian(self) -> Matrix:
        """The residual's derivative at the frozen u."""
        matrix = self.linear_share()[0] + (self.heat.jacobian() if self.heat else 0.0)
        if "u" in self._parts:
            slopes = self._parts["u"].assemble(self._scalars)
            # A term such as abs(u − 300)^0.25 has no slope at 300. Picard's entries stand in there.
            is_known = np.isfinite(slopes)
            in_forms = tuple(name for name in self._nonlinear if not self.case.operators[name].contacts)
            matrix += slopes if is_known.all() else np.where(is_known, slopes, self._sum(in_forms)[0])
        for name, item in self.case.nodal.items():
            if name in self._parts:  # the chain rule through a coefficient's nodal values
                assert item.slope is not None
                slopes = item.slope(self._at_nodes(self.frozen_state)) + np.zeros((len(self.history), 1))
                by_value = self._parts[name].assemble(self._scalars)
                matrix += np.where(by_value == 0, 0.0, by_value * slopes[self.pattern.columns, 0])
        matrix = sum((each.jacobian() for each in self.enclosures), matrix)
        return matrix + self._contacts.jacobian(self._in_contacts) if self._contacts and self._in_contacts else matrix

    def linear_share(self) -> tuple[Matrix, Floats]:
        """The part of the step's matrix and right-hand side that does not depend on u."""
        if self._linear_system is None:
            self._linear_system = self._sum(self._linear)
        return self._linear_system

    def stamp(self, name: str) -> tuple[int, int, int, bytes]:
        """A value that changes whenever the operator may have changed. A signal that stays as it was changes none."""
        operator = self.operators.get(name) or self.case.operators[name]
        meshes, states = self._meshes * bool(self.case.moving_axes), self._states * operator.nonlinear
        return self._solves, meshes, states, self._scalars[reads].tobytes() if (reads := self._reads[name]) else b""

    def _at_nodes(self, state: Floats) -> Mapping[str, Any]:
        variables = self._moment.at_nodes(self._node_ends)
        variables["u"] = state[:, None]
        return variables
