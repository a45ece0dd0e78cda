"""The mesh's share in the outputs' errors: how much each changes when a few samples are solved on a refined mesh."""

from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.geometry import check_cell_count
from ale_heat.case.refinement import refined
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.online.estimate import largest_gaps
from ale_heat.parallel.groups import Groups
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, at_points
from ale_heat.sampling.unit_cube import corners
from ale_heat.timeline.timeline import Timeline

# The defaults are solved, and so many corners of the ranges.
_CORNERS = 4


def check_refinable(case: Case) -> None:
    """Before any training, so that none is lost."""
    if not case.outputs:
        raise InputError("check_mesh: this case has no outputs whose change could be measured.")
    try:
        check_cell_count(len(case.mesh.cells) * 2**case.mesh.dimension)
    except InputError as error:
        raise InputError(f"check_mesh: the refined mesh is too large: {error}") from None


def mesh_changes(case: Case, seed: int, groups: Groups) -> dict[str, float] | SolveError | InputError:
    """Each output's largest change at any time, with the same steps; or the error, if no sample can be solved."""
    coarse, fine = groups.on_each(lambda: [Problem(each, groups.own) for each in (case, refined(case))])
    ends = corners(_CORNERS, len(case.parameters), [seed]) if case.parameters or case.inputs else np.zeros((0, 0))
    scenarios = [
        Scenario(case.values(None)),
        *(replace(each, is_long=False) for each in at_points(case, ends, seed, DrawnFor.CORNERS)),
    ]

    def changes(scenario: Scenario) -> Floats | SolveError | InputError:
        try:
            outputs, taken = _outputs(coarse, scenario.timeline(case))
            return largest_gaps(
                case, taken.without_parts().times, outputs, _outputs(fine, replace(taken, case=fine.case))[0]
            )
        except (InputError, SolveError) as error:
            return error.with_traceback(None)

    with track("Checking the mesh", len(scenarios)) as advance:
        found = groups.share(changes, scenarios, advance)
    if not (solved := [each for each in found if isinstance(each, np.ndarray)]):
        return next(each for each in found if isinstance(each, Exception))
    return dict(zip(case.outputs, np.max(solved, axis=0).tolist(), strict=True))


def _outputs(problem: Problem, timeline: Timeline) -> tuple[Floats, Timeline]:
    """[time, output], and the timeline that was taken."""
    march = March(problem, timeline.values)
    outputs = [list(step.outputs.values()) for step, _ in march.through(timeline) if not step.is_part]
    return np.array(outputs), march.taken(timeline)
