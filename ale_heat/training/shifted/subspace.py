"""A growing subspace, and the Galerkin responses in it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ale_heat.base.arrays import Floats
from ale_heat.online.estimate import AT_REST
from ale_heat.training.shifted.system import AffineSystem
from ale_heat.training.shifted.vectors import Vectors

# A unit vector is new if so much of it is left outside the subspace; and among the new, if so much is its own.
_OUTSIDE, _OUTSIDE_IF_SINGLE, _ITS_OWN = 1e-7, 1e-5, 0.1


def combined(factors: Floats, matrices: Floats) -> Floats:
    """The sum of real matrices. NumPy would first copy them all for complex factors."""
    total = np.tensordot(factors.real, matrices, 1)
    return total + 1j * np.tensordot(factors.imag, matrices, 1) if np.iscomplexobj(factors) else total


def _solved(matrix: Floats, right: Floats) -> Floats:
    """A real matrix is overwritten, and must be positive definite."""
    if np.iscomplexobj(matrix) or not len(matrix):
        return np.linalg.solve(matrix, right)
    return cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), right, check_finite=False)


class Responses(NamedTuple):
    """The response to each shape, at one point and shift, scaled to unit spread.

    `right` and `coefficients` are [vector of the subspace, response], and `drives` is [shape, response].
    """

    point: int
    shift: complex
    right: Floats
    coefficients: Floats
    drives: Floats


class Subspace:
    """Its `vectors` are orthonormal in the nodal weights. `projected` is [matrix, vector, vector]."""

    def __init__(self, system: AffineSystem, single: bool) -> None:
        self.system, count = system, len(system.matrices)
        self._total, self._weights = system.subdomain.total, system.subdomain.weights
        self._least_outside = _OUTSIDE_IF_SINGLE if single else _OUTSIDE
        self.vectors, self.projected = Vectors(len(self._weights), single), np.zeros((count, 0, 0))
        # The liftings and the initial fields, whose products with the matrices are loads.
        self._given = np.vstack([system.liftings, system.initials])
        self._on_given, self._loads = np.zeros((count, 0, len(self._given))), np.zeros((0, len(system.loads)))
        self._lifted = slice(len(system.loads), len(system.loads) + len(system.liftings))
        # The products of the vectors with the liftings and the constant 1; and those of the latter with each other.
        self._others = np.vstack([system.liftings, np.ones(len(self._weights))])
        self._overlaps, self._gram = np.zeros((0, len(self._others))), self._products(self._others, self._others)

    def _products(self, fields: Floats, others: Floats) -> Floats:
        return self._total((fields * self._weights) @ others.T)

    def norms(self, fields: Floats) -> Floats:
        return np.sqrt(self._total(np.einsum("fn,fn,n->f", fields, fields, self._weights)))

    def extend(self, candidates: Floats) -> int:
        """With what is new in these fields [field, row]. Returns how many vectors that adds."""
        if not len(candidates):
            return 0
        system, total = self.system, self._total
        new = self._outside(candidates / self.norms(candidates)[:, None])
        is_new = (norms := self.norms(new)) > self._least_outside
        new = self._outside(new[is_new] / norms[is_new, None])
        squares, directions = system.subdomain.agreed(functools.partial(np.linalg.eigh, self._products(new, new)))
        if not len(new := (directions[:, squares > _ITS_OWN**2] / np.sqrt(squares[squares > _ITS_OWN**2])).T @ new):
            return 0
        old = len(self.vectors)
        self.vectors.append(new)
        columns = np.ascontiguousarray(new.T)
        products = np.hstack([matrix @ columns for matrix in system.matrices])
        on_vectors, on_given = (
            total(each).reshape(len(each), len(system.matrices), len(new)).transpose(1, 0, 2)
            for each in (self.vectors.times_exactly(products), self._given @ products)
        )
        self.projected = np.pad(self.projected, ((0, 0), (0, len(new)), (0, len(new))))
        self.projected[..., old:], self.projected[:, old:, :old] = on_vectors, on_vectors[:, :old].transpose(0, 2, 1)
        self._on_given = np.concatenate([self._on_given, on_given.transpose(0, 2, 1)], axis=1)
        self._loads = np.vstack([self._loads, total(new @ system.loads.T)])
        self._overlaps = np.vstack([self._overlaps, self._products(new, self._others)])
        return len(new)

    def keep_only(self, modes: Floats) -> Floats:
        """The part that these orthonormal combinations [vector, mode] span. It hands over its vectors [row, mode]."""
        vectors, self.projected = self.vectors.combined_exactly(modes), modes.T @ self.projected @ modes
        del self.vectors
        for name in ("_on_given", "_loads", "_overlaps"):
            setattr(self, name, modes.T @ getattr(self, name))
        return vectors

    def _outside(self, fields: Floats) -> Floats:
        """In place."""
        fields -= self.vectors.combined(self._total(self.vectors.times((fields * self._weights).T))).T
        return fields

    def responses(self, point: int, shift: complex) -> Responses:
        system, liftings = self.system, len(self.system.liftings)
        factors = system.factors(point, shift)
        right = np.hstack(
            [
                self._loads,
                -np.tensordot(factors, self._on_given[..., :liftings], 1),
                np.tensordot(system.of_mass[point], self._on_given[..., liftings:], 1),
            ]
        )
        coefficients = _solved(combined(factors, self.projected), right)
        scales = 1 / self._spreads(coefficients)
        return Responses(point, shift, right * scales, coefficients * scales, np.diag(scales))

    def _spreads(self, coefficients: Floats) -> Floats:
        """Errors are relative to a field's spread about its mean, or to a share of its norm if it is nearly uniform."""
        with_others = coefficients.T @ self._overlaps
        squares, means = np.square(np.abs(coefficients)).sum(axis=0), with_others[:, -1].copy()
        squares[self._lifted] += 2 * with_others[self._lifted].diagonal().real + self._gram.diagonal()[:-1]
        means[self._lifted] += self._gram[:-1, -1]
        return np.sqrt(np.maximum(squares - np.abs(means) ** 2, AT_REST**2 * squares + 1e-300))

    def errors(
        self, batch: Sequence[Responses], mixtures: Sequence[Floats], solve: Callable[[Floats], Floats]
    ) -> Floats:
        """Estimated errors [field, row] of some mixtures [response, field] of each item's responses.

        They are the residuals of the full equation, preconditioned by `solve`, and scaled as a step of steepest
        descent.
        """
        system, pairs = self.system, list(zip(batch, mixtures, strict=True))
        drives, coefficients = (
            np.hstack([getattr(each, name) @ own for each, own in pairs]) for name in ("drives", "coefficients")
        )
        counts = [own.shape[1] for own in mixtures]
        factors = np.repeat([system.factors(each.point, each.shift) for each in batch], counts, axis=0).T
        of_mass = np.repeat(system.of_mass[[each.point for each in batch]], counts, axis=0).T
        fields = self.vectors.combined(coefficients)
        if len(system.liftings):
            fields += system.liftings.T @ drives[self._lifted]
        starts, residuals = drives[self._lifted.stop :], system.loads.T @ drives[: self._lifted.start]
        for matrix, on_field, on_start in zip(system.matrices, factors, of_mass, strict=True):
            argument = -on_field * fields
            if on_start.any():
                argument += system.initials.T @ (on_start * starts)
            residuals += matrix @ argument
        del fields, argument
        errors = solve(residuals)
        energies = sum(
            own * np.einsum("nf,nf->f", errors, matrix @ errors)
            for own, matrix in zip(factors, system.matrices, strict=True)
        )
        works, energies = self._total((np.einsum("nf,nf->f", errors, residuals), energies))
        errors *= works / np.where(energies > 0, energies, np.inf)
        return errors.T
