"""Training and accuracy on cases from the generator of the combination tests, with about 200 unknowns each."""

import argparse
import statistics
import time
import warnings

import ale_heat
from benchmarks.answers import Verdict, answers
from benchmarks.finer_steps import solve_without_estimates
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish
from tests.combinations.cases import example
from tests.combinations.features import covering_set

CASES, ANSWERS, TOL = 20, 24, 1e-2
CELLS = {"P1": [[200], [24, 7], [8, 4, 4]], "P2": [[100], [12, 4], [4, 2, 2]]}
HEADER = ("Cases", "Training, in full solves", "Met", "Fooled", "Within tol", "Outputs' estimates", "False alarms")


def measured(levels: tuple[str, ...], seed: int) -> tuple[float, bool, Verdict]:
    """Training's time in full solves; whether it met the tolerance; and how its answers did."""
    case = ale_heat.load_case(example(levels, seed, CELLS).tables)
    (full := ale_heat.FullModel(case)).solve()
    (solve,), start = side_by_side((lambda: solve_without_estimates(full), 1)), time.perf_counter()
    model = ale_heat.train(case, tol=TOL, jobs=1)
    solves, verdict = (time.perf_counter() - start) / solve, Verdict.of(model, list(answers(model, ANSWERS)))
    print(f"{'.'.join(levels)}: {solves:.0f} solves of {solve:.2g} s, met: {model.met}, {verdict}", flush=True)
    return solves, bool(model.met), verdict


def _row(name: str, found: list[tuple[float, bool, Verdict]]) -> list[object]:
    solves, met, verdicts = zip(*found, strict=True)
    total = {key: sum(getattr(each, key) for each in verdicts) for key in vars(verdicts[0])}
    return [
        f"{len(found)} {name}",
        f"median {statistics.median(solves):.0f}, worst {max(solves):.0f}",
        sum(met),
        "{fooled} of {answers}".format_map(total),
        "{within} of {at_own_steps}".format_map(total),
        "{seen} of {counted}".format_map(total),
        total["false_alarms"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore")
    found = {levels: measured(levels, seed) for levels in covering_set(seed)[:CASES]}
    groups = {
        name: [each for levels, each in found.items() if ("steady" in levels) == (name == "steady")]
        for name in ("transient", "steady")
    }
    rows = [
        _row(name, own) for name, own in (groups | {f"in all, of seed {seed}": list(found.values())}).items() if own
    ]
    publish("performance.md", "generated", markdown(HEADER, rows))


if __name__ == "__main__":
    main()
