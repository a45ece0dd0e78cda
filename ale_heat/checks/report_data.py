"""What the report shows beyond a validation: a closer look at its worst sample."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.base.progress import track
from ale_heat.checks.galerkin import solve_galerkin
from ale_heat.discrete.true_error import FullReference
from ale_heat.full.model import FullSolution, as_reference, steps_taken
from ale_heat.full.problem import Problem
from ale_heat.modelfile.reduction import Sizes
from ale_heat.online.answer import Answer
from ale_heat.online.core import Request
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.online.workspace import BreakdownError, solve
from ale_heat.results.report_figures import ReportData
from ale_heat.results.solution import contents_of
from ale_heat.sampling.scenarios import Scenario
from ale_heat.timeline.timeline import Timeline


def report_data(
    model: ReducedModel,
    problem: Problem,
    samples: Sequence[Mapping[str, Any]],
    scenarios: Sequence[Scenario],
    series: Sequence[Mapping[str, Floats]],
    seconds: Mapping[str, float],
) -> ReportData:
    """From a validation's `samples` and `seconds`."""
    usable = [at for at, sample in enumerate(samples) if math.isfinite(sample["error"])]
    if not usable:
        raise SolveError("The reduced model broke down on every sample, so there is nothing to report.")
    timeline = scenarios[max(usable, key=lambda at: samples[at]["error"])].timeline(model.case)
    reduction, values, times = core_of(model).reduction, dict(timeline.values), timeline.times
    counts = sorted({*np.linspace(0, model.modes, 5).round().astype(int)[1:].tolist(), reduction.modes})
    with track("Writing the report", len(counts) + 1) as advance:
        full = FullSolution.of(problem, timeline)
        reference, fast, curves = (
            as_reference(full),
            Answer(core_of(model), Request(taken := steps_taken(full), {})),
            [],
        )
        advance(1)
        for modes in counts:
            curves.append(_errors_at(model, problem, reference, taken, modes))
            advance(1)
    squares = reference.squares(fast.trajectory.fields)
    step = len(times) - len(squares) + int(squares.argmax())
    return ReportData(
        case=model.case,
        space=problem.space,
        tol=model.tol,
        sizes={"solution": model.modes, **model.operator_modes},
        singular_values={"solution": reduction.singular_values}
        | {name: expansion.singular_values for name, expansion in reduction.expansions.items()},
        samples=list(samples),
        series=list(series),
        output_tols=model.output_tols,
        mesh_changes=model.mesh_changes,
        seconds={**seconds, "training": model.seconds["total"]},
        training_samples=model.samples,
        worst=values,
        mode_counts=counts,
        mode_errors=dict(zip(("projection", "Galerkin", "hyper-reduced"), np.transpose(curves), strict=True)),
        times=times[-len(squares) :],
        errors_over_time=np.sqrt(squares * len(squares)),
        reduced_cells=core_of(model).system.cells,
        time=float(times[step]) if model.case.time else None,
        points=full.points(step),
        full=full.values(step),
        reduced=fast.values(step),
    )


def _errors_at(
    model: ReducedModel, problem: Problem, reference: FullReference, timeline: Timeline, modes: int
) -> tuple[float, float, float]:
    """The error of the projection on so many modes, of the Galerkin model, and of the hyper-reduced one."""
    trained = core_of(model).trained
    basis = trained.reduction.basis[:, :modes]

    def projection(steps: slice) -> Floats:
        fields = reference.fields(steps)
        lifting = np.matmul(*problem.lifting.factored(fields[problem.boundary.nodes]))
        return lifting + basis @ (basis.T @ (problem.space.node_weights[:, None] * (fields - lifting)))

    try:
        galerkin = reference.error(contents_of(solve_galerkin(problem, trained.reduction, modes, timeline)).columns)
    except SolveError:
        galerkin = math.nan
    try:
        hyper = reference.error(
            solve(core_of(model).system_of(Sizes(modes, trained.sizes.points)), timeline).without_parts().fields
        )
    except BreakdownError:
        hyper = math.nan
    return reference.error(projection), galerkin, hyper
