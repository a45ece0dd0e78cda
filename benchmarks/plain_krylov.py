"""A plain script that reduces `chip` by shifted solves, with no code from this project and no error estimate.

It factors K + s M at twelve shifts, each at other parameters, takes three moments of each load, and compresses them.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.sparse import diags_array

SHIFTS, MOMENTS, MODES = np.geomspace(0.03, 3e3, 12), 3, 48


def chip(cells: tuple[int, int, int] = (30, 20, 6)) -> Callable[[], dict[str, Any]]:
    """The forms are compiled here. The call assembles and reduces them."""
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [0.03, 0.02, 0.003]], cells)
    space, of_cells = (fem.functionspace(domain, each) for each in (("Lagrange", 1), ("DG", 0)))
    x, y, z = of_cells.tabulate_dof_coordinates().T
    bond = (z > 0.002) & (z < 0.0025)
    cpu = (z > 0.0025) & (abs(x - 0.008) < 0.004) & (abs(y - 0.006) < 0.003)
    radio = (z > 0.0025) & (abs(x - 0.023) < 0.002) & (abs(y - 0.015) < 0.002)
    places, factor = [z < 0.002, bond, cpu | radio], fem.Function(of_cells)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    sink = mesh.meshtags(domain, 2, mesh.locate_entities_boundary(domain, 2, lambda p: p[2] < 1e-9), 1)
    conduction, load = fem.form(factor * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), fem.form(factor * v * ufl.dx)
    convection = fem.form(u * v * ufl.ds(domain, subdomain_data=sink)(1))

    def assembled(form: Any, values: Any) -> Any:
        factor.x.array[:] = values
        return fem.assemble_matrix(form).to_scipy().copy() if form.rank == 2 else fem.assemble_vector(form).array.copy()

    def reduce() -> dict[str, Any]:
        mass = diags_array(assembled(load, np.select(places, [3.45e6, 2e6, 1.65e6], 1.7e6))).tocsr()
        parts = [assembled(conduction, np.select(places, [390, 0, 130], 0.8)), assembled(conduction, bond)]
        parts.append(assembled(convection, 0))
        loads, snapshots = np.column_stack([assembled(load, cpu), assembled(load, radio)]), []
        for at, shift in enumerate(SHIFTS):
            k_bond, h = 4 * 5 ** (at * 0.618 % 1), 2000 * 5 ** (at * 0.382 % 1)
            solve, right = _factored(parts[0] + k_bond * parts[1] + h * parts[2] + shift * mass), loads
            for _ in range(MOMENTS):
                fields = np.column_stack([solve(each) for each in right.T])
                snapshots.append(fields / np.linalg.norm(fields, axis=0))
                right = mass @ fields
        basis = np.linalg.svd(np.hstack(snapshots), full_matrices=False)[0][:, :MODES]
        return {"matrices": [basis.T @ (each @ basis) for each in (mass, *parts)], "loads": basis.T @ loads}

    return reduce


def _factored(matrix: Any) -> Callable[[Any], Any]:
    own = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF)
    factors, (solution, right) = PETSc.PC().create(PETSc.COMM_SELF), own.createVecs()
    factors.setOperators(own)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    factors.setUp()

    def solve(load: Any) -> Any:
        right.array[:] = load
        factors.apply(right, solution)
        return solution.array.copy()

    return solve
