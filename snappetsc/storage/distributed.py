"""Saved files under MPI: each rank writes and reads its own rows of the tall arrays. All is collective."""

import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileFormatError
from ..io.atomic import atomic_path
from ..parallel.collectives import Comm, exchange, parity, together
from ..parallel.layout import Layout
from .container import PREAMBLE, FilePath, TallArray, as_bytes, encode, opened, read_records, type_name

_BLOCK_BYTES = 1 << 22


@dataclass(frozen=True, eq=False)
class Distributed:
    """A rank's rows of a 2-d array, whose width and type are the same on all ranks."""

    layout: Layout
    values: np.ndarray

    def moved(self, layout: Layout) -> np.ndarray:
        """This rank's rows under another layout of the same size."""
        if np.array_equal(layout.ranges, self.layout.ranges):
            return self.values
        return exchange(layout.comm, self.values, self.layout.overlaps(layout), layout.overlaps(self.layout))


def _times(a: int, b: int) -> int:
    """The product of two polynomials over GF(2) modulo CRC-32's; the top bit is the constant term."""
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ 0xEDB88320 * (b & 1)
    return product


def crc_share(crc: int, following: int) -> int:
    """What a run of bytes with this CRC adds, by XOR, to the CRC of a whole that goes on for more bytes."""
    power = 1 << 23  # x^8
    while following:
        crc = _times(crc, power) if following & 1 else crc
        power, following = _times(power, power), following >> 1
    return crc


def _whole_crcs(comm: Comm, crcs: list[int], layouts: list[Layout], places: list[TallArray]) -> list[int]:
    shares = [
        crc_share(crc, (layout.size - layout.stop) * place.row_bytes)
        for crc, layout, place in zip(crcs, layouts, places)
    ]
    return parity(comm, np.array(shares, np.int64)).tolist()


def _leaves(node: Any, kind: type) -> Iterator[tuple[Any, Any]]:
    """The container and key of each value of a kind in nested lists and dicts."""
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, value in items:
        yield from [(node, key)] if isinstance(value, kind) else _leaves(value, kind)


@contextmanager
def _writing(path: FilePath, name: FilePath, comm: Comm) -> Iterator[BinaryIO]:
    """The existing file at ``path``, which errors call ``name``."""
    try:
        with open(path, "r+b") as file:
            yield file
    except OSError as error:
        unseen = comm.rank > 0 and isinstance(error, FileNotFoundError)
        cause = f"rank {comm.rank} does not see the file that rank 0 made: use a shared file system"
        raise type(error)(f"cannot write {name}: {cause if unseen else error.strerror}") from None


def _write_rows(file: BinaryIO, source: Distributed, place: TallArray) -> int:
    file.seek(place.offset + source.layout.start * place.row_bytes)
    crc, step = 0, 1 + _BLOCK_BYTES // max(1, place.row_bytes)
    for first in range(0, len(source.values), step):
        block = as_bytes(source.values[first : first + step], place.type)
        file.write(block)
        crc = zlib.crc32(block, crc)
    return crc


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def append(comm: Comm, path: FilePath, start: int, content: dict[str, Any], name: FilePath = "") -> int:
    """Write a record at the end of a file, and return the new end.

    Its preamble is written last, and commits it. Small arrays are taken from the first rank.
    """
    sources: list[Distributed] = [node[key] for node, key in _leaves(content, Distributed)]
    places, end = [], start + PREAMBLE
    for source in sources:
        shape = (source.layout.size, source.values.shape[1])
        places.append(TallArray(type_name(source.values.dtype), shape, end, 0))
        end = places[-1].end
    with together(comm), _writing(path, name or path, comm) as file:
        crcs = [_write_rows(file, *pair) for pair in zip(sources, places)]
        if comm.rank > 0:
            _sync(file)
    crcs = _whole_crcs(comm, crcs, [source.layout for source in sources], places)
    with together(comm):
        if comm.rank == 0:
            places = [replace(place, crc=crc) for place, crc in zip(places, crcs)]
            preamble, body = encode(content, list(zip(sources, places)))
            with _writing(path, name or path, comm) as file:
                file.seek(end)
                end += file.write(body)
                _sync(file)
                file.seek(start)
                file.write(preamble)
    return int(comm.bcast(end))


def write(comm: Comm, path: FilePath, content: dict[str, Any]) -> int:
    """Write, atomically, a file of one record, and return its size."""
    with ExitStack() as replacement:
        with together(comm):
            temporary = replacement.enter_context(atomic_path(path)) if comm.rank == 0 else None
        end = append(comm, comm.bcast(temporary), 0, content, path)
        with together(comm):
            replacement.close()
    return end


def read_index(comm: Comm, path: FilePath) -> list[dict[str, Any]]:
    """`read_records`, by the first rank for all."""
    with together(comm):
        records = read_records(path) if comm.rank == 0 else []
    return records if comm.size == 1 else comm.bcast(records)


def read_tall(comm: Comm, path: FilePath, records: list[dict[str, Any]]) -> None:
    """Replace each TallArray in the records by a Distributed with even shares, checked."""
    slots = list(_leaves(records, TallArray))
    places: list[TallArray] = [node[key] for node, key in slots]
    layouts = [Layout.even(comm, place.shape[0]) for place in places]
    crcs = []
    with together(comm), opened(path) as file:
        for (node, key), place, layout in zip(slots, places, layouts):
            values = np.zeros((layout.local, place.shape[1]), place.dtype)
            memory = as_bytes(values, place.type)
            file.seek(place.offset + layout.start * place.row_bytes)
            file.readinto(memory)  # type: ignore[attr-defined]
            crcs.append(zlib.crc32(memory))
            node[key] = Distributed(layout, values.astype(place.dtype.newbyteorder("="), copy=False))
    for place, crc in zip(places, _whole_crcs(comm, crcs, layouts, places)):
        if crc != place.crc:
            raise FileFormatError(
                f"{path} is damaged: the checksum of bytes {place.offset} to {place.end} is wrong"
            )
