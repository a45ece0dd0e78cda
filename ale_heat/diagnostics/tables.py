"""Whether the temperature stays within the tables of the library's materials. Beyond them, a property is constant."""

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import Role
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.subdomain import Subdomain

# So many kelvin beyond a table change no property much.
_LEEWAY = 50.0


class TableCheck:
    def __init__(self, case: Case, subdomain: Subdomain) -> None:
        items = (item for item in case.coefficients if item.role is Role.WITHIN_TABLES)
        nodes = subdomain.space.distinct_nodes
        self._items = [(item, subdomain.own_nodes(nodes(case.entities(item.site), False))) for item in items]
        self._subdomain = subdomain

    def __call__(self, moment: Movement, field: Floats) -> dict[str, str]:
        """Warnings by the material's key."""
        found, units = {}, moment.case.units
        for item, nodes in self._items:
            beyond, u = max((-item.formula.number({"u": u}), u) for u in self._subdomain.extremes(field[nodes]))
            if beyond > _LEEWAY:
                found[item.key] = (
                    f"{item.key}: it reaches {u:.4g} {units.u}{moment.where()}, which is {beyond:.0f} K beyond the "
                    "library's tables. Their last values are used there. Give your own [curves] for that range."
                )
        return found
