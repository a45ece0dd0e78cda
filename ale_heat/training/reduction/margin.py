"""Fields a little beyond those of the samples, at which terms that depend on u are learned too."""

from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.online.coverage import U_MARGIN
from ale_heat.training.snapshots.samples import Solved

# How far beyond, as a share of the range of all samples. It is more than an answer may go without a warning.
MARGIN = 1.5 * U_MARGIN
# A field's own range counts as at least this share of that, so a nearly uniform field is shifted as well as stretched.
_LEAST_SPAN = 0.3
# The weight of such snapshots in the POD. It is small, so that the samples' own come first.
MARGIN_WEIGHT = 0.05


def u_range(samples: Sequence[Solved]) -> tuple[float, float]:
    return min(each.u_range[0] for each in samples), max(each.u_range[1] for each in samples)


def beyond(
    subdomain: Subdomain, fields: Floats, own: tuple[float, float], whole: tuple[float, float]
) -> list[tuple[int, Floats]]:
    """The hottest of some fields [step, row] made hotter, and the coldest made colder; each with its step."""
    reach = whole[1] - whole[0]
    span = max(own[1] - own[0], _LEAST_SPAN * reach) or 1.0
    hot, cold = (int(subdomain.largest((sign * fields).max(axis=1, initial=-np.inf)).argmax()) for sign in (1, -1))
    return [
        (hot, fields[hot] + MARGIN * reach * (1 - (own[1] - fields[hot]) / span)),
        (cold, fields[cold] - MARGIN * reach * (1 - (fields[cold] - own[0]) / span)),
    ]
