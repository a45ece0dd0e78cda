"""What the report shows beyond a validation: a closer look at its worst sample."""

import math

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.base.files import PathLike
from ale_heat.base.progress import track
from ale_heat.full.model import FullSolution
from ale_heat.full.problem import Problem
from ale_heat.offline.galerkin import solve_galerkin
from ale_heat.offline.truth import Truth, reduced_fields, stored_fields
from ale_heat.offline.validate import Validation
from ale_heat.online import nonlinear
from ale_heat.online.level import BreakdownError, Level
from ale_heat.online.model import ReducedModel
from ale_heat.online.reduction import Sizes
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.results.report import write_report
from ale_heat.results.report_figures import Findings


def write_findings(
    path: PathLike, model: ReducedModel, problem: Problem, result: Validation, comm: MPI.Intracomm
) -> None:
    on_first_rank(comm, lambda: write_report(path, _findings(model, problem, result)))


def _findings(model: ReducedModel, problem: Problem, result: Validation) -> Findings:
    usable = [sample for sample in result.samples if math.isfinite(sample.error)]
    if not usable:
        raise SolveError("The reduced model broke down on every sample, so there is nothing to report.")
    reduction, values = model._contents.reduction, max(usable, key=lambda sample: sample.error).parameters
    times = model.case.times(values)
    counts = sorted({*np.linspace(0, model.modes, 5).round().astype(int)[1:].tolist(), reduction.modes})
    with track("Writing the report", len(counts) + 1) as advance:
        full = FullSolution(problem, values, times, (step for step, _ in problem.march(values, times)))
        truth, fast, curves = Truth.of(problem, full), model.solve(values), []
        advance(1)
        for modes in counts:
            curves.append(_errors_at(model, problem, truth, modes))
            advance(1)
    squares = truth.squares(reduced_fields(model._level, fast._trajectory))
    step = len(times) - len(squares) + int(squares.argmax())
    return Findings(
        case=model.case,
        space=problem.space,
        tol=model.tol,
        sizes={"solution": model.modes, **model.operator_modes},
        singular_values={"solution": reduction.singular_values}
        | {name: expansion.singular_values for name, expansion in reduction.expansions.items()},
        samples=list(result.samples),
        seconds={**result.seconds, "training": model.seconds["total"]},
        training_samples=model.samples,
        worst=values,
        mode_counts=counts,
        mode_errors=dict(zip(("projection", "Galerkin", "hyper-reduced"), np.transpose(curves), strict=True)),
        times=times[-len(squares) :],
        errors_over_time=np.sqrt(squares * len(squares)),
        reduced_cells=model._level.cells(),
        time=float(times[step]) if model.case.time else None,
        vertices=full._vertices(step),
        full=full.values(step),
        reduced=fast.values(step),
    )


def _errors_at(model: ReducedModel, problem: Problem, truth: Truth, modes: int) -> tuple[float, float, float]:
    """The error of the projection on so many modes, of the Galerkin model, and of the hyper-reduced one."""
    contents, values, times = model._contents, dict(truth.movement.values), truth.movement.times
    basis = contents.reduction.basis[:, :modes]

    def projection(steps: slice) -> Floats:
        fields = truth.fields(steps)
        lifting = np.matmul(*problem.lifting.factored(fields[problem.boundary.nodes]))
        return lifting + basis @ (basis.T @ (problem.space.node_weights[:, None] * (fields - lifting)))

    try:
        galerkin = truth.error(stored_fields(solve_galerkin(problem, contents.reduction, modes, values, times)))
    except SolveError:
        galerkin = math.nan
    level = Level(contents.reduction, Sizes(modes, contents.sizes.points))
    try:
        with np.errstate(all="ignore"):
            movement = contents.reduction.movement(values, times)
            hyper = truth.error(
                reduced_fields(level, nonlinear.solve(level, movement, contents.training.iteration_tol))
            )
    except BreakdownError:
        hyper = math.nan
    return truth.error(projection), galerkin, hyper
