"""The online integrator against DOLFINx."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ale_heat import load_case
from ale_heat.discrete.movement import MappedMovement
from ale_heat.full.problem import Problem
from ale_heat.full.rules import make_space
from ale_heat.online.entries import SampledOperator
from ale_heat.online.tape import LoadedTape, Tape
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
        tables["equation"] |= {
            "conservative": True,
            "velocity": ["X*x + erf(u)"] * kind,
            "source": "where(x < 0.61, u, t)",
        }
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
    values, times, states = (case.values(None), np.sort(random.uniform(0, 1, 2)), random.uniform(0, 1, (len(nodes), 2)))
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
        entries = (
            nodes[:, None] if is_load else nodes[np.column_stack([assembler.pattern.rows, assembler.pattern.columns])]
        )
        chosen = np.union1d(random.choice(np.flatnonzero(expected[:, 0]), 40), random.choice(len(entries), 10))
        sampler = SampledOperator(case, full.space, name, entries[chosen], np.eye(len(chosen)))
        sampled = sampler(full.movement(values, times), lambda patch: states[patch.nodes])
        assert np.abs(sampled - expected[chosen]).max() <= 1e-12 * np.abs(expected).max(), name


EVERY_FUNCTION = (
    "sin(u) + cos(u) + tan(u) + asin(u/2) + acos(u/3) + atan(u) + atan2(u, x) + sinh(u) + cosh(u) + tanh(u) + exp(u)"
    " + log(1 + u) + sqrt(1 + u) + abs(u - 2) + sign(u - 2) + erf(u) + min(u, 3) + max(u, -t) + (1 + u)^x + 1/(1 + u)"
    " + where(u < 2 and not u <= -1, u, 1) + where(u > 2 or t > 9, 1, u^2) + where(x < 0.4, u, 0)"
)


@pytest.mark.parametrize("nodal", [False, True])
def test_the_tape_gives_the_same_entries_and_their_derivatives(nodal):
    tables = warped(2, "x") | {"solver": {"nodal_coefficients": nodal}}
    tables["equation"] |= {"source": EVERY_FUNCTION, "velocity": ["u*t", "y"]}
    case = load_case(tables, degree=2)
    space, movement = make_space(case.mesh, 2), MappedMovement(case, {}, np.array([0.1, 0.3]))
    entries = {"source": np.array([[0], [4], [12]]), "transport": space.cell_nodes[:3, [0, 4]]}
    samplers = [SampledOperator(case, space, name, chosen, np.eye(3)) for name, chosen in entries.items()]
    tape = Tape(case, [(term, 3 * k) for k, each in enumerate(samplers) for term in each.terms], 6)
    field, direction = np.random.default_rng(0).uniform(0.1, 0.9, (2, space.size, 1))

    def expected(u):
        return np.concatenate([sampler(movement, lambda patch: u[patch.nodes])[:, 1] for sampler in samplers])

    loaded = LoadedTape(tape, movement)
    loaded.go_to(1)
    np.testing.assert_allclose(loaded.entries(field[tape.nodes, 0]), expected(field), rtol=1e-11)
    slopes = (expected(field + 1e-5 * direction) - expected(field - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(loaded.derivatives(direction[tape.nodes])[:, 0], slopes, rtol=1e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    "source", ["exp(-900*(x - t)^2)*exp(3*X)", "exp(800*x - 500) + exp(-1e9*x^2)", EVERY_FUNCTION, "x"]
)
def test_the_fused_pass_equals_numpy(dimension, source, monkeypatch):
    tables = warped(dimension, "x")
    tables["equation"]["source"] = source.replace("u", "(x/2)")
    case = load_case(tables)
    space, movement = make_space(case.mesh, 1), MappedMovement(case, {}, np.linspace(0.01, 0.4, 19))
    sampler = SampledOperator(case, space, "source", np.arange(3)[:, None], np.eye(3))
    expected = sampler(movement)
    monkeypatch.setattr("ale_heat.online.entries._FUSED_NUMBERS", 0)
    monkeypatch.delattr("ale_heat.online.entries._sum_points")
    np.testing.assert_allclose(sampler(movement), expected, rtol=1e-12, atol=1e-200)
