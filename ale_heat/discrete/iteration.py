"""What the full and the reduced nonlinear iterations have in common."""

from collections.abc import Sequence

from ale_heat.case.case import Case
from ale_heat.case.signals import switches_on

NEWTON_ITERATIONS = 50
PICARD_ITERATIONS = 200
# The damped iteration uses the coefficients' derivatives so many times. A conductivity that jumps at a front has none
# to speak of, so then it is only brought up to date; and if that does not settle, as the front flips between two
# points, it is held.
WITH_DERIVATIVES, WITH_UPDATES, DAMPED_ITERATIONS = 10, 40, 150
# Its step is long enough when the residual along it has fallen to this share.
FLAT, TRIALS = 0.25, 40


class NoConvergenceError(Exception):
    """The text says why."""


def stalled(residuals: Sequence[float]) -> NoConvergenceError:
    shown = [f"{residual:.2e}" for residual in residuals]
    return NoConvergenceError(
        f"the residuals were {', '.join(shown if len(shown) <= 8 else [*shown[:4], '...', *shown[-3:]])}"
    )


def may_hold_diffusion(case: Case) -> bool:
    """Whether it has a front to flip at: one that melts, or a switch of its own."""
    diffusion = case.operators["diffusion"]
    switches = any("u" in switches_on(each) for term in diffusion.terms for each in term.coefficients)
    return diffusion.nonlinear and (bool(case.enthalpies) or switches)
