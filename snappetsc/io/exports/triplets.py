"""Lists of entries with no header: Abaqus's .mtx files in both layouts, and CalculiX's .sti and .mas."""

import io
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import FileFormatError
from .. import budget, checks
from ..checks import Contents
from . import dofs
from .matrix import ExportedMatrix, assemble, completed

_ABAQUS_NAME = re.compile(r"(?P<job>.+)_(?P<kind>STIF|MASS|DMPV|DMPS)\d+\.mtx(\.\w+)?", re.IGNORECASE)
_CALCULIX_NAME = re.compile(r"(?P<job>.+)\.(?P<kind>sti|mas)(\.(gz|bz2|xz))?", re.IGNORECASE)
_ROLES = {"stif": "K", "sti": "K", "mass": "M", "mas": "M", "dmpv": "damping", "dmps": "structural_damping"}
_FIRST_ENTRY = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:\*\*[^\n]*|\r)?\n)*[ \t]*"
    rb"(?:(?:-?\d+[ \t,]+){2}){1,2}[-+]?\.?\d[\d.]*(?:[eEdD][-+]?\d+)?[ \t]*(?:[\r\n]|$)"
)
_SPACED = bytes.maketrans(b",dD\r", b" ee\n")


def job_member(file_name: str) -> tuple[str, str] | None:
    """The job and the matrix that a name such as ``beam.sti`` or ``beam_STIF2.mtx`` stands for."""
    match = _ABAQUS_NAME.fullmatch(file_name) or _CALCULIX_NAME.fullmatch(file_name)
    return (match["job"], _ROLES[match["kind"].lower()]) if match else None


def is_triplets(start: bytes, file_name: str) -> bool:
    """A table of numbers could be anything, so the name must fit too."""
    named = job_member(file_name) or ".mtx" in file_name.lower()
    return bool(named and _FIRST_ENTRY.match(start))


def read(stream: BinaryIO, path: Path, name: str) -> Contents:
    """The one matrix of the file. Both codes store one triangle of a symmetric matrix."""
    text = stream.read().removeprefix(b"\xef\xbb\xbf")
    text = re.sub(rb"\*\*[^\n]*", b"", text).translate(_SPACED)
    try:
        table = np.loadtxt(io.BytesIO(text), ndmin=2, comments=None)
    except ValueError as error:
        raise FileFormatError(f"the file is truncated or damaged: {str(error).partition(';')[0]}") from None
    member = job_member(path.name)
    role = member[1] if member else None
    if table.shape[1] == 5:
        return {name: _by_node(table, role)}
    indices = table[:, :2]
    if not ((indices >= 1) & (indices <= checks.MAX_DIMENSION) & (indices == np.rint(indices))).all():
        raise FileFormatError(f"rows and columns must be whole numbers from 1 to {checks.MAX_DIMENSION:,}")
    rows, columns = indices.T.astype(np.int64) - 1
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    if member is None:  # nothing says that it is square or symmetric
        if table[0, 2] == len(table) - 1 and (rows[0] + 1, columns[0] + 1) == shape:
            raise FileFormatError("it looks like a Matrix Market file that has lost its first line")
        return {name: ExportedMatrix(assemble("the matrix", shape, rows, columns, table[:, 2]))}
    size = max(shape)
    if _CALCULIX_NAME.fullmatch(path.name) and (listed := dofs.beside(path, ".dof")):
        labels = dofs.read_dofs(listed)
        if len(labels) != size:  # CalculiX writes the whole diagonal, zeros included
            raise FileFormatError(
                f"it has {size} equations, but {listed} lists {len(labels)}; "
                "one is truncated, or from another run"
            )
    else:
        budget.spend("the matrix", 64 * size)  # for the labels, and for sorting them later
        labels = dofs.pack(np.arange(1, size + 1), dofs.EQUATION)
    matrix = assemble("the matrix", (size, size), rows, columns, table[:, 2])
    return {name: ExportedMatrix(completed(matrix), role, labels, labels)}


def _by_node(table: np.ndarray, role: str | None) -> ExportedMatrix:
    """Abaqus's MATRIX INPUT layout: node and DOF of the row, the same of the column, and the value."""
    labels, indices = np.unique(dofs.pack(table[:, [0, 2]], table[:, [1, 3]]).ravel(), return_inverse=True)
    matrix = assemble("the matrix", (len(labels),) * 2, indices[::2], indices[1::2], table[:, 4])
    return ExportedMatrix(completed(matrix), role, labels, labels)
