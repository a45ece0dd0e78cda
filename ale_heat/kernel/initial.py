"""The kernel's code for the state that a solve starts from."""

import math
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.case import Case
from ale_heat.case.operators import PROJECTION_LOAD, PROJECTION_MASS
from ale_heat.case.parts import Parameter
from ale_heat.discrete.antiderivative import Antiderivative
from ale_heat.discrete.initial_heat import balanced, nodal_masses, regions_meet, value_name
from ale_heat.discrete.nodal import NodalData
from ale_heat.jit.dense import add, clear, copy_exactly, invert, multiply
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import Value, Variable, apply, ints, number, reals, span, when, where
from ale_heat.kernel.entries import Quantity
from ale_heat.kernel.history import state_vector
from ale_heat.kernel.sampling import segment
from ale_heat.modelfile.reduction import Reduction
from ale_heat.timeline.rows import scalar_array


def set_initial_state(state: Value, is_projected: bool) -> None:
    """From the sampled entries of the initial field, or of its L² projection."""
    modes, (amplitudes, count) = number("modes"), segment("initial")
    if is_projected:
        rows = number("initial rows")
        matrix, scratch = working("projection", rows * rows), working("scratch", rows)
        (masses, mass_count), (loads, load_count) = segment(PROJECTION_MASS), segment(PROJECTION_LOAD)
        multiply(matrix, reals(PROJECTION_MASS), masses, rows * count, mass_count)
        invert(matrix, count, scratch, working("swaps", rows, integers=True))
        multiply(scratch, reals(PROJECTION_LOAD), loads, rows, load_count)
        multiply(amplitudes := working("projected", rows), matrix, scratch, rows, count)
    clear(state, number("stride"))
    multiply(state, reals("initial modes"), amplitudes, modes, count)
    prescribe(state, reals("entries"))


def prescribe(state: Value, entries: Value) -> None:
    """Gives a state the sampled Dirichlet values. The modes make up for the lifting's change inside the body."""
    modes, change = number("modes"), state_vector("change")
    multiply(change, reals("lifting overlaps"), state + modes, modes, number("width") - modes)
    add(state, 1.0, change, modes)
    set_lifting(state, entries)
    multiply(change, reals("lifting overlaps"), state + modes, modes, number("width") - modes)
    add(state, -1.0, change, modes)


def meeting_quantities(case: Case) -> list[str]:
    """What is sampled at those of the initial field's nodes at which regions meet."""
    return [*map(value_name, range(len(case.initials) * regions_meet(case))), *nodal_masses(case)]


def meeting_data(reduction: Reduction, nodes: Ints) -> tuple[dict[Quantity, Ints | NodalData], Data]:
    """The chosen entries of the `meeting_quantities`, from the nodes at which the initial field is sampled."""
    case, space = reduction.case, reduction.space
    if not regions_meet(case):
        return {}, {}
    own = nodes[places := np.flatnonzero(np.isin(nodes, reduction.meeting_nodes))]
    chosen: dict[Quantity, Ints | NodalData] = dict.fromkeys(nodal_masses(case), own[:, None])
    for index, initial in enumerate(case.initials):
        chosen[value_name(index)] = NodalData(space, own, 0 * own, [(initial.key, initial.formula)])
    return chosen, {"meeting places": places.astype(np.int32), "meeting nodes": len(places)}


def balance_initial_heat(case: Case, tables: Sequence[Antiderivative]) -> None:
    """Correct the sampled entries of the initial field where regions meet."""
    count, rows, (values, _) = number("meeting nodes"), 2 + len(tables), segment("initial")
    meeting = working("meeting", size := len(case.initials) * rows * count)
    clear(meeting, size)
    places = {value_name(index): (index, 0) for index in range(len(case.initials))}
    for name, (index, row, *_) in (places | nodal_masses(case)).items():
        copy_exactly(meeting + (index * rows + row) * count, segment(name)[0], count)
    for node in span(count):
        place = ints("meeting places")[node]
        values[place] = balanced(tables, len(case.initials), meeting + node, count, values[place])


def set_lifting(state: Value, entries: Value) -> None:
    """Its last coefficients, from the sampled Dirichlet values."""
    count = number(("count", "boundary"))
    scratch = working("scratch", count)
    multiply(scratch, reals("boundary mix"), entries + number(("first", "boundary")), count, count)
    copy_exactly(state + number("modes"), scratch, count)


def start_from_nearest_sample(case: Case, state: Value) -> None:
    """Set the modes' coefficients to those of the training sample whose parameters are nearest in the unit cube."""
    scalars, least, nearest = scalar_array(case), Variable(math.inf), Variable(0)
    shares = [_share(each, scalars[at]) for at, each in enumerate(case.parameters.values())]
    for index in span(number("sample count")):
        sample = reals("sample states") + index * number("sample length")
        offsets = [sample[at] - share for at, share in enumerate(shares)]
        with when((distance := sum((each * each for each in offsets), Variable(0.0).get())) < least):
            least.set(distance)
            nearest.set(index)
    copy_exactly(state, reals("sample states") + nearest * number("sample length") + len(shares), number("modes"))


def _share(parameter: Parameter, value: Value) -> Value:
    """As `Parameter.share`."""
    low, high = parameter.low, parameter.high
    linear = (value - low) / (high - low)
    return where(value / low > 0, apply("log", value / low) / math.log(high / low), linear) if parameter.log else linear
