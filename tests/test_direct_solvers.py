"""The default direct solver suits the matrix. A bad choice only costs time, so we test the choice."""

import gallery
import numpy as np
import pytest
import scipy.sparse as sp
from families import Family, laplacian

from snappetsc.runtime import PETSc

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("suitesparse"), reason="needs SuiteSparse")


def solver_view(bench, family, points, path):
    """What -snap_view says, once the snapshots are known to be right."""
    snap = bench.snap(family, snapshots=points)
    assert family.error(points[0], bench.solve(snap, points[0], family.n)) < 1e-9
    viewer = PETSc.Viewer().createASCII(str(path))
    snap.view(viewer)
    viewer.destroy()
    return path.read_text()


def test_a_definite_matrix_gets_cholesky(bench, tmp_path):
    problem = gallery.thermal_block(7, (2, 1, 1))
    view = solver_view(bench, problem, problem.points(2), tmp_path / "view")
    assert "type: cholesky" in view and "cholmod" in view


def test_a_matrix_that_only_looks_definite_is_solved(bench):
    # At p = 1 the diagonal is positive, but the second pivot is zero.
    family = Family([laplacian(51), sp.eye(51, format="csr")], lambda p: (1.0, -p), [np.ones(51)])
    assert family.error(1.0, bench.solve(bench.snap(family, snapshots=[-1.0, 1.0]), 1.0, 51)) < 1e-10


def test_permuted_equations_gain_no_stored_zeros_on_the_diagonal(bench, tmp_path):
    shuffle = sp.eye(100, format="csr")[np.random.default_rng(0).permutation(100)]
    terms = [sp.csr_matrix(shuffle @ sp.kronsum(laplacian(10), laplacian(10))), shuffle]
    view = solver_view(
        bench, Family(terms, lambda p: (1.0, p), [np.ones(100)]), [1.0, 2.0], tmp_path / "view"
    )
    assert f"total: nonzeros={terms[0].nnz}," in view


@pytest.mark.complex_only
@pytest.mark.parametrize("saddle", [False, True])
def test_umfpack_is_told_to_pivot_on_the_diagonal_only_where_there_is_one(bench, tmp_path, saddle):
    K, step = sp.kronsum(laplacian(8), laplacian(8)), sp.kron(sp.eye(8), sp.eye(8, k=1) - sp.eye(8))
    terms = [sp.bmat([[K, step.T], [step, None if saddle else K]]), sp.diags(np.repeat([1.0, 0.0], 64))]
    family = Family(list(map(sp.csr_matrix, terms)), lambda p: (1.0, 1j * p), [np.cos(np.arange(128))])
    view = solver_view(bench, family, [1.0, 2.0], tmp_path / "view")
    automatic, symmetric = 0, 3
    assert f"Control[UMFPACK_STRATEGY]: {automatic if saddle else symmetric}." in view
