"""Putting the modes in the order that serves the worst parameters best.

The POD serves the mean of the samples, and a tolerance is about the worst of all parameters. So the modes are turned
into those of a POD of the candidates' reduced solutions, in which each counts by how poorly it is served.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.modelfile.reduction import Reduction, piece_axes

_REWEIGHTINGS = 5
# No candidate counts for less than this share of the mean; and the samples' own POD counts for this share of all.
_LEAST_WEIGHT, _OF_THE_SAMPLES = 0.05, 0.2


def best_turn(solutions: Sequence[Floats], own: Floats, kept: int) -> Floats:
    """An orthogonal matrix [old mode, new mode], which leaves the first `kept` as they are.

    A solution is rows of coefficients, in the units of the error allowed; so are the samples' `own` singular values.
    """
    turn = np.eye(len(own))
    if len(own) - kept < 2 or not len(solutions):
        return turn
    rows, owners = np.vstack(solutions)[:, kept:], np.repeat(np.arange(len(solutions)), list(map(len, solutions)))
    weights = np.ones(len(solutions))
    baseline = np.diag(own[kept:]) * np.sqrt(_OF_THE_SAMPLES * len(solutions))
    for _ in range(_REWEIGHTINGS):
        stacked = np.vstack([rows * np.sqrt(weights)[owners, None], baseline])
        turn[kept:, kept:] = np.linalg.svd(np.linalg.qr(stacked, mode="r"))[2].T
        squares = np.add.reduceat(
            np.square(rows @ turn[kept:, kept:]), np.searchsorted(owners, np.arange(len(weights)))
        )
        tails = np.sqrt(np.cumsum(squares[:, ::-1], axis=1))[:, ::-1]
        needed = min(np.count_nonzero(tails.max(axis=0) > 1), tails.shape[1] - 1)
        weights *= tails[:, needed] + 1e-300
        weights = weights / weights.mean() + _LEAST_WEIGHT
    # Signs that do not depend on rounding.
    return turn * np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))])


def turned_along(array: Floats, turn: Floats, axis: int, first: int = 0) -> Floats:
    """The modes lie along this axis, from the `first` on."""
    moved, modes = np.moveaxis(array, axis, -1).copy(), slice(first, first + len(turn))
    np.matmul(np.moveaxis(array, axis, -1)[..., modes], turn, out=moved[..., modes])
    return np.ascontiguousarray(np.moveaxis(moved, -1, axis))


def turned_pieces(case: Case, name: str, pieces: Floats, turn: Floats) -> Floats:
    for axis, kind in enumerate(piece_axes(case, name), start=1):
        pieces = pieces if kind in ("initial", "place") else turned_along(pieces, turn, axis)
    return pieces


def turned(reduction: Reduction, turn: Floats) -> Reduction:
    case = reduction.case
    return replace(
        reduction,
        basis=turned_along(reduction.basis, turn, 1),
        expansions={
            name: replace(each, pieces=turned_pieces(case, name, each.pieces, turn))
            for name, each in reduction.expansions.items()
        },
        norm=turned_along(turned_along(reduction.norm, turn, 1), turn, 2),
        anchors=turned_along(reduction.anchors, turn, 1, len(case.parameters)),
        enthalpies=tuple(replace(each, rows=turned_along(each.rows, turn, 1)) for each in reduction.enthalpies),
    )
