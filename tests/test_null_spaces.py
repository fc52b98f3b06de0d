"""A null space on the first term of a split operator."""

import numpy as np
import pytest
import scipy.sparse as sp

from snappetsc.runtime import PETSc


@pytest.mark.mpi
@pytest.mark.parametrize("second, dense", [("singular", False), ("mass", False), ("singular", True)])
def test_a_neumann_term_gives_the_solution_of_least_norm(bench, second, dense):
    n = 24
    gradient = sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
    other = gradient.T @ sp.diags(np.linspace(0.1, 1, n - 1)) @ gradient
    if second == "mass":  # the sum is then singular at p = 0 only
        other = sp.diags(np.linspace(0.01, 0.02, n))
    terms, load = [sp.csr_matrix(gradient.T @ gradient), sp.csr_matrix(other)], np.cos(np.arange(n))
    load -= load.mean()
    mats = [bench.mat(A.toarray() if dense else A) for A in terms]
    mats[0].setNullSpace(bench.own(PETSc.NullSpace().create(constant=True)))
    snap = bench.snap(snapshots=np.linspace(0, 1, 10))
    snap.setSplitOperator(mats, lambda p: (1.0, p))
    snap.setRHS(bench.vec(load))
    expected = np.linalg.lstsq((terms[0] + 0.4 * terms[1]).toarray(), load, rcond=1e-12)[0]
    assert np.linalg.norm(bench.solve(snap, 0.4, n) - expected) < 1e-6 * np.linalg.norm(expected)
