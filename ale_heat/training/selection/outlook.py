"""What the greedy search tells while it runs: how long it should take, its error so far, and the time that is left."""

import math
from contextlib import AbstractContextManager

import numpy as np

from ale_heat.base.progress import Advance, track
from ale_heat.case.case import Case
from ale_heat.training.selection.search import CONVERGED, PREDICTED, Round, Search
from ale_heat.training.selection.stand_ins import usual_steps

# Rules of thumb: a batch of samples divides the error by _GAIN, and choosing the model's size takes FINISH_ROUNDS
# rounds.
_GAIN, FINISH_ROUNDS = 4.0, 1.5
# After the first samples, more solves and the work on their fields take as long as _LATER_SOLVES solves. Compiling and
# trying a linear or a nonlinear model takes _OTHER_SECONDS.
_LATER_SOLVES, _OTHER_SECONDS = 11, (4.0, 14.0)


def expected_seconds(case: Case, solve: float, first_solves: float) -> float:
    """All of a greedy training on one core, from the seconds of one `solve` with the case's own steps.

    The first samples come to `first_solves` of them.
    """
    steps = usual_steps(case)
    later = _LATER_SOLVES * bool(case.parameters or case.inputs) * (steps / case.time.steps if case.time else 1)
    return solve * (first_solves + later) + _OTHER_SECONDS[case.nonlinear]


def outlook(search: Search, last: Round, due: int) -> AbstractContextManager[Advance]:
    """To show from after a round until after the next. So many samples are `due`."""
    round_seconds, groups = search.round_seconds, search.groups.count
    own = [each.summary.seconds for each in search.held_out]
    batch = math.ceil(due / groups) * float(np.mean(own)) + round_seconds * bool(due)
    excess = max(last.worst(last.errors) / CONVERGED, last.worst(last.predicted) / PREDICTED, 1.0)
    batches = max(math.ceil(math.log(min(excess, 1e3), _GAIN)), 1)
    return track(reached(search, last), 0, batches * batch + FINISH_ROUNDS * round_seconds)


def reached(search: Search, last: Round) -> str:
    """Of the field or the output that is furthest from its tolerance."""
    errors, limits = np.fmax.reduce(np.vstack([last.errors, last.predicted]), axis=0), last.sizer.tolerances.limits
    if search.settings.tol is None:
        return f"Error {errors[0]:.1e}"
    at = int(np.nanargmax(np.where(np.isfinite(limits), errors, 0.0) / limits))
    what = f"Error of {list(search.case.outputs)[at - 1]}" if at else "Error"
    return f"{what} {errors[at]:.1e} for a tolerance of {limits[at]:.2g}"
