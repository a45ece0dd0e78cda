"""What a `max` or a `min` climbs on, in many states at once: for choosing its start nodes, and an FMU's part of
the mesh."""

from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.parts import Output
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.timeline import Timeline

# Some steps of one solve, and the states [step, column] at them.
Visited = tuple[Timeline, Floats]
# With `of`, each state takes a number for each node. So they are thinned to _NUMBERS in all, within these counts.
_NUMBERS, _FEWEST, _MOST = 2**24, 64, 800


def heights(system: ReducedSystem, output: Output, visited: Sequence[Visited]) -> tuple[Floats, Floats]:
    """Shapes [row, shape] and amplitudes [state, shape], whose product is highest where the output has its value."""
    reduction, sign = system.reduction, 1.0 if output.kind == "max" else -1.0
    basis, states = reduction.basis, np.vstack([np.zeros((0, system.width)), *(each for _, each in visited)])
    if output.of is None or not len(states):
        return basis, sign * system.widened(states)
    wanted = np.linspace(0, len(states) - 1, int(np.clip(_NUMBERS // reduction.space.size, _FEWEST, _MOST))).round()
    ends, columns, first = reduction.space.ends(reduction.subdomain.owned), [], 0
    for timeline, own in visited:
        if len(steps := np.flatnonzero(np.isin(first + np.arange(len(own)), wanted))):
            with np.errstate(all="ignore"):
                variables = reduction.movement(timeline.during(steps)).at_nodes(ends)
                variables["u"] = basis @ system.widened(own[steps]).T
                columns.append(np.broadcast_to(output.of(variables), (len(basis), len(steps))))
        first += len(own)
    shapes = np.nan_to_num(np.hstack(columns), posinf=0.0, neginf=0.0)
    return shapes, sign * np.eye(shapes.shape[1])
