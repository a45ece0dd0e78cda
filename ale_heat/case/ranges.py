"""The values that a case's parameters, inputs and time start from and may take, while the case is being built."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.inputs import Input
from ale_heat.case.parts import Parameter, Time
from ale_heat.expressions.formula import INPUT, RATE


class Ranges(NamedTuple):
    """Each name's value at the `start` with the default parameters, and the `spans` of those that have a range."""

    start: Mapping[str, float]
    spans: Mapping[str, Parameter]
    constants: frozenset[str]

    @classmethod
    def of(
        cls,
        typical: Mapping[str, float],
        parameters: Mapping[str, Parameter],
        constants: Mapping[str, float],
        inputs: Mapping[str, Input],
        time: Time | None,
    ) -> "Ranges":
        start, spans = {**typical, **{name: each.default for name, each in parameters.items()}}, dict(parameters)
        if time:
            start["t"] = time.start.number(start)
            spans["t"] = Parameter(start["t"], start["t"], time.end.number(start), False)
        for name, each in inputs.items():
            first = each.default.number(start) if each.default else each.table.values[0] if each.table else math.nan
            start |= {INPUT + name: float(first) if math.isfinite(first) else start[INPUT + name], RATE + name: 0.0}
            if each.low is not None and each.high is not None:
                spans[INPUT + name] = Parameter(start[INPUT + name], each.low, each.high, False)
        return cls(start, spans, frozenset(constants))

    def are_known(self, names: Collection[str]) -> bool:
        return all(name in self.spans or name in self.constants for name in names)

    def draws(self, count: int) -> dict[str, Floats | float]:
        """In the first half only the time goes by. The others cover all the ranges, and a third lie at their ends."""
        random, found, half = np.random.default_rng(0), dict[str, Floats | float](self.start), count // 2 + 1
        for name, span in self.spans.items():
            found[name] = drawn = np.array([span.at(each) for each in random.uniform(-0.25, 1.25, count).tolist()])
            drawn[:half] = np.linspace(span.low, span.high, half) if name == "t" else self.start[name]
        return found
