"""Reduce your own DOLFINx form with `rom` alone: a screened Poisson problem with a moving inclusion."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

import rom

domain = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
space = fem.functionspace(domain, ("Lagrange", 1))
u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
centre = fem.Constant(domain, 0.5)
spot = ufl.exp(-((x - centre) ** 2 + (y - 0.5) ** 2) / 0.1)
bilinear = fem.form(((1 + 5 * spot) * ufl.dot(ufl.grad(u), ufl.grad(v)) + 10 * u * v) * ufl.dx(degree=2))
linear = fem.form(spot * v * ufl.dx(degree=2))


def assemble(position: float) -> tuple[Any, np.ndarray]:
    centre.value = position
    matrix = assemble_matrix(bilinear)
    matrix.assemble()
    return matrix, fem.assemble_vector(linear).array.copy()


def solve(matrix: Any, load: np.ndarray) -> np.ndarray:
    return spsolve(csr_array(matrix.getValuesCSR()[::-1]), load)


# Offline: a basis for the solution, and interpolations of the matrix and the load.
systems = [assemble(position) for position in np.linspace(0.2, 0.8, 20)]
basis = rom.pod([solve(*system) for system in systems], tol=1e-7).modes
matrices = rom.mdeim([matrix for matrix, _ in systems], tol=1e-8)
loads = rom.deim([load for _, load in systems], tol=1e-8)
matrix_pieces, load_pieces = matrices.project(basis), basis.T @ loads.modes

# Online: only a few entries are read. To be fast, assemble just the cells that touch them.
matrix, load = assemble(0.437)
entries = np.array([matrix[row, column] for row, column in zip(matrices.rows, matrices.columns, strict=True)])
small_matrix = np.tensordot(matrices.coefficients(entries), matrix_pieces, 1)
reduced = basis @ np.linalg.solve(small_matrix, load_pieces @ loads.coefficients(load[loads.indices]))

full = solve(matrix, load)
print(f"{basis.shape[1]} modes, {len(entries)} matrix entries and {len(loads.indices)} load entries")
print(f"Relative error: {np.linalg.norm(reduced - full) / np.linalg.norm(full):.1e}")
