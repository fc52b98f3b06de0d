"""MATLAB files up to version 7, through SciPy."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from ..errors import FileFormatError
from . import budget, checks
from .checks import Contents

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_ELEMENT_COST = 1024  # bytes of Python objects, ours and SciPy's, for each element of a file
_DAMAGED = "a variable is cut short or damaged"


def read(path: Path) -> Contents:
    """Every variable of a version 5, 6 or 7 file.

    SciPy trusts the sizes and type codes that it meets, so each variable is checked before it sees it.
    """
    contents: Contents = {}
    with path.open("rb") as stream:
        header = stream.read(_HEADER)
        if not stream.peek(1):
            raise FileFormatError("the file is truncated, or was saved with no variables")
        order = "<" if header[126:] == b"IM" else ">"
        for element in _variables(stream, order, path.stat().st_size):
            kind, name = _check(memoryview(element)[8:], order, "", 0)
            if kind in (_FUNCTION, _OPAQUE):
                contents[name] = "a function handle" if kind == _FUNCTION else "a MATLAB object"
            elif name:  # the nameless variable is MATLAB's own store for objects
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    value = scipy.io.loadmat(io.BytesIO(header + element))[name]
                _flatten(name, value, contents)
    return contents


def read_version_4(path: Path) -> Contents:
    """Every variable of a version 4 file, which Modelica tools and ``save -v4`` still write."""
    contents: Contents = {}
    with path.open("rb") as stream:
        for name, shape, kind in scipy.io.whosmat(stream):
            checks.check_size(name, shape, 0 if kind == "sparse" else None)
            budget.spend(name, 4 * shape[-1] if kind == "sparse" else 8 * math.prod(shape))
        for name, value in scipy.io.loadmat(stream).items():
            _flatten(name, value, contents)
    return contents


def is_version_4(start: bytes) -> bool:
    """Whether these first bytes fit version 4, which has no signature."""
    if len(start) < 22:
        return False
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, imaginary, length = struct.unpack_from(order + "5I", start)
        if 0 <= code - machine <= 52 and imaginary < 2 and 1 < length <= 64 and start[20:21].isalpha():
            return True
    return False


def _variables(stream: BinaryIO, order: str, size: int) -> Iterator[bytes]:
    """Each top-level element with its tag, uncompressed. The whole file's length is checked first."""
    places = []
    position = _HEADER
    while position < size:
        stream.seek(position)
        kind, length = struct.unpack(order + "2I", stream.read(8).ljust(8, b"\0"))
        places.append((position, kind, length))
        position += 8 + length
        if position > size:
            raise FileFormatError(f"the file is truncated: it has {size} bytes of at least {position}")
        if kind not in (_MATRIX, _COMPRESSED):
            raise FileFormatError(_DAMAGED)
    for position, kind, length in places:
        stream.seek(position)
        element = stream.read(8 + length)
        yield element if kind == _MATRIX else _inflate(memoryview(element)[8:], order)


def _inflate(packed: memoryview, order: str) -> bytes:
    start = zlib.decompressobj().decompress(packed[:4096], 256)
    kind, length = struct.unpack_from(order + "2I", start)
    if kind != _MATRIX:
        raise FileFormatError(_DAMAGED)
    _, name, _ = _describe(_elements(memoryview(start)[8:], order), order, "")
    budget.require(name, length)
    inflater = zlib.decompressobj()
    element = inflater.decompress(packed, length + 16)
    if not inflater.eof or len(element) < 8 + length:
        raise FileFormatError(_DAMAGED)
    return element[: 8 + length]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the bytes of each element in turn."""
    position = 0
    while position + 8 <= len(data):
        kind, length = struct.unpack_from(order + "2I", data, position)
        start, step = position + 8, 8 + length + -length % 8
        if kind >> 16:  # up to four bytes share the tag
            kind, length, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + length > min(len(data), position + step) or kind not in _DATA_TYPES | {_MATRIX}:
            raise FileFormatError(_DAMAGED)
        yield kind, data[start : start + length]
        position += step


def _describe(parts: Iterator[tuple[int, memoryview]], order: str, owner: str) -> tuple[int, str, int]:
    """Take an array's first elements; return its flags, name and element count, within the limits."""
    missing = (0, memoryview(b""))
    flags, stored = struct.unpack(order + "2I", next(parts, missing)[1])
    kind = flags & 0xFF
    shape = [] if kind == _OPAQUE else np.frombuffer(next(parts, missing)[1], order + "i4").tolist()
    name = owner or bytes(next(parts, missing)[1]).decode("latin-1")
    if owner:
        next(parts, missing)
    checks.check_size(name, shape, stored if kind == _SPARSE else None)
    return flags, name, math.prod(shape)


def _check(data: memoryview, order: str, owner: str, depth: int) -> tuple[int, str]:
    """Check that an array and all inside it hold what they claim; return its class and name."""
    parts = _elements(data, order)
    flags, name, count = _describe(parts, order, owner)
    kind = flags & 0xFF
    if depth > 100:
        raise FileFormatError(f"{name} nests structs or cells more than 100 deep")
    rest = []
    for part in parts:
        budget.spend(name, _ELEMENT_COST)
        rest.append(part)
    children = [part for code, part in rest if code == _MATRIX]
    if kind in (_CELL, _STRUCT, _OBJECT):
        whole = len(children) >= count or (not children and count <= checks.MAX_ELEMENTS)
    elif kind in (_FUNCTION, _OPAQUE):
        whole = True
    else:
        needed = (3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
        whole = not children and len(rest) >= needed and (kind == _SPARSE or len(rest[0][1]) >= count)
        whole = whole or (kind == _CHAR and not children and count <= checks.MAX_ELEMENTS and bool(rest))
    if not whole or not 1 <= kind <= _OPAQUE:
        raise FileFormatError(f"{name} holds less than its header claims; the file is damaged")
    if kind in (_STRUCT, _OBJECT):  # SciPy makes room for every field of every element before it reads one
        width, names = [part for code, part in rest if code != _MATRIX][-2:]
        budget.spend(name, 8 * count * (len(names) // max(1, struct.unpack(order + "i", width)[0])))
    elif kind not in (_SPARSE, _FUNCTION, _OPAQUE):
        budget.spend(name, count * (16 if flags & _COMPLEX_FLAG else 8))
    for child in children:
        if len(child):
            _check(child, order, name or "a variable", depth + 1)
    return kind, name


def _flatten(name: str, value: Any, contents: Contents, depth: int = 0) -> None:
    """Enter a value under its name, and what is inside a struct or cell under MATLAB's name for it."""
    if scipy.sparse.issparse(value):
        checks.check_size(name, value.shape, 0)
        columns = value.tocsc()
        arrays = (columns.data, columns.indices, columns.indptr)
        contents[name] = checks.compressed(name, value.shape, arrays, by_rows=False)
    elif type(value).__name__ in ("MatlabFunction", "MatlabOpaque") or not isinstance(value, np.ndarray):
        contents[name] = "a MATLAB object"
    elif not value.dtype.hasobject:
        contents[name] = checks.dense(value)
    elif depth >= checks.MAX_DEPTH or value.size > checks.MAX_ELEMENTS:
        contents[name] = "a struct or cell too large or deep to open"
    else:
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                _flatten(f"{name}{{{number}}}", item, contents, depth + 1)
            for field in value.dtype.names or ():
                owner = name if value.size == 1 else f"{name}({number})"
                _flatten(f"{owner}.{field}", item[field], contents, depth + 1)
