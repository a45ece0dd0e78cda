"""From the equation's coefficients to the terms of the weak form in docs/method.md."""

import math
from collections.abc import Mapping, Sequence

from ale_heat.base.errors import InputError
from ale_heat.case.enthalpy import NotSeparableError, by_state, liquid_fraction_slope
from ale_heat.case.exchanges import Exchanges
from ale_heat.case.kinds import (
    DIFFUSION,
    FLUX,
    INITIAL_LOAD,
    INTEGRAND,
    MASS,
    REACTION,
    SINKS,
    SOURCE,
    TRANSFER,
    TRANSPORT,
    WEIGHT,
    Kind,
    Role,
)
from ale_heat.case.layout import Layout
from ale_heat.case.material import Material
from ale_heat.case.operators import FOR_PROJECTION, IN_EQUATION, ForOutput, OnEnthalpy, Purpose
from ale_heat.case.parts import Derivatives, Enthalpy, Site
from ale_heat.case.schema import CaseFile
from ale_heat.case.shorthands import Condition
from ale_heat.case.terms import MANUFACTURED, Terms
from ale_heat.case.upwinding import upwind_time
from ale_heat.expressions.calculus import Calculus, U, dot
from ale_heat.expressions.formula import NORMAL, STATE_GRADIENT
from ale_heat.expressions.scope import Scope, reading, substitute
from ale_heat.expressions.symbolic import ONE, ZERO, Expr, lower, names_in, number, symbol

# Where the integral of a capacity starts, if it has no value at the initial u.
_REFERENCE_TEMPERATURES = (0.0, 1.0, 300.0)


