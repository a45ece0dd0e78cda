"""Reducing a motion that the boundaries drive."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ale_heat.base.errors import InputError
from ale_heat.discrete.movement import MappedMovement
from ale_heat.full.problem import Problem
from ale_heat.modelfile.reduction import Expansion
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.compression import rom
from ale_heat.training.reduction.loop_ranges import LoopRanges
from ale_heat.training.settings import MOST_MODES

_ACCURACY, _STEPS_OF_EACH = 1e-10, 16


def reduce_motion(problem: Problem, points: Sequence[Scenario], loop: LoopRanges) -> tuple[Expansion, ...]:
    """The interpolation of the boundaries' displacements and their rates. It needs no solve, so it is near exact."""
    if problem.harmonic is None:
        return ()
    case, expansions = problem.case, []
    for pair, extension in zip(problem.harmonic.data, problem.harmonic.extensions, strict=True):
        stream = rom.Stream(len(pair[0].nodes), _ACCURACY, MOST_MODES)
        for index, scenario in enumerate(points):
            for data in pair:
                with np.errstate(all="ignore"), suppress(InputError):
                    timeline = loop.drawn(scenario.timeline(case), index)
                    stride = 1 + len(timeline.times) // _STEPS_OF_EACH
                    steps = np.union1d(
                        np.arange(index % stride, len(timeline.rows), stride), timeline.most_abrupt_steps()
                    )
                    columns = data(MappedMovement(timeline.during(steps)))
                    if columns.any():
                        stream.add_group(columns.T / np.linalg.norm(columns), 1.0)
        motion = rom.deim(stream)
        modes, chosen = motion.modes, motion.indices
        expansions.append(Expansion(chosen[:, None], modes[chosen], extension(modes).T, motion.singular_values))
    return tuple(expansions)
