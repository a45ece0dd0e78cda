"""The error of the time steps: how well it is estimated, what that costs, and whether `time.tol` is kept."""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import ale_heat
from ale_heat.case.built_in import problems
from ale_heat.case.case import Case
from ale_heat.full.model import Solve, problem_of
from ale_heat.timeline.timeline import plan
from benchmarks.finer_steps import finer_solution, step_errors
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish
from tests.combinations.cases import STEP_TOL, example, is_infinite
from tests.combinations.features import covering_set

_CELLS = {"channel": [40, 20], "channel-nonlinear": [40, 20], "piston": [8, 8, 8]}
# An error below this share of an output's size is the solver's.
_NOISE = 1e-7
_BOILING = [[20, 800], [100, 1500], [150, 8000], [250, 14000], [350, 6000], [450, 1200], [550, 450], [1100, 450]]
_HEATED = {"flux": "where(t < 3600, 0.8*5.67e-8*(1223^4 - (T + 273)^4), 0)", "ambient": 30}
_HEATED["transfer"] = "where(t < 3600, 0, 1)*boiling(T)"
# A quarter of a square billet: an hour in a furnace, and then water.
QUENCH: dict[str, Any] = {
    "units": {"u": "°C", "length": "m", "time": "s"},
    "curves": {"boiling": _BOILING, "k": [[20, 45], [800, 27], [1200, 30]]},
    "mesh": {"bounds": [[0, 0.05], [0, 0.05]], "cells": [16, 16]},
    "equation": {"capacity": 5e6, "diffusion": "k(T)", "initial": 20},
    "boundary": {"right": _HEATED, "top": _HEATED},
    "time": {"end": 4200, "steps": 420},
    "outputs": {"core": {"point": [0, 0]}, "corner": {"point": [0.05, 0.05]}, "face": {"point": [0.05, 0]}},
}


class _Trial(NamedTuple):
    case: Case
    parameters: Any = None
    inputs: Any = None
    levels: frozenset[str] = frozenset()


def _built_in() -> Iterator[_Trial]:
    cases = (ale_heat.load_case(name, cells=_CELLS.get(name)) for name in problems.names())
    return (_Trial(case) for case in cases if case.time and case.outputs)


def _generated(seed: int) -> Iterator[_Trial]:
    for own in (example(levels, seed) for levels in covering_set(seed) if "steady" not in levels):
        yield _Trial(ale_heat.load_case(own.tables), own.parameters, own.inputs, own.levels)


def _honesty(label: str, trials: Iterator[_Trial], refinement: int) -> list[str]:
    ratios, shares, excesses, warned = [], [], [], 0
    for count, (case, parameters, inputs, levels) in enumerate(trials, start=1):  # noqa: B007
        solution, cuts = ale_heat.FullModel(case).solve(parameters, inputs=inputs), bool(case.time and case.time.tol)
        finer = finer_solution(case, parameters, inputs, 4 if cuts else refinement)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimates = solution.step_estimates
        warned += bool(caught)
        for name, (error, reach) in step_errors(case, solution, finer).items():
            if error > _NOISE * np.nanmax(np.abs(solution.outputs[name]), initial=0.0) and not is_infinite(
                name, levels
            ):
                ratios.append(estimates[name] / error)
                shares.append(error / (reach or np.inf))
        for step in range(len(solution.times)) if cuts else ():
            excesses.append(np.abs(solution.values(step) - finer.values(4 * step)).max() / STEP_TOL)
    good, large = sum(0.5 <= each <= 3 for each in ratios), np.array(ratios)[np.array(shares) > 0.01]
    row = [f"{count} {label}", f"{good} of {len(ratios)}, {good / len(ratios):.0%}", f"{np.median(ratios):.2f}"]
    return [*row, f"{np.sum(large < 1 / 3)} of {len(large)}", str(warned), f"{max(excesses):.2f}" if excesses else ""]


def _cost(name: str, cells: list[int] | None) -> list[str]:
    case = ale_heat.load_case(name, cells=cells)
    problem, timeline = problem_of(ale_heat.FullModel(case)), plan(case, case.values(None))
    model = ale_heat.train(ale_heat.load_case(name, cells=_CELLS.get(name)), 1e-2 if name == "weld" else 1e-3, jobs=1)

    def full(estimates: bool) -> None:
        for _ in Solve(problem, timeline, estimates=estimates):
            pass

    def both() -> object:
        solution = model.solve()
        return solution.output_estimates, solution.step_estimates

    without, with_it = side_by_side((lambda: full(False), 1), (lambda: full(True), 1), rounds=5)
    alone, together = side_by_side((lambda: model.solve().output_estimates, 20), (both, 20))
    return [f"`{name}`, {problem.space.size:,} unknowns", f"{with_it / without - 1:.0%}", f"{together / alone - 1:.0%}"]


def _quench(source: Any) -> list[list[str]]:
    """Equal steps are doubled until they are as right as is asked, or take too long."""
    model = ale_heat.FullModel(source)

    def solved(**options: Any) -> tuple[Any, float]:
        start, solution = time.perf_counter(), model.solve(**options)
        return np.array(list(solution.outputs.values()))[:, :: len(solution.times) // 420], time.perf_counter() - start

    true, rows = solved(step_tol=0.1)[0], []
    for label, options in (
        ("`time.tol = 2`", {"step_tol": 2.0}),
        *((f"{420 * 2**n:,} equal steps", {"steps": 420 * 2**n}) for n in (0, 4, 5, 6)),
    ):
        outputs, seconds = solved(**options)
        rows.append([label, f"{(error := np.abs(outputs - true).max()):.2g} K", f"{seconds:.3g} s"])
        if error <= 2 and "steps" in options:
            break
    return rows


def main() -> None:
    """A case file as the argument takes the place of the quench, and is only printed."""
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        print(markdown(("Steps", "Error", "Time"), _quench(sys.argv[1])))
        return
    header = (
        "Cases",
        "Between 0.5 and 3 times the error",
        "Median",
        "Below a third, of errors above 1%",
        "Warned",
        "Error over `time.tol`",
    )
    rows = [_honesty("built-in problems", _built_in(), 8), _honesty("combinations", _generated(0), 16)]
    publish("time-steps.md", "step estimates", markdown(header, rows))
    sizes = {"channel": [200, 100], "channel-nonlinear": [100, 50]}
    rows = [_cost(name, sizes.get(name)) for name in ("channel", "channel-nonlinear", "weld", "vessel", "chip", "cell")]
    publish("performance.md", "step cost", markdown(("Case", "Full", "Reduced, with its estimate"), rows))
    publish("performance.md", "quench", markdown(("Steps", "Error", "Time"), _quench(QUENCH)))


if __name__ == "__main__":
    main()
