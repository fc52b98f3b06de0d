"""Matrix Market files, through SciPy."""

import io
import re
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from ..errors import FileFormatError
from . import budget, checks

_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_MAX_HEADER = 2**24  # bytes of comments
_MAX_ENTRY = 256  # bytes for one entry, on average
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)


def read(stream: BinaryIO) -> Any:
    """The matrix: sparse from the coordinate layout, dense from the array layout.

    SciPy's versions differ in what they let pass: one never returns from a header that is cut short, and
    another takes ``1,5`` and ``1D+3`` for 1. So it gets a rewritten header and a checked body.
    """
    layout, field, symmetry, sizes, vector = _header(stream)
    rows, columns = sizes[:2]
    checks.check_size("the matrix", (rows, columns), sizes[2] if layout == "coordinate" else None)
    if symmetry != "general" and rows != columns:
        raise FileFormatError(f"a {symmetry} matrix cannot be {rows}x{columns}")
    if layout == "coordinate":
        entries = sizes[2]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    indexed = layout == "coordinate"
    body = _body(stream, entries, _FIELDS[field] + (1 if vector else 2) * indexed, indexed)
    if indexed:
        budget.spend_on_sparse("the matrix", rows, entries)
    if vector and indexed:
        body = re.sub(rb"(?m)^[ \t]*\S+", rb"\g<0> 1", body)
    if layout == "array" and entries == 0:
        return np.zeros((rows, columns))
    field = "real" if _FIELDS[field] == 1 else field
    symmetry = "symmetric" if symmetry == "hermitian" and field != "complex" else symmetry
    header = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{' '.join(map(str, sizes))}\n"
    matrix = scipy.io.mmread(io.BytesIO(header.encode() + body))
    if layout == "array":
        return checks.widened(matrix)
    listed = matrix.nnz
    matrix.data = checks.widened(matrix.data)
    matrix = scipy.sparse.csr_matrix(matrix)
    if symmetry != "general" and matrix.nnz != listed and _in_both_triangles(body):
        raise FileFormatError(
            f"the header says {symmetry}, but entries are listed in both triangles, and would count twice; "
            "keep one triangle or change the header to general"
        )
    return matrix


def _header(stream: BinaryIO) -> tuple[str, str, str, list[int], bool]:
    """The layout, field, symmetry and sizes, and whether it is a vector, which gets the sizes of a column."""
    banner = next(
        filter(None, (stream.readline(1024).decode("utf-8-sig", "replace").strip() for _ in range(99))), ""
    )
    words = banner.lower().split()[1:]
    if len(words) == 3:
        words.append("general")
    if (
        len(words) != 4
        or words[0] not in ("matrix", "vector")
        or words[1] not in ("coordinate", "array")
        or words[2] not in _FIELDS
        or words[3] not in _SYMMETRIES
        or words[1:3] == ["array", "pattern"]
    ):
        raise FileFormatError(f"{banner[:80]!r} is not the first line of a Matrix Market matrix or vector")
    vector = words[0] == "vector"
    room = _MAX_HEADER
    while room > 0 and (line := stream.readline(room)):
        room -= len(line)
        if line.strip() and not line.lstrip().startswith(b"%"):
            sizes = line.split()
            count = (3 if words[1] == "coordinate" else 2) - vector
            if len(sizes) != count or not all(re.fullmatch(rb"-?\d{1,30}", size) for size in sizes):
                raise FileFormatError(f"the size line must have {count} integers, not {line[:80]!r}")
            return words[1], words[2], words[3], [int(sizes[0]), *[1] * vector, *map(int, sizes[1:])], vector
    raise FileFormatError("the file is truncated: no size line follows the comments")


def _body(stream: BinaryIO, entries: int, width: int, indexed: bool) -> bytes:
    """The entries, ``width`` numbers on each line, with nothing that SciPy could misread."""
    room = entries * _MAX_ENTRY + _MAX_HEADER
    blocks = []
    while block := stream.read(2**22):
        blocks.append(block)
        room -= len(block)
        if room < 0:
            raise FileFormatError(f"the file is far too long for the {entries} entries that it claims")
    body = b"".join(blocks).rstrip(b"\x1a")
    del blocks
    if b"%" in body:
        body = re.sub(rb"%[^\n]*", b"", body)
    body = body.translate(_FORTRAN_EXPONENT).strip()
    counts = _numbers_per_line(body)
    if len(counts) < entries:
        raise FileFormatError(f"the file is truncated: it has {len(counts)} of {entries} entries")
    if len(counts) > entries:
        raise FileFormatError(f"the header claims {entries} entries, but the file has {len(counts)}")
    if (counts != width).any():
        entry = int(np.argmax(counts != width))
        raise FileFormatError(
            f"entry {entry + 1} has {counts[entry]} numbers, not {width}; the file is truncated or damaged"
        )
    _check_numbers(body)
    if indexed and re.search(rb"\n[ \t]*(?:\d+[ \t]+)?-?[1-9]\d{9}", b"\n" + body):  # would wrap in 32 bits
        raise FileFormatError("an index lies far outside the matrix; the file is damaged")
    return body.replace(b"+", b"") + b"\n"  # a leading plus sign is an error to newer versions


def _numbers_per_line(body: bytes) -> np.ndarray:
    """For each line that is not blank."""
    text = np.frombuffer(body, np.uint8)
    solid = text > ord(" ")
    solid[1:] &= ~solid[:-1]  # now the first character of each word
    ends = np.append(np.flatnonzero(text == ord("\n")), len(text))
    counts = np.diff(np.searchsorted(np.flatnonzero(solid), ends), prepend=0)
    return counts[counts > 0]


def _check_numbers(body: bytes) -> None:
    # With all digits made alike a file has few distinct words, whatever its size.
    alike = bytes.maketrans(b"123456789", b"0" * 9)
    start = 0
    while start < len(body):
        end = body.find(b"\n", start + 2**20) + 1 or len(body)
        block = body[start:end]
        if not all(_NUMBER.fullmatch(word) for word in set(block.translate(alike).split())):
            word = next(word for word in block.split() if not _NUMBER.fullmatch(word))
            raise FileFormatError(f"{word[:40].decode('latin-1')!r} is not a number")
        start = end


def _in_both_triangles(body: bytes) -> bool:
    row, column = np.loadtxt(io.BytesIO(body), usecols=(0, 1), ndmin=2).T
    return bool((row < column).any() and (row > column).any())
