"""How far each output may be off."""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.kinds import DIFFUSION
from ale_heat.expressions.formula import outputs_in
from ale_heat.full.problem import Problem
from ale_heat.online.estimate import AT_REST
from ale_heat.training.reduction.margin import u_range
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store

# By default, an output's tolerance is its range times this many times the field's tolerance.
_OF_ITS_RANGE = 3.0
# A nearly constant output is judged against what the field's range would make of it, and not against its own range.
# That holds below the share _HARDLY of it, or _HARDLY_A_FLOW for a heat flow; and below _CONSTANT of its own size.
_HARDLY, _HARDLY_A_FLOW, _CONSTANT = 1e-2, 1e-5, 1e-7
# An expression is only rounding below this share of the outputs that it is made of.
_CANCELLED = 1e-10


@dataclass(frozen=True)
class Tolerances:
    """`limits` has the field's tolerance, and then each output's.

    That is infinite for an output that is not checked.
    """

    limits: Floats
    typical_spread: float
    # Each output's range over all samples and times.
    ranges: Floats

    def leniency(self, solved: Solved) -> float:
        """The factor on a sample's field tolerance. It is above 1 for a field that is nearly at rest."""
        return max(1.0, AT_REST * self.typical_spread / (solved.spread or np.inf))

    def excess(self, errors: Floats) -> Floats:
        """The largest ratio of error to tolerance along the last axis.

        It is infinite or NaN where the field's error is.
        """
        with np.errstate(invalid="ignore"):
            shares = errors / self.limits
        return np.where(np.isfinite(errors[..., 0]), np.fmax.reduce(shares, axis=-1), errors[..., 0])


def output_scales(problem: Problem, solved: Solved, store: Store) -> Floats:
    """How much each output changes for a unit change in u, at one sample's last step; zero if that is unknown."""
    case, assembler, timeline = problem.case, problem.assembler, solved.timeline(problem.case)
    modes, history = store.read(solved.sample, "fields", "history")
    frame, _ = next(problem.frames(timeline.during([-1])))
    assembler.move(frame)
    assembler.freeze(state := problem.domain.state(rows := history[:, -1] @ modes))
    subdomain, scales = problem.subdomain, []
    for name, output in case.outputs.items():
        scale = float(output.reads_u)
        is_sum_of_u = output.kind == "integral" and output.of is None
        if output.kind == "heat_flow":
            differences = (state - subdomain.mean(rows)) / (np.ptp(subdomain.extremes(rows)) or 1.0)
            scale = abs(
                subdomain.total(
                    differences @ assembler.pattern.multiply(assembler.entries(DIFFUSION.name), differences)
                )
            )
        elif is_sum_of_u and (weights := case.weighted(name)):
            scale = float(subdomain.total(np.abs(problem.domain.sum_shared(assembler.entries(weights))).sum()))
        elif is_sum_of_u:
            integral = problem.outputs.integrals[name]
            scale = float(subdomain.total(integral.stretch(frame) @ integral.sizes))
        scales.append(scale * (np.ptp(timeline.times) if output.over_time == "integral" else 1.0))
    return np.array(scales)


def tolerances(
    problem: Problem, tol: float | None, samples: Sequence[Solved], scales: Floats, predicted: Floats | None = None
) -> Tolerances:
    """With a number of modes in place of `tol`, the field's tolerance is 1, and the outputs have none.

    Extremes that a model has `predicted` [..., u and each output] widen the samples' ranges.
    """
    outputs, spread = problem.case.outputs, float(np.median([each.spread for each in samples]))
    further = np.zeros((0, 1 + len(outputs))) if predicted is None else predicted.reshape(-1, 1 + len(outputs))
    values = np.vstack([further[:, 1:], *(each.outputs for each in samples)])
    values = np.where(np.isfinite(values), values, np.nan)
    lows, highs = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    ranges, sizes = np.nan_to_num(highs - lows), np.nan_to_num(np.fmax(-lows, highs))
    if tol is None:
        return Tolerances(np.r_[1.0, np.full(len(outputs), np.inf)], spread, ranges)
    u = np.r_[u_range(samples), further[:, 0]]
    low, high = np.nanmin(u), np.nanmax(u)
    natural, names = scales * max(high - low, _CONSTANT * max(-low, high)), list(outputs)
    uses = {name: outputs_in(each.formula.names) if each.formula else [] for name, each in outputs.items()}
    limits, varies = np.full(len(names), np.inf), dict[str, bool]()
    for name in graphlib.TopologicalSorter(uses).static_order():
        at, output = names.index(name), outputs[name]
        least = (_HARDLY_A_FLOW if output.kind == "heat_flow" else _HARDLY) * natural[at]
        least = max([least, *(_CANCELLED * sizes[names.index(each)] for each in uses[name])])
        varies[name] = ranges[at] > max(least, _CONSTANT * sizes[at]) and any(map(varies.get, uses[name])) >= bool(
            uses[name]
        )
        reach = ranges[at] if varies[name] else natural[at] or np.inf
        limits[at] = output.tol or _OF_ITS_RANGE * tol * reach
    return Tolerances(np.r_[tol, limits], spread, ranges)
