"""Check the matrices of a linear system, from SciPy or PETSc, and hand them to a SNAP as a split form."""

from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from ..interop import as_petsc_comm, to_mat
from ..parallel.collectives import concatenate, together
from ..runtime import PETSc
from ..snap import SNAP
from .transfer_form import TransferForm

#: In place of a term's matrix: the identity.
IDENTITY = object()

#: The argument's name, its matrix, its sign, and the power of s that multiplies it.
Term = tuple[str, Any, int, int]


def build(
    terms: list[Term], B: Any, C: Any, D: Any, shift: float, comm: Any
) -> tuple[Any, TransferForm, ExitStack]:
    """A SNAP for the system, its form, and a stack that destroys the SNAP and all that was made for it."""
    given = {name: matrix for name, matrix, _, _ in terms if matrix is not IDENTITY} | {"B": B}
    given |= {name: matrix for name, matrix in (("C", C), ("D", D)) if matrix is not None}
    comm = _common_comm(given, comm)
    with together(comm.tompi4py()):
        if not isinstance(shift, Real) or not np.isfinite(float(shift)):
            raise ValueError(f"shift must be a finite real number, not {shift!r}")
        given = {name: _checked(name, matrix) for name, matrix in given.items()}
        size = _check_shapes(given, [name for name, *_ in terms if name in given])
        local = _local_size(given)
    with ExitStack() as stack:
        maker = _Maker(comm, local, stack)
        mats, factors, powers = [], [], []
        for name, _, sign, power in terms:
            for factor, mat in maker.operator(given[name] if name in given else scipy.sparse.identity(size)):
                mats.append(mat)
                factors.append(complex(sign * factor))
                powers.append(power)
        inputs = maker.inputs(given["B"])
        C = given["C"] if "C" in given else maker.transposed(given["B"])
        outputs, stacked = maker.outputs(C)
        shape = (outputs.getSize()[0] // (1 + stacked), inputs[0].getSize()[1])
        feed_through = _feed_through(maker.replicated(given.get("D", np.zeros(shape))), shape)
        form = TransferForm(
            tuple(factors), tuple(powers), float(shift), len(inputs) > 1, stacked, feed_through
        )
        snap = SNAP().create(comm)
        stack.callback(snap.destroy)
        # Exact residuals need the R factor of all rows anyway, and with it a fit to all rows is free.
        snap._default_to("apsnap")
        snap.setSplitOperator(mats, form.theta, vectorized=True)
        if form.split_inputs:
            snap.setSplitRHS(inputs, form.rhs_theta, vectorized=True)
        else:
            snap.setRHS(inputs[0])
        snap.setOutputs(outputs)
        return snap, form, stack.pop_all()


def _is_petsc(matrix: Any) -> bool:
    return isinstance(matrix, PETSc.Mat | PETSc.Vec)


def _common_comm(given: dict[str, Any], comm: Any) -> PETSc.Comm:
    distributed = {name: matrix for name, matrix in given.items() if _is_petsc(matrix)}
    for name, matrix in distributed.items():
        if not matrix:
            raise ValueError(f"{name} has been destroyed, or was never created")
        comm = matrix.getComm() if comm is None else comm
        if matrix.getComm().size != as_petsc_comm(comm).size:
            raise ValueError(f"{name} lives on another communicator than the rest of the system")
    return as_petsc_comm(comm)


def _checked(name: str, matrix: Any) -> Any:
    """PETSc's objects as they are; anything else as a finite 2-d matrix in double precision."""
    if isinstance(matrix, PETSc.Vec) and name not in ("B", "C"):
        raise TypeError(f"{name} must be a matrix, not a Vec")
    if _is_petsc(matrix):
        return matrix
    kind, sparse = type(matrix).__name__, scipy.sparse.issparse(matrix)
    matrix = scipy.sparse.csr_matrix(matrix) if sparse else np.asarray(matrix)
    if matrix.dtype.kind not in "biufc" or matrix.ndim > 2:
        raise TypeError(
            f"{name} must be a PETSc, SciPy or NumPy matrix of numbers, "
            f"not {kind} with the dtype {matrix.dtype} and the shape {matrix.shape}"
        )
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(matrix.data if sparse else matrix).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return matrix if sparse else np.atleast_2d(matrix)


def _shape(name: str, matrix: Any) -> tuple[int, int]:
    if isinstance(matrix, PETSc.Vec):
        return (matrix.getSize(), 1) if name == "B" else (1, matrix.getSize())
    return matrix.getSize() if _is_petsc(matrix) else matrix.shape


def _check_shapes(given: dict[str, Any], operators: list[str]) -> int:
    """Return the number of states. A vector B or C may lie either way, and is turned in ``given``."""
    first = operators[0]
    size = _shape(first, given[first])[0]
    for name in operators:
        rows, columns = _shape(name, given[name])
        if rows != columns or not rows:
            raise ValueError(f"{name} must be square and not empty, but is {rows}x{columns}")
        if rows != size:
            raise ValueError(f"{name} is {rows}x{rows}, but {first} is {size}x{size}")
    for name, axis, lines in (("B", 0, "rows"), ("C", 1, "columns")):
        if name not in given:
            continue
        shape = _shape(name, given[name])
        if (shape[axis], shape[1 - axis]) == (1, size) and not _is_petsc(given[name]):
            given[name] = given[name].T
        elif shape[axis] != size or 0 in shape:
            hint = "; transpose it" if shape[1 - axis] == size else ""
            raise ValueError(
                f"{name} is {shape[0]}x{shape[1]}, but must have {size} {lines}, as {first} has{hint}"
            )
    return size


def _local_size(given: dict[str, Any]) -> int | None:
    """How many states this rank owns, if some PETSc object says."""
    sizes = {}
    for name, matrix in given.items():
        if _is_petsc(matrix) and name != "D":
            local = matrix.getLocalSize()
            sizes[name] = local if isinstance(matrix, PETSc.Vec) else local[name == "C"]
    if len(set(sizes.values())) > 1:
        raise ValueError(f"the matrices divide the states among the ranks in different ways; here: {sizes}")
    return next(iter(sizes.values()), None)


def _feed_through(D: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if D.size == 1 and not D.any():  # MATLAB's way to say none
        return np.zeros(shape, complex)
    if D.shape != shape and not (1 in shape and D.shape == shape[::-1]):
        raise ValueError(
            f"D, the feed-through, is {D.shape[0]}x{D.shape[1]}, "
            f"but the system has {shape[0]} outputs and {shape[1]} inputs"
        )
    return D.reshape(shape).astype(complex)


class _Maker:
    """Makes PETSc matrices that agree on who owns each state. The user's own are used as they are."""

    def __init__(self, comm: PETSc.Comm, local: int | None, stack: ExitStack) -> None:
        self.comm = comm
        self.local = local
        self.stack = stack

    def _own(self, mat: PETSc.Mat) -> PETSc.Mat:
        self.stack.callback(mat.destroy)
        return mat

    def _parts(self, matrix: Any) -> list[tuple[complex, Any]]:
        """Factors and matrices that this build can hold, and whose sum is the matrix."""
        values = matrix.data if scipy.sparse.issparse(matrix) else matrix
        if np.dtype(PETSc.ScalarType).kind == "c" or values.dtype.kind != "c" or not values.imag.any():
            return [(1, matrix)]
        return [(1, matrix.real), (1j, matrix.imag)]

    def operator(self, matrix: Any) -> list[tuple[complex, PETSc.Mat]]:
        if _is_petsc(matrix):
            return [(1, matrix)]
        sizes = {"local_rows": self.local, "local_columns": self.local}
        parts = self._parts(scipy.sparse.csr_matrix(matrix))
        return [(factor, self._own(to_mat(part, self.comm, **sizes))) for factor, part in parts]

    def inputs(self, B: Any) -> list[PETSc.Mat]:
        if isinstance(B, PETSc.Vec):
            column = self._own(PETSc.Mat().createDense((B.getSizes(), (None, 1)), comm=self.comm))
            column.setUp()
            if B.getLocalSize():
                column.getDenseArray()[:, 0] = B.getArray(readonly=True)
            column.assemble()
            return [column]
        if _is_petsc(B):
            return [B if B.getType().endswith("dense") else self._own(B.convert("dense", PETSc.Mat()))]
        parts = self._parts(B.toarray() if scipy.sparse.issparse(B) else B)
        return [self._own(to_mat(part, self.comm, local_rows=self.local)) for _, part in parts]

    def transposed(self, B: Any) -> Any:
        if isinstance(B, PETSc.Mat):
            return self._own(B.transpose(PETSc.Mat()))
        return B if _is_petsc(B) else B.T

    def outputs(self, C: Any) -> tuple[PETSc.Mat, bool]:
        """The Mat, and whether it is the real rows of C above the imaginary ones."""
        if isinstance(C, PETSc.Vec):
            return self.transposed(self.inputs(C)[0]), False
        if _is_petsc(C):
            return C, False
        parts = [part for _, part in self._parts(scipy.sparse.csr_matrix(C))]
        return self._own(to_mat(scipy.sparse.vstack(parts), self.comm, local_columns=self.local)), len(
            parts
        ) > 1

    def replicated(self, D: Any) -> np.ndarray:
        if not _is_petsc(D):
            return D.toarray() if scipy.sparse.issparse(D) else D
        rows, columns = range(*D.getOwnershipRange()), range(D.getSize()[1])
        local = D.getValues(rows, columns) if rows else np.zeros(0, PETSc.ScalarType)
        return concatenate(self.comm.tompi4py(), local.reshape(len(rows), len(columns)))
