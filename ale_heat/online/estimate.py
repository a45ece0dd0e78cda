"""From the difference between a model and its richer one to the estimates, and to the warnings that they call for."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.discrete.norms import Magnitude
from ale_heat.expressions.formula import in_loop, outputs_in
from ale_heat.modelfile.reduction import TrainedModel

# An output's difference may pass through zero where its error does not, so it is multiplied by this factor.
OUTPUT_FACTOR = 1.2
# A field that varies by less than this share of the samples' spread is at rest. Its error is relative to that share.
AT_REST = 1e-2
# The rounding error of any answer, relative to its norm.
ROUNDING = 1e-14
REMEDY = "Train with a smaller tolerance or more samples, or use the full model here."


def iteration_leeway(case: Case, check_interval: int) -> float:
    """An estimate needs two digits, so the richer model may end its iterations at this many times the tolerance.

    With fewer steps, fewer of their errors add up. The search for a periodic state would take them for an instability.
    """
    return 1.0 if case.periodic else 10.0 * check_interval**2


def largest_gaps(case: Case, times: Floats, outputs: Floats, others: Floats) -> Floats:
    """The largest difference between two solutions' outputs [time, output], at the times where both have a value.

    A `when` that only one of them has reached is off by at least the time since then.
    """
    if any(is_time := [each.kind == "when" for each in case.outputs.values()]):
        outputs, others = (np.where(np.isnan(each) & is_time, times[:, None], each) for each in (outputs, others))
    with np.errstate(invalid="ignore"):
        return np.fmax.reduce(np.abs(outputs - others), axis=0, initial=0.0)


def magnitudes(outputs: Floats) -> Floats:
    return np.fmax.reduce(np.abs(outputs), axis=0, initial=0.0)


class Difference(NamedTuple):
    """The richer model's ∫1, ∫u and ∫u², and the squared distance from it; and each output's largest gap."""

    sums: Floats
    gaps: Floats

    @classmethod
    def unknown(cls, outputs: int) -> "Difference":
        return cls(np.full(4, math.nan), np.zeros(outputs))

    def divisor(self, typical_spread: float = 0.0) -> float:
        """The denominator of the relative error. With a `typical_spread`, it has a lower limit for a field at rest."""
        return max(Magnitude.of(self.sums[:3]).divisor, AT_REST * typical_spread * math.sqrt(max(self.sums[0], 0.0)))

    def relative(self, typical_spread: float = 0.0) -> float:
        known = np.isfinite(self.sums).all()
        return math.sqrt(max(self.sums[3], 0.0)) / self.divisor(typical_spread) if known else math.inf


def _sums_a_switch(case: Case, name: str) -> bool:
    """Whether an output follows the time that a switch was on. Both models take the same, so they cannot differ in
    it."""
    output = case.outputs[name]
    if output.over_step and in_loop(output.over_step.names) & case.feedback.switches.keys():
        return True
    return any(_sums_a_switch(case, each) for each in outputs_in(output.formula.names if output.formula else ()))


def calibration_table(trained: TrainedModel) -> Floats:
    """[field and outputs, `Calibrated`].

    An earlier file has no calibration for outputs, so they get a floor in proportion to their size. So does a sum of a
    switch over time.
    """
    training = trained.training
    least_spread = AT_REST * training.typical_spread
    rows = [(training.estimate_factor, training.estimate_floor, ROUNDING, training.tol or math.inf, least_spread)]
    for name in (case := trained.reduction.case).outputs:
        if (known := training.outputs.get(name)) is None:
            rows.append((OUTPUT_FACTOR, 0.0, training.estimate_floor, math.inf, 0.0))
        else:
            tol = math.inf if known.tol is None else known.tol
            share = (training.validation_error or 0.0) * _sums_a_switch(case, name)
            rows.append((known.calibration.factor, known.calibration.floor, share, tol, 0.0))
    return np.array(rows)


@dataclass(frozen=True)
class Estimate:
    """`too_large` lists the estimates above their tolerances: None for the field, and outputs by name."""

    field: float
    outputs: dict[str, float]
    too_large: tuple[str | None, ...]

    @classmethod
    def read(cls, result: Floats, names: Collection[str]) -> "Estimate":
        """The estimate, from the arrays that the kernel's `estimate` has filled."""
        values, marked = result[: 2 + 2 * len(names)].reshape(2, -1).tolist()
        too_large = tuple(name for name, mark in zip((None, *names), marked, strict=True) if mark)
        return cls(values[0], dict(zip(names, values[1:], strict=True)), too_large)

    def warnings(self, trained: TrainedModel) -> Iterator[str]:
        training, outputs = trained.training, trained.reduction.case.outputs
        if self.field == math.inf:
            yield f"The error cannot be estimated, as the richer model broke down: do not trust this answer. {REMEDY}"
            return
        for name in self.too_large:
            if name is None:
                yield f"The estimated error, {self.field:.1e}, is above the tolerance {training.tol:g}. {REMEDY}"
            else:
                unit, tol = f" {outputs[name].unit}".rstrip(), training.outputs[name].tol
                yield (
                    f"The estimated error of {name}, {self.outputs[name]:.2g}{unit}, is above its tolerance "
                    f"{tol:.2g}{unit}. {REMEDY}"
                )


def shortfall(trained: TrainedModel) -> str:
    """Text that says which of its tolerances a model missed."""
    training, outputs = trained.training, trained.reduction.case.outputs
    if training.validation_error is None:
        return "it broke down on a validation sample"
    missed = [f"its error is up to {training.validation_error:.1e}, for a tolerance of {training.tol:g}"]
    missed *= training.validation_error > (training.tol or math.inf)
    for name, each in training.outputs.items():
        if each.tol is not None and each.error is not None and each.error > each.tol:
            unit = f" {outputs[name].unit}".rstrip()
            missed.append(f"{name} is off by up to {each.error:.2g}{unit}, for a tolerance of {each.tol:.2g}{unit}")
    return (
        "; ".join(missed)
        or "it is within it on the validation samples, but training did not confirm that elsewhere in the ranges"
    )
