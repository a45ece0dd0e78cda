"""The discrete harmonic extension on the reference mesh: the lifting, and motion from the boundary."""

from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import SolveError
from ale_heat.case.case import Case
from ale_heat.discrete.cell_matrices import components, laplacian
from ale_heat.discrete.contact_points import first_links
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.movement import ModalMovement, Movement
from ale_heat.discrete.nodal import displacements
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.row_matrices import RowMatrix, assembled, submatrix
from ale_heat.full.rules import make_space
from ale_heat.full.symmetric import MULTIGRID_ACCURACY, Cholesky, Multigrid, SymmetricSolver, is_too_large_to_factor

_ROUNDING = 2e-15
# An extension takes few solves, so multigrid pays from this share of the size at which factors no longer fit.
_FACTORED_SHARE = 1 / 3
# Up to so many of its solutions are kept.
_KEPT_SHAPES = 32


class Extension:
    """Extends values at the `held` nodes to all nodes. A connected piece of the mesh with no such node gets zero.

    With a `case`, they are extended across its contacts. Every rank gives all the values, and gets its own rows.
    """

    def __init__(self, subdomain: Subdomain, held: Ints, case: Case | None = None) -> None:
        self._subdomain, self._held, self._case = subdomain, held, case
        self._iterates = is_too_large_to_factor(subdomain.space, _FACTORED_SHARE)
        self._forget()

    def _forget(self) -> None:
        self._modes, self._shapes = np.zeros((len(self._held), 0)), np.zeros((len(self._subdomain.owned), 0))

    @cached_property
    def _system(self) -> tuple[Ints, RowMatrix, SymmetricSolver] | None:
        subdomain, space = self._subdomain, self._subdomain.space
        links = first_links(self._case, space) if self._case and self._case.contacts else None
        piece = components(space, links)
        if not len(nodes := np.setdiff1d(np.flatnonzero(np.isin(piece, piece[self._held])), self._held)):
            return None
        free, matrix = subdomain.rows_of(nodes), assembled(subdomain, laplacian(subdomain), links)
        inner = submatrix(matrix, free, free)
        solver = Multigrid(inner) if self._iterates else Cholesky(inner)
        return free, submatrix(matrix, free, subdomain.rows_of(self._held)), solver

    def __call__(self, values: Floats) -> Floats:
        """Fields [row, column] from values [held node, column]."""
        subdomain = self._subdomain
        fields, own = np.zeros((len(subdomain.owned), values.shape[1])), values[subdomain.owns(self._held)]
        fields[subdomain.rows_of(self._held)] = own
        if values.any() and self._system:
            free, coupling, solver = self._system
            try:
                for column in np.flatnonzero(values.any(axis=0)):
                    fields[free, column] = solver.solve(-(coupling @ own[:, column]))
            except NoConvergenceError as error:
                raise SolveError(f"The harmonic extension failed: {error}. Check the mesh for flat cells.") from None
        return fields

    def factored(self, values: Floats) -> tuple[Floats, Floats]:
        """The same as shapes [row, mode] times amplitudes [mode, column], with one solve per mode.

        With multigrid, the modes of earlier calls are used again.
        """
        if not self._iterates or self._modes.shape[1] > _KEPT_SHAPES:
            self._forget()
        if not values.any():
            return self._shapes[:, :0], np.zeros((0, values.shape[1]))
        new = self._subdomain.broadcast(lambda: self._new_modes(values))
        if new.shape[1]:
            self._modes, self._shapes = np.hstack([self._modes, new]), np.hstack([self._shapes, self(new)])
        return self._shapes, self._modes.T @ values

    def _new_modes(self, values: Floats) -> Floats:
        known, rest = self._modes, values
        for _ in range(2 * self._iterates):
            rest = rest - known @ (known.T @ rest)
        left, singular, _ = np.linalg.svd(rest, full_matrices=False)
        least = MULTIGRID_ACCURACY * np.linalg.norm(values) if self._iterates else _ROUNDING * singular[0]
        return left[:, singular > least]


class HarmonicMotion:
    """The interior follows the boundaries' displacements, and its velocity their rates. Each rank has all of it."""

    def __init__(self, case: Case) -> None:
        space = make_space(case.mesh, 1)
        self.data = [displacements(case, space, axis) for axis in range(case.mesh.dimension)]
        shared: dict[bytes, Extension] = {}
        self.extensions = [
            shared.setdefault(value.nodes.tobytes(), Extension(Subdomain(space), value.nodes)) for value, _ in self.data
        ]

    def __call__(self, still: Movement) -> Movement:
        """The movement for the parameters and times of `still`."""
        axes = []
        for (value, rate), extension in zip(self.data, self.extensions, strict=True):
            # Scaled to the same units, so that neither is lost in the other's rounding.
            positions, rates = value(still), rate(still)
            scale = np.abs(positions).max() / np.abs(rates).max() if positions.any() and rates.any() else 1.0
            shapes, amplitudes = extension.factored(np.hstack([positions, scale * rates]))
            count = len(still.times)
            axes.append((shapes, amplitudes[:, :count], amplitudes[:, count:] / scale))
        return ModalMovement(still.timeline, axes)
