"""The memory that reading one file may take, so that a small file cannot exhaust the machine.

The limits on one matrix do not see to that: a file may hold many, an empty sparse matrix still has a pointer
for each row, and compression hides any number of zeros. So readers declare here what they are about to take.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import BinaryIO

from ..errors import FileFormatError

#: Deflate cannot expand its input by more than this.
DEFLATE_RATIO = 1032

#: Any file may take this many bytes, enough for one sparse matrix with the most rows, plus DEFLATE_RATIO
#: times its length.
BASE = 2**29

#: A gzip, bzip2 or xz file may unpack to this many bytes plus this many times its length. It is less than the
#: budget because parsing text takes several times the text's length.
UNPACKED_BASE, UNPACKED_RATIO = 2**25, 200


@dataclass
class _Account:
    length: int  # of the file
    spent: int = 0


_ACCOUNT: ContextVar[_Account] = ContextVar("account")


@contextmanager
def for_file(length: int) -> Iterator[None]:
    """Count what is spent inside the block against a file of this many bytes."""
    token = _ACCOUNT.set(_Account(length))
    try:
        yield
    finally:
        _ACCOUNT.reset(token)


def require(name: str, size: int) -> None:
    """Refuse the file unless there is room for ``size`` bytes that will soon be given back."""
    account = _ACCOUNT.get()
    limit = BASE + DEFLATE_RATIO * account.length
    if account.spent + size > limit:
        raise FileFormatError(
            f"with {name}, it would take {(account.spent + size) >> 20:,} MiB of memory, past the limit of "
            f"{limit >> 20:,} MiB for a file of {account.length:,} bytes; if the file is sound, "
            "save it uncompressed, or with one matrix a file"
        )


def spend(name: str, size: int) -> None:
    """As `require`, for bytes that are kept."""
    require(name, size)
    _ACCOUNT.get().spent += size


def spend_on_sparse(name: str, rows: int, entries: int) -> None:
    spend(name, 4 * int(rows) + 12 * int(entries))


def unpacked(stream: BinaryIO) -> io.BytesIO:
    """All that a decompressing stream gives."""
    length = _ACCOUNT.get().length
    limit = UNPACKED_BASE + UNPACKED_RATIO * length
    whole = io.BytesIO()
    while block := stream.read(2**20):
        whole.write(block)
        if whole.tell() > limit:
            raise FileFormatError(
                f"it unpacks to more than the limit of {limit >> 20:,} MiB for a compressed file of "
                f"{length:,} bytes; if the file is sound, unpack it first"
            )
    whole.seek(0)
    return whole
