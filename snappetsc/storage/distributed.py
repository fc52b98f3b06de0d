"""Saved files under MPI. All is collective.

Only the first rank touches the file, and the rows of tall arrays pass through it a block at a time. So
nothing rests on how a network file system keeps the caches of several machines in step.
"""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..errors import FileFormatError
from ..io.atomic import atomic_path
from ..parallel.collectives import Comm, on_first, together
from ..parallel.layout import Layout
from .container import BLOCK_BYTES, FilePath, RecordWriter, TallArray, as_bytes, opened, read_records


@dataclass(frozen=True, eq=False)
class Distributed:
    """A rank's rows of a 2-d array, whose width and type are the same on all ranks."""

    layout: Layout
    values: np.ndarray

    def moved(self, layout: Layout) -> np.ndarray:
        """This rank's rows under another layout of the same size."""
        return self.layout.move(self.values, layout)

    def blocks(self) -> Iterator[tuple[Layout, np.ndarray]]:
        """At least one run of global rows, each with its layout and a view of this rank's part."""
        row_bytes, size = self.values.shape[1] * self.values.itemsize, max(1, self.layout.size)
        step = 1 + BLOCK_BYTES // row_bytes if row_bytes else size
        for start in range(0, size, step):
            layout, mine = self.layout.window(start, start + step)
            yield layout, self.values[mine]


def _leaves(node: Any, kind: type) -> Iterator[tuple[Any, Any]]:
    """The container and key of each value of a kind in nested lists and dicts."""
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, value in items:
        yield from [(node, key)] if isinstance(value, kind) else _leaves(value, kind)


def append(comm: Comm, path: FilePath, start: int, content: dict[str, Any], name: FilePath = "") -> int:
    """Write a record at the end of a file, and return the new end. Small arrays are the first rank's."""
    with ExitStack() as closing:
        writer = RecordWriter(path, start, name or path)
        with together(comm):
            if comm.rank == 0:
                closing.enter_context(writer)
        for source in dict.fromkeys(node[key] for node, key in _leaves(content, Distributed)):
            for layout, mine in source.blocks():
                rows = layout.move(mine, layout.gathered())
                with together(comm):
                    if comm.rank == 0:
                        writer.add(source, rows)
        return on_first(comm, lambda: writer.commit(content))


def write(comm: Comm, path: FilePath, content: dict[str, Any]) -> int:
    """Write, atomically, a file of one record, and return its size."""
    with ExitStack() as replacement:
        temporary = on_first(comm, lambda: replacement.enter_context(atomic_path(path)))
        end = append(comm, temporary, 0, content, path)
        on_first(comm, replacement.close)
    return end


def read_index(comm: Comm, path: FilePath) -> list[dict[str, Any]]:
    """`read_records`, by the first rank for all."""
    return on_first(comm, lambda: read_records(path))


def read_tall(comm: Comm, path: FilePath, records: list[dict[str, Any]]) -> None:
    """Replace each TallArray in the records by a Distributed with even shares, checked."""
    with ExitStack() as closing:
        with together(comm):
            file = closing.enter_context(opened(path)) if comm.rank == 0 else None
        read: dict[TallArray, Distributed] = {}
        for node, key in list(_leaves(records, TallArray)):
            if (place := node[key]) not in read:
                read[place] = _read_array(comm, file, path, place)
            node[key] = read[place]


def _read_array(comm: Comm, file: BinaryIO | None, path: FilePath, place: TallArray) -> Distributed:
    whole, native = Layout.even(comm, place.shape[0]), place.dtype.newbyteorder("=")
    with together(comm):
        result = Distributed(whole, np.empty((whole.local, place.shape[1]), native))
    crc, offset = 0, place.offset
    for layout, mine in result.blocks():
        first = layout.gathered()
        rows = np.zeros((first.local, place.shape[1]), place.dtype)
        with together(comm):
            if file is not None:
                memory = as_bytes(rows, place.type)
                file.seek(offset)
                file.readinto(memory)  # type: ignore[attr-defined]
                crc, offset = zlib.crc32(memory, crc), offset + len(memory)
                if offset == place.end and crc != place.crc:
                    raise FileFormatError(
                        f"{path} is damaged: the checksum of bytes {place.offset} to {place.end} is wrong"
                    )
        mine[...] = first.move(rows, layout)
    return result
