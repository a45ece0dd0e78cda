"""How many of a model's steps its richer one may skip, with an estimate that is much the same."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import Trajectory, solve
from ale_heat.parallel.sharing import share
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.selection.stand_ins import FEWEST_STEPS
from ale_heat.training.selection.tolerances import Tolerances

_INTERVALS = (8, 6, 4, 3, 2)
# An estimate may change by this share of itself; or if it is small, by that share of _SMALL times its tolerance.
_CHANGE, _SMALL = 0.25, 0.2


def check_interval(
    system: ReducedSystem,
    richer: Callable[[int], ReducedSystem],
    scenarios: Sequence[Scenario],
    tolerances: Tolerances,
    comm: MPI.Intracomm,
) -> int:
    """The longest that holds in all these scenarios. `richer` gives the richer system for an interval."""
    case = system.case
    if not (system.kernel.may_skip_steps and scenarios and case.time and case.time.steps >= FEWEST_STEPS):
        return 1
    # With a number of modes in place of a tolerance, all estimates count.
    small = _SMALL * np.where(np.isfinite(tolerances.limits) & (tolerances.limits[0] < 1), tolerances.limits, 0.0)

    @functools.cache
    def answer(scenario: Scenario) -> Trajectory:
        return solve(system, scenario.timeline(case))

    def differences(rich: ReducedSystem, interval: int, scenario: Scenario) -> Floats:
        with suppress(InputError, SolveError):
            found = answer(scenario).error_against(rich, interval)
            return np.r_[found.relative(tolerances.typical_spread), found.gaps]
        return np.full(len(small), math.nan)

    exact = np.array(share(comm, functools.partial(differences, richer(1), 1), scenarios))
    allowed = _CHANGE * np.maximum(exact, small) + 1e-9 * np.r_[1.0, tolerances.ranges]
    for interval in _INTERVALS:
        found = np.array(share(comm, functools.partial(differences, richer(interval), interval), scenarios))
        if ((np.abs(found - exact) <= allowed) | np.isnan(exact)).all():
            return interval
    return 1
