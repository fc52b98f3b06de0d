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
from typing import Any

from ..errors import FileFormatError
from . import checks, matlab, matlab_hdf5, matrix_market, npz, petsc_binary
from .checks import Contents

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SUFFIXES = re.compile(r"(\.(mtx|mm|npz|npy|petsc|bin|dat))?(\.(gz|bz2|xz))?$", re.IGNORECASE)
_MEMBER = re.compile(r"(?:(?P<stem>.+)[._-])?(?P<letter>[A-EKM])", re.IGNORECASE)


def read_matrices(path: str | os.PathLike[str], *, petsc_scalar: str | None = None) -> dict[str, Any]:
    """The numbers, vectors and matrices of a file by name, as float64 or complex128 arrays or CSR matrices.

    The format is told from the contents: MATLAB, Matrix Market, PETSc binary, or NumPy's and SciPy's. A field
    of a struct is named ``sys.A``, the objects of a PETSc file ``Mat1``, ``Vec1`` and so on, and the matrix
    of a file that has no names after the file. For a set ``name.A``, ``name.B``, ... give ``name``, any
    one of the files, or their folder; for ``name_A.mtx`` or ``A.mtx`` and the like, ``name`` or the folder.
    ``petsc_scalar`` (such as "complex64") names the scalar type of a
    PETSc file where its length leaves that open.

    Raises FileFormatError for a file that is damaged, too large or of another kind.
    """
    contents = read_contents(path, petsc_scalar)
    return {name: value for name, value in contents.items() if not isinstance(value, str)}


def read_contents(
    path: str | os.PathLike[str], petsc_scalar: str | None = None, whole_set: bool = True
) -> Contents:
    """As `read_matrices`, with a few words in place of each variable that is not a matrix."""
    own = _member(Path(path))
    members = {own[1]: Path(path)} if own and not whole_set else _set_members(Path(path))
    if not members:
        return read_file(path, petsc_scalar)
    contents: Contents = {}
    for letter, member in members.items():
        inside = read_file(member, petsc_scalar)
        if len(inside) != 1:
            if member == Path(path):  # a whole model, whose name only looks like a member's
                return inside
            raise FileFormatError(f"{member} should hold one matrix, but holds: {listing(inside)}")
        (contents[letter],) = inside.values()
    return contents


def read_file(path: str | os.PathLike[str], petsc_scalar: str | None = None) -> Contents:
    """The contents of one file, whether or not it belongs to a set."""
    if petsc_scalar is not None and petsc_scalar not in petsc_binary.SCALARS:
        raise ValueError(
            f"petsc_scalar must be one of {', '.join(petsc_binary.SCALARS)}, not {petsc_scalar!r}"
        )
    path = Path(path)
    if path.exists() and not path.is_file():
        raise FileFormatError(f"{path} is not a regular file, nor a folder with a set such as name.A, name.B")
    with path.open("rb") as stream:
        start = stream.read(1024)
    try:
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


def _read(path: Path, start: bytes, petsc_scalar: str | None) -> Contents:
    name = _SUFFIXES.sub("", path.name, count=1) or path.name
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[512:516] == b"\x89HDF":
        return matlab_hdf5.read(path)
    if start.startswith(b"MATLAB") or start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab.read(path)
    if start.startswith(b"PK"):
        return npz.read(path, name)
    if start.startswith(b"\x93NUMPY"):
        return {name: npz.read_array(path)}
    if matlab.is_version_4(start):
        return matlab.read_version_4(path)
    opener = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), open)
    with opener(path, "rb") as stream:
        start = stream.read(1024)
        stream.seek(0)
        if petsc_binary.index_width(start):
            return petsc_binary.read(stream, path.name, petsc_scalar)
        encoding = "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        if not re.match(r"\s*%%?MatrixMarket", start.decode(encoding, "replace"), re.IGNORECASE):
            raise FileFormatError(_unknown(start, packed=opener is not open))
        if encoding == "utf-16" or b"\n" not in start:  # rare enough to convert whole
            return {name: matrix_market.read(io.BytesIO(io.TextIOWrapper(stream, encoding).read().encode()))}
        return {name: matrix_market.read(stream)}


def _unknown(start: bytes, packed: bool) -> str:
    if not start:
        return "the file is empty"
    if packed:
        return "only Matrix Market and PETSc files are read compressed; unpack this one first"
    if start.startswith(b"# Created by Octave"):
        return "this is Octave's text format; save it with -v7"
    if start.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the data; run git lfs pull"
    return f"this is not a MATLAB, Matrix Market, PETSc binary or NumPy file: it starts with {start[:24]!r}"


def _member(path: Path) -> tuple[str, str] | None:
    """The set and the matrix that a file name such as ``rail.A``, ``rail_A.mtx`` or ``A.npz`` stands for."""
    match = _MEMBER.fullmatch(_SUFFIXES.sub("", path.name, count=1))
    return (match["stem"] or "", match["letter"].upper()) if match and path.is_file() else None


def _set_members(path: Path) -> dict[str, Path]:
    """The files of the set that ``path`` names, by matrix; empty if it names none."""
    own = _member(path)
    folder = path if path.is_dir() else path.parent
    if (path.is_file() and not (own and path.name.startswith(f"{own[0]}."))) or not folder.is_dir():
        return {}
    sets: dict[str, list[tuple[str, Path]]] = {}
    for file in sorted(folder.iterdir()):
        # Beside name.A a file name.m is a MATLAB script, and name.c is C source.
        if (member := _member(file)) and (file.suffix not in (".m", ".c") or _is_matrix_market(file)):
            sets.setdefault(member[0], []).append((member[1], file))
    if path.is_dir() and len(sets) > 1:
        raise FileFormatError(f"{path} holds several sets of matrices; name one of: {', '.join(sets)}")
    stem = next(iter(sets), "") if path.is_dir() else own[0] if own else path.name
    members: dict[str, Path] = {}
    for letter, file in sets.get(stem, []):
        other = members.setdefault(letter, file)
        if other != file and other.name != file.stem:  # name.A.gz beside name.A is the same matrix
            raise FileFormatError(f"both {other} and {file} could be the matrix {letter}; move one away")
    return members


def _is_matrix_market(path: Path) -> bool:
    with path.open("rb") as stream:
        return b"matrixmarket" in stream.read(32).lower()
