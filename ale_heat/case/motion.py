"""The table [motion], the boundaries' displacements, and the symmetry that a motion must keep."""

from collections.abc import Mapping, Sequence

from ale_heat.base.errors import InputError
from ale_heat.case.layers import Stack
from ale_heat.case.moving_parts import MovingPart
from ale_heat.case.parts import AxisMotion
from ale_heat.case.schema import CaseFile
from ale_heat.case.spellings import Given
from ale_heat.case.terms import check_length
from ale_heat.expressions.calculus import Calculus
from ale_heat.expressions.formula import CURRENT, FIELD, REFERENCE
from ale_heat.expressions.scope import Scope, reading, substitute
from ale_heat.expressions.symbolic import ZERO, Expr, call, lower, names_in, number, rate_of, symbol
from ale_heat.expressions.symmetry import ON_AXIS, SYMMETRIES, Symmetry
from ale_heat.mesh.mesh import Mesh

AxisMotions = tuple[AxisMotion | None, ...]


def _motion_variables(file: CaseFile, dimension: int) -> tuple[str, ...]:
    return (*("t",) * bool(file.time), *REFERENCE[:dimension])


def positions(
    file: CaseFile, scope: Scope, dimension: int, stack: Stack | None, parts: Sequence[MovingPart]
) -> list[Given]:
    """Where a reference point is, along each axis. A motion acts on the layers as the parameters make them.

    A part follows [motion] along the axes for which it has no formula of its own.
    """
    for prefix, table in (("motion", file.motion), *((each.key, each.motion) for each in parts)):
        for name in (name for name in CURRENT[dimension:] if getattr(table, name) is not None):
            raise InputError(f"{prefix}.{name}: the mesh is {dimension}D, so it has no {name} axis.")
    last, allowed, found = REFERENCE[dimension - 1], _motion_variables(file, dimension), []
    stacked = {last: stack.position(symbol(last))} if stack else {}
    for name, reference in zip(CURRENT[:dimension], REFERENCE, strict=False):
        text = getattr(file.motion, name)
        key = "mesh.layers" if text is None else f"motion.{name}"
        whole = scope.expression(key, reference if text is None else text, allowed)
        for part in (part for part in parts if getattr(part.motion, name) is not None):
            own = scope.expression(key := f"{part.key}.{name}", getattr(part.motion, name), allowed)
            whole = call("where", call("less", number(0.5), symbol(FIELD + part.field)), own, whole)
        with reading(key):
            found.append(Given(key, substitute(whole, stacked)))
    return found


def build_symmetry(file: CaseFile, mesh: Mesh, mapped: list[Given], typical: Mapping[str, float]) -> Symmetry | None:
    if (kind := file.mesh.symmetry) is None:
        return None
    dimension, axis, _ = SYMMETRIES[kind]
    if dimension != mesh.dimension:
        others = " or ".join(f'"{name}"' for name, (own, *_) in SYMMETRIES.items() if own == mesh.dimension)
        advice = f"Use {others}." if others else "Mesh a section of the body, or leave the key out."
        raise InputError(f'mesh.symmetry: "{kind}" needs a {dimension}D mesh, and this is {mesh.dimension}D. {advice}')
    is_mapped = getattr(file.motion, CURRENT[axis]) is not None
    if not is_mapped and (lowest := mesh.axes[axis].min()) < -ON_AXIS * mesh.axes[axis].max():
        raise InputError(
            f"mesh.symmetry: {CURRENT[axis]} is the radius, and it is negative in the mesh ({lowest:g}). "
            "Mesh the body on the positive side of the axis only."
        )
    values = {name: number(value) for name, value in typical.items()}
    values |= {name: ZERO for name in names_in(mapped[axis].text) if name.startswith(FIELD)}
    with reading(mapped[axis].key):
        return Symmetry(kind, lower(substitute(mapped[axis].text, values)))


def build_motion(
    file: CaseFile, scope: Scope, mapped: list[Given], symmetry: Symmetry | None
) -> tuple[AxisMotions, dict[str, AxisMotions], Calculus]:
    """The mapped motion, each boundary's displacement, and the derivatives that follow from them."""
    dimension = len(mapped)
    allowed, moved, moving = _motion_variables(file, dimension), [False] * dimension, [False] * dimension

    def axis_motion(key: str, axis: int, expression: Expr, rest: Expr) -> AxisMotion:
        with reading(key):
            moved[axis] |= expression != rest
            moving[axis] |= (value := lower(expression)).timed  # the derivative of a jump is zero
            return AxisMotion(value, lower(rate_of(expression)))

    motion = tuple(
        None if expression == (rest := symbol(REFERENCE[axis])) else axis_motion(key, axis, expression, rest)
        for axis, (key, expression) in enumerate(mapped)
    )
    displacements = {}
    for name, table in file.boundary.items():
        if table.displacement is None:
            continue
        key = f"boundary.{name}.displacement"
        if file.motion.model_fields_set:
            raise InputError(f"{key}: a case has either [motion] or displacements, not both.")
        for region in (region for region, each in file.region.items() if each.motion is not None):
            raise InputError(f"{key}: it cannot be combined with region.{region}.motion. Use [motion].")
        if any(motion):
            raise InputError(f"{key}: it cannot be combined with mesh.layers that depend on parameters. Use [motion].")
        check_length(key, table.displacement, dimension)
        displacements[name] = tuple(
            None if text == "free" else axis_motion(key, axis, scope.expression(key, text, allowed), 0)
            for axis, text in enumerate(table.displacement)
        )
    mapping = None if displacements else [each.text for each in mapped]
    return motion, displacements, Calculus(mapping, moved, moving, symmetry)
