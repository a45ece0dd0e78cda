"""The radiosity equation on patches: G = F (E + ρ G), for the irradiation G, the emission E and the reflectivity ρ."""

import numpy as np

from ale_heat.base.arrays import Floats

# A closed cavity that reflects all has no single irradiation. This much is absorbed. A switched emissivity may be
# a little negative in the step estimate, and must then stay so, as the emission is.
_LEAST_EMISSIVITY = 1e-15
# With another reflectivity than that of the inverse, it iterates until the change is rounding. It inverts anew if that
# would take more than _MOST_ITERATIONS.
_ROUNDING, _MOST_ITERATIONS, _SLOWEST_RATE = 1e-14, 24, 0.25
_KEPT_INVERSES = 2


class Radiosity:
    """For one matrix F of view factors. `response` is (1 − F ρ)⁻¹ F, for about the latest reflectivity."""

    def __init__(self, factors: Floats) -> None:
        self.factors, self._inverses = factors, list[tuple[Floats, Floats]]()
        self.response, self._reflectivity, self._may_iterate = factors, np.zeros(len(factors)), False
        self._latest = np.zeros(len(factors))

    def restart(self) -> None:
        """Call it before a solve, which is then the same to the last bit whatever came before."""
        self._may_iterate = False

    def irradiation(self, emission: Floats, emissivity: Floats) -> Floats:
        if not (np.isfinite(emission).all() and np.isfinite(emissivity).all()):
            return np.full(len(emission), np.nan)
        reflectivity = 1 - np.where(np.abs(emissivity) < _LEAST_EMISSIVITY, _LEAST_EMISSIVITY, emissivity)
        change = reflectivity - self._reflectivity
        if self._may_iterate and change.any() and (found := self._iterated(emission, change)) is not None:
            self._latest = found
            return found
        known = [each for each in self._inverses if np.array_equal(each[0], reflectivity)]
        if not known:
            known = [(reflectivity, np.linalg.solve(np.eye(len(emission)) - self.factors * reflectivity, self.factors))]
            self._inverses = [*known, *self._inverses][:_KEPT_INVERSES]
        (self._reflectivity, self.response), self._may_iterate = known[0], True
        self._latest = self.response @ emission
        return self._latest

    def _iterated(self, emission: Floats, change: Floats) -> Floats | None:
        """From the latest irradiation."""
        total = self.response @ (emission + change * self._latest)
        term, goal = total - self._latest, _ROUNDING * np.abs(total).max()
        for _ in range(_MOST_ITERATIONS):
            before, term = np.abs(term).max(), self.response @ (change * term)
            total += term
            if (size := np.abs(term).max()) ** 2 <= goal * before or size <= goal:
                return total
            if not size < _SLOWEST_RATE * before:
                break
        return None
