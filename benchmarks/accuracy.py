"""How well the tolerance, the estimates and the bound hold where engineers ask.

Case files given as arguments are tried too, and only printed.
"""

import argparse
import math
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import ale_heat
import problems
from ale_heat.base.cores import core_count
from ale_heat.full.cost import solve_seconds
from ale_heat.online.model import ReducedModel
from benchmarks.answers import Answer, Verdict, answers
from benchmarks.tables import markdown, publish

ANSWERS, CERTIFIED = 64, 4
HARD = Path(__file__).parent / "hard"
HEADER = (
    "Case",
    "tol",
    "Modes / samples",
    "Met",
    "Fooled",
    "Within tol",
    "Outputs' estimates",
    "False alarms",
    "Bound / error",
)


def _bound(model: ReducedModel, found: list[Answer]) -> str:
    """The least and the largest, over a few answers at the case's own steps and inputs."""
    some = [each for each in found if each.scenario.seed is None and each.scenario.steps is None][:CERTIFIED]
    try:
        bounds = [ale_heat.certify(model, each.scenario.values).error_bound for each in some]
    except ale_heat.InputError:
        return "not covered"
    excess = np.array([math.inf if each is None else each for each in bounds]) / [each.errors[0] for each in some]
    return f"{excess.min():,.0f} to {excess.max():,.0f}".replace("inf", "none") if excess.min() < math.inf else "none"


def row(source: str, tol: float) -> tuple[list[object], Verdict, bool]:
    with warnings.catch_warnings(action="ignore"):
        model = ale_heat.train(source, tol=tol, jobs=1)
        verdict = Verdict.of(model, found := list(answers(model, ANSWERS)))
        cells: list[object] = [
            f"`{Path(source).stem}`",
            f"{tol:.0e}",
            f"{model.modes} / {model.samples}",
            "yes" if model.met else "no",
            f"{verdict.fooled}" + f"; {verdict.broken} broke down" * bool(verdict.broken),
            f"{verdict.within} of {verdict.at_own_steps}",
            f"{verdict.seen} of {verdict.counted}",
            verdict.false_alarms,
            _bound(model, found),
        ]
    print(" | ".join(map(str, cells)), flush=True)
    return cells, verdict, bool(model.met)


def _table(rows: list[tuple[list[object], Verdict, bool]]) -> str:
    met = [verdict for _, verdict, is_met in rows if is_met]
    within, own, seen, counted = (
        sum(getattr(v, key) for v in met) for key in ("within", "at_own_steps", "seen", "counted")
    )
    fooled = f"{sum(verdict.fooled for _, verdict, _ in rows)} of {ANSWERS * len(rows):,}"
    shares = [f"{part / max(whole, 1):.1%} where met" for part, whole in ((within, own), (seen, counted))]
    total = [
        "**All**",
        "",
        "",
        f"{len(met)} of {len(rows)}",
        fooled,
        *shares,
        sum(v.false_alarms for _, v, _ in rows),
        "",
    ]
    return markdown(HEADER, [*(cells for cells, *_ in rows), total])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("more", nargs="*", metavar="CASE[:TOL]")
    more = [(name, float(tol or 1e-3)) for name, _, tol in (each.partition(":") for each in parser.parse_args().more)]
    own = [(name, 1e-3) for name in problems.names() if ale_heat.load_case(name).parameters]
    own += [("rod", 1e-2), ("rod", 1e-5), *((str(path), 1e-3) for path in sorted(HARD.glob("*.toml")))]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn")) as pool:
        slowest_first = sorted({*own, *more}, key=lambda each: -solve_seconds(ale_heat.load_case(each[0])))
        started = {each: pool.submit(row, *each) for each in slowest_first}
        rows = [started[each].result() for each in (*own, *more)]
    publish("error-control.md", "accuracy", _table(rows[: len(own)]))
    if more:
        print(f"\n{_table(rows[len(own) :])}")


if __name__ == "__main__":
    main()
