"""What a user is told when the loop has no solution."""

import numpy as np

from ale_heat.base.errors import SolveError
from ale_heat.case.case import Case
from ale_heat.jit.memory import Memory


def no_solution(case: Case, memory: Memory, where: str) -> SolveError:
    """`memory` is that of the coupler which failed."""
    unknowns = list(case.feedback.unknowns.values())
    has_value = np.isfinite(memory["loop", "residual"][: len(unknowns)])
    furthest = np.nan_to_num(memory["loop", "shares"][: len(unknowns)], nan=np.inf).argmax()
    key = unknowns[furthest if has_value.all() else has_value.argmin()].key
    if not has_value.all():
        return SolveError(
            f"{key} has no value{where}: its equation gives NaN or infinity, or its capacity is negative. An output "
            "that it reads may have no value there."
        )
    advice = "In a steady state every rate and every node's heat must sum to zero, and something must fix their level."
    if case.time is not None:
        advice = "It may run away; or it jumps with its own result, which needs a switch with `on` and `off`."
        advice += " Shorter steps may help too."
    return SolveError(f"The feedback loop has no solution for {key}{where}. {advice}")
