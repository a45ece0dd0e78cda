"""Outputs and norms of a reduced trajectory, without the full mesh."""

import math

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import LOADS, Case
from ale_heat.discrete.norms import Magnitude, counted_steps
from ale_heat.discrete.stepping import rate_weights, rates
from ale_heat.online.entries import BLOCK_STEPS
from ale_heat.online.level import Level, Trajectory


def measured_outputs(case: Case, name: str) -> list[str]:
    """The means and integrals that the expansion `volume` or `surface` serves, in the order of its pieces."""
    return [
        key
        for key, output in case.outputs.items()
        if output.kind in ("mean", "integral") and output.on_facets == (name == "surface")
    ]


def flow_outputs(case: Case) -> list[str]:
    return [key for key, output in case.outputs.items() if output.kind == "heat_flow"]


def outputs(level: Level, trajectory: Trajectory) -> dict[str, Floats]:
    case, movement, coefficients = level.case, trajectory.movement, trajectory.coefficients
    series: dict[str, Floats] = {}
    for key, probe in level.reduction.probes.items():
        nodes, weights = probe(movement)
        rows = np.einsum("tn,tnk->tk", weights, level.reduction.basis[nodes])[:, level.columns]
        series[key] = (rows * coefficients).sum(axis=1) + 0 * weights[:, 0]
    for name in ("volume", "surface"):
        keys = measured_outputs(case, name)
        amplitudes = level.amplitudes(name, movement) if keys else np.zeros(0)
        for place, key in enumerate(keys):
            pieces = level.pieces[name][:, place]
            series[key] = (amplitudes * (pieces[:, :-1] @ coefficients.T)).sum(axis=0)
            if case.outputs[key].kind == "mean":
                series[key] /= pieces[:, -1] @ amplitudes
    if keys := flow_outputs(case):
        series |= dict(zip(keys, _heat_flows(level, trajectory, keys), strict=True))
    return {key: series[key] for key in case.outputs}


def _heat_flows(level: Level, trajectory: Trajectory, keys: list[str]) -> Floats:
    case, coefficients = level.case, trajectory.coefficients
    rate = rates(rate_weights(case, trajectory.movement.times), coefficients)
    flows = np.full((len(keys), len(coefficients)), np.nan)
    for first in range(counted_steps(len(coefficients)).start, len(coefficients), BLOCK_STEPS):
        steps = slice(first, first + BLOCK_STEPS)
        block, frozen, total = trajectory.movement.during(steps), trajectory.frozen[steps], flows[:, steps]
        total[:] = 0.0
        for name in case.equation:  # through `value` boundaries: the residual, tested with their shares
            pieces = level.pieces[name][:, level.modes :]
            if pieces.any():
                argument = (rate if name == "mass" else coefficients)[steps].T
                actions = -pieces[:, :, None] if name in LOADS else pieces @ argument
                total += (level.amplitudes(name, block, frozen)[:, None] * actions).sum(axis=0)
        for row, key in zip(total, keys, strict=True):
            if (name := f"outputs.{key}.flux") in level.pieces:
                row += level.pieces[name][:, -1] @ level.amplitudes(name, block, frozen)
            if (name := f"outputs.{key}.transfer") in level.pieces:
                actions = level.pieces[name][:, :-1] @ coefficients[steps].T
                row -= (level.amplitudes(name, block, frozen) * actions).sum(axis=0)
    return flows


class Reference:
    """A trajectory of a richer level, against which others are measured in the norm of "the error"."""

    def __init__(self, level: Level, trajectory: Trajectory) -> None:
        self._steps = counted_steps(len(trajectory.coefficients))
        self._masses = level.reduction.norm
        self._fields = level.widened(trajectory.coefficients[self._steps])
        self._amplitudes = level.amplitudes("volume", trajectory.movement.during(self._steps))[: len(self._masses)]
        self._amplitudes = np.broadcast_to(self._amplitudes, (len(self._masses), len(self._fields)))
        size = self._amplitudes.sum(axis=1) @ self._masses[:, -1, -1]
        first = np.vdot(self._amplitudes @ self._fields, self._masses[:, -1, :-1])
        self._divisor = Magnitude.of(np.array([size, first, self._squared_norm(self._fields)])).divisor

    def distance(self, level: Level, trajectory: Trajectory) -> float:
        difference = level.widened(trajectory.coefficients[self._steps]) - self._fields
        return math.sqrt(max(self._squared_norm(difference), 0.0)) / self._divisor

    def _squared_norm(self, fields: Floats) -> float:
        by_mode = np.einsum("qtk,tk->qt", fields @ self._masses[:, :-1, :-1], fields)
        return float(np.vdot(self._amplitudes, by_mode))
