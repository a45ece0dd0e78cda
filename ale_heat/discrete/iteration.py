"""What the full and the reduced nonlinear iterations have in common."""

from collections.abc import Sequence

from ale_heat.base.errors import SolveError
from ale_heat.discrete.movement import Movement

NEWTON_ITERATIONS = 50
PICARD_ITERATIONS = 200


class NoConvergenceError(Exception):
    """The text says why; `failure` adds the time and the parameters."""

    def failure(self, moment: Movement, model: str = "The solve") -> SolveError:
        where = moment.where()
        return SolveError(f"{model} did not converge{where}: {self}.")


def stalled(newton: bool, steady: bool, residuals: Sequence[float]) -> NoConvergenceError:
    shown = [f"{residual:.2e}" for residual in residuals]
    listed = ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-3:]])
    first = "an equation.initial near the solution" if steady else "more time.steps"
    method, other = ("Newton's", "picard") if newton else ("Picard's", "newton")
    return NoConvergenceError(
        f'{method} residuals were {listed}. Try {first}, solver.nonlinear = "{other}", or a larger '
        "solver.tolerance, and check that a solution exists"
    )
