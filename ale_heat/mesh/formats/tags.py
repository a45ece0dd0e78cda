"""Groups from arrays that give each element, or each node, a number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import warn
from ale_heat.mesh.source import Group, Origin, Source, by_value

# Where converters and meshers keep the group numbers; of several, the earlier counts.
_GROUP_NUMBERS = (
    "gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "nastran:ref", "su2:tag", "netgen:index",
    "avsucd:material", "ugrid:ref", "tetgen:ref", "name_to_read",
)  # fmt: skip
_BOOKKEEPING = ("vtk", "gmsh:", "GlobalElementId", "GlobalCellId", "GlobalNodeId", "ProcessId", "Pedigree")
# An array of another name with more values than this numbers the elements themselves.
_MOST_VALUES = 1000


@dataclass(frozen=True, eq=False)
class Tags:
    """A named array, with one value for each of the `members`."""

    name: str
    members: Ints
    values: Floats

    def groups(self) -> list[tuple[int, Ints]]:
        """None, unless the values are a few whole numbers."""
        values = np.asarray(self.values)
        if values.size != len(self.members) or values.dtype.kind not in "fiub":
            return []
        with np.errstate(invalid="ignore"):
            numbers = values.ravel().astype(np.int64)
        if (numbers != values.ravel()).any():
            return []
        if self.name not in _GROUP_NUMBERS and len(np.unique(numbers)) > _MOST_VALUES:
            return []
        return [(number, self.members[own]) for number, own in by_value(numbers)]


def has_length(name: str, values: Floats, count: int, components: int, of: str) -> bool:
    """Whether an array has its values for so many cells or points; if not, with a warning."""
    if not (fits := values.size == count * components):
        warn(
            f"The mesh file's array {name[:100]!r} has {values.size:,} values for {count:,} {of}, so it is left out, "
            "with any groups that it holds. Save the mesh again."
        )
    return fits


def add_tags(
    source: Source, on_elements: Sequence[Tags], on_nodes: Sequence[Tags], names: Mapping[str, Floats]
) -> None:
    """Each value of an array is the group ARRAY=VALUE; of the one array that holds the groups, also plain VALUE.

    `names` gives the number and the dimension of groups that have a name.
    """
    dimensions = source.dimensions()
    arrays = [(tags.name, tags.groups()) for tags in on_elements]
    groups = []
    for dimension in range(4):
        own: dict[str, list[tuple[int, Ints]]] = {}
        for array, parts in arrays:
            for number, members in parts:
                if len(members := members[dimensions[members] == dimension]):
                    own.setdefault(array, []).append((number, members))
        candidates = [array for array in _GROUP_NUMBERS if array in own][:1]
        candidates = candidates or [array for array in own if not array.startswith(_BOOKKEEPING)]
        for array, parts in own.items():
            for number, members in parts:
                spellings = [(name, Origin.ALIAS) for name in _aliases(array, number)]
                if candidates == [array]:
                    named = [name for name, key in names.items() if np.array_equal(key, (number, dimension))]
                    spellings += [(name, Origin.NAME) for name in named]
                    spellings.append((str(number), Origin.NUMBER if array in _GROUP_NUMBERS else Origin.ALIAS))
                elif array in candidates:
                    choices = " or ".join(f'"{each}={number}"' for each in candidates)
                    source.unusable[str(number)] = f"may be a value of several arrays. Write {choices}"
                groups += [Group(name, members, origin, number=number) for name, origin in spellings]
    # By runs of like elements, and by number within each: checkpoints are named by the groups' order.
    runs = np.cumsum(np.diff(dimensions, prepend=-1) != 0)
    source.groups += sorted(groups, key=lambda group: (runs[group.members[0]], group.number))
    for tags in on_nodes:
        for number, members in () if tags.name.startswith(_BOOKKEEPING) else tags.groups():
            source.groups.append(Group(f"{tags.name}={number}", members, Origin.NODES, "nodes"))


def _aliases(array: str, number: int) -> list[str]:
    """meshio writes sets as one array, whose name has their names with hyphens between."""
    words = array.split("-")
    return [f"{array}={number}", *(words[number : number + 1] if len(words) > 1 and number >= 0 else ())]
