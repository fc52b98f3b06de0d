"""The few collectives that the package needs, on NumPy arrays and an mpi4py communicator.

All are true collectives: a point-to-point message on the user's communicator could match one of theirs.
MPI counts in 32 bits, so whatever grows with the problem goes in pieces of at most MESSAGE_BYTES.

Ranks may have different processors, and so round differently. Whatever these functions return has the same
bits on all ranks, but what BLAS, LAPACK or the kernel then make of it has not. If that feeds x or a branch,
it goes through `from_first` or `on_first`.
"""

import math
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

Comm = MPI.Comm
Value = TypeVar("Value")

#: Seconds that a rank whose collective callback raised waits for the others before it aborts the job.
PATIENCE = 60.0
#: The most that one call of MPI moves.
MESSAGE_BYTES = 1 << 30
# The first message of a broadcast has this size. It holds the length of a value, and all of a small one.
_ENVELOPE_BYTES = 2048
# Larger arrays travel from their own memory, and not inside a pickle.
_PICKLED_BYTES = 1 << 16
# Two ranks' copies of an argument that differ by less than this, relatively, differ by rounding.
_SAME_ARGUMENT = 1e-12


def _bytes(array: np.ndarray) -> np.ndarray:
    """The memory of a C-ordered array."""
    return array.reshape(-1).view(np.uint8)


def _row_bytes(array: np.ndarray) -> int:
    return array.itemsize * math.prod(array.shape[1:])


def _pieces(flat: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, MESSAGE_BYTES // flat.itemsize)
    return (flat[start : start + step] for start in range(0, len(flat), step))


def broadcast(comm: Comm, array: np.ndarray, root: int = 0) -> None:
    """Overwrite a C-ordered array, whose shape and type all ranks know, with the root's."""
    for piece in _pieces(_bytes(array)) if comm.size > 1 else ():
        comm.Bcast(piece, root)


def from_rank(comm: Comm, value: Value, root: int) -> Value:
    """The root's value on all ranks: arrays of any size, or anything that pickles. One call if small."""
    if comm.size == 1:
        return value
    envelope = np.zeros(_ENVELOPE_BYTES, np.uint8)
    lengths, room = envelope[:16].view(np.int64), envelope[16:]
    large: list[np.ndarray] = []

    def in_pickle(buffer: pickle.PickleBuffer) -> bool:
        if small := buffer.raw().nbytes <= _PICKLED_BYTES:
            return small
        large.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    if comm.rank == root:
        text = pickle.dumps(value, protocol=5, buffer_callback=in_pickle)
        header = np.frombuffer(np.array([len(each) for each in large], np.int64).tobytes() + text, np.uint8)
        lengths[:] = len(header), len(large)
        room[: len(header)] = header[: len(room)]
    broadcast(comm, envelope, root)
    if comm.rank != root:
        header = np.empty(lengths[0], np.uint8)
        header[: len(room)] = room[: len(header)]
    broadcast(comm, header[len(room) :], root)
    sizes, rest = np.split(header, [8 * lengths[1]])
    if comm.rank != root:
        large = [np.empty(size, np.uint8) for size in sizes.view(np.int64)]
    for each in large:
        broadcast(comm, each, root)
    return value if comm.rank == root else pickle.loads(rest.data, buffers=[each.data for each in large])


def from_first(comm: Comm, value: Value) -> Value:
    """The first rank's value on all ranks. What the others pass is ignored, and may be None."""
    return from_rank(comm, value, 0)


def on_first(comm: Comm, compute: Callable[[], Value]) -> Value:
    """What a function returns or raises on the first rank, which alone runs it. It must not communicate."""
    if comm.size == 1:
        return compute()
    value: Any = None
    error: BaseException | None = None
    try:
        value = compute() if comm.rank == 0 else None
    except (Exception, KeyboardInterrupt) as caught:
        error = caught
    value, copy = from_first(comm, (value, None if error is None else _portable(error)))
    if error is not None:
        raise error
    if copy is not None:
        raise copy from RuntimeError("raised on rank 0")
    return value


def _allreduce(comm: Comm, values: Any, op: MPI.Op) -> Any:
    result = np.array(values, order="C")
    for piece in _pieces(result.reshape(-1)) if comm.size > 1 else ():
        comm.Allreduce(MPI.IN_PLACE, piece, op)
    return result[()]


def total(comm: Comm, values: Any) -> Any:
    """The sum over ranks of a scalar or an array."""
    return _allreduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: Any) -> Any:
    """The entrywise maximum over ranks."""
    return _allreduce(comm, values, MPI.MAX)


