"""Plain DOLFINx scripts for two built-in problems, with no code from this project.

Forms compile once; each step moves the mesh, reassembles the matrix and factors it with MUMPS.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

Solve = Callable[[], dict[str, Any]]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
BDF = ((1.0, -1.0, 0.0), (1.5, -2.0, 0.5))


def channel(cells: tuple[int, int] = (200, 100), steps: int = 200) -> Solve:
    """`channel` at its defaults. The solve returns its outputs at every step, and the last field."""
    alpha0, amplitude, omega, speed, heater, dt = 0.1, 0.2, 5.0, 1.0, 0.7, 2 / steps
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    reference, nodes = domain.geometry.x.copy(), space.tabulate_dof_coordinates()
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    left = np.flatnonzero(np.isclose(nodes[:, 0], 0)).astype(np.int32)
    probe = np.linalg.norm(nodes[:, :2] - [1.5, 0.5], axis=1).argmin()

    height, w, now, old, older = (fem.Function(space) for _ in range(5))
    height.x.array[:] = nodes[:, 1]
    t, bdf = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(3))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x, y = ufl.SpatialCoordinate(domain)
    dx = ufl.dx(domain, degree=2)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, top, 1))
    source = 10 * (1 - ufl.exp(-5 * t)) * ufl.exp(-((x - heater) ** 2 + (y - 0.4) ** 2) / 0.08)
    a = bdf[0] / dt * u * v * dx + (4 * speed * height * (1 - height) * u.dx(0) - w * u.dx(1)) * v * dx
    a += alpha0 * (1 + 0.1 * x**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + 0.5 * u * v * ds(1)
    load = (source - (bdf[1] * old + bdf[2] * older) / dt) * v * dx
    bcs = [fem.dirichletbc(0.0, left, space)]
    problem = LinearProblem(a, load, u=now, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="channel_")
    heat, area = fem.form(now * dx), fem.form(1 * dx)

    def squeeze(points: Any) -> Any:
        return amplitude * points[:, 1] * np.sin(np.pi * points[:, 0] / 2) ** 2

    def solve() -> dict[str, Any]:
        old.x.array[:] = older.x.array[:] = 0
        mean, downstream = [0.0], [0.0]
        for step in range(1, steps + 1):
            t.value, bdf.value = step * dt, BDF[step > 1]
            domain.geometry.x[:, 1] = reference[:, 1] - squeeze(reference) * np.sin(omega * step * dt)
            w.x.array[:] = -squeeze(nodes) * omega * np.cos(omega * step * dt)
            problem.solve()
            older.x.array[:], old.x.array[:] = old.x.array, now.x.array
            mean.append(fem.assemble_scalar(heat) / fem.assemble_scalar(area))
            downstream.append(now.x.array[probe])
        return {"mean": np.array(mean), "downstream": np.array(downstream)}

    return solve


def mfp1(cells: int = 500, steps: int = 500) -> Solve:
    """`mfp1` at its defaults. The solve returns its output at every step."""
    alpha0, epsilon, omega, delta, beta, length = 1.0, 0.05, 1.0, 1.0, 5.0, 2.0
    dt = np.arcsin(0.5) / omega / steps
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    reference, nodes = domain.geometry.x[:, 0].copy(), space.tabulate_dof_coordinates()[:, 0]
    ends = np.array([nodes.argmin(), nodes.argmax()], dtype=np.int32)
    probe = np.abs(nodes - 0.5).argmin()

    w, wall, now, old, older = (fem.Function(space) for _ in range(5))
    t, bdf = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(3))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    (x,) = ufl.SpatialCoordinate(domain)
    decay = ufl.exp(-beta * t)
    source = beta * decay * (1 + delta**2 * x**2) - 2 * delta**2 * alpha0 * (1 + 3 * epsilon * x**2) * (1 - decay)
    a = (bdf[0] / dt * u * v - w * u.dx(0) * v + alpha0 * (1 + epsilon * x**2) * u.dx(0) * v.dx(0)) * ufl.dx
    load = (source - (bdf[1] * old + bdf[2] * older) / dt) * v * ufl.dx
    bcs = [fem.dirichletbc(wall, np.sort(ends))]
    problem = LinearProblem(a, load, u=now, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="mfp1_")

    def solve() -> dict[str, Any]:
        old.x.array[:] = older.x.array[:] = 0
        middle = [0.0]
        for step in range(1, steps + 1):
            time = step * dt
            t.value, bdf.value = time, BDF[step > 1]
            rod = length * (1 - np.sin(omega * time))
            domain.geometry.x[:, 0] = reference * rod
            w.x.array[:] = -nodes * length * omega * np.cos(omega * time)
            wall.x.array[ends] = (1 - np.exp(-beta * time)) * (1 + (delta * nodes[ends] * rod) ** 2)
            problem.solve()
            older.x.array[:], old.x.array[:] = old.x.array, now.x.array
            middle.append(now.x.array[probe])
        return {"middle": np.array(middle)}

    return solve