class WeakForm(Terms):
    """`typical` has a value for each parameter, input, time and coordinate."""

    def __init__(
        self, file: CaseFile, scope: Scope, calculus: Calculus, layout: Layout, typical: Mapping[str, float]
    ) -> None:
        super().__init__(file, scope, calculus, layout)
        self.enthalpies: list[Enthalpy] = []
        self._axes, self.typical = calculus.axes, typical
        self.normal = [symbol(name) for name in NORMAL[: len(self._axes)]]
        self.materials: dict[int, Material] = {}
        self.exchanges = Exchanges(self)

    def add_material(self, index: int, region: str | None) -> None:
        self.materials[index] = material = Material(self, index, region)
        site, used, (key, text) = material.site, material.used, material.lookup("source")
        if text == MANUFACTURED:
            with reading(key):
                source = self._manufactured_source(self.exact_for(key, derivatives=True), material)
            used["source"] = self.register(Role.SOURCE, key, site, source)
        else:
            material.read(Role.SOURCE)
        flow = [b - w for b, w in zip(used["velocity"], self.calculus.mesh_velocity, strict=True)]
        with reading("equation"):
            spreading = ZERO
            if self.file.equation.conservative:
                # ∇·(b u) = (b + u ∂b/∂u)·∇u + u ∇·b
                flow = [each + U * b.diff(U) for each, b in zip(flow, material.plain["velocity"], strict=True)]
                spreading = self._divergence(material, material.plain["velocity"], discrete=True)
            stabilized = self.file.solver.stabilize and any(each != 0 for each in flow)
            wind = self._wind(material, flow, material.plain["capacity"]) if stabilized else []
            self._add_capacity(material, flow, wind)
            self._add_diffusion(material)
            for kind in SINKS:
                self.add(kind, site, used[kind.roles[0]])
            self.add(REACTION, site, used["capacity"] * spreading, carries=True)
            self.add(SOURCE, site, used["source"])
            if wind:
                self._add_upwind_residual(material, wind, _sink(used) + used["capacity"] * spreading)
        if material.latent:
            self._add_latent(material, flow, spreading)

    def _add_diffusion(self, material: Material) -> None:
        """The diffusion is kept even if it is zero, so that every case has a matrix with the full sparsity pattern."""
        matrix, axes = material.used["diffusion"], self._axes
        if material.is_isotropic:
            self.add(DIFFUSION, material.site, matrix[0][0], even_if_zero=True)
        else:
            self.add_general(DIFFUSION, material.site, {((i,), (j,)): matrix[i][j] for i in axes for j in axes})

    def _add_capacity(self, material: Material, flow: list[Expr], wind: list[Expr]) -> None:
        """A capacity that depends on u is stepped through its integral, the enthalpy, if that dependence is
        separable."""
        site, key, lumped = material.site, material.keys["capacity"], self.file.solver.lumped
        whole = {ONE: material.used["capacity"]}
        try:
            parts = by_state(material.plain["capacity"], self.scope.parameters)
        except NotSeparableError:
            parts = whole
            if lumped and self.file.time:
                raise InputError(f"solver.lumped: {key} mixes u with the position or the time.") from None
        for function, factor in parts.items() if self.file.time else ():
            purpose = self.acting_on(function, key, material.initial)
            self.add(MASS, site, factor, purpose=purpose, lumped=lumped)
            self.add_general(MASS, site, {((i,), ()): factor * each for i, each in enumerate(wind)}, purpose)
        if any(each != 0 for each in flow):
            for function, factor in (whole if _has_state(flow) else parts).items():
                purpose, carried = self.acting_on(function, key, material.initial), [factor * each for each in flow]
                self.add(TRANSPORT, site, *carried, purpose=purpose)
                self.add_general(TRANSPORT, site, self._along(wind, carried), purpose)

    def _add_latent(self, material: Material, flow: list[Expr], spreading: Expr) -> None:
        """The latent heat is lumped, because the liquid fraction may jump.

        It is upwinded as far as the cells do not resolve its range.
        """
        latent, site, flows = material.latent, material.site, any(each != 0 for each in flow)
        assert latent is not None
        if _has_state(flow):
            raise InputError(f"{latent.key}: it cannot be carried by a velocity that depends on u.")
        if not (self.file.time or flows or spreading != 0):
            return
        with reading(latent.key):
            function, width = liquid_fraction_slope(latent.solidus, latent.liquidus), latent.liquidus - latent.solidus
            purpose = self._on_enthalpy(Enthalpy(lower(function), latent.key, lower(latent.solidus), lower(width)))
            if self.file.time:
                self.add(MASS, site, latent.heat, purpose=purpose, lumped=True)
            self.add(TRANSPORT, site, *(latent.heat * each for each in flow), purpose=purpose)
            self.add_general(TRANSPORT, site, {((), ()): latent.heat * spreading}, purpose)
            if flows:
                wind = self._wind(material, flow, latent.heat / width)
                self.add_general(TRANSPORT, site, self._along(wind, [latent.heat * each for each in flow]), purpose)

    def acting_on(self, function: Expr, key: str, initial: Expr | None) -> Purpose:
        """The purpose of an operator that acts on the integral of this function of u."""
        if function == 1:
            return IN_EQUATION
        formula, guesses = lower(function), [] if initial is None else [lower(initial).number(self.typical)]
        usable = (
            u
            for u in (*guesses, *_REFERENCE_TEMPERATURES)
            if math.isfinite(u + formula.number({**self.typical, "u": u}))
        )
        return self._on_enthalpy(Enthalpy(formula, key, lower(number(next(usable, 0.0))), None))

    def _on_enthalpy(self, item: Enthalpy) -> OnEnthalpy:
        functions = [each.function for each in self.enthalpies]
        self.enthalpies += [item] * (item.function not in functions)
        return OnEnthalpy([*functions, item.function].index(item.function))

    def _wind(self, material: Material, flow: list[Expr], capacity: Expr) -> list[Expr]:
        """τ times the velocity.

        An operator that acts on an enthalpy cannot depend on u, so its τ uses the initial u.
        """
        diffusion = material.plain["diffusion"]
        if material.latent or "u" in names_in(material.plain["capacity"]):
            first = {"u": ZERO if material.initial is None else material.initial}
            capacity, diffusion = (
                substitute(capacity, first),
                [[substitute(k, first) for k in row] for row in diffusion],
            )
        time = upwind_time(flow, capacity, diffusion, self.file.mesh.degree, self._duration())
        return [time * each for each in flow]

    def _duration(self) -> Expr | None:
        if self.file.time is None:
            return None
        start, end = (
            self.scope.expression(f"time.{key}", getattr(self.file.time, key), ()) for key in ("start", "end")
        )
        return end - start

    @staticmethod
    def _along(wind: Sequence[Expr], flow: Sequence[Expr]) -> dict[Derivatives, Expr]:
        return {((i,), (j,)): each * other for i, each in enumerate(wind) for j, other in enumerate(flow)}

    def _add_upwind_residual(self, material: Material, wind: list[Expr], reaction: Expr) -> None:
        """The rest of the equation, tested with wind·∇v, so that the exact solution still solves it."""
        axes, matrix = self._axes, material.plain["diffusion"]
        drift = [
            -self.calculus.divergence(row, discrete=True)
            - sum(row[i].diff(U) * symbol(STATE_GRADIENT[i]) for i in axes)
            for row in matrix
        ]
        terms = self._along(wind, drift) | {((i,), ()): wind[i] * reaction for i in axes}
        if self.file.mesh.degree == 2:
            pairs = [(j, k) for j in axes for k in axes if j <= k]
            terms |= {((i,), (j, k)): -wind[i] * matrix[j][k] * (1 + (j < k)) for i in axes for j, k in pairs}
        self.add_general(TRANSPORT, material.site, terms)
        self.add_general(SOURCE, material.site, {((i,), ()): wind[i] * material.used["source"] for i in axes})

    def add_boundary(self, name: str, condition: Condition, site: Site) -> dict[Kind, Expr]:
        """A Neumann or Robin condition, n·diffusion ∇u = load − transfer u. Returns its terms' coefficients."""
        material, flux = self.materials[site.material], condition.flux
        plain = transfer = ambient = load = radiated = ZERO
        if condition.transfer and condition.ambient:
            plain, transfer = self.coefficient(Role.TRANSFER, *condition.transfer, site)
            ambient = self.coefficient(Role.AMBIENT, *condition.ambient, site, state=False)[0]
        if radiation := condition.radiation:
            self.note(Role.EMISSIVITY, radiation.emissivity.key, site, radiation.emissivity.text)
            self.note(Role.ABSOLUTE_TEMPERATURE, radiation.surroundings.key, site, radiation.surroundings.text)
            radiated = self.register(Role.FLUX, radiation.emissivity.key, site, radiation.flux)
        if condition.gradient:
            load = self._gradient_load(*condition.gradient, material, site)
        elif flux and flux.text == MANUFACTURED:
            exact = self.exact_for(flux.key, derivatives=True)
            with reading(flux.key):
                conducted = self._conducted(material, material.plain, self.calculus.gradient(exact))
                others = plain * (ambient - U) + (radiation.flux if radiation else ZERO)
                load = substitute(conducted - others, {"u": exact})
            load = self.register(Role.FLUX, flux.key, site, load)
        elif flux:
            load = self.coefficient(Role.FLUX, *flux, site)[1]
        terms = {TRANSFER: transfer, FLUX: load + radiated + transfer * ambient}
        convection = {TRANSFER: transfer}
        if self._is_one_load(plain):
            convection = {FLUX: transfer * (ambient - U)}
            terms = {TRANSFER: ZERO, FLUX: load + radiated + convection[FLUX]}
        with reading(f"boundary.{name}"):
            self.exchanges.give(ambient, site, convection)
            if radiation:
                self.exchanges.give(radiation.partner, site, {FLUX: radiated})
            for kind, coefficient in terms.items():
                self.add(kind, site, coefficient)
        return terms

    def _is_one_load(self, transfer: Expr) -> bool:
        """Whether h (ambient − u) is kept in one piece, because h is rough in u, as a table or a root is.

        Its two parts nearly cancel. Interpolated apart, they would each need nearly all their entries, and their slopes
        would not cancel at all. Picard's iteration and a fixed number of iterations need h as a matrix.
        """
        solver = self.file.solver
        is_rough = "u" in names_in(transfer) and not transfer.is_polynomial(U)
        return is_rough and solver.nonlinear == "newton" and not solver.iterations

    def _conducted(self, material: Material, kind: Mapping[str, Expr], gradient: Sequence[Expr]) -> Expr:
        matrix = kind["diffusion"]
        if material.is_isotropic:
            return matrix[0][0] * dot(gradient, self.normal)
        return dot(self.normal, [dot(row, gradient) for row in matrix])

    def _gradient_load(self, key: str, text: float | str, material: Material, site: Site) -> Expr:
        matrix, normal = material.used["diffusion"], self.normal
        if text == MANUFACTURED:
            exact = self.exact_for(key, derivatives=True)
            with reading(key):
                self.note(Role.GRADIENT, key, site, dot(gradient := self.calculus.gradient(exact), normal))
                return self._conducted(material, material.used, gradient)
        slope = self.coefficient(Role.GRADIENT, key, text, site, state=False)[1]
        if material.is_isotropic or slope == 0:
            return matrix[0][0] * slope
        turned = [dot(row, normal) for row in material.plain["diffusion"]]
        self.note(Role.OBLIQUENESS, key, site, 1 - dot(turned, normal) ** 2 / dot(turned, turned))
        return self._conducted(material, material.used, normal) * slope

    def add_heat_flow(self, output: str, site: Site, terms: Mapping[Kind, Expr]) -> None:
        """The heat flow through a natural boundary: each term of its condition, as a vector over the nodes."""
        for kind, coefficient in terms.items():
            self.add(kind, site, coefficient, purpose=ForOutput(output))

    def add_weight(self, output: str, site: Site, text: float | str, on_axis: bool, of: Expr | None) -> None:
        """An output's nodal weights, and the integrand of its `of`.

        On the axis of symmetry, which has no area, a mean is taken along the line.
        """
        weight = self.coefficient(Role.WEIGHT, f"outputs.{output}.weight", text, site, state=False)[0]
        if weight == 0:
            raise InputError(f"outputs.{output}.weight: it is zero everywhere.")
        self.add(WEIGHT, site, weight, purpose=ForOutput(output), revolved=not on_axis)
        if of is not None:
            self.note(Role.OF, f"outputs.{output}.of", site, of)
            self.add(INTEGRAND, site, weight * of, purpose=ForOutput(output), revolved=not on_axis, even_if_zero=True)

    def add_projection(self, index: int, initial: Expr) -> None:
        site = Site(index)
        self.add(MASS, site, ONE, purpose=FOR_PROJECTION)
        self.add(
            INITIAL_LOAD, site, self.register(Role.INITIAL, "equation.initial", site, initial), purpose=FOR_PROJECTION
        )

    def finish(self) -> None:
        """A transient case has a mass, even if all its heat is in enthalpies."""
        if self.file.time and self.enthalpies and MASS.name not in self.operators:
            self.add(MASS, Site(next(iter(self.materials))), ZERO, even_if_zero=True)
        if self.file.time and MASS.name not in self.operators:
            raise InputError("equation.capacity: it is zero everywhere. For a steady case, leave out [time].")

    def _divergence(self, material: Material, velocity: Sequence[Expr], discrete: bool = False) -> Expr:
        return self.calculus.mesh_divergence if material.follows_mesh else self.calculus.divergence(velocity, discrete)

    def _manufactured_source(self, exact: Expr, material: Material) -> Expr:
        calculus, plain, latent = self.calculus, material.plain, material.latent

        def at_exact(expression: Expr) -> Expr:
            return substitute(expression, {"u": exact})

        velocity, slope = list(map(at_exact, plain["velocity"])), calculus.gradient(exact)
        change = calculus.rate(exact) + dot(velocity, slope)
        spreading = self._divergence(material, velocity) if self.file.equation.conservative else ZERO
        conduction = calculus.divergence([dot(list(map(at_exact, row)), slope) for row in plain["diffusion"]])
        source = at_exact(plain["capacity"]) * (change + exact * spreading) - conduction
        if latent:
            source += latent.heat * at_exact(
                liquid_fraction_slope(latent.solidus, latent.liquidus) * change + latent.share * spreading
            )
        return source + at_exact(_sink(plain)) * exact


def _sink(coefficients: Mapping[str, Expr]) -> Expr:
    return sum((coefficients[kind.roles[0]] for kind in SINKS), ZERO)


def _has_state(flow: Sequence[Expr]) -> bool:
    return any(lower(each).nonlinear for each in flow)
