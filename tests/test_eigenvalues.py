"""Eigenvalues in a region, against closed forms, dense algebra and SLEPc."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from families import laplacian
from scipy.special import lambertw

from snappetsc import Reason
from snappetsc.applications.eigenvalues import find_eigenvalues


def linear(z):
    return 1.0, -z


def find(bench, terms, theta, *region, **keywords):
    return find_eigenvalues([bench.mat(sp.csr_matrix(A)) for A in terms], theta, *region, **keywords)


def assert_found(pairs, wanted, atol=1e-8):
    assert pairs.reason == Reason.CONVERGED_RTOL, pairs.message
    assert len(pairs.values) == len(wanted)
    distances = np.abs(pairs.values[:, np.newaxis] - wanted)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < atol


def with_spectrum(values, n=40):
    """A nonnormal matrix with these eigenvalues, and others from 3 on."""
    rng = np.random.default_rng(0)
    vectors = np.eye(n) + 0.5 * rng.standard_normal((n, n)) / n**0.5
    return [vectors * np.r_[values, 3 + np.arange(n - len(values))] @ np.linalg.inv(vectors), np.eye(n)]


@pytest.mark.mpi
def test_a_delay_equation_with_vectors_and_residuals(bench):
    """N(z) = z + L + exp(-z) is singular where z + mu = W(-exp(mu)) for an eigenvalue mu of L."""
    bench.empty_ranks = bench.mpi.size == 2  # three ranks share the rows
    n, centre, radius = 30, -0.5 + 1.5j, 0.7
    terms = [sp.eye(n), 30 * laplacian(n), sp.eye(n)]
    pairs = find(bench, terms, lambda z: (z, 1.0, np.exp(-z)), centre, radius, probes=4, vectorized=True)
    shifts = np.linalg.eigvalsh(terms[1].toarray())
    exact = np.concatenate([lambertw(-np.exp(shifts), branch) - shifts for branch in (-1, 0, 1)])
    assert_found(pairs, exact[np.abs(exact - centre) < radius])
    vectors = np.concatenate(bench.mpi.allgather(pairs.vectors))
    assert np.linalg.norm(vectors, axis=0) == pytest.approx(1)
    defects = terms[1] @ vectors + vectors * (pairs.values + np.exp(-pairs.values))
    assert np.abs(defects).max() < 1e-8 and pairs.residuals.max() <= 1e-10


def test_repeated_and_close_eigenvalues_raise_the_probes(bench):
    values = np.array([0.2, 0.2, 0.2, -0.5, -0.5 + 1e-7, -0.5 + 3e-5, 0.999, 1.001])
    pairs = find(bench, with_spectrum(values, 24), linear, 0, 1, probes=2)
    assert_found(pairs, values[:-1], 1e-9)
    assert pairs.probes == 4
    assert scipy.linalg.svdvals(pairs.vectors)[-1] > 1e-2


def test_many_more_eigenvalues_than_probes_in_a_flat_ellipse(bench):
    n = 50
    exact = np.linalg.eigvalsh(laplacian(n).toarray())
    pairs = find(bench, [laplacian(n), sp.eye(n)], linear, 1.0, 1.05, vscale=0.2, probes=2)
    assert_found(pairs, exact[exact < 2.05])


def test_eigenvalues_that_share_a_vector(bench):
    pairs = find(bench, [np.eye(1)], lambda z: (np.sin(z),), 0.1, 10)
    assert_found(pairs, np.pi * np.arange(-3, 4))


def test_a_defective_eigenvalue_has_one_vector(bench):
    A = np.diag([0.3, 0.3, -0.4, 2, 3, 4]) + np.diag([1.0, 0, 0, 0, 0], 1)
    assert_found(find(bench, [A, np.eye(6)], linear, 0, 1), np.array([0.3, -0.4]), 1e-6)


def test_a_pole_is_not_lost_to_the_scale_of_its_equations(bench):
    scales = np.r_[1e9, np.ones(19)]
    values = np.r_[0.5, -0.5, 3 + np.arange(18)]
    assert_found(find(bench, [sp.diags(scales * values), sp.diags(scales)], linear, 0, 1), values[:2])


def test_a_pole_of_theta_is_no_eigenvalue(bench):
    """A string with a mass on a spring at its end, against its linearisation."""
    n = 20
    K, end = n * laplacian(n).toarray(), np.eye(n)[:, -1:]
    pairs = find(bench, [K, np.eye(n) / n, end @ end.T], lambda z: (1.0, -z, z / (z - 1)), 20, 25)
    exact = scipy.linalg.eigvals(np.block([[K + end @ end.T, -end], [-end.T, 1]]), np.diag([1 / n] * n + [1]))
    assert_found(pairs, exact[np.abs(exact - 20) < 25])


def test_an_empty_region(bench):
    pairs = find(bench, with_spectrum([], 20), linear, 0, 1)
    assert pairs.reason > 0 and pairs.values.shape == (0,) and pairs.vectors.shape == (20, 0)


def test_a_branch_point_just_outside_is_harmless_and_inside_is_reported(bench):
    """N(z) = A - sqrt(z) has the squares of A's positive eigenvalues."""
    terms = with_spectrum([0.3, 1.0, 1.2], 12)

    def theta(z):
        return 1.0, -np.sqrt(z)

    assert_found(find(bench, terms, theta, 1, 0.99), np.array([0.09, 1, 1.44]))
    pairs = find(bench, terms, theta, 1, 1.5)
    assert pairs.reason == Reason.DIVERGED_INCOMPLETE and "branch cut" in pairs.message
    assert all(np.abs(value - np.array([0.09, 1, 1.44])).min() < 1e-8 for value in pairs.values)


def test_limits_give_negative_reasons(bench, options):
    terms = with_spectrum([0.1, 0.5], 12)
    strict = find(bench, terms, linear, 0, 1, tol=1e-20)
    assert strict.reason == Reason.DIVERGED_RTOL and "2 more eigenvalues" in strict.message
    options["few_snap_max_snapshots"] = 2
    short = find(bench, terms, linear, 0, 1, probes=1, prefix="few_")
    assert short.reason == Reason.DIVERGED_SNAPSHOT_LIMIT and "may be missing" in short.message


def test_bad_input_is_named(bench):
    terms = [np.eye(3), np.eye(3)]
    for region, keywords, message in [
        ((np.nan, 1), {}, "centre"),
        ((0, -1), {}, "radius"),
        ((0, 1), {"probes": 0}, "probes"),
        ((0, 1), {"vscale": 0}, "vscale"),
        ((0, 1), {"tol": "small"}, "tol"),
    ]:
        with pytest.raises(ValueError, match=f"{message} must be"):
            find(bench, terms, linear, *region, **keywords)
    with pytest.raises(ValueError, match="square"):
        find(bench, [np.eye(4, 3)] * 2, linear, 0, 1)
    with pytest.raises(TypeError, match="PETSc.Mat"):
        find_eigenvalues(terms, linear, 0, 1)


@pytest.mark.complex_only
def test_utrecht1331_agrees_with_pep(datafile, launch):
    path = datafile("nlevp/utrecht1331.mat")
    output = launch(["examples/eigenvalues.py", "-problem", "utrecht1331", "-file", path]).stdout
    assert "CONVERGED_RTOL" in output and output.count(" 6 eigenvalues") == 2
    assert float(output.split()[-1]) < 1e-8
