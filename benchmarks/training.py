"""Training and answers on one core: beside a plain script of shifted solves, and beside an earlier release from git.

Case files given as arguments are trained beside that release too, and only printed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import ale_heat
from ale_heat.base.words import duration
from benchmarks import plain_krylov
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish

RELEASE, ROOT = "c4d8f0c", Path(__file__).parent.parent
# It prints the seconds of training in a running process, and those of an answer with its estimate.
_SCRIPT = """
import json, sys, time, timeit, warnings, ale_heat
warnings.simplefilter("ignore")
cells, steps = json.loads(sys.argv[2])
ale_heat.FullModel(case := ale_heat.load_case(sys.argv[1], cells=cells)).solve(steps=2)
start = time.perf_counter()
model = ale_heat.train(case, jobs=1)
seconds = time.perf_counter() - start
answer = min(timeit.repeat(lambda: model.solve(steps=steps).error_estimate, number=1, repeat=30))
print(seconds, answer, model.modes, model.met)
"""


def _row(work: str, ours: float, peer: str, theirs: float) -> list[str]:
    cells = [work, duration(ours), f"{peer}: {duration(theirs)}", f"{ours / theirs:.2f}"]
    print(" | ".join(cells), flush=True)
    return cells


def _beside_the_script(cells: tuple[int, int, int], rounds: int) -> list[str]:
    case, models = ale_heat.load_case("chip", cells=list(cells)), []
    works = (lambda: models.append(ale_heat.train(case, jobs=1))), plain_krylov.chip(cells)
    ours, theirs = side_by_side(*((work, 1) for work in works), rounds=rounds)
    assert all(each.met for each in models)
    return _row(
        f"Training `chip`, {len(case.mesh.points):,} unknowns, {models[0].modes} modes", ours, "plain script", theirs
    )


def _beside_the_release(
    release: str, source: str, cells: list[int] | None = None, steps: int | None = None
) -> list[list[str]]:
    """The answer has so many `steps`."""

    def measured(folder: Path | str) -> list[str]:
        line = [sys.executable, "-c", _SCRIPT, source, json.dumps([cells, steps])]
        variables = os.environ | {"PYTHONPATH": str(folder)}
        done = subprocess.run(line, cwd=folder, env=variables, stdout=subprocess.PIPE, text=True, check=True)
        return done.stdout.split()

    ours, theirs, name = measured(ROOT), measured(release), Path(source).stem
    name += f" --cells {','.join(map(str, cells))}" if cells else ""
    missed = ["" if each[3] == "True" else ", which misses its tolerance" for each in (ours, theirs)]
    answer = f"Its model with its estimate, {ours[2]} modes" + (f", {steps:,} steps" if steps else "")
    works, peers = (
        (f"Training `{name}`{missed[0]}", answer),
        (f"`{RELEASE}`{missed[1]}", f"`{RELEASE}`, {theirs[2]} modes"),
    )
    return [_row(works[at], float(ours[at]), peers[at], float(theirs[at])) for at in range(2)]


def main() -> None:
    rows = [_beside_the_script((30, 20, 6), 3), _beside_the_script((60, 40, 12), 1)]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        rows += _beside_the_release(release, "chip", steps=10_000)
        rows += _beside_the_release(release, "channel-nonlinear", cells=[100, 50])
        publish("performance.md", "training", markdown(("Work", "Ours", "Beside", "Ratio"), rows))
        for source in sys.argv[1:]:
            _beside_the_release(release, str(Path(source).absolute()))


if __name__ == "__main__":
    main()
