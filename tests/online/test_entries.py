"""The online integrator against DOLFINx."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ale_heat import load_case
from ale_heat.full.problem import Problem
from ale_heat.online.entries import SampledOperator
from benchmarks.verification import built_in, warped
from problems import path


@functools.cache
def problem(kind, degree):
    if kind == "regions":
        tables = built_in("moving-hole", mesh={"file": path("moving-hole").with_suffix(".msh")})
        tables["equation"] |= {"velocity": "mesh", "conservative": True, "diffusion": "1 + u^2*X^2"}
        tables["boundary"]["outer"] = {"gradient": "x"}
        tables["solver"] = {"nodal_coefficients": True, "nonlinear": "picard"}
    else:
        tables = warped(kind, "sin(1 + x)*(1 + t)", nonlinear=True)
        tables["equation"] |= {"conservative": True, "velocity": ["X*x + erf(u)"] * kind, "source": "where(x < 0.61, u, t)"}
        tables["solver"] = {"nonlinear": "picard"}
        tables["outputs"] = {"flow": {"heat_flow": "right"}}
    return Problem(load_case(tables, degree=degree), apart=True)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", [1, 2, 3, "regions"])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_sampled_entries_equal_the_assembled_ones(kind, degree, seed):
    full, random = problem(kind, degree), np.random.default_rng(seed)
    case, assembler, nodes = full.case, full.assembler, full.domain.nodes
    values, times, states = case.values(None), np.sort(random.uniform(0, 1, 2)), random.uniform(0, 1, (len(nodes), 2))
    assembled = {name: [] for name in case.operators}
    for (frame, _), state in zip(full.frames(values, times), states.T, strict=True):
        assembler.move(frame, 1.0, 0.0)
        assembler.freeze(state[nodes])
        for name, snapshots in assembled.items():
            snapshots.append(assembler.entries(name).copy())

    assert {"mass", "diffusion", "reaction", "flux"} <= set(assembled)
    for name, snapshots in assembled.items():
        expected = np.transpose(snapshots)
        is_load = case.operators[name].integrand == "load"
        entries = nodes[:, None] if is_load else nodes[np.column_stack([assembler.pattern.rows, assembler.pattern.columns])]
        chosen = np.union1d(random.choice(np.flatnonzero(expected[:, 0]), 40), random.choice(len(entries), 10))
        sampler = SampledOperator(case, full.space, name, entries[chosen], np.eye(len(chosen)))
        sampled = sampler(full.movement(values, times), lambda patch: states[patch.nodes])
        assert np.abs(sampled - expected[chosen]).max() <= 1e-12 * np.abs(expected).max(), name
