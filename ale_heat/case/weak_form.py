"""From the equation's coefficients to the terms of the weak form in docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace

from ale_heat.base.errors import InputError
from ale_heat.case.calculus import Calculus, U, dot
from ale_heat.case.case import LOADS, MATRICES, Coefficient, Integrand, Operator, Site, Term
from ale_heat.case.formula import CURRENT, NODAL, NORMAL, REFERENCE
from ale_heat.case.schema import BoundaryTable, CaseFile
from ale_heat.case.scope import Scope, reading, substitute
from ale_heat.case.symbolic import ONE, ZERO, Expr, lower, names_in, symbol

MANUFACTURED = "manufactured"
_DEFAULTS = {"capacity": 1.0, "reaction": 0.0, "source": 0.0}


class WeakForm:
    """Collects the operators, and the user's coefficients under their keys."""

    def __init__(self, file: CaseFile, scope: Scope, calculus: Calculus) -> None:
        self.operators: dict[str, Operator] = {}
        self.coefficients: list[Coefficient] = []
        self.nodal: dict[str, Coefficient] = {}
        self._file, self._scope, self._calculus = file, scope, calculus
        dimension = len(calculus.axes)
        self._data_names = (*("t",) * bool(file.time), *CURRENT[:dimension], *REFERENCE[:dimension])
        self._normal = [symbol(name) for name in NORMAL[:dimension]]
        self._diffusion: dict[int, tuple[Expr, Expr]] = {}
        self.exact = None
        if file.equation.exact is not None:
            self.exact = scope.expression("equation.exact", file.equation.exact, self._data_names)

    def data(self, key: str, text: float | str) -> Expr:
        """Initial or boundary values."""
        if text == MANUFACTURED:
            return self._exact_for(key)
        return self._scope.expression(key, text, self._data_names)

    def add_material(self, index: int, region: str | None) -> None:
        site, calculus, equation = Site(index), self._calculus, self._file.equation
        key, text = self._lookup(region, "source")
        plain, used = {}, {}
        for role in ("capacity", "diffusion", "reaction"):
            plain[role], used[role] = self._coefficient(*self._lookup(region, role), site)
        self._diffusion[index] = plain["diffusion"], used["diffusion"]
        velocity, used_velocity = self._velocity(site)
        if text == MANUFACTURED:
            with reading(key):
                source = self._manufactured_source(self._exact_for(key, derivatives=True), plain, velocity)
            source = self._register(key, site, source)
        else:
            source = self._coefficient(key, text, site)[1]

        capacity, reaction = used["capacity"], used["reaction"]
        relative = [b - w for b, w in zip(used_velocity, calculus.mesh_velocity, strict=True)]
        with reading("equation"):
            if equation.conservative:
                # ∇·(b u) = (b + u ∂b/∂u)·∇u + u ∇·b
                relative = [each + U * b.diff(U) for each, b in zip(relative, velocity, strict=True)]
                reaction += capacity * self._divergence(velocity, discrete=True)
            if self._file.time:
                self._add("mass", site, capacity)
            self._add("diffusion", site, used["diffusion"])
            self._add("transport", site, *(capacity * each for each in relative))
            self._add("reaction", site, reaction)
            self._add("source", site, source)

    def add_boundary(self, name: str, table: BoundaryTable, site: Site) -> tuple[Expr, Expr]:
        """A natural condition, diffusion ∂u/∂n = load − transfer u. Returns (transfer, load)."""
        key = f"boundary.{name}"
        diffusion, used_diffusion = self._diffusion[site.material]
        plain = transfer = ambient = load = ZERO
        if table.transfer is not None:
            plain, transfer = self._coefficient(f"{key}.transfer", table.transfer, site)
            ambient = self._coefficient(f"{key}.ambient", table.ambient or 0.0, site, state=False)[0]
        for role, text in (("gradient", table.gradient), ("flux", table.flux)):
            if text == MANUFACTURED:
                exact = self._exact_for(f"{key}.{role}", derivatives=True)
                with reading(f"{key}.{role}"):
                    load = dot(self._calculus.gradient(exact), self._normal)
                    if role == "flux":
                        load = substitute(diffusion * load - plain * (ambient - U), {"u": exact})
                load = self._register(f"{key}.{role}", site, load)
            elif text is not None:
                load = self._coefficient(f"{key}.{role}", text, site, state=role == "flux")[1]
        load = used_diffusion * load if table.gradient is not None else load + transfer * ambient
        with reading(key):
            self._add("transfer", site, transfer)
            self._add("flux", site, load)
        return transfer, load

    def add_heat_flow(self, output: str, site: Site, transfer: Expr, load: Expr) -> None:
        """The two parts of the heat flow through a natural boundary, as vectors over the nodes."""
        self._add(f"outputs.{output}.transfer", site, transfer, integrand="load")
        self._add(f"outputs.{output}.flux", site, load, integrand="load")

    def add_weight(self, output: str, site: Site, text: float | str, on_axis: bool) -> None:
        """An output's weights at the nodes. A mean along the axis is that of the line, which has no area."""
        weight = self._coefficient(f"outputs.{output}.weight", text, site, state=False)[0]
        if weight == 0:
            raise InputError(f"outputs.{output}.weight: it is zero everywhere.")
        self._add(f"outputs.{output}.weight", site, weight, integrand="load", revolved=not on_axis)

    def add_projection(self, index: int, initial: Expr) -> None:
        site = Site(index)
        self._add("projection.mass", site, ONE, integrand="product")
        self._add("projection.load", site, self._register("equation.initial", site, initial), integrand="load")

    def _add(
        self, name: str, site: Site, *coefficients: Expr, integrand: Integrand | None = None, revolved: bool = True
    ) -> None:
        # Diffusion stays even when zero, so that every case has a matrix with the full pattern.
        if name != "diffusion" and all(coefficient == 0 for coefficient in coefficients):
            return
        weight = self._calculus.weight if revolved else ONE
        term = Term(site, tuple(lower(self._calculus.simplified(weight * each)) for each in coefficients))
        earlier = self.operators[name].terms if name in self.operators else ()
        self.operators[name] = Operator(integrand or (MATRICES | LOADS)[name], (*earlier, term))

    def _lookup(self, region: str | None, role: str) -> tuple[str, float | str]:
        if region is not None and (text := getattr(self._file.region[region], role)) is not None:
            return f"region.{region}.{role}", text
        text = getattr(self._file.equation, role)
        if text is None and role not in _DEFAULTS:
            raise InputError(f"equation.{role}: this key is required, unless each cell's region gives it.")
        return f"equation.{role}", _DEFAULTS[role] if text is None else text

    def _coefficient(self, key: str, text: float | str, site: Site, state: bool = True) -> tuple[Expr, Expr]:
        """The coefficient as written, and what stands for it in the terms."""
        expression = self._scope.expression(key, text, (*self._data_names, *("u",) * state))
        return expression, self._register(key, site, expression)

    def _register(self, key: str, site: Site, expression: Expr) -> Expr:
        with reading(key):
            item = Coefficient(key, site, lower(self._calculus.simplified(expression)))
        self.coefficients.append(item)
        if not (self._file.solver.nodal_coefficients and "u" in names_in(expression)):
            return expression
        name = f"{NODAL}{len(self.nodal)}"
        with reading(key):
            self.nodal[name] = replace(item, slope=lower(expression.diff(U)))
        return symbol(name)

    def _velocity(self, site: Site) -> tuple[list[Expr], list[Expr]]:
        texts, axes = self._file.equation.velocity, self._calculus.axes
        if texts == ["mesh"]:
            return self._calculus.mesh_velocity, self._calculus.mesh_velocity
        if texts is None or texts == [0.0]:
            return [ZERO for _ in axes], [ZERO for _ in axes]
        check_length("equation.velocity", texts, len(axes))
        pairs = [self._coefficient(f"equation.velocity[{axis}]", texts[axis], site) for axis in axes]
        return [plain for plain, _ in pairs], [used for _, used in pairs]

    def _divergence(self, velocity: Sequence[Expr], discrete: bool = False) -> Expr:
        if self._file.equation.velocity == ["mesh"]:
            return self._calculus.mesh_divergence
        return self._calculus.divergence(velocity, discrete)

    def _manufactured_source(self, exact: Expr, plain: dict[str, Expr], velocity: list[Expr]) -> Expr:
        calculus = self._calculus
        c, k, r, *b = (substitute(each, {"u": exact}) for each in (*plain.values(), *velocity))
        slope = calculus.gradient(exact)
        transport = dot(b, slope) + (exact * self._divergence(b) if self._file.equation.conservative else 0)
        conduction = calculus.divergence([k * each for each in slope])
        return c * (calculus.rate(exact) + transport) - conduction + r * exact

    def _exact_for(self, key: str, derivatives: bool = False) -> Expr:
        if self.exact is None:
            raise InputError(f'{key}: "manufactured" needs equation.exact.')
        if derivatives and not self._calculus.has_map and self._calculus.uses_reference(self.exact):
            raise InputError(
                f"{key}: with a boundary's displacement, equation.exact must be written in x, y, z, because "
                "the motion of the interior has no formula to differentiate."
            )
        return self.exact


def check_length(key: str, vector: Sequence[object], dimension: int) -> None:
    if len(vector) != dimension:
        raise InputError(f"{key}: the mesh is {dimension}D, so this needs {dimension} entries, not {len(vector)}.")
