"""`boundary.NAME.skin`: a layer too thin to mesh, which has the temperature of its facets."""

from collections.abc import Mapping

from ale_heat.base.errors import InputError
from ale_heat.case.enthalpy import NotSeparableError, by_state
from ale_heat.case.kinds import MASS, SKIN, TRANSPORT, Role
from ale_heat.case.parts import Site
from ale_heat.case.schema import CaseFile, MaterialTable, SkinTable
from ale_heat.case.shorthands import Shorthands, has_heat_condition
from ale_heat.case.spellings import Given
from ale_heat.case.weak_form import WeakForm
from ale_heat.expressions.calculus import dot
from ale_heat.expressions.scope import reading
from ale_heat.expressions.symbolic import ONE, Expr, names_in

_KEYS = ("thickness", "material", "conductivity", "diffusion", "density", "specific_heat", "capacity")


def with_skins_apart(file: CaseFile) -> tuple[CaseFile, dict[str, SkinTable]]:
    """A table with only a skin leaves its facets to the other tables, `all` among them."""
    skins = {name: table.skin for name, table in file.boundary.items() if table.skin is not None}
    alone = [name for name in skins if not has_heat_condition(file, name) and not file.boundary[name].displacement]
    kept = {name: table for name, table in file.boundary.items() if name not in alone}
    return file.model_copy(update={"boundary": kept}), skins


class _SkinShorthands(Shorthands):
    """A skin inherits nothing from [equation]."""

    skins: Mapping[str, SkinTable]

    def _tables(self, region: str | None) -> list[tuple[str, MaterialTable]]:
        return [(f"boundary.{region}.skin", self.skins[region or ""])]


def add_skins(form: WeakForm, skins: Mapping[str, SkinTable]) -> None:
    shorthands = _SkinShorthands(form.file, form.scope, len(form.normal), lambda _: ONE)
    shorthands.skins = skins
    for name, table in skins.items():
        _check(key := f"boundary.{name}.skin", name, table)
        given = [Given(f"{key}.thickness", table.thickness), shorthands.of_material(name, "diffusion")]
        given.append(shorthands.of_material(name, "capacity"))
        for site in filter(form.layout.is_occupied, (Site(material, within=name) for material in form.materials)):
            thickness, conductivity, capacity = (
                form.scope.expression(*each, (*form.data_names, *("u",) * bool(at))) for at, each in enumerate(given)
            )
            for each, expression in zip(given, (thickness, conductivity, capacity), strict=True):
                form.note(Role.SKIN, each.key, site, expression)
            if margin := shorthands.table_margin(name):
                form.note(Role.WITHIN_TABLES, margin.key, site, margin.text)
            with reading(key):
                _add_conduction(form, site, thickness * conductivity)
                _add_storage(form, site, given[2].key, thickness * capacity)


def _check(key: str, name: str, table: SkinTable) -> None:
    for word in sorted(table.model_fields_set - set(_KEYS)):
        raise InputError(f"{key}.{word}: a skin takes only {', '.join(_KEYS)}. Mesh the layer if it needs more.")
    if name == "all":
        raise InputError(f'{key}: "all" cannot have a skin. Make a boundary for it, with `where`.')
    if table.material is None and table.conductivity is None and table.diffusion is None:
        raise InputError(f"{key}: it needs a `conductivity` or a `material`.")
    if isinstance(table.conductivity, list) or isinstance(table.diffusion, list):
        raise InputError(f"{key}: a skin has one conductivity, which is that along it.")


def _add_conduction(form: WeakForm, site: Site, conductance: Expr) -> None:
    """With the gradients' parts along the facets. A point has none."""
    normal, axes = form.normal, range(len(form.normal))
    if len(axes) > 1:
        along = {(i, j): int(i == j) - normal[i] * normal[j] for i in axes for j in axes}
        form.add_general(SKIN, site, {((i,), (j,)): conductance * each for (i, j), each in along.items()})


def _add_storage(form: WeakForm, site: Site, key: str, capacity: Expr) -> None:
    """The skin moves along itself with the material beneath it."""
    material, normal = form.materials[site.material], form.normal
    try:
        parts = by_state(capacity, form.scope.parameters)
    except NotSeparableError:
        raise InputError("its heat capacity mixes the temperature with the position or the time.") from None
    flow = [b - w for b, w in zip(material.plain["velocity"], form.calculus.mesh_velocity, strict=True)]
    if any("u" in names_in(each) for each in flow):
        raise InputError("it cannot be carried by a velocity that depends on the temperature.")
    along = [each - dot(flow, normal) * n for each, n in zip(flow, normal, strict=True) if len(normal) > 1]
    for function, factor in parts.items() if form.file.time or any(each != 0 for each in along) else ():
        purpose = form.acting_on(function, key, material.initial)
        if form.file.time:
            form.add(MASS, site, factor, purpose=purpose, lumped=form.file.solver.lumped)
        form.add(TRANSPORT, site, *(factor * each for each in along), purpose=purpose)
