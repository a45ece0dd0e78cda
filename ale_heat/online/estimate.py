"""From the difference between a model and its richer one to the estimates, and to the warnings that they call for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.norms import Magnitude
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.modelfile.training import Calibration

# An output's difference may pass through zero where its error does not, so it counts for a little more.
OUTPUT_FACTOR = 1.2
# A field that varies by less than this share of the samples' is at rest: its error is judged against that much.
AT_REST = 1e-2
# What rounding leaves in any answer, over its norm.
ROUNDING = 1e-14
REMEDY = "Train with a smaller tolerance or more samples, or use the full model here."


def largest_gaps(outputs: Floats, others: Floats) -> Floats:
    """Between two solutions' outputs [time, output], over the times at which both have a value."""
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
        """As the error is defined; with a `typical_spread`, lenient with a field at rest."""
        return max(Magnitude.of(self.sums[:3]).divisor, AT_REST * typical_spread * math.sqrt(max(self.sums[0], 0.0)))

    def relative(self, typical_spread: float = 0.0) -> float:
        known = np.isfinite(self.sums).all()
        return math.sqrt(max(self.sums[3], 0.0)) / self.divisor(typical_spread) if known else math.inf


@dataclass(frozen=True)
class Estimate:
    """`too_large` has None for the field, and the names of outputs, whose estimates are above their tolerances."""

    field: float
    outputs: dict[str, float]
    too_large: tuple[str | None, ...]

    @classmethod
    def of(cls, trained: TrainedModel, difference: Difference, sizes: Floats, doubt: float) -> "Estimate":
        """`sizes` are the outputs' magnitudes. Beyond the trained steps, `doubt` is the factor by which they are."""
        training, names = trained.training, trained.reduction.case.outputs
        if (distance := difference.relative()) == math.inf:
            return cls(math.inf, dict.fromkeys(names, math.inf), (None,))
        size = Magnitude.of(difference.sums[:3])
        rounding = ROUNDING * size.norm / size.divisor
        field = doubt * math.hypot(training.estimate_factor * distance, training.estimate_floor, rounding)
        too_large: list[str | None] = []
        if training.tol is not None and field * size.divisor > training.tol * difference.divisor(
            training.typical_spread
        ):
            too_large.append(None)
        outputs = {}
        for name, gap, magnitude in zip(names, difference.gaps.tolist(), sizes.tolist(), strict=True):
            known = training.outputs.get(name)
            own = known.calibration if known else Calibration(OUTPUT_FACTOR, training.estimate_floor * magnitude)
            outputs[name] = doubt * math.hypot(own.factor * gap, own.floor)
            if known and known.tol is not None and outputs[name] > known.tol:
                too_large.append(name)
        return cls(field, outputs, tuple(too_large))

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
    """In what a model missed its tolerance."""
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
        or "it is within it on the validation samples, but not by its estimates elsewhere in the ranges"
    )
