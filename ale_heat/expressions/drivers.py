"""The numbers that drive a motion: the parts of its formulas that are the same at every place."""

from collections.abc import Collection, Mapping, Sequence

from ale_heat.expressions.formula import CONDITIONS, Formula, Instruction

_PERIODIC = ("sin", "cos", "tan")


class Drivers:
    """Some formulas as one graph, whose nodes are numbered.

    A driver is a node that depends on none of the `local` names, and on some `varying` one.
    """

    def __init__(self, formulas: Sequence[Formula], local: Collection[str], varying: Collection[str]) -> None:
        numbers: dict[Instruction, int] = {}
        self._roots = []
        for formula in formulas:
            own: list[int] = []
            for item in formula.code:
                shared = (item[0], tuple(own[at] for at in item[1])) if isinstance(item, tuple) else item
                own.append(numbers.setdefault(shared, len(numbers)))
            self._roots.append(own[-1])
        self._whole = Formula(tuple(numbers))
        names = self._whole.names_by_part
        is_local, self._varies = ([not own.isdisjoint(kind) for own in names] for kind in (local, varying))
        read = {*self._roots, *(each for at, own in enumerate(is_local) if own for each in self._arguments(at))}
        uniform = sorted(at for at in read if not is_local[at])
        # Of the nodes that local ones read: the drivers, and the names in the others.
        self.outermost = [at for at in uniform if self._varies[at]]
        self.fixed_names = frozenset[str]().union(*(names[at] for at in uniform if not self._varies[at]))

    def _arguments(self, node: int) -> tuple[int, ...]:
        return item[1] if isinstance(item := self._whole.code[node], tuple) else ()

    def formula(self, node: int) -> Formula:
        return self._whole.part(node)

    def is_condition(self, node: int) -> bool:
        return isinstance(item := self._whole.code[node], tuple) and item[0] in CONDITIONS

    def fewest(self, drivers: Collection[int]) -> list[int]:
        """A small set of drivers from which these follow. For the sine and the cosine of an angle, it is that angle."""
        found = set(drivers)
        below = {node: self._below(node) for node in found}
        for common in sorted(set().union(*below.values()), reverse=True):
            users = {node for node in found if common in below[node]}
            if len(smaller := self._opened(users) | (found - users)) < len(found):
                return self.fewest(smaller)
        return sorted(found)

    def _below(self, node: int) -> set[int]:
        found = {node}
        for at in range(node, -1, -1):
            found.update(each for each in self._arguments(at) if at in found and self._varies[each])
        return found

    def _opened(self, nodes: set[int]) -> set[int]:
        """Replaces the last node by its arguments, again and again. Returns the smallest set on the way."""
        best = nodes
        while composite := [each for each in nodes if self._arguments(each)]:
            last = max(composite)
            nodes = (nodes - {last}) | {each for each in self._arguments(last) if self._varies[each]}
            best = min(best, nodes, key=len)
        return best

    def replaced(self, by: Mapping[int, Instruction]) -> list[Formula]:
        """The formulas, with names or numbers in place of some nodes."""
        code = [by.get(at, item) for at, item in enumerate(self._whole.code)]
        return [Formula(tuple(code)).part(root) for root in self._roots]


def is_angle(name: str, formulas: Sequence[Formula]) -> bool:
    """Whether the formulas read a variable only through periodic functions."""
    readers = {
        item[0]
        for each in formulas
        for item in each.code
        if isinstance(item, tuple) and any(each.code[at] == name for at in item[1])
    }
    return bool(readers) and readers <= set(_PERIODIC)
