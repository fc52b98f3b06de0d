"""The container of saved models and checkpoints: checksummed records of JSON and arrays (docs/saved.md).

A record is a preamble, its tall arrays (which ranks share by rows), its small arrays, and a JSON index.
"""

import json
import math
import os
import stat
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileFormatError
from ..io.atomic import atomic_path
from ..io.saved import MAGIC

FilePath = str | os.PathLike[str]

VERSION = 2
#: The size of a preamble. Records are multiples of it, so that no preamble lies across two disk sectors.
PREAMBLE = 64
#: A tall array is written and read about this much at a time.
BLOCK_BYTES = 1 << 22
# Magic, version, CRC of the small arrays and index, and the bytes of tall arrays, small arrays and index.
_FIELDS = struct.Struct("<16sIIQQQ12x")
_TYPES = {"int64": np.dtype("<i8"), "float64": np.dtype("<f8"), "complex128": np.dtype("<c16")}


def type_name(dtype: np.dtype) -> str:
    """The type that values are stored as."""
    return {"c": "complex128", "f": "float64"}.get(dtype.kind, "int64")


def as_bytes(array: np.ndarray, name: str) -> memoryview:
    return np.ascontiguousarray(array, _TYPES[name]).reshape(-1).view(np.uint8).data


@dataclass(frozen=True, eq=False)
class TallArray:
    """Where a 2-d array lies in a file, row after row."""

    type: str
    shape: tuple[int, int]
    offset: int
    crc: int

    @property
    def dtype(self) -> np.dtype:
        return _TYPES[self.type]

    @property
    def row_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.shape[0] * self.row_bytes


@contextmanager
def opened(path: FilePath) -> Iterator[BinaryIO]:
    try:
        if not stat.S_ISREG(os.stat(os.fspath(path)).st_mode):  # a pipe would block
            raise FileFormatError(f"{path} is not a saved model: it is not a regular file")
        file = open(path, "rb")
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    with file:
        yield file


@contextmanager
def decoding(path: FilePath) -> Iterator[None]:
    """Blame the file for contents that pass the checksums and yet make no sense."""
    try:
        yield
    except FileFormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise FileFormatError(f"{path} is damaged: its contents are inconsistent ({error!r:.200})") from error


def encode(content: dict[str, Any], tall: Sequence[tuple[object, TallArray]] = ()) -> tuple[bytes, bytes]:
    """A record's preamble, and what follows its tall arrays. ``tall`` pairs objects in it with places."""
    small: list[np.ndarray] = []
    references = {id(source): {"$tall": k} for k, (source, _) in enumerate(tall)}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if id(value) not in references:
            if not isinstance(value, np.ndarray):
                raise TypeError(f"a {type(value).__name__} cannot be saved")
            references[id(value)] = {"$small": len(small)}
            small.append(value)
        return references[id(value)]

    index = {
        "content": json.loads(json.dumps(content, default=refer, allow_nan=False)),
        "small": [{"type": type_name(array.dtype), "shape": array.shape} for array in small],
        "tall": [{"type": place.type, "shape": place.shape, "crc": place.crc} for _, place in tall],
    }
    arrays = b"".join(as_bytes(array, type_name(array.dtype)) for array in small)
    tall_bytes = sum(place.end - place.offset for _, place in tall)
    text = json.dumps(index, separators=(",", ":")).encode("ascii")
    text += b" " * (-(tall_bytes + len(arrays) + len(text)) % PREAMBLE)
    body = arrays + text
    fields = _FIELDS.pack(MAGIC, VERSION, zlib.crc32(body), tall_bytes, len(arrays), len(text))
    return fields + zlib.crc32(fields).to_bytes(4, "little"), body


