"""A table's row for a job that is trained, and then validated on 16 unseen samples."""

import sys
import time
from typing import Any

import ale_heat
from ale_heat.base.words import duration

REDUCED_HEADER = (
    "Job",
    "`--tol`",
    "Modes",
    "Training",
    "Worst error over tolerance: field; outputs",
    "A solve",
    "Speed-up",
)


def reduced_row(label: str, tables: dict[str, Any], tol: float) -> list[str]:
    start = time.perf_counter()
    model = ale_heat.train(tables, tol)
    trained, found = time.perf_counter() - start, ale_heat.validate(model)
    of_outputs = max(error / model.output_tols[name] for name, error in found.output_errors.items())
    row = [label, f"{tol:g}", str(model.modes), f"{trained:.0f} s", f"{found.max_error / tol:.2f}; {of_outputs:.2f}"]
    row += [duration(found.seconds["reduced"]), f"{found.speedup:,.0f}"]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row
