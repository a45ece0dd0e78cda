"""What a user is told when the loop has no solution."""

import numpy as np

from ale_heat.base.errors import SolveError
from ale_heat.base.words import listed
from ale_heat.case.case import Case
from ale_heat.jit.memory import Memory
from ale_heat.loop.coupler import Round


def no_solution(case: Case, memory: Memory, where: str) -> SolveError:
    """`memory` is that of the coupler which failed."""
    unknowns = list(case.feedback.unknowns.values())
    if memory["loop round"][Round.RUNS_AWAY]:
        keys = dict.fromkeys(each.key for each in unknowns if not each.key.startswith("states."))
        return SolveError(
            f"The feedback loop through {listed(list(keys)[:5])} has no stable steady state{where}. The heat that it "
            "gives rises faster with the temperature than the heat that is lost, so the body would run away."
        )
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
