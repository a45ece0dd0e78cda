"""The kernel's code for a heat flow between two regions: their own parts of the residual, each with one test
function."""

from collections.abc import Mapping, Sequence

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.operators import ForInterface, Operator, enthalpy_name
from ale_heat.jit.dense import in_panels, multiply
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import Value, Variable, number, reals, span, when
from ale_heat.kernel.enthalpy import Enthalpy
from ale_heat.kernel.history import corrects, past_state, rate_shift, state_vector
from ale_heat.modelfile.reduction import Reduction, Sizes


def interface_data(reduction: Reduction, sizes: Sizes, projected_modes: Mapping[str, Floats]) -> Data:
    """For each operator, what each sampled entry adds to the flow: [entry] of a load, or [entry, column] of a
    matrix."""
    data, width = Data(), len(reduction.columns(sizes))
    for name, operator in reduction.case.operators.items():
        if not isinstance(operator.purpose, ForInterface):
            continue
        own = projected_modes[name][:, 0]
        if operator.enthalpy is not None:
            _, amplitudes = reduction.enthalpies[operator.enthalpy].using(
                sizes.points[enthalpy_name(operator.enthalpy)]
            )
            own = np.hstack([own[:, :width], own[:, width:] @ amplitudes])
        data["flow modes", name] = -own if operator.is_load else in_panels(own)
    return data


def interface_flow(case: Case, name: str, entries: Value, weights: Value, enthalpies: Sequence[Enthalpy]) -> Value:
    """At `state`, before it is committed. `weights` are those of the step's BDF formula."""
    flow = Variable(0.0)

    def tested(operator: Operator, state: Value | None) -> Value:
        """With no state, the rates' shift is tested."""
        count, modes, total = number(("count", operator.name)), reals(("flow modes", operator.name)), Variable(0.0)
        if not operator.is_load:
            if operator.enthalpy is None:
                vector, length = rate_shift() if state is None else state, number("width")
            else:
                enthalpy = enthalpies[operator.enthalpy]
                vector, length = enthalpy.rate_shift() if state is None else enthalpy.at(state)
            multiply(products := working("flow products", count), modes, vector, count, length)
            modes = products
        own = (reals("entries") if operator.nonlinear else entries) + number(("first", operator.name))
        for index in span(count):
            total += own[index] * modes[index]
        return total.get()

    for _, operator in case.interface_terms(name):
        if not operator.kind.acts_on_rate:
            flow += tested(operator, state_vector("state"))
            continue
        for order, state in enumerate((state_vector("state"), past_state("latest"), past_state("earlier"))):
            with when(~weights[order].equals(0.0)):
                flow += weights[order] * tested(operator, state)
        with when(corrects()):
            flow += tested(operator, None)
    return flow.get()