def smallest(comm: Comm, values: Any) -> Any:
    """The entrywise minimum over ranks."""
    return _allreduce(comm, values, MPI.MIN)


def anywhere(comm: Comm, flag: Any) -> bool:
    """Whether the flag is true on some rank."""
    return bool(largest(comm, int(bool(flag))))


def column_norms(comm: Comm, *blocks: np.ndarray) -> np.ndarray:
    """The 2-norm of each column of some matrices whose rows are distributed."""
    return np.sqrt(total(comm, [np.vdot(column, column).real for local in blocks for column in local.T]))


def concatenate(comm: Comm, local: np.ndarray) -> np.ndarray:
    """Every rank's array of numbers, joined along the first axis, on all ranks."""
    if comm.size == 1:
        return local
    found = np.empty((comm.size, 3), np.int64)
    comm.Allgather(np.array([len(local), math.prod(local.shape[1:]), ord(local.dtype.char)], np.int64), found)
    lengths, widths, kinds = found.T
    if (widths != widths[0]).any():
        raise ValueError(f"the ranks' rows must have one length, not {sorted(set(widths.tolist()))}")
    ranges = np.concatenate([[0], np.cumsum(lengths)])
    whole = np.empty((ranges[-1], *local.shape[1:]), np.result_type(*map(chr, set(kinds.tolist()))))
    whole[ranges[comm.rank] : ranges[comm.rank + 1]] = local
    _fill(comm, whole, ranges)
    return whole


def _fill(comm: Comm, array: np.ndarray, ranges: np.ndarray) -> None:
    """Complete a C-ordered array of which rank k has filled rows ``ranges[k]`` up to ``ranges[k + 1]``."""
    ends = ranges * _row_bytes(array)
    for piece in _pieces(_bytes(array)):
        inside = np.clip(ends, 0, len(piece))
        comm.Allgatherv(MPI.IN_PLACE, [piece, (np.diff(inside).tolist(), inside[:-1].tolist())])
        ends = ends - len(piece)


