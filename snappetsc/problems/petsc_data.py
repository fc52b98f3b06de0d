"""Between PETSc's matrices and vectors and the NumPy arrays of their local rows."""

import copy
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import Comm, anywhere, largest
from ..parallel.layout import Layout
from ..runtime import PETSc

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"
# About this many entries of each object are looked at in every call, which takes a microsecond or two.
_GLANCE = 256
_Entry = tuple[int, int]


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
    return np.array(obj.getDenseArray(readonly=True), order="F").reshape(shape, order="F")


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


def update_ghosts(obj: Any) -> None:
    """Bring the ghost values of a Vec up to date, if it has any. Collective."""
    if isinstance(obj, PETSc.Vec) and obj.getType() == "mpi":
        with obj.localForm() as local:
            ghosted = bool(local.handle)
        if ghosted:
            obj.ghostUpdate()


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


def _blocks(obj: Any) -> list[Any]:
    """New handles to the blocks of a nest."""
    if isinstance(obj, PETSc.Vec):
        return list(obj.getNestSubVecs())
    blocks = [obj.getNestSubMatrix(i, j) for i, j in np.ndindex(*obj.getNestSize())]
    return [block for block in blocks if block.handle]


def _shared_values(obj: Any) -> list[np.ndarray]:
    """The memory of an object that is no nest, if a program can keep a NumPy view of it."""
    if isinstance(obj, PETSc.Vec):
        return [obj.array_r]
    if is_dense(obj):
        values = obj.getDenseArray(readonly=True)
        return [values.T, values.diagonal(obj.getOwnershipRange()[0])]  # a glance would miss a shift
    if (given := obj.getAttr("__csr__")) is None:  # where petsc4py keeps the arrays of createAIJWithArrays
        return []
    return [part[2] for part in (given if isinstance(given[0], tuple) else [given])]


def _glance(values: np.ndarray) -> bytes:
    """Entries from all over an array. The step is odd, so that it does not keep to one field of two."""
    return values.flat[:: values.size // _GLANCE | 1].tobytes()


def _crc(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _with_block_state(mat: PETSc.Mat) -> tuple[int, int | None]:
    if not mat.isAssembled():
        return mat.stateGet(), None
    block = mat.getDiagonalBlock()
    states = mat.stateGet(), block.stateGet()
    block.destroy()
    return states


def _counter(obj: Any) -> Callable[[], Any]:
    """What reads the state. MatAXPY with the same pattern moves only that of a parallel matrix's blocks."""
    parallel = obj.getType().startswith(("mpiaij", "mpibaij", "mpisbaij", "mpisell"))
    return partial(_with_block_state, obj) if parallel else obj.stateGet


def _signs(obj: Any, digest: Callable[[np.ndarray], Any]) -> list[Any]:
    """The state counter and a digest of the shared memory. A nest's counter ignores its blocks."""
    if obj.getType() != "nest":
        return [_counter(obj)(), *map(digest, _shared_values(obj))]
    blocks = _blocks(obj)
    signs = [obj.stateGet(), *(_signs(block, digest) for block in blocks)]
    for block in blocks:
        block.destroy()
    return signs


def _reader(obj: Any, digest: Callable[[np.ndarray], Any], entry: _Entry | None) -> Callable[[], Any]:
    """`_signs`, or just the counter and an entry where that will do: it runs at every solve."""
    if obj.getType() == "nest" or _shared_values(obj):
        return partial(_signs, obj, digest)
    counter = _counter(obj)
    return counter if entry is None else lambda: (counter(), obj.isAssembled() and obj.getValue(*entry))


def _values(obj: Any) -> sp.csr_matrix | np.ndarray | None:
    return read_vectors(obj) if isinstance(obj, PETSc.Vec) else read_rows(obj)


def _checksum(data: sp.csr_matrix | np.ndarray | None) -> list[int] | None:
    if data is None:
        return None
    return list(
        map(_crc, [data.T] if isinstance(data, np.ndarray) else [data.data, data.indices, data.indptr])
    )


def _largest_entry(obj: Any, data: Any) -> _Entry | None:
    """Its row and column, if it is cheap to read. Of a complex matrix, that of the largest imaginary part."""
    if not sp.issparse(data) or not _has_rows(obj) or not data.nnz:
        return None
    k = np.argmax(np.abs(data.data.imag if IS_COMPLEX and data.data.imag.any() else data.data))
    row = obj.getOwnershipRange()[0] + int(np.searchsorted(data.indptr, k, "right")) - 1
    return row, int(data.indices[k])


class ChangeWatcher:
    """Notices when the values of some PETSc objects change.

    PETSc's state counter misses a write through a view that the program kept, and a few calls such as
    MatRetrieveValues, so values are looked at too. And the counter moves when a user merely reads
    ``vec.array``, so a checksum has the last word.
    """

    def __init__(self, objects: list[Any], comm: Comm) -> None:
        self._objects = objects
        self._comm = comm
        self._checksums = []
        # For each object: the readers for a glance and for a scan, and what they last read.
        self._readers = []
        # Sparse matrices, whose memory is out of reach: only `changed` can read them in full.
        self._sparse: set[int] = set()
        for k, obj in enumerate(objects):
            data = _values(obj)
            entry = _largest_entry(obj, data)
            self._checksums.append(_checksum(data))
            self._readers.append((_reader(obj, _glance, entry), _reader(obj, _crc, entry)))
            if sp.issparse(data):
                self._sparse.add(k)
        self._seen = [[read() for read in pair] for pair in self._readers]
        self._suspects: set[int] = set()

    def touched(self, scanned: Sequence[Any] = ()) -> bool:
        """Whether an object may have changed on this rank. Does not communicate.

        No change of the ``scanned`` objects is missed. For the others the cost does not grow with n.
        """
        thorough = set(map(id, scanned))
        for k, obj in enumerate(self._objects):
            depth = id(obj) in thorough
            if (depth and k in self._sparse) or self._readers[k][depth]() != self._seen[k][depth]:
                self._suspects.add(k)
        return bool(self._suspects)

    def changed(self) -> bool:
        """Whether the values of the objects that `touched` found on some rank have changed. Collective."""
        suspects = largest(self._comm, [int(k in self._suspects) for k in range(len(self._objects))])
        for k in np.flatnonzero(suspects).tolist():
            obj = self._objects[k]
            if anywhere(self._comm, isinstance(obj, PETSc.Mat) and not obj.isAssembled()):
                return True
            checksum = _checksum(_values(obj))
            if anywhere(self._comm, checksum is None or checksum != self._checksums[k]):
                return True
            self._seen[k] = [read() for read in self._readers[k]]
        self._suspects.clear()
        return False
