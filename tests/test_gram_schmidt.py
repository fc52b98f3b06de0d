"""The growing QR factorisation behind the basis and the training."""

import numpy as np
import pytest
from mpi4py import MPI

from snappetsc.parallel.collectives import concatenate, share
from snappetsc.parallel.gram_schmidt import extend

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("n", "low_rank"), [(300, True), (50, False)])
def test_columns_that_depend_on_the_basis_keep_it_orthonormal(n, low_rank):
    """Such as the images of a low-rank term, or any column once the basis fills the space."""
    comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)

    def draw(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    term = draw(n, 19) * (np.arange(n) < 40)[:, np.newaxis] if low_rank else draw(n, n)
    rows = share(n, comm)
    basis = np.zeros((rows.stop - rows.start, 0), complex)
    for _ in range(14):
        block = np.stack([draw(n, 3), term @ draw(term.shape[1], 3)], axis=2).reshape(n, 6)
        new, coordinates = extend(comm, basis, block[rows], 4e-16)
        basis = np.hstack([basis, new])
    whole = concatenate(comm, basis)
    assert whole.shape[1] <= n
    np.testing.assert_allclose(whole.conj().T @ whole, np.eye(whole.shape[1]), atol=1e-14)
    np.testing.assert_allclose(whole @ coordinates, block, atol=1e-13 * np.abs(block).max())
