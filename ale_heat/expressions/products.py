"""A formula as a sum of products, each of a factor that follows the place alone and one that follows the rest."""

from collections.abc import Collection

from ale_heat.expressions.formula import Formula

_ONE, _ZERO = Formula((1.0,)), Formula((0.0,))
# A formula that would have more products than this is left whole.
_MOST_PRODUCTS = 64
# By the outer factor, the local one.
_Products = dict[Formula, Formula]


def _applied(operation: str, *arguments: Formula) -> Formula:
    if operation == "multiply" and _ONE in arguments:
        return arguments[arguments[0] == _ONE]
    names = [f"argument {at}" for at in range(len(arguments))]
    return Formula((*names, (operation, tuple(range(len(names)))))).written_out(
        dict(zip(names, arguments, strict=True))
    )


def _gathered(pairs: list[tuple[Formula, Formula]]) -> _Products:
    found: _Products = {}
    for outer, local in pairs:
        found[outer] = _applied("add", found[outer], local) if outer in found else local
    return found


def products(formula: Formula, local: Collection[str], uniform: Collection[str]) -> _Products:
    """A local factor has only `local` names. An outer one has only `uniform` names, if the formula allows that."""
    names = formula.names_by_part

    def is_within(at: int, kind: Collection[str]) -> bool:
        return all(name in kind for name in names[at])

    def of(at: int) -> _Products:
        item, whole = formula.code[at], {formula.part(at): _ONE}
        if is_within(at, local):
            return {_ONE: formula.part(at)}
        if is_within(at, uniform) or not isinstance(item, tuple):
            return whole
        operation, arguments = item
        if operation == "add":
            found = _gathered([pair for each in arguments for pair in of(each).items()])
        elif operation == "multiply":
            first, second = (of(each).items() for each in arguments)
            found = _gathered(
                [(_applied(operation, a, c), _applied(operation, b, d)) for a, b in first for c, d in second]
            )
        elif operation == "where" and (is_within(arguments[0], local) or is_within(arguments[0], uniform)):
            condition, pairs = formula.part(arguments[0]), []
            for order, branch in ((1, arguments[1]), (-1, arguments[2])):
                for pair in of(branch).items() if formula.part(branch) != _ZERO else ():
                    chosen = [_applied(operation, condition, *(each, _ZERO)[::order]) for each in pair]
                    pairs.append((pair[0], chosen[1]) if is_within(arguments[0], local) else (chosen[0], pair[1]))
            found = _gathered(pairs)
        else:
            return whole
        # Sums that nearly cancel, such as a fourth power less another, are better left whole.
        is_mixed = [not all(name in uniform for name in each.names) for each in found]
        return (
            found
            if len(found) <= _MOST_PRODUCTS and not (operation == "add" and all(is_mixed) and len(found) > 1)
            else whole
        )

    return of(len(formula.code) - 1)