class RecordWriter:
    """Adds a record at the end of an existing file: `add` the tall arrays block by block, then `commit`.

    One process writes it all, in order: NFS clients widen writes to whole pages, so two would undo each
    other's. The preamble commits the record, and is written once the rest has been read back from the disk.
    Leaving the context without a commit cuts the file back.
    """

    def __init__(self, path: FilePath, start: int, name: FilePath) -> None:
        """Errors call the file ``name``."""
        self._path, self._start, self._name = path, start, name
        self._tall: list[tuple[object, TallArray]] = []
        self._end, self._committed = start + PREAMBLE, False

    def __enter__(self) -> "RecordWriter":
        with self._blaming():
            self._file = open(self._path, "r+b")
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # a commit has synced it, and otherwise an error is on its way
            self._file.close()
        if not self._committed:
            with suppress(OSError):
                os.truncate(self._path, self._start)

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise type(error)(f"cannot write {self._name}: {error.strerror or error}") from None

    def add(self, source: object, rows: np.ndarray) -> None:
        """The first or the next rows of the tall array that stands for ``source`` in the content."""
        if not self._tall or self._tall[-1][0] is not source:
            self._tall.append((source, TallArray(type_name(rows.dtype), (0, rows.shape[1]), self._end, 0)))
        place = self._tall[-1][1]
        data = as_bytes(rows, place.type)
        with self._blaming():
            self._file.seek(self._end)
            self._end += self._file.write(data)
        shape = (place.shape[0] + len(rows), place.shape[1])
        self._tall[-1] = source, replace(place, shape=shape, crc=zlib.crc32(data, place.crc))

    def commit(self, content: dict[str, Any]) -> int:
        """Returns the new end of the file."""
        preamble, body = encode(content, self._tall)
        with self._blaming():
            self._settle(self._end, body, [(place.offset, place.end, place.crc) for _, place in self._tall])
            self._settle(self._start, preamble, [])
        self._committed = True
        return self._end + len(body)

    def _settle(self, offset: int, data: bytes, earlier: list[tuple[int, int, int]]) -> None:
        """Write some bytes, and check that the disk holds them and the earlier (start, end, CRC) too."""
        self._file.seek(offset)
        self._file.write(data)
        _sync(self._file)
        for start, end, expected in [*earlier, (offset, offset + len(data), zlib.crc32(data))]:
            if _stored_crc(self._file, start, end) != expected:
                raise OSError(f"bytes {start} to {end} do not read back as they were written")


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _stored_crc(file: BinaryIO, start: int, end: int) -> int:
    """The CRC of some synced bytes, as the disk or server has them and not as this machine's cache does."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # only whole pages are dropped, and large ones span up to a block
            os.posix_fadvise(file.fileno(), start - start % BLOCK_BYTES, 0, os.POSIX_FADV_DONTNEED)
    crc = 0
    while start < end and (block := os.pread(file.fileno(), min(BLOCK_BYTES, end - start), start)):
        crc, start = zlib.crc32(block, crc), start + len(block)
    return crc


def write_record(path: FilePath, content: dict[str, Any]) -> None:
    """Write, atomically, a file of one record with no tall arrays."""
    with atomic_path(path) as temporary, RecordWriter(temporary, 0, path) as writer:
        writer.commit(content)


class _Truncated(FileFormatError):
    """The file ends inside a record."""


def read_records(path: FilePath) -> list[dict[str, Any]]:
    """The contents of a file's records, with small arrays read and checked, and a TallArray for tall ones.

    Only a checkpoint has several, and there a last one that was never finished is left out.
    """
    with opened(path) as file:
        size = os.fstat(file.fileno()).st_size
        start = file.read(len(MAGIC))
        if not start or not MAGIC.startswith(start):
            raise FileFormatError(f"{path} is not a saved model" + ("" if start else ": it is empty"))
        first, end = _read_record(file, path, 0, size)
        if first["kind"] != "checkpoint" and end != size:
            raise FileFormatError(f"{path} is damaged: {size - end} bytes follow the end of the model")
        records = [first]
        while any(os.pread(file.fileno(), PREAMBLE, end)):  # a preamble is written last
            try:
                record, end = _read_record(file, path, end, size)
            except _Truncated:
                break
            records.append(record)
        return records


def _read_record(file: BinaryIO, path: FilePath, start: int, size: int) -> tuple[dict[str, Any], int]:
    """The content, and where the record ends."""
    file.seek(start)
    preamble = file.read(PREAMBLE)
    if len(preamble) < PREAMBLE:
        raise _Truncated(f"{path} is truncated: it has only {size} bytes")
    magic, version, crc, tall_bytes, small_bytes, index_bytes = _FIELDS.unpack(preamble[:-4])
    intact = magic == MAGIC and zlib.crc32(preamble[:-4]) == int.from_bytes(preamble[-4:], "little")
    if version > VERSION:
        raise FileFormatError(
            f"{path} {'' if intact else 'is damaged, or '}has format version {version}, which is newer than "
            f"this snappetsc can read (up to {VERSION}): upgrade snappetsc"
        )
    if not intact or version < 1:
        raise FileFormatError(f"{path} is damaged: the checksum of the header at byte {start} is wrong")
    middle = start + PREAMBLE + tall_bytes
    if (end := middle + small_bytes + index_bytes) > size:
        raise _Truncated(f"{path} is truncated: it has {size} bytes of {end}")
    file.seek(middle)
    body = file.read(end - middle)
    if zlib.crc32(body) != crc:
        raise FileFormatError(f"{path} is damaged: the checksum of bytes {middle} to {end} is wrong")
    with decoding(path):
        index = json.loads(body[small_bytes:])
        arrays = {
            "$small": _small_arrays(index["small"], memoryview(body)[:small_bytes]),
            "$tall": _tall_arrays(index["tall"], start + PREAMBLE, middle),
        }
        content = _resolved(index["content"], arrays)
        if content["kind"] not in ("reduced", "whole", "checkpoint"):
            raise ValueError(f"the kind {content['kind']!r} is unknown")
        return content, end


def _shape(entry: dict[str, Any]) -> tuple[int, ...]:
    if not all(isinstance(length, int) and length >= 0 for length in entry["shape"]):
        raise ValueError(f"an array has shape {entry['shape']}")
    return tuple(entry["shape"])


def _small_arrays(table: list[dict[str, Any]], data: memoryview) -> list[Any]:
    arrays, offset = [], 0
    for entry in table:
        dtype, shape = _TYPES[entry["type"]], _shape(entry)
        stored = np.frombuffer(data[offset : offset + math.prod(shape) * dtype.itemsize], dtype)
        arrays.append(stored.reshape(shape).astype(dtype.newbyteorder("=")))
        offset += stored.nbytes
    if offset != len(data):
        raise ValueError("the small arrays do not fill their section")
    return arrays


def _tall_arrays(table: list[dict[str, Any]], offset: int, end: int) -> list[Any]:
    arrays = []
    for entry in table:
        rows, columns = _shape(entry)
        arrays.append(TallArray(entry["type"], (rows, columns), offset, int(entry["crc"])))
        offset = arrays[-1].end
    if offset != end:
        raise ValueError("the tall arrays do not fill their section")
    return arrays


def _resolved(node: Any, arrays: dict[str, list[Any]]) -> Any:
    if isinstance(node, list):
        return [_resolved(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    for key, table in arrays.items():
        if key in node:
            return table[node[key]]
    return {key: _resolved(value, arrays) for key, value in node.items()}
