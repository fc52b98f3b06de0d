"""Distributed PETSc objects from NumPy and SciPy data that every rank holds."""

from typing import Any

import numpy as np
import scipy.sparse

from .runtime import PETSc

__all__ = ["to_mat", "to_vec"]


def to_mat(
    matrix: Any, comm: Any = None, *, local_rows: int | None = None, local_columns: int | None = None
) -> PETSc.Mat:
    """Copy a SciPy sparse matrix to an AIJ Mat, or a 2-d array to a dense Mat. Collective.

    Every rank of ``comm`` (by default PETSc.COMM_WORLD) passes the same matrix, and keeps the rows that
    PETSc's default layout gives it, unless all ranks give their local sizes. The caller destroys the result.
    """
    comm = as_petsc_comm(comm)
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"matrix must have two dimensions, not the shape {matrix.shape}")
    rows, columns = _owned(matrix.shape[0], comm, local_rows), _owned(matrix.shape[1], comm, local_columns)
    sizes = ((rows.stop - rows.start, matrix.shape[0]), (columns.stop - columns.start, matrix.shape[1]))
    if scipy.sparse.issparse(matrix):
        whole = scipy.sparse.csr_matrix(matrix)
        _check_scalars(whole.data, "matrix")
        if max(whole.nnz, *whole.shape) > np.iinfo(PETSc.IntType).max:
            raise ValueError("matrix is too large for 32-bit indices: use a 64-bit-index build of PETSc")
        local = scipy.sparse.csr_matrix(whole[rows], dtype=np.result_type(whole.dtype, float), copy=True)
        local.sum_duplicates()
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), _scalars(local.data))
        mat = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    else:
        _check_scalars(matrix, "matrix")
        mat = PETSc.Mat().createDense(sizes, comm=comm)
        mat.setUp()
        if matrix[rows].size:
            mat.getDenseArray()[...] = _scalars(matrix[rows])
    mat.assemble()
    return mat


def to_vec(array: Any, comm: Any = None) -> PETSc.Vec:
    """Copy a 1-d array, or a single row or column (dense or sparse), to a Vec. Collective, as `to_mat`."""
    comm = as_petsc_comm(comm)
    shape = array.shape if scipy.sparse.issparse(array) else np.shape(array)
    if len(shape) != 1 and not (len(shape) == 2 and 1 in shape):
        raise ValueError(f"array must be a vector, not of the shape {shape}")
    values = np.asarray(array.toarray() if scipy.sparse.issparse(array) else array).reshape(-1)
    _check_scalars(values, "array")
    rows = _owned(len(values), comm)
    vec = PETSc.Vec().create(comm)
    vec.setSizes((rows.stop - rows.start, len(values)))
    vec.setType("standard")
    vec.setArray(_scalars(values[rows]))
    return vec


def as_petsc_comm(comm: Any) -> PETSc.Comm:
    """A PETSc or mpi4py communicator, or None for the world, as PETSc's."""
    if comm is None:
        return PETSc.COMM_WORLD
    return comm if isinstance(comm, PETSc.Comm) else PETSc.Comm(comm)


def _owned(size: int, comm: PETSc.Comm, local: int | None = None) -> slice:
    """This rank's part: as PETSC_DECIDE gives it, or of the size ``local``."""
    if local is not None:
        counts = comm.tompi4py().allgather(local)
        if sum(counts) != size or min(counts) < 0:
            raise ValueError(f"the local sizes {counts} do not divide the matrix's {size} among the ranks")
        return slice(sum(counts[: comm.rank]), sum(counts[: comm.rank + 1]))
    each, extra = divmod(size, comm.size)
    start = comm.rank * each + min(comm.rank, extra)
    return slice(start, start + each + (comm.rank < extra))


def _check_scalars(values: np.ndarray, name: str) -> None:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {values.dtype}")
    if values.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c" and values.imag.any():
        raise ValueError(
            f"{name} has complex values, but this PETSc has real scalars: "
            "convert its real and imaginary parts apart, or use a complex build"
        )


def _scalars(values: np.ndarray) -> np.ndarray:
    values = values if np.dtype(PETSc.ScalarType).kind == "c" else values.real
    return np.ascontiguousarray(values, dtype=PETSc.ScalarType)
