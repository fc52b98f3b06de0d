"""PETSc binary files from any build.

MatLoad reads only what a build like its own wrote, and a file does not say which build that was. So the
layout is read here with NumPy: the class id shows the index width, and the lengths the size of a scalar.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileFormatError
from . import budget, checks
from .checks import Contents

_CLASSES = {1211216: "Mat", 1211214: "Vec", 1211218: "IS"}
_DENSE = -1  # in place of a Mat's number of nonzeros
_OBJECT_COST = 2**13  # bytes charged for each object, however small

#: The bytes that each scalar type takes. Of two of one size, the first is by far the more common.
SCALARS = {"float64": 8, "complex128": 16, "float32": 4, "complex64": 8, "float128": 16, "complex256": 32}


@dataclass(frozen=True)
class _Record:
    kind: str
    shape: tuple[int, ...]
    sparse: bool
    start: int  # of what follows the header
    integers: int
    scalars: int
    size: int = 0  # of a scalar, in bytes


def index_width(start: bytes) -> int | None:
    """The bytes of an index if these first bytes are PETSc's, else None."""
    return next((width for width in (4, 8) if int.from_bytes(start[:width], "big") in _CLASSES), None)


def read(stream: BinaryIO, file_name: str, scalar: str | None = None) -> Contents:
    """The objects of a file, which has no names for them, as Mat1, Mat2, Vec1 and so on."""
    width = index_width(stream.read(8)) or 4
    scalar = scalar or _scalar_in_name(file_name)
    records = _layout(stream, width, scalar)
    raw = []
    for record in records:
        stream.seek(record.start)
        raw.append((stream.read(record.integers * width), stream.read(record.scalars * record.size)))
    sizes = sorted({record.size for record in records if record.scalars}) or [8]
    if len(sizes) > 1:  # PETSc's Python and MATLAB writers put real objects beside complex ones
        scalar = f"complex{8 * sizes[-1]}"
        if sizes != [sizes[-1] // 2, sizes[-1]]:
            raise FileFormatError("its objects differ in precision; the file is damaged")
    scalar = scalar or _tell_scalar(sizes[0], b"".join(values[: 2**16] for _, values in raw), records)
    contents: Contents = {}
    seen: Counter[str] = Counter()
    for record, (integers, values) in zip(records, raw, strict=True):
        seen[record.kind] += 1
        name = f"{record.kind}{seen[record.kind]}"
        own = scalar if record.size == SCALARS[scalar] or not values else f"float{8 * record.size}"
        contents[name] = _build(name, record, np.frombuffer(integers, f">i{width}"), _decode(values, own))
    return contents


def _scalar_in_name(file_name: str) -> str | None:
    """PETSc's own data files have names such as ``spd-real-int32-float128``."""
    match = re.search(r"(real|complex)-int(?:32|64)-float(32|64|128)", file_name)
    if match is None:
        return None
    return f"float{match[2]}" if match[1] == "real" else f"complex{2 * int(match[2])}"


def _layout(stream: BinaryIO, width: int, scalar: str | None) -> list[_Record]:
    """Where each object lies. Its scalars have the least size that ends it at another or at the end."""
    length = stream.seek(0, 2)
    expected = SCALARS[scalar] if scalar else None
    records: list[_Record] = []
    position = 0
    while position < length:
        record = _header(stream, position, width, length)
        budget.spend(f"object {len(records) + 1}", _OBJECT_COST + 8 * record.scalars)
        values = record.start + record.integers * width
        for size in (4, 8, 16, 32):
            position = values + record.scalars * size
            # The first object has the stated type, and a last one that is short by half is truncated.
            barred = expected and (
                size != expected if not records else position == length and size < expected
            )
            if barred and record.scalars:
                continue
            if position == length or (
                position < length and _integers(stream, position, width, 1)[0] in _CLASSES
            ):
                break
        else:
            raise FileFormatError(
                f"the file is truncated or damaged: {record.scalars} {scalar or 'scalar'} values start "
                f"at byte {values} of {length}, and no object or end of file follows them"
            )
        records.append(replace(record, size=size))
        expected = size if record.scalars else expected
    return records


def _integers(stream: BinaryIO, position: int, width: int, count: int) -> list[int]:
    stream.seek(position)
    return [int.from_bytes(stream.read(width), "big", signed=True) for _ in range(count)]


def _header(stream: BinaryIO, position: int, width: int, length: int) -> _Record:
    header = _integers(stream, position, width, 4)
    kind = _CLASSES[header[0]]
    start = position + width * (4 if kind == "Mat" else 2)
    if start > length:
        raise FileFormatError("the file is truncated inside a header")
    shape = tuple(header[1:3] if kind == "Mat" else header[1:2])
    sparse = kind == "Mat" and header[3] != _DENSE
    checks.check_size(f"a {kind}", shape, header[3] if sparse else None)
    count = header[3] if sparse else math.prod(shape)
    integers = shape[0] + count if sparse else count * (kind == "IS")
    return _Record(kind, shape, sparse, start, integers, count * (kind != "IS"))


def _tell_scalar(size: int, sample: bytes, records: list[_Record]) -> str:
    """The common type of this size, unless the values look like something else: then the user must say."""
    usual, *rare = (name for name, taken in SCALARS.items() if taken == size)
    with np.errstate(all="ignore"):
        doubt = f"its values look like {rare[0]}" if rare and _looks_rare(size, sample) else None
        if len(records) == 1 and records[0].sparse and _looks_halved(size, sample):
            doubt = "it looks like a truncated file of longer scalars"
    if doubt:
        raise FileFormatError(
            f"the file has the length for {usual} scalars, but {doubt}. "
            f"Name the type with --petsc-scalar (petsc_scalar= in Python): {', '.join([usual, *rare])}"
        )
    return usual


def _looks_rare(size: int, sample: bytes) -> bool:
    """The low half of a long number is noise, while an imaginary part is near its real part in size."""
    first, second = np.abs(np.frombuffer(sample, f">f{size // 2}").astype(float)).reshape(-1, 2).T
    if size == 16:
        wild = (second != 0) & ~((second > 1e-100) & (second < 1e100))
        return bool(wild.any() and ((first == 0) | ((first > 2.0**-16) & (first < 2.0**16))).all())
    used = (second != 0) & (first != 0)
    near = np.abs(np.log2(second[used] / first[used])) < 12
    return bool(len(np.unique(second[used][near])) >= 3 and near.mean() > 0.8)


def _looks_halved(size: int, sample: bytes) -> bool:
    """Whether every second stored value is zero, or in single precision is noise."""
    if size > 8 or len(sample) < 4 * size:
        return False
    values = np.abs(np.frombuffer(sample, f">f{size}").astype(float))
    if not values[1::2].any():
        return bool(values[::2].all())
    return size == 4 and not values[1::2].max() < 1e12 * values[::2].max()


def _decode(raw: bytes, scalar: str) -> np.ndarray:
    if scalar not in ("float128", "complex256"):
        return checks.widened(np.frombuffer(raw, np.dtype(scalar).newbyteorder(">")))
    # IEEE quadruple precision, which NumPy lacks: a sign, 15 bits of exponent and 112 of fraction.
    high, low = np.frombuffer(raw, ">u8").reshape(-1, 2).T
    exponent = (high >> np.uint64(48)).astype(np.int32) & 0x7FFF
    fraction = (high & np.uint64(2**48 - 1)) * 2.0**-48 + low * 2.0**-112
    with np.errstate(over="ignore", under="ignore"):
        values = np.ldexp(1 + fraction, exponent - 16383)
    values[(exponent == 0x7FFF) & (fraction != 0)] = np.nan
    values[high >= np.uint64(2**63)] *= -1
    return values if scalar == "float128" else values.view(np.complex128)


def _build(name: str, record: _Record, integers: np.ndarray, values: np.ndarray) -> Any:
    if record.kind == "IS":
        return "an index set"
    if not record.sparse:
        return values.reshape(record.shape)
    lengths, columns = np.split(integers, [record.shape[0]])
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if starts[-1] != len(values):
        raise FileFormatError(f"the row lengths of {name} do not add up; the file is damaged")
    return checks.compressed(name, record.shape, (values, columns, starts), by_rows=True)
