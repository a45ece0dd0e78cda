"""Sparse products and multigrid for many vectors at once, against SciPy."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import spsolve

import ale_heat
from ale_heat.discrete.cell_matrices import laplacian
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full import linear
from ale_heat.full.block_matrix import BlockMatrix
from ale_heat.full.block_multigrid import BlockMultigrid
from ale_heat.full.model import problem_of
from ale_heat.full.row_matrices import assembled
from tests.helpers import fields, run_python, square

BAR = {
    "mesh": {"bounds": [[0, 0.1], [0, 0.02], [0, 0.002]], "cells": [24, 12, 6]},
    "equation": {"capacity": 4e6, "diffusion": 50, "initial": 300},
    "boundary": {"left": {"flux": "where(t < 5, 1e5, 0)"}, "top": {"convection": 500, "ambient": 300}},
    "time": {"end": 10, "steps": 10},
}


def check_against_scipy(comm):
    subdomain = problem_of(ale_heat.FullModel(square(40), comm)).subdomain
    whole, random = laplacian(Subdomain(subdomain.space)), np.random.default_rng(0)
    block, factors = random.normal(size=(whole.shape[0], 16)), random.normal(size=16)
    # From nearly singular, to so dominated by its diagonal that multigrid finds no coarser level.
    for shift in (1e-9, 1e-2, 1e4):
        more = shift * eye_array(whole.shape[0], format="csr")
        matrix, exact = assembled(subdomain, laplacian(subdomain), more), (whole + more).tocsc()
        own = subdomain.own(block)
        product = BlockMatrix(subdomain, matrix).add_product(own.copy(), own, factors)
        np.testing.assert_allclose(product, subdomain.own(block + exact @ block * factors), rtol=1e-9, atol=1e-9)
        solution, found = spsolve(exact, block), BlockMultigrid(subdomain, matrix, 12).solve_all(own.copy())
        assert subdomain.norm(found - subdomain.own(solution)) < 1e-2 * np.linalg.norm(solution)


@pytest.mark.parametrize("has_hypre", [True, False])
def test_products_and_cycles(has_hypre, monkeypatch):
    if not has_hypre:
        monkeypatch.setattr(linear, "_has_hypre", lambda: False)
    check_against_scipy(MPI.COMM_SELF)


def test_products_and_cycles_on_three_ranks():
    script = "from tests.full.test_blocks import *; check_against_scipy(MPI.COMM_WORLD); print(end='.')"
    assert run_python("-m", "mpi4py", "-c", script, ranks=3) == "..."


def test_a_negative_diagonal_is_not_definite():
    subdomain = problem_of(ale_heat.FullModel(square(2))).subdomain
    assert not BlockMultigrid(subdomain, diags_array(np.arange(9) - 0.5, format="csr"), 1).is_positive_definite


def test_large_steps_by_multigrid_give_what_factors_do(monkeypatch):
    factored, calls, use_multigrid = fields(ale_heat.FullModel(BAR).solve()), [], linear.use_multigrid
    for name in ("_LARGEST_3D_CHOLESKY", "_LARGEST_3D_INCOMPLETE"):
        monkeypatch.setattr(linear, name, 0)
    monkeypatch.setattr(linear, "use_multigrid", lambda pc: calls.append(use_multigrid(pc)))
    solution = ale_heat.FullModel(BAR).solve()
    assert calls
    assert np.abs(fields(solution) - factored).max() < 1e-7 * np.ptp(factored)
    assert abs(solution.balance.imbalance) < 1e-6 * abs(solution.balance.stored)
