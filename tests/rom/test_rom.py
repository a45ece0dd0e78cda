import numpy as np
import pytest
from scipy.linalg import qr
from scipy.sparse import csr_array, diags_array

import rom
from ale_heat.sampling.unit_cube import sobol, worst_and_apart
from rom import Stream, interpolation_points
from tests.helpers import ROOT, run_python


def with_spectrum(values, rows=300, columns=120, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, len(values))))[0] for n in (rows, columns))
    return left * values @ right.T


SPECTRUM = 10.0 ** -np.arange(0, 12.5, 0.25)
SNAPSHOTS = with_spectrum(SPECTRUM)


def missed(modes, snapshots=SNAPSHOTS):
    return np.linalg.norm(snapshots - modes @ (modes.T @ snapshots)) / np.linalg.norm(snapshots)


def test_small_singular_values_survive():
    np.testing.assert_allclose(rom.pod(SNAPSHOTS).singular_values, SPECTRUM, rtol=1e-3)


def test_a_tolerance_keeps_the_fewest_modes():
    modes, _ = rom.pod(SNAPSHOTS, tol=2e-6)
    assert missed(modes) <= 2e-6 < missed(modes[:, :-1])


@pytest.mark.parametrize("as_matrix", [False, True])
def test_inner_product(as_matrix):
    weights = np.linspace(1, 9, 300)
    modes, values = rom.pod(SNAPSHOTS, modes=5, product=diags_array(weights) if as_matrix else weights)
    np.testing.assert_allclose(modes.T * weights @ modes, np.eye(5), atol=1e-13)
    np.testing.assert_allclose(values, np.linalg.svd(np.sqrt(weights)[:, None] * SNAPSHOTS)[1][:5])


def test_more_modes_than_the_rank():
    with pytest.warns(UserWarning, match="rank 3"):
        assert rom.pod(with_spectrum([3, 2, 1]), modes=10).modes.shape == (300, 3)


def test_zero_data():
    zero = np.zeros((7, 3))
    assert rom.pod(zero).modes.shape == rom.nested_pod([zero, zero]).modes.shape == (7, 0)
    assert rom.deim(zero).interpolate(np.zeros(0)).tolist() == [0] * 7


def test_nested_pod_weighs_modes_by_their_singular_values():
    modes, values = rom.nested_pod(np.split(SNAPSHOTS, 12, axis=1), time_tol=1e-9, parameter_tol=1e-5)
    assert missed(modes) <= 1.001e-5
    assert len(values) <= len(rom.pod(SNAPSHOTS, tol=1e-5).singular_values) + 1
    np.testing.assert_allclose(values[:10], SPECTRUM[:10], rtol=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-11])
def test_a_stream_keeps_its_tolerance(tol):
    stream = Stream(300, tol, 300, remember=True)
    for snapshot in SNAPSHOTS.T:
        stream.add(snapshot)
    modes, coefficients = stream.basis().modes.T, stream.basis().coefficients
    assert np.linalg.norm(modes.T @ coefficients - SNAPSHOTS) <= tol * np.linalg.norm(SNAPSHOTS)
    np.testing.assert_allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-12)


def test_a_stream_with_nothing_to_spare_stops_at_the_rounding():
    snapshots = with_spectrum(SPECTRUM, rows=50_000, columns=100) + 1
    stream = Stream(50_000, 0.0, 50_000, remember=True)
    for snapshot in snapshots.T:
        stream.add(snapshot)
    modes, coefficients = stream.basis().modes.T, stream.basis().coefficients
    assert stream._rank < 2 * len(SPECTRUM)
    assert np.linalg.norm(modes.T @ coefficients - snapshots) <= 1e-12 * np.linalg.norm(snapshots)
    np.testing.assert_allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-12)


def test_a_stream_of_noise_stays_within_its_limit():
    stream = Stream(500, 1e-8, 10)
    for snapshot in np.random.default_rng(0).normal(size=(400, 500)):
        stream.add(snapshot)
    assert stream.basis().modes.shape[1] == 10
    assert len(stream._frame) < 100


