"""The equation pulled back to the reference domain, written directly in DOLFINx on a mesh that never moves."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import KDTree

import ale_heat

_CASE = {
    "mesh": {"bounds": [[0, 1], [0, 1]], "cells": [6, 5]},
    "motion": {"x": "X + 0.2*t*Y^2", "y": "Y*(1 + 0.3*sin(2*t)*sin(3*X))"},
    "equation": {
        "capacity": "2 + x",
        "diffusion": "1 + x*y",
        "velocity": ["y", "-x*t"],
        "reaction": "x^2",
        "source": "exp(x - t)",
        "initial": "x*(1 + y)",
    },
    "boundary": {"left": {"value": "t*y"}, "top": {"flux": "x", "transfer": 2, "ambient": "t"}},
    "time": {"end": 0.5, "steps": 10},
}


def pulled_back_difference(degree: int) -> float:
    """The largest difference from ale-heat's moving-mesh solution, over all nodes and steps."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 6, 5)
    space, maps = (fem.functionspace(domain, ("Lagrange", degree)), fem.functionspace(domain, ("Lagrange", 1, (2,))))
    position, w = fem.Function(maps), fem.Function(maps)
    now, old, older, wall = (fem.Function(space) for _ in range(4))
    t, bdf, dt = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(3)), 0.05
    u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), position

    volume, inverse = ufl.det(ufl.grad(position)), ufl.inv(ufl.grad(position))
    normal = inverse.T * ufl.FacetNormal(domain)
    area = volume * ufl.sqrt(ufl.dot(normal, normal))
    top = mesh.meshtags(domain, 1, mesh.locate_entities_boundary(domain, 1, lambda p: np.isclose(p[1], 1)), 1)
    dx, ds = ufl.dx(domain, degree=2 * degree), ufl.ds(1, domain=domain, subdomain_data=top, degree=4)
    du, dv = inverse.T * ufl.grad(u), inverse.T * ufl.grad(v)
    rate = (bdf[0] * u + bdf[1] * old + bdf[2] * older) / dt + ufl.dot(ufl.as_vector([y, -x * t]) - w, du)
    residual = (((2 + x) * rate + x**2 * u - ufl.exp(x - t)) * v + (1 + x * y) * ufl.dot(du, dv)) * volume * dx
    residual -= (x + 2 * (t - u)) * v * area * ds
    left = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[0], 0))
    problem = LinearProblem(
        *ufl.system(residual),
        u=now,
        bcs=[fem.dirichletbc(wall, left)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix=f"pullback_{degree}_",
    )

    moving = ale_heat.FullModel(ale_heat.load_case(_CASE, degree=degree)).solve()
    same_node = KDTree(moving.points(0)).query(space.tabulate_dof_coordinates()[:, :2])[1]
    old.interpolate(lambda p: p[0] * (1 + p[1]))
    largest = 0.0
    for step in range(1, 11):
        t.value = time = step * dt
        bdf.value = (1.5, -2, 0.5) if step > 1 else (1, -1, 0)
        position.interpolate(
            lambda p, s=time: (p[0] + 0.2 * s * p[1] ** 2, p[1] * (1 + 0.3 * np.sin(2 * s) * np.sin(3 * p[0])))
        )
        w.interpolate(lambda p, s=time: (0.2 * p[1] ** 2, 0.6 * p[1] * np.cos(2 * s) * np.sin(3 * p[0])))
        wall.interpolate(lambda p, s=time: s * p[1])  # on the left edge, y stays Y
        problem.solve()
        older.x.array[:], old.x.array[:] = old.x.array, now.x.array
        largest = max(largest, np.abs(moving.values(step)[same_node] - now.x.array).max())
    return float(largest)
