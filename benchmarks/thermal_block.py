"""A thermal block of four conductivities on a fixed square, for ale-heat and for pyMOR."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import ale_heat

CELLS, STEPS, MODES = 40, 100, 20
PARAMETERS = [0.3, 0.8, 0.5, 0.15]


def _factor(block: int, time: str) -> str:
    return f"(1 + 0.5*sin({3 + block}*{time}))"


def case(varying: bool) -> Any:
    k = [f"k{block}" + f"*{_factor(block, 't')}" * varying for block in range(4)]
    return ale_heat.load_case(
        {
            "parameters": {
                f"k{block}": {"default": value, "range": [0.1, 1]} for block, value in enumerate(PARAMETERS)
            },
            "mesh": {"bounds": [[0, 1], [0, 1]], "cells": CELLS},
            "equation": {
                "diffusion": f"where(y < 0.5, where(x < 0.5, {k[0]}, {k[1]}), where(x < 0.5, {k[2]}, {k[3]}))",
                "source": 1,
            },
            "boundary": {"all": {"value": 0}},
            "time": {"end": 1, "steps": STEPS, "scheme": "bdf1"},
            "outputs": {"mean": {"mean": "domain"}},
        }
    )


def pymor_full(varying: bool, nodes: np.ndarray, triangles: np.ndarray) -> Any:
    """pyMOR's full model, on the same mesh."""
    from pymor.analyticalproblems.domaindescriptions import RectDomain
    from pymor.analyticalproblems.elliptic import StationaryProblem
    from pymor.analyticalproblems.functions import ConstantFunction, GenericFunction, LincombFunction
    from pymor.analyticalproblems.instationary import InstationaryProblem
    from pymor.core.logger import set_log_levels
    from pymor.discretizers.builtin import discretize_instationary_cg
    from pymor.discretizers.builtin.grids.boundaryinfos import AllDirichletBoundaryInfo
    from pymor.discretizers.builtin.grids.unstructured import UnstructuredTriangleGrid
    from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

    set_log_levels({"pymor": "ERROR"})
    blocks = [
        GenericFunction(lambda p, block=block: 1.0 * ((p[..., 0] > 0.5) + 2 * (p[..., 1] > 0.5) == block), 2)
        for block in range(4)
    ]
    weights = [
        ExpressionParameterFunctional(f"k[{block}]*{_factor(block, 't[0]')}", {"k": 4, "t": 1})
        if varying
        else ProjectionParameterFunctional("k", 4, block)
        for block in range(4)
    ]
    one = ConstantFunction(1.0, 2)
    stationary = StationaryProblem(
        RectDomain(), rhs=one, diffusion=LincombFunction(blocks, weights), outputs=(("l2", one),)
    )
    grid = UnstructuredTriangleGrid.from_vertices(nodes, triangles)
    full, _ = discretize_instationary_cg(
        InstationaryProblem(stationary, ConstantFunction(0.0, 2), T=1.0),
        grid=grid,
        boundary_info=AllDirichletBoundaryInfo(grid),
        nt=STEPS,
    )
    return full


def pymor_greedy(full: Any, tol: float) -> Any:
    """pyMOR's POD-greedy on the corners and 48 other points, until its bound is this share of its first value."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.parameters.functionals import ExpressionParameterFunctional
    from pymor.reductors.parabolic import ParabolicRBReductor

    coercivity = ExpressionParameterFunctional("min(k)", {"k": 4})
    reductor = ParabolicRBReductor(full, product=full.h1_0_semi_product, coercivity_estimator=coercivity)
    points = [*itertools.product((0.1, 1.0), repeat=4), *np.random.default_rng(0).uniform(0.1, 1, (48, 4))]
    samples = [full.parameters.parse({"k": list(point)}) for point in points]
    return rb_greedy(full, reductor, samples, rtol=tol, extension_params={"method": "pod", "pod_modes": 3})["rom"]


def pymor_models(
    varying: bool, nodes: np.ndarray, triangles: np.ndarray
) -> tuple[Callable[[], np.ndarray], np.ndarray]:
    """pyMOR's reduced solve, giving the mean at every step, and its full model's means."""
    from pymor.algorithms.pod import pod
    from pymor.reductors.basic import InstationaryRBReductor

    full = pymor_full(varying, nodes, triangles)
    snapshots = full.solution_space.empty()
    for sample in np.random.default_rng(0).uniform(0.1, 1, (12, 4)):
        snapshots.append(full.solve({"k": sample}))
    basis, _ = pod(snapshots, modes=MODES, product=full.l2_0_product, rtol=0)
    assert len(basis) == MODES
    reduced = InstationaryRBReductor(full, basis, product=full.l2_0_product).reduce()
    parameters = reduced.parameters.parse({"k": PARAMETERS}) if not varying else {"k": PARAMETERS}
    return lambda: reduced.output(parameters).ravel(), full.output({"k": PARAMETERS}).ravel()