def test_points_are_the_pivots_of_qr():
    modes = rom.pod(SNAPSHOTS, modes=20).modes
    assert interpolation_points(modes).tolist() == qr(modes.T, pivoting=True)[2][:20].tolist()


def test_mdeim_recovers_an_affine_family():
    def matrix(a):
        return csr_array(diags_array([np.full(9, a), np.arange(1.0, 11), np.full(9, a**2)], offsets=[-1, 0, 1]))

    family = rom.mdeim(matrix(a) for a in (1.0, 2.0, 3.0, 4.0, 5.0))
    unseen, basis = matrix(7.0), np.random.default_rng(0).normal(size=(10, 2))
    entries = unseen[family.rows, family.columns]
    assert len(entries) == 3
    np.testing.assert_allclose(family.interpolate(entries).toarray(), unseen.toarray(), atol=1e-11)
    np.testing.assert_allclose(
        np.tensordot(family.coefficients(entries), family.project(basis), 1), basis.T @ unseen @ basis
    )
    with pytest.raises(ValueError, match="pattern"):
        rom.mdeim([unseen, csr_array(np.eye(10))])


def test_sobol_points_are_seeded_and_even():
    points = sobol(16, 3, [1])
    assert np.array_equal(points[:5], sobol(5, 3, [1]))
    assert not np.array_equal(points, sobol(16, 3, [2]))
    assert (np.arange(16) == np.sort((16 * points).astype(int), axis=0).T).all()


def test_new_samples_are_bad_and_apart():
    candidates = np.array([[0.0], [0.5], [0.99], [1.0]])
    assert worst_and_apart(candidates, np.array([99, 1, 5, 5]), candidates[:1], 9) == [3, 1, 2]


@pytest.mark.parametrize("weighted", [False, True])
def test_pod_gives_the_snapshots_coefficients_and_still_unpacks_as_a_pair(weighted):
    random = np.random.default_rng(1)
    snapshots, weights = random.normal(size=(30, 4)) @ random.normal(size=(4, 9)), random.uniform(1, 2, 30)
    modes, singular_values = basis = rom.pod(snapshots, product=weights if weighted else None)
    np.testing.assert_allclose(modes @ basis.coefficients, snapshots, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(basis.coefficients, axis=1), singular_values)


def test_mdeim_of_a_stream_with_renamed_scaled_and_mirrored_entries():
    random = np.random.default_rng(2)
    parts = random.normal(size=(3, 6, 6))
    parts += parts.transpose(0, 2, 1)
    numbers, basis, tests = random.permutation(6), random.normal(size=(6, 2)), random.normal(size=(6, 3))
    pattern = rom.Pattern(csr_array(parts[0]), numbers=numbers, symmetric=True, scales=random.uniform(1, 9, 6))
    stream = Stream(pattern, 1e-10)
    for weights in random.normal(size=(5, 3)):
        stream.add(csr_array(np.tensordot(weights, parts, 1)))
    found, renamed = rom.mdeim(stream), np.empty((6, 6))
    renamed[np.ix_(numbers, numbers)] = parts.sum(axis=0)
    entries = renamed[found.rows, found.columns]
    assert (len(pattern.rows), len(entries)) == (21, 3)
    np.testing.assert_allclose(found.interpolate(entries).toarray(), renamed, atol=1e-12)
    projected = np.tensordot(found.coefficients(entries), found.project(basis, tests), 1)
    np.testing.assert_allclose(projected, tests.T @ renamed @ basis, atol=1e-11)


def test_a_pattern_takes_a_matrix_or_its_values_alone():
    matrix = csr_array(np.array([[1.0, 2.0, 0.0], [2.0, 3.0, 4.0], [0.0, 4.0, 5.0]]))
    pattern = rom.Pattern(matrix, numbers=np.array([2, 1, 0]), symmetric=True)
    assert pattern.vector(matrix.data).tolist() == pattern.vector(matrix).tolist() == [5, 4, 3, 2, 1]
    with pytest.raises(ValueError, match="same sparsity pattern"):
        pattern.vector(matrix.data[1:])


def test_distributed_vectors_and_matrices():
    assert run_python("-m", "mpi4py", ROOT / "tests/rom/distributed.py", ranks=3).count("agreed") == 3
