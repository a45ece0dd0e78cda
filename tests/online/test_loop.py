import numpy as np
import pytest

from ale_heat.discrete.stepping import BDF
from ale_heat.online import loop


def system(size, steps, kind):
    random = np.random.default_rng(size)
    roots = random.normal(size=(4, size, size))
    pieces = roots @ roots.transpose(0, 2, 1) / size + np.eye(size)
    pieces[3] = 10 * (roots[3] - roots[3].T)
    times = np.linspace(0, 1, steps)[:, None]
    amplitudes = {
        "constant": np.array([[1.0, 0.1, 2.0, 1.0]]),
        "smooth": 1.5 + np.sin(times * [1, 2, 5, 7]),
        "jumping": 10 ** random.uniform(-2, 2, (steps, 4)),
    }[kind]
    return (
        pieces,
        amplitudes,
        30 * np.array([BDF[1]] + [BDF[2]] * (steps - 1)),
        random.normal(size=size) * np.cos(times),
    )


@pytest.mark.parametrize("kind", ["constant", "smooth", "jumping"])
@pytest.mark.parametrize("size", [1, 7, 30])
def test_the_loop_equals_a_direct_solve_at_each_step(size, kind):
    pieces, amplitudes, weights, loads = system(size, 45, kind)
    states = np.zeros((47, size))
    states[1] = 1
    expected = list(states[:2].copy())
    assert loop.march(pieces.reshape(4, -1), amplitudes, 2, weights, loads, states, 1e-11) == -1
    for theta, weight, load in zip(np.broadcast_to(amplitudes, (45, 4)), weights, loads, strict=True):
        mass, rest = np.tensordot(theta[:2], pieces[:2], 1), np.tensordot(theta[2:], pieces[2:], 1)
        expected.append(
            np.linalg.solve(
                weight[0] * mass + rest, load - mass @ (weight[1] * expected[-1] + weight[2] * expected[-2])
            )
        )
    np.testing.assert_allclose(states, expected, atol=1e-8)


def test_a_mass_that_loses_definiteness_is_found():
    pieces, amplitudes, weights, loads = system(7, 45, "smooth")
    amplitudes[20:, :2] = [1, -1]
    assert np.linalg.eigvalsh(pieces[0] - pieces[1])[0] < 0
    assert 20 <= loop.march(pieces.reshape(4, -1), amplitudes, 2, weights, loads, np.ones((47, 7)), 1e-11) < 24
