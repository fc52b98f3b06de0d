"""MUMPS out of work space: pivoting on an indefinite matrix needs more room than its analysis foresaw."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import Family, laplacian

from snappetsc import SnapshotError
from snappetsc.runtime import PETSc
from snappetsc.solvers import full
from snappetsc.solvers.defaults import ManagedKSP

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS"),
]
# At this shift the diagonal nearly vanishes, and so most pivots are put off.
SIDE, SHIFT = 40, 4.001
GRID = sp.csr_matrix(sp.kronsum(laplacian(SIDE), laplacian(SIDE)))
INDEFINITE = Family([GRID, sp.eye(SIDE**2, format="csr")], lambda p: (1.0, -p), [np.cos(np.arange(SIDE**2))])


@pytest.fixture
def codes(monkeypatch):
    """INFOG(1) of each factorisation that failed."""
    found, enlarge = [], ManagedKSP.enlarge_work_space
    monkeypatch.setattr(
        ManagedKSP, "enlarge_work_space", lambda *given: found.append(given[1]) or enlarge(*given)
    )
    monkeypatch.setattr(full, "can_gather", lambda mat: False)  # as for a matrix too large for one rank
    return found


def with_mumps(bench, family, p):
    snap = bench.snap(family, "split", [p])
    bench.own(bench.own(snap.getKSP()).getPC()).setFactorSolverType("mumps")
    return snap


def test_it_is_given_more_and_tries_again(bench, codes):
    x = bench.solve(with_mumps(bench, INDEFINITE, SHIFT), SHIFT, SIDE**2)
    assert -9 in codes
    assert INDEFINITE.residual(SHIFT, x) < 1e-9
    assert not PETSc.Options().hasName("snap_mat_mumps_icntl_14")


def test_a_limit_of_the_users_stands_and_the_error_names_the_code(bench, codes):
    PETSc.Options()["snap_mat_mumps_icntl_14"] = 1
    bench.callback(PETSc.Options().delValue, "snap_mat_mumps_icntl_14")
    with pytest.raises(
        SnapshotError, match=r"MUMPS stopped with INFOG\(1\) = -9.*work space.*icntl_14"
    ) as caught:
        with_mumps(bench, INDEFINITE, SHIFT).setUp()
    assert codes == [-9] and "singular" not in str(caught.value)


def test_a_singular_matrix_is_not_tried_again(bench, codes):
    family = Family(
        [sp.diags(np.arange(20.0), format="csr"), sp.eye(20, format="csr")], INDEFINITE.theta, [np.ones(20)]
    )
    with pytest.raises(SnapshotError, match=r"MUMPS stopped with INFOG\(1\) = -10.*singular"):
        with_mumps(bench, family, 3.0).setUp()
    assert codes == [-10]