def share(count: int, comm: Comm, rank: int | None = None) -> slice:
    """The part of ``count`` items that a rank (by default this one) works on."""
    rank = comm.rank if rank is None else rank
    return slice(count * rank // comm.size, count * (rank + 1) // comm.size)


def fill_shares(comm: Comm, array: np.ndarray) -> None:
    """Complete, in place, a C-ordered array of which each rank has filled its ``share`` of the first axis."""
    if comm.size > 1:
        _fill(comm, array, len(array) * np.arange(comm.size + 1, dtype=np.int64) // comm.size)


def exchange(
    comm: Comm, outgoing: np.ndarray, sent: np.ndarray, received: np.ndarray, *, most: int | None = None
) -> np.ndarray:
    """All to all along the first axis: ``sent[k]`` rows go to rank k and ``received[k]`` come from it.

    If all ranks know that none sends or receives more than ``most`` rows, that can save a collective.
    """
    incoming = np.empty((int(received.sum()), *outgoing.shape[1:]), outgoing.dtype)
    source, target, width = _bytes(np.ascontiguousarray(outgoing)), _bytes(incoming), _row_bytes(outgoing)
    counts = [np.asarray(rows, np.int64) * width for rows in (sent, received)]
    if most is None or most * width > MESSAGE_BYTES:
        most = int(largest(comm, max(len(outgoing), len(incoming))))
    rounds = -(-most * width // MESSAGE_BYTES)
    if rounds == 1:
        comm.Alltoallv([source, counts[0].tolist()], [target, counts[1].tolist()])
        return incoming
    for turn in range(rounds):  # each pair of ranks moves the same fraction of its message in a round
        leaving, arriving = (_fractions(*each, turn, rounds) for each in zip((source, target), counts))
        sizes = [len(part) for part in arriving]
        arrived = np.empty(sum(sizes), np.uint8)
        comm.Alltoallv([np.concatenate(leaving), [len(part) for part in leaving]], [arrived, sizes])
        for part, values in zip(arriving, np.split(arrived, np.cumsum(sizes[:-1]))):
            part[:] = values
    return incoming


def _fractions(flat: np.ndarray, counts: np.ndarray, turn: int, rounds: int) -> list[np.ndarray]:
    """One of ``rounds`` fractions of each of the runs of these lengths."""
    starts = np.cumsum(counts) - counts
    return [
        flat[a:b] for a, b in zip(starts + counts * turn // rounds, starts + counts * (turn + 1) // rounds)
    ]


@contextmanager
def together(comm: Comm, collective: bool = False) -> Iterator[None]:
    """Raise on every rank an exception that the enclosed block raises on any.

    The block must not communicate, unless ``collective`` is set. Then the other ranks may be waiting
    inside it for the one that raised, and nothing can reach them: after PATIENCE the job is aborted.
    """
    if comm.size == 1:
        yield
        return
    error: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as caught:
        error = caught
    first = np.array([comm.size if error is None else comm.rank])
    if collective:
        _wait(comm, comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN), error)
    else:
        comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    rank = int(first[0])
    if rank < comm.size:
        copy = from_rank(comm, _portable(error), rank)
        if error is not None:
            raise error
        raise copy from RuntimeError(f"raised on rank {rank}")


def _wait(comm: Comm, request: MPI.Request, error: BaseException | None) -> None:
    if error is None:
        request.Wait()
        return
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            print(f"snappetsc: rank {comm.rank} raised this while others wait for it", file=sys.stderr)
            sys.stderr.flush()
            comm.Abort(1)
        time.sleep(1e-3)


def _portable(error: BaseException | None) -> BaseException:
    """The exception if it survives the trip to another rank, else one that carries its text."""
    try:
        copy = pickle.loads(pickle.dumps(error))
        if str(copy) == str(error):
            return copy
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


def same_everywhere(comm: Comm, number: int) -> bool:
    """Whether all ranks pass the same number, such as a digest. One call."""
    high, negated_low = largest(comm, [number, -number])
    return bool(high == -negated_low)


def agreed(comm: Comm, convert: Callable[[], np.ndarray], name: str) -> np.ndarray:
    """The first rank's copy of an argument of the user's, checked by ``convert``. As a rule one call.

    The others must be the same but for rounding, since even np.logspace depends on the processor.
    """
    if comm.size == 1:
        return convert()
    error: BaseException | None = None
    try:
        values = convert()
        digest = zlib.crc32(_bytes(np.ascontiguousarray(values)).data, len(values))
    except (Exception, KeyboardInterrupt) as caught:
        error, digest = caught, -1
    if same_everywhere(comm, digest) and error is None:
        return values
    with together(comm):
        if error is not None:
            raise error
    first = from_first(comm, values)
    sizes = np.abs(first)
    slack = _SAME_ARGUMENT * (sizes + 1e-3 * sizes.max(axis=0, initial=0.0))  # cos(pi / 2) is all error
    if anywhere(comm, values.shape != first.shape or not (np.abs(values - first) <= slack).all()):
        raise ValueError(f"{name} must be the same on all ranks, but differs: broadcast it, or seed it")
    return first
