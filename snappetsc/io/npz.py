"""The files of ``numpy.savez``, ``numpy.save`` and ``scipy.sparse.save_npz``. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from ..errors import FileFormatError
from . import budget, checks
from .checks import Contents


def read(path: Path, name: str) -> Contents:
    """The arrays of an archive, or under ``name`` the one sparse matrix that it holds."""
    if not zipfile.is_zipfile(path):
        raise FileFormatError("the file is truncated: the archive's table of contents is missing")
    arrays: Contents = {}
    with zipfile.ZipFile(path) as archive:
        sparse = {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())
        for member in archive.infolist():
            key = member.filename.removesuffix(".npy")
            if key == member.filename:
                arrays[key] = "a file in a zip archive, to be unpacked first"
                continue
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # zipfile unpacks the other methods with no bound on the output
                raise FileFormatError(f"{key} is compressed in a way that NumPy never writes")
            with archive.open(member) as stream:
                arrays[key] = _array(key, stream, member.file_size, flat=sparse)
    if sparse:
        return {name: _sparse(path, arrays)}
    return {key: value if isinstance(value, str) else checks.dense(value) for key, value in arrays.items()}


def read_array(path: Path) -> Any:
    """The array of a .npy file."""
    with path.open("rb") as stream:
        value = _array("the array", stream, path.stat().st_size)
    return value if isinstance(value, str) else checks.dense(value)


def _array(name: str, stream: IO[bytes], length: int, flat: bool = False) -> np.ndarray | str:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return "a pickled object, which is never loaded; write a sparse matrix with scipy.sparse.save_npz"
    checks.check_size(name, () if flat else shape, math.prod(shape))
    needed = stream.tell() + math.prod(shape) * dtype.itemsize
    if needed > length:
        raise FileFormatError(f"{name} is truncated: it has {length} bytes of {needed}")
    budget.spend(name, math.prod(shape) * max(dtype.itemsize, 8))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _sparse(path: Path, arrays: Contents) -> Any:
    layout = arrays["format"].item()
    layout = layout.decode("ascii") if isinstance(layout, bytes) else layout
    shape = arrays["shape"].tolist()
    checks.check_size("the matrix", shape, arrays["data"].size)
    if len(shape) != 2:
        return f"a sparse array of the shape {tuple(shape)}"
    if layout in ("csr", "csc"):
        parts = [arrays[key] for key in ("data", "indices", "indptr")]
        return checks.compressed("the matrix", shape, parts, by_rows=layout == "csr")
    budget.spend_on_sparse("the matrix", shape[0], arrays["data"].size)
    matrix = scipy.sparse.load_npz(path)
    if layout == "bsr":
        matrix.check_format(full_check=True)
    matrix.data = checks.widened(matrix.data)
    return scipy.sparse.csr_matrix(matrix)
