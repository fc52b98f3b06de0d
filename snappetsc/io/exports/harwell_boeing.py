"""Harwell-Boeing and Rutherford-Boeing files, which ANSYS's HBMAT also writes.

SciPy reads only real unsymmetric square ones with no right-hand side, which no finite element code exports.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import FileFormatError
from .. import budget, checks
from ..checks import RHS, Contents
from . import dofs
from .matrix import ExportedMatrix, assemble, completed, is_one_triangle

_HEADER = re.compile(
    rb"[^\n]*\n(?P<cards>(?: *\d+\b){4,5})\s*\n *(?P<type>[rcipq][surhz][ae])(?P<sizes>(?: +\d+\b){3,4})\s*\n"
    rb"(?P<formats> *\([^\n]*)\n",
    re.IGNORECASE,
)
_FORMAT = re.compile(rb"\((?:([-+]?\d+)P,?)?(\d*)(?:[IFDG]|E[SN]?)([1-9]\d*)(?:\.(\d+))?(?:E\d)?\)")
_ANSYS_TITLE = re.compile(rb"\W*(stiffness|mass|damping) matrix\b", re.IGNORECASE)
_ROLES = {b"stiffness": "K", b"mass": "M", b"damping": "damping"}
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[-+]\d+$)")  # Fortran drops the E of 1.0E-100
_LINES_AT_ONCE = 2**14


def is_harwell_boeing(start: bytes) -> bool:
    return _HEADER.match(start) is not None


def read(stream: BinaryIO, path: Path, name: str) -> Contents:
    """The matrix under ``name``, labelled by the .mapping file beside it if there is one, and any `RHS`."""
    header = _HEADER.match(stream.read(1024))
    assert header is not None
    stream.seek(header.end())
    field, symmetry, storage = tuple(header["type"].decode().upper())
    if storage == "E":
        raise FileFormatError("it holds element matrices; export the assembled matrix")
    rows, columns, entries = (int(size) for size in header["sizes"].split()[:3])
    checks.check_size("the matrix", (rows, columns), entries)
    if symmetry in "SHZ" and rows != columns:
        raise FileFormatError(f"a symmetric matrix cannot be {rows}x{columns}")
    formats = [*re.findall(rb"\([^()]*\)", header["formats"].upper().replace(b" ", b"")), b"", b"", b""]
    has_rhs = any(int(count) for count in header["cards"].split()[4:])
    rhs_header = stream.readline(1024).upper() if has_rhs else b""
    matrix = _sparse(stream, (rows, columns), entries, field, formats[:3])
    doubt = None
    if symmetry in "SHZ":
        if not is_one_triangle(matrix) and (matrix != matrix.T).nnz and symmetry == "S":
            doubt = f"{path} says symmetric, but lists two triangles that differ; it is read as listed"
        matrix = completed(matrix, -1 if symmetry == "Z" else 1, conjugate=symmetry == "H")
    labels = None
    if mapping := dofs.beside(path, ".mapping"):
        labels = dofs.read_dofs(mapping)
        if not len(labels) == rows == columns:
            raise FileFormatError(f"it is {rows}x{columns}, but {mapping} lists {len(labels)} equations")
    title = _ANSYS_TITLE.match(header[0])
    role = _ROLES[title[1].lower()] if title else None
    contents: Contents = {
        "matrix" if name == RHS else name: ExportedMatrix(matrix, role, labels, labels, doubt)
    }
    if has_rhs:
        contents[RHS] = _right_hand_sides(stream, rhs_header, rows, field, formats)
    return contents


def _sparse(stream: BinaryIO, shape: tuple[int, int], entries: int, field: str, formats: list[bytes]) -> Any:
    starts = _section(stream, "column pointers", formats[0], shape[1] + 1, int) - 1
    if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any():
        raise FileFormatError("the column pointers do not add up; the file is damaged")
    rows = _section(stream, "row indices", formats[1], entries, int) - 1
    values = np.ones(entries) if field in "PQ" else _scalars(stream, "values", formats[2], entries, field)
    return assemble("the matrix", shape, rows, np.repeat(np.arange(shape[1]), np.diff(starts)), values)


def _right_hand_sides(stream: BinaryIO, header: bytes, rows: int, field: str, formats: list[bytes]) -> Any:
    match = re.match(rb" *([FM])[A-Z ]{0,2} *(\d{1,18})(?: +(\d{1,18}))?", header)
    if match is None:
        raise FileFormatError(f"{header[:40]!r} does not describe right-hand sides")
    shape, entries = (rows, int(match[2])), int(match[3] or 0)
    layout = formats[2 if field in "PQ" and not formats[3] else 3]
    checks.check_size(RHS, shape, entries if match[1] == b"M" else None)
    if match[1] == b"M":
        return _sparse(stream, shape, entries, "C" if field == "C" else "R", [*formats[:2], layout])
    return _scalars(stream, "right-hand sides", layout, rows * shape[1], field).reshape(shape, order="F")


def _scalars(stream: BinaryIO, what: str, layout: bytes, count: int, field: str) -> np.ndarray:
    if field == "C":
        return _section(stream, what, layout, 2 * count, float).view(complex)
    return _section(stream, what, layout, count, float)


def _section(stream: BinaryIO, what: str, layout: bytes, count: int, kind: type) -> np.ndarray:
    """``count`` numbers in a Fortran format such as (1P,5D16.9), starting on a new line."""
    match = _FORMAT.fullmatch(layout)
    if count and (match is None or not int(match[2] or 1)):
        raise FileFormatError(f"the format of the {what}, {layout.decode('latin-1')!r}, cannot be read")
    blocks: list[np.ndarray] = [np.zeros(0, kind)]
    while count and match:
        per_line, width = int(match[2] or 1), int(match[3])
        wanted = min(count, per_line * _LINES_AT_ONCE)
        lines = [line.rstrip().upper().replace(b"D", b"E") for line in islice(stream, -(-wanted // per_line))]
        # Writers in other languages keep to the count but not to the width, and Fortran's fields may touch.
        words = b" ".join(lines).split()
        if len(words) != wanted or max(map(len, words)) > width:
            words = list(islice(_fields(lines, per_line, width), wanted))
        if len(words) < wanted:
            raise FileFormatError(f"the file is truncated or damaged: it lacks some of its {what}")
        budget.spend(f"the {what}", 8 * wanted)
        if kind is float:
            _refuse_scaled(words, layout, scaled=bool(int(match[1] or 0)), decimals=bool(int(match[4] or 0)))
        blocks.append(_convert(words, what, kind))
        count -= wanted
    return np.concatenate(blocks)


def _fields(lines: list[bytes], per_line: int, width: int) -> Iterator[bytes]:
    for line in lines:
        for start in range(0, min(len(line), per_line * width), width):
            yield line[start : start + width].replace(b" ", b"")


def _refuse_scaled(words: list[bytes], layout: bytes, scaled: bool, decimals: bool) -> None:
    """Fortran scales a number that lacks its point or its exponent, and other readers and writers do not."""
    for word in words:
        lacking = (decimals and b"." not in word) or (
            scaled and b"E" not in word and not _BARE_EXPONENT.search(word)
        )
        if lacking and word.strip(b"+-0."):
            raise FileFormatError(
                f"{word[:40].decode('latin-1')!r} can be read in two ways under the format "
                f"{layout.decode()}; write each value with a decimal point and an exponent"
            )


def _convert(words: list[bytes], what: str, kind: type) -> np.ndarray:
    def number(word: bytes) -> float:
        try:
            return kind(_BARE_EXPONENT.sub(b"E", word))
        except ValueError:
            raise FileFormatError(f"{word[:40].decode('latin-1')!r} in the {what} is not a number") from None

    try:
        return np.fromiter(map(kind, words), kind, len(words))
    except ValueError:
        return np.fromiter(map(number, words), kind, len(words))
