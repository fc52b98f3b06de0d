"""Replicated arrays to distributed PETSc objects."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from snappetsc import runtime
from snappetsc.interop import to_mat, to_vec

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("shape", [(2, 5), (7, 1)])  # on 3 ranks, one owns no row or no column
@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("comm", [None, MPI.COMM_SELF])
def test_products_agree(shape, form, comm):
    matrix = np.random.default_rng(0).integers(0, 3, shape, dtype=np.uint8)
    x = np.arange(1.0, shape[1] + 1)
    mat, vec = to_mat(form(matrix), comm), to_vec(x, comm)
    product = mat.createVecLeft()
    mat.mult(vec, product)
    assert np.array_equal(product.array, (matrix @ x)[slice(*product.getOwnershipRange())])
    assert mat.getType().endswith("dense" if form is np.asarray else "aij")
    for item in (mat, vec, product):
        item.destroy()


@pytest.mark.real_only
def test_complex_values_are_refused_on_every_rank():
    for convert, values in ((to_mat, sp.diags([1, 1, 1j])), (to_mat, [[1], [1j]]), (to_vec, [1, 1j])):
        with pytest.raises(ValueError, match="this PETSc has real scalars"):
            convert(values)


def test_a_petsc_in_single_precision_is_refused_at_the_start(monkeypatch):
    monkeypatch.setattr(runtime.PETSc, "RealType", np.float32)
    with pytest.raises(ImportError, match=r"needs a PETSc in double precision, but .* has float32"):
        runpy.run_path(runtime.__file__)
