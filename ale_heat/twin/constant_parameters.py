"""Checks the parameters that a filter has estimated against constant ones that are fitted to the whole log.

A filter takes each reading's misfit as new evidence. If two parameters act almost alike, a misfit that the model cannot
explain then carries their estimates along, with deviations that are far too small. docs/twin.md has the rule.
"""

from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.online.model import core_of
from ale_heat.online.workspace import solve
from ale_heat.twin.best_fit import BestFit
from ale_heat.twin.misfit import LogMisfit, rms

# A 95% interval reaches so many standard deviations to each side.
_DEVIATIONS = 1.96
# Constant parameters explain a log if their misfit is below _EXPLAINED of the readings' spread, and after the first
# fifth of the log below _AS_GOOD times that of the model with the filter's changing ones.
_EXPLAINED, _AS_GOOD = 0.1, 1.5


class ConstantParameters:
    def __init__(self, fitted: BestFit) -> None:
        misfit = fitted.whole.without(fitted.bad)
        assert isinstance(misfit, LogMisfit)
        self.misfit, self.point, self._found = misfit, fitted.point, fitted.intervals
        self.values = misfit.values(self.point)

    @property
    def deviations(self) -> dict[str, float]:
        low, high = self.misfit.values(self._found.low), self.misfit.values(self._found.high)
        return {name: (high[name] - low[name]) / (2 * _DEVIATIONS) for name in self.misfit.free}

    def overrule(
        self, last: Mapping[str, float], deviations: Mapping[str, float], times: Floats, unaided: Floats
    ) -> bool:
        """Given the filter's `last` estimates, and the outputs [time, output] of the model alone with its estimates."""
        misfit = self.misfit
        has_strayed = any(abs(last[n] - self.values[n]) > _DEVIATIONS * deviations[n] for n in misfit.free)
        if not has_strayed or self._found.undetermined.any():
            return False
        residuals = misfit(self.point)
        for name, part in misfit.parts.items():
            places, measured = misfit.places[name], misfit.measured[name]
            changing = (
                np.interp(places, times, np.nan_to_num(unaided[:, list(misfit.case.outputs).index(name)])) - measured
            )
            late = slice(len(places) // 5, None)
            if rms(residuals[part]) > _EXPLAINED * measured.std() or rms(residuals[part][late]) > _AS_GOOD * rms(
                changing[late]
            ):
                return False
        return True

    def output_deviations(self, times: Floats) -> Floats:
        """[time, output]: what the parameters' own uncertainty makes of the outputs."""
        found, system = self._found, core_of(self.misfit.model).system
        root = np.linalg.qr(found.influence, mode="r")
        root *= (found.high - found.low) / (2 * _DEVIATIONS) / np.linalg.norm(root, axis=0)

        def outputs(point: Floats) -> Floats:
            solved = solve(system, self.misfit.timeline(self.misfit.values(np.clip(point, 0, 1)))).without_parts()
            return np.column_stack([np.interp(times, solved.timeline.times, each) for each in solved.outputs.T])

        changes = [(outputs(self.point + each) - outputs(self.point - each)) / 2 for each in root]
        return np.nan_to_num(np.linalg.norm(changes, axis=0))
