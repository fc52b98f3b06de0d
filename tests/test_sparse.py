"""The streamed products of sparse terms with a basis, compiled and not, against dense algebra."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from snappetsc.kernel import lstsq
from snappetsc.parallel.layout import Layout
from snappetsc.problems.sparse import SparseTerms
from snappetsc.problems.tall import stored


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("units", list(itertools.product([1, 1 + 2j], repeat=3)))
def test_image_of_every_mix_of_real_and_complex(monkeypatch, compiled, units):
    if not compiled:
        monkeypatch.setattr(lstsq, "VARIANTS", {})
    rng = np.random.default_rng(0)
    terms = [
        units[0] * sp.random(30, 20, density, format="csr", random_state=1) for density in (0.1, 0.0, 0.3)
    ]
    basis, rhs = np.asfortranarray(units[1] * rng.standard_normal((20, 7))), units[2] * np.ones((30, 1))
    theta = np.array([2.0, 1.0, -0.5])
    image = SparseTerms(terms, Layout.from_local(MPI.COMM_SELF, 20)).image(theta[np.newaxis], basis, rhs)
    expected = np.hstack([sum(t * A.toarray() for t, A in zip(theta, terms)) @ basis, rhs])
    np.testing.assert_allclose(stored(image), expected, atol=1e-13)
    np.testing.assert_allclose(image.take(np.array([3, 29])), expected[[3, 29]], atol=1e-13)
    for vector in (rng.standard_normal(8), 1j * rng.standard_normal(5)):
        np.testing.assert_allclose(image.times(vector), expected[:, : len(vector)] @ vector, atol=1e-13)
