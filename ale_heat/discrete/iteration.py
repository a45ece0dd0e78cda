"""What the full and the reduced nonlinear iterations have in common."""

from collections.abc import Sequence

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
