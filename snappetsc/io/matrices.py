"""Read matrices from a file of any supported format, or from a set of files with one matrix each."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import FileFormatError
from . import budget, checks, matlab, matlab_hdf5, matrix_market, npz, petsc_binary, sets
from .checks import Contents
from .exports import ansys_full, dofs, harwell_boeing, nastran, triplets
from .exports.matrix import ExportedMatrix, aligned

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def read_matrices(path: str | os.PathLike[str], *, petsc_scalar: str | None = None) -> dict[str, Any]:
    """The numbers, vectors and matrices of a file by name, as float64 or complex128 arrays or CSR matrices.

    The format is told from the contents: MATLAB, Matrix Market, PETSc binary, or NumPy's and SciPy's. A field
    of a struct is named ``sys.A``, the objects of a PETSc file ``Mat1``, ``Vec1`` and so on, and the matrix
    of a file that has no names after the file. For a set ``name.A``, ``name.B``, ... give ``name``, any
    one of the files, or their folder; for ``name_A.mtx`` or ``A.mtx`` and the like, ``name`` or the folder.
    ``petsc_scalar`` (such as "complex64") names the scalar type of a
    PETSc file where its length leaves that open.

    The exports of ANSYS, Abaqus, Nastran and CalculiX are read too, with a stored triangle completed. Where
    they name the nodes, the integer array ``dofs`` has the node and degree of freedom of each equation.

    Raises FileFormatError for a file that is damaged, too large or of another kind.
    """
    contents = read_contents(path, petsc_scalar)
    matrices, labels = aligned(
        {name: value for name, value in contents.items() if not isinstance(value, str)}
    )
    table = dofs.unpack(labels)
    return matrices if table is None else matrices | {"dofs": table}


def read_contents(
    path: str | os.PathLike[str], petsc_scalar: str | None = None, whole_set: bool = True
) -> Contents:
    """As `read_matrices`, with a few words in place of each variable that is not a matrix."""
    own = sets.member(Path(path))
    members = {own.matrix: Path(path)} if own and not whole_set else sets.members(Path(path))
    if not members:
        return read_file(path, petsc_scalar)
    contents: Contents = {}
    for letter, member in members.items():
        inside = read_file(member, petsc_scalar)
        names = main_variables(inside)
        if len(names) != 1:
            if member == Path(path):  # a whole model, whose name only looks like a member's
                return inside
            raise FileFormatError(f"{member} should hold one matrix, but holds: {listing(inside)}")
        contents[letter] = inside[names[0]]
    return contents


def read_file(path: str | os.PathLike[str], petsc_scalar: str | None = None) -> Contents:
    """The contents of one file, whether or not it belongs to a set."""
    if petsc_scalar is not None and petsc_scalar not in petsc_binary.SCALARS:
        raise ValueError(
            f"petsc_scalar must be one of {', '.join(petsc_binary.SCALARS)}, not {petsc_scalar!r}"
        )
    path = Path(path)
    if path.exists() and not path.is_file():
        raise FileFormatError(f"{path} is not a regular file")
    with path.open("rb") as stream:
        start = stream.read(1024)
    try:
        with budget.for_file(path.stat().st_size):
            return _read(path, start, petsc_scalar)
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None
    except MemoryError:
        raise FileFormatError(f"{path}: its matrices do not fit in memory") from None
    except Exception as error:  # the libraries raise a dozen kinds for a bad file
        raise FileFormatError(f"{path}: the file is truncated or damaged ({error})") from error


def listing(contents: Contents, most: int = 40) -> str:
    """What a file holds, for a message."""
    items = [
        f"{name} ({value if isinstance(value, str) else checks.dimensions(value.shape)})"
        for name, value in list(contents.items())[:most]
    ]
    if len(contents) > most:
        items.append(f"and {len(contents) - most} more")
    return ", ".join(items) or "nothing"


def main_variables(contents: Contents) -> list[str]:
    """The names, less that of the load vectors beside an exported matrix."""
    exported = any(isinstance(value, ExportedMatrix) for value in contents.values())
    return [name for name in contents if not (exported and name == checks.RHS)]


def _read(path: Path, start: bytes, petsc_scalar: str | None) -> Contents:
    name = sets.bare_name(path)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[512:516] == b"\x89HDF":
        return matlab_hdf5.read(path)
    if start.startswith(b"MATLAB") or start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab.read(path)
    if start.startswith(b"PK"):
        return npz.read(path, name)
    if start.startswith(b"\x93NUMPY"):
        return {name: npz.read_array(path)}
    if ansys_full.is_full(start):
        return ansys_full.read(path)
    if nastran.is_op4(start):
        return nastran.read_op4(path)
    if matlab.is_version_4(start):
        return matlab.read_version_4(path)
    opener = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), open)
    with opener(path, "rb") as file:
        stream = file if opener is open else budget.unpacked(file)
        start = stream.read(1024)
        stream.seek(0)
        if petsc_binary.index_width(start):
            return petsc_binary.read(stream, path.name, petsc_scalar)
        wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if wide or (b"\r" in start and b"\n" not in start):  # rare enough to convert whole
            text = io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", "replace").read()
            return _read_text(io.BytesIO(text.encode()), path, name, packed=opener is not open)
        return _read_text(stream, path, name, packed=opener is not open)


def _read_text(stream: BinaryIO, path: Path, name: str, packed: bool) -> Contents:
    start = stream.read(1024)
    stream.seek(0)
    if re.match(r"\s*%%?MatrixMarket", start.decode("utf-8-sig", "replace"), re.IGNORECASE):
        return {name: matrix_market.read(stream)}
    if harwell_boeing.is_harwell_boeing(start):
        return harwell_boeing.read(stream, path, name)
    if triplets.is_triplets(start, path.name):
        return triplets.read(stream, path, name)
    if nastran.may_hold_dmig(start, path.name) and (contents := nastran.read_dmig(stream)):
        return contents
    raise FileFormatError(_unknown(start, packed))


def _unknown(start: bytes, packed: bool) -> str:
    if not start:
        return "the file is empty"
    if packed:
        return "what it holds is not read compressed; unpack it first"
    if start.startswith(b"# Created by Octave"):
        return "this is Octave's text format; save it with -v7"
    if start.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the data; run git lfs pull"
    if re.search(rb"(?im)^\*(USER ELEMENT|CLOAD|NODE|HEADING)", start):
        return (
            "this is input for Abaqus or CalculiX, not an assembled matrix; export those with *MATRIX OUTPUT "
            "(Abaqus) or *FREQUENCY, SOLVER=MATRIXSTORAGE (CalculiX)"
        )
    return (
        "this is not a MATLAB, Matrix Market, PETSc binary or NumPy file, nor a finite element code's "
        f"export: it starts with {start[:24]!r}"
    )
