"""One hyper-reduced system: a reduction at chosen sizes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats, Ints, keep_freed_memory
from ale_heat.base.errors import SolveError
from ale_heat.case.case import LOADS, MATRICES
from ale_heat.discrete.checks import check_inputs
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.stepping import rate_weights, rates
from ale_heat.online import loop
from ale_heat.online.entries import BLOCK_STEPS, BadCoefficientError
from ale_heat.online.iterate import solve_or_nan
from ale_heat.online.reduction import Reduction, Sizes


class BreakdownError(SolveError):
    """The reduced model failed where the full one need not."""

    @classmethod
    def at(cls, movement: Movement, step: int, cause: str) -> "BreakdownError":
        where = movement.where(step)
        return cls(
            f"The reduced model broke down{where}: {cause}. Stay within the trained ranges, or train with a "
            "smaller tolerance or more samples."
        )


INDEFINITE = "its interpolated mass matrix is not positive definite"


@dataclass(frozen=True)
class Trajectory:
    """Coefficients [time, column of the level]. The operators were evaluated at the `frozen` ones."""

    movement: Movement
    coefficients: Floats
    frozen: Floats


class Level:
    def __init__(self, reduction: Reduction, sizes: Sizes) -> None:
        keep_freed_memory()
        self.reduction, self.sizes, self.case = reduction, sizes, reduction.case
        self.modes, self.columns = sizes.modes, reduction.columns(sizes)
        self.pieces = {name: reduction.pieces(name, sizes) for name in reduction.expansions}
        self.samplers = {name: reduction.sampler(name, points) for name, points in sizes.points.items()}
        linear = [name for name in self.case.equation if not self.case.operators[name].nonlinear]
        self._matrices = [name for name in linear if name in MATRICES]
        self._loads = [name for name in linear if name in LOADS]
        self.masses = len(sizes.points["mass"]) if "mass" in linear else 0
        modes, width = self.modes, len(self.columns)
        # The pieces of the operators that do not depend on u, with those of the mass first.
        self.matrix_pieces = np.concatenate(
            [np.zeros((0, modes, width))] + [self.pieces[n][:, :modes] for n in self._matrices]
        )
        self._load_pieces = np.concatenate([np.zeros((0, modes))] + [self.pieces[n][:, :modes] for n in self._loads])
        self._local_bases: dict[Patch, Floats] = {}

    @cached_property
    def _square_pieces(self) -> Floats:
        return self.matrix_pieces[:, :, : self.modes].reshape(len(self.matrix_pieces), self.modes**2).copy()

    @cached_property
    def _lifting_pieces(self) -> Floats:
        return self.matrix_pieces[:, :, self.modes :].transpose(0, 2, 1).reshape(-1, self.modes)

    def local_basis(self, patch: Patch) -> Floats:
        """The basis on the reduced mesh [node, cell, column]."""
        if patch not in self._local_bases:
            self._local_bases[patch] = np.ascontiguousarray(self.reduction.basis[patch.nodes][..., self.columns])
        return self._local_bases[patch]

    def amplitudes(self, name: str, movement: Movement, frozen: Floats | None = None) -> Floats:
        """[mode, time], with one time if they do not change."""
        try:
            if name in self.case.operators and self.case.operators[name].nonlinear:
                assert frozen is not None
                return self.samplers[name](movement, lambda patch: self.local_basis(patch) @ frozen.T)
            return self.samplers[name](movement)
        except BadCoefficientError:
            check_inputs(self.reduction.space, movement)
            raise BreakdownError.at(movement, 0, f"its {name} term is not finite") from None

    def linear_part(self, movement: Movement) -> tuple[Floats, Floats]:
        """The amplitudes of `matrix_pieces` [time or 1, piece], and the load [time, mode]."""
        matrices = _stacked([self.amplitudes(name, movement) for name in self._matrices])
        loads = _stacked([self.amplitudes(name, movement) for name in self._loads]) @ self._load_pieces
        return matrices, loads if len(loads) == len(movement.times) else loads.repeat(len(movement.times), axis=0)

    def start(self, movement: Movement) -> Floats:
        """Coefficients [time, column] with the lifting at all times, and the initial field at the first."""
        coefficients = np.zeros((len(movement.times), len(self.columns)))
        if len(self.columns) > self.modes:
            coefficients[:, self.modes :] = self.amplitudes("boundary", movement).T
            coefficients[0, : self.modes] -= coefficients[0, self.modes :] @ self.pieces["boundary"]
        if len(self.pieces["initial"]):
            coefficients[0, : self.modes] += self._initial(movement.during(slice(1))) @ self.pieces["initial"]
        return coefficients

    def _initial(self, moment: Movement) -> Floats:
        if "projection.load" not in self.pieces:
            return self.amplitudes("initial", moment)[:, 0]
        mass, load = (
            np.tensordot(self.amplitudes(name, moment)[:, 0], self.pieces[name], 1)
            for name in ("projection.mass", "projection.load")
        )
        return np.linalg.lstsq(mass, load)[0]

    def solve_linear(self, movement: Movement, accuracy: float) -> Trajectory:
        coefficients, modes = self.start(movement), self.modes
        weights = rate_weights(self.case, movement.times)
        lifting = coefficients[:, modes:]
        lifting_rates = rates(weights, lifting)
        # One row of padding, so that the first step too has two states behind it.
        states = np.zeros((len(weights) + 1, modes))
        states[1] = coefficients[0, :modes]
        for first in range(0 if self.case.time is None else 1, len(weights) if modes else 0, BLOCK_STEPS):
            steps = slice(first, first + BLOCK_STEPS)
            amplitudes, loads = self.linear_part(movement.during(steps))
            if lifting.size:
                products = amplitudes[:, :, None] * lifting[steps, None]
                products[:, : self.masses] = amplitudes[:, : self.masses, None] * lifting_rates[steps, None]
                loads -= products.reshape(len(loads), -1) @ self._lifting_pieces
            if self.case.time is None:
                states[1] = solve_or_nan((amplitudes @ self._square_pieces).reshape(modes, modes), loads[0])
                break
            window = states[first - 1 : steps.stop + 1]
            failed = loop.march(self._square_pieces, amplitudes, self.masses, weights[steps], loads, window, accuracy)
            if failed >= 0:
                raise BreakdownError.at(movement, first + failed, INDEFINITE)
        coefficients[:, :modes] = states[1:]
        if not np.abs(coefficients).max(initial=0.0) < 1e150:
            step = int(np.argmin((np.abs(coefficients) < 1e150).all(axis=1)))
            raise BreakdownError.at(movement, step, "its matrix is singular, or its solution overflows")
        return Trajectory(movement, coefficients, coefficients)

    def cells(self) -> Ints:
        """The reduced mesh: the cells that a solve integrates over."""
        parts = [self.samplers["volume"].entities]
        for name in self.case.operators:
            for term in self.samplers[name].terms:
                parts.append(self.case.mesh.split(term.entities)[0] if term.patch.on_facets else term.entities)
        return np.unique(np.concatenate(parts))

    def widened(self, coefficients: Floats) -> Floats:
        """Coefficients [..., column of the basis], with zeros for the columns that this level does not use."""
        wide = np.zeros((*coefficients.shape[:-1], self.reduction.basis.shape[1]))
        wide[..., self.columns] = coefficients
        return wide


def _stacked(parts: list[Floats]) -> Floats:
    """Amplitudes [mode, time or 1] of several operators, side by side as [time or 1, mode]."""
    result = np.empty((max((part.shape[1] for part in parts), default=1), sum(map(len, parts))))
    start = 0
    for part in parts:
        result[:, start : start + len(part)] = part.T
        start += len(part)
    return result
