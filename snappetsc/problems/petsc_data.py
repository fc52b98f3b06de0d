"""Between PETSc's matrices and vectors and the NumPy arrays of their local rows."""

import copy
import zlib
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import Comm, anywhere
from ..parallel.layout import Layout
from ..runtime import PETSc

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"


def reference(obj: Any) -> Any:
    """A handle of our own, which stays valid when the user destroys theirs."""
    return copy.copy(obj)


def pin(objects: list[Any]) -> PETSc.Object:
    """A PETSc object that keeps these alive until it is destroyed. Collective.

    Python's collector drops a handle at another time on each rank. The user's ``destroy`` would then free a
    shared object on some ranks only, and hang. A pin that is collected waits for PETSc's collective clean-up.
    """
    holder = PETSc.Vec().create(objects[0].getComm())
    for k, obj in enumerate(objects):
        holder.compose(f"pinned {k}", obj)
    return holder


def require_object(obj: Any, kinds: tuple[type, ...], name: str, comm: Comm) -> None:
    """Raise unless this is a set-up PETSc object of one of the kinds, on the same ranks. Local."""
    if not isinstance(obj, kinds):
        wanted = " or ".join(f"PETSc.{kind.__name__}" for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, not {type(obj).__name__}")
    given: Any = obj
    if not given.handle or given.getType() is None:
        raise ValueError(f"{name} has not been created and set up, or has been destroyed")
    if type(comm).Compare(given.getComm().tompi4py(), comm) > 1:  # neither identical nor congruent
        raise ValueError(f"{name} lives on another communicator than the SNAP: create both on the same one")


def require_assembled(obj: Any, name: str) -> None:
    if isinstance(obj, PETSc.Mat) and not obj.isAssembled():
        raise ValueError(f"{name} is not assembled: call its assemble() first")


def row_layout(obj: Any, comm: Comm) -> Layout:
    local = obj.getLocalSize()
    return Layout.from_local(comm, local[0] if isinstance(obj, PETSc.Mat) else local)


def column_layout(mat: PETSc.Mat, comm: Comm) -> Layout:
    return Layout.from_local(comm, mat.getLocalSize()[1])


def is_dense(mat: PETSc.Mat) -> bool:
    return "dense" in mat.getType()


def require_vectors(obj: Any, name: str, comm: Comm) -> None:
    """Raise unless this is a Vec or a dense Mat of some columns."""
    require_object(obj, (PETSc.Vec, PETSc.Mat), name, comm)
    if isinstance(obj, PETSc.Mat) and (not is_dense(obj) or obj.getSize()[1] == 0):
        raise TypeError(f"{name} must be a Vec or a dense Mat with some columns, not a {obj.getType()} Mat")


def trailing_shape(obj: Any) -> tuple[int, ...]:
    """() for a Vec and (columns,) for a Mat."""
    return (obj.getSize()[1],) if isinstance(obj, PETSc.Mat) else ()


def read_vectors(obj: Any) -> np.ndarray:
    """A copy of the local rows of a Vec or dense Mat, with shape (rows, columns)."""
    if isinstance(obj, PETSc.Vec):
        with obj.getBuffer(readonly=True) as values:
            return np.array(values).reshape(-1, 1)
    shape = (obj.getLocalSize()[0], obj.getSize()[1])
    # On every rank, since taking the array raises the matrix's state, which ranks must agree on.
    return np.array(obj.getDenseArray(), order="F").reshape(shape, order="F")


def write_vectors(obj: Any, values: np.ndarray) -> None:
    """Fill the local rows of a Vec or dense Mat. Collective."""
    if isinstance(obj, PETSc.Vec):
        with obj as target:
            target[:] = values.reshape(-1)
        return
    target = obj.getDenseArray()
    if values.size:
        target[...] = values
    obj.assemble()


def _has_rows(mat: PETSc.Mat) -> bool:
    """Whether MatGetRow gives whole rows. For SBAIJ it gives the upper triangle."""
    return bool(mat.getType().startswith(("seqaij", "mpiaij", "seqbaij", "mpibaij")))


def _converts(mat: PETSc.Mat) -> bool:
    kind = mat.getType()
    if kind != "nest":
        return (
            _has_rows(mat)
            or "sbaij" in kind
            or "sell" in kind
            or kind in ("constantdiagonal", "diagonal", "is")
        )
    blocks = [mat.getNestSubMatrix(i, j) for i, j in np.ndindex(*mat.getNestSize())]
    result = all(not block.handle or block.getType() in ("seqaij", "mpiaij") for block in blocks)
    for block in blocks:
        block.destroy()
    return result


def read_rows(mat: PETSc.Mat) -> sp.csr_matrix | np.ndarray | None:
    """A copy of the local rows, or None for a matrix that only multiplies. Collective."""
    if is_dense(mat):
        return read_vectors(mat)
    if not _converts(mat):
        return None
    if not _has_rows(mat):
        converted = mat.convert("aij", PETSc.Mat())
        try:
            return read_rows(converted)
        finally:
            converted.destroy()
    pointers, indices, values = mat.getValuesCSR()
    return sp.csr_matrix((values, indices, pointers), shape=(mat.getLocalSize()[0], mat.getSize()[1]))


def read_some_rows(mat: PETSc.Mat, rows: np.ndarray) -> sp.csr_matrix | None:
    """Some global rows that this rank owns, or None if the type cannot give them cheaply."""
    if not _has_rows(mat):
        return None
    entries = [mat.getRow(row) for row in rows.tolist()]
    pointers = np.cumsum([0, *(len(columns) for columns, _ in entries)])
    indices = np.concatenate([np.empty(0, PETSc.IntType), *(columns for columns, _ in entries)])
    values = np.concatenate([np.empty(0, SCALAR), *(values for _, values in entries)])
    return sp.csr_matrix((values, indices, pointers), shape=(len(rows), mat.getSize()[1]))


def multiply(mat: PETSc.Mat, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """The local rows of ``mat @ block``; the block may be complex on a real build. Collective."""
    if np.iscomplexobj(block) and not IS_COMPLEX:
        return multiply(mat, block.real, adjoint) + 1j * multiply(mat, block.imag, adjoint)
    source, target = mat.createVecs()[:: -1 if adjoint else 1]
    try:
        result = np.empty((target.getLocalSize(), block.shape[1]), SCALAR, order="F")
        for j in range(block.shape[1]):
            write_vectors(source, block[:, j])
            (mat.multHermitian if adjoint else mat.mult)(source, target)
            result[:, j] = read_vectors(target)[:, 0]
        return result
    finally:
        source.destroy()
        target.destroy()


def adjoint_product(mat: PETSc.Mat, block: np.ndarray) -> np.ndarray:
    """`multiply` by the adjoint of a least-squares operator, which a shell may lack. Collective."""
    try:
        return multiply(mat, block, adjoint=True)
    except PETSc.Error as error:
        raise ValueError(
            "the rectangular operator failed to multiply by its adjoint, which least squares needs: "
            "give a shell multTranspose, and multHermitian if it is complex"
        ) from error


def _state(obj: Any) -> tuple[int, ...]:
    """A nest's own counter does not move with those of its blocks."""
    if obj.getType() == "nest":
        if isinstance(obj, PETSc.Vec):
            blocks = obj.getNestSubVecs()
        else:
            blocks = [obj.getNestSubMatrix(i, j) for i, j in np.ndindex(*obj.getNestSize())]
        states = tuple(state for block in blocks if block.handle for state in _state(block))
        for block in blocks:
            block.destroy()
        return (obj.stateGet(), *states)
    return (obj.stateGet(),)


def _checksum(obj: Any) -> int | None:
    data = read_vectors(obj) if isinstance(obj, PETSc.Vec) else read_rows(obj)
    if data is None:
        return None
    checksum = 0
    for part in [data.T] if isinstance(data, np.ndarray) else [data.data, data.indices, data.indptr]:
        checksum = zlib.crc32(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data, checksum)
    return checksum


class ChangeWatcher:
    """Notices when the values of some PETSc objects change.

    PETSc's state counter also moves when a user merely reads ``vec.array``, so a checksum has the last word.
    """

    def __init__(self, objects: list[Any], comm: Comm) -> None:
        self._objects = objects
        self._comm = comm
        self._checksums = [_checksum(obj) for obj in objects]
        # Bound methods where they will do: `touched` runs at every solve.
        self._readers = [partial(_state, obj) if obj.getType() == "nest" else obj.stateGet for obj in objects]
        self._states = [read() for read in self._readers]

    def touched(self) -> bool:
        """Whether a state counter has moved on this rank. Cheap, and does not communicate."""
        return self._states != [read() for read in self._readers]

    def changed(self) -> bool:
        """Whether values have changed on some rank. Collective."""
        for k, obj in enumerate(self._objects):
            if anywhere(self._comm, self._readers[k]() != self._states[k]):
                if anywhere(self._comm, isinstance(obj, PETSc.Mat) and not obj.isAssembled()):
                    return True
                checksum = _checksum(obj)
                if anywhere(self._comm, checksum is None or checksum != self._checksums[k]):
                    return True
                self._states[k] = self._readers[k]()
        return False
