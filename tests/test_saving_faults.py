"""A save that meets a full disk, a lying file system or a killed rank leaves the good file."""

import contextlib
import errno
import os
import resource
import tracemalloc

import numpy as np
import pytest
import saved_support
from families import Bench, smooth

from snappetsc import ReducedModel
from snappetsc.io.atomic import atomic_path
from snappetsc.parallel.layout import Layout
from snappetsc.storage import container, distributed

SNAPSHOTS = np.linspace(0, 1, 5)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(distributed, "BLOCK_BYTES", 700)


@contextlib.contextmanager
def full_disk(room):
    """The kernel cuts a write short at this size, and fails the next, as it does when the disk fills."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextlib.contextmanager
def lost_page(place):
    """Some bytes from this place on reach the disk as zeros, and no call reports it."""
    sync = container._sync

    def spoiling(file):
        sync(file)
        os.pwrite(file.fileno(), bytes(64), place)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(container, "_sync", spoiling)
        yield


FAULTS = [(full_disk, "too large"), (lost_page, "do not read back")]


@pytest.mark.mpi
@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_failed_save_leaves_the_old_model(bench, shared_tmp, small_blocks, fault, message):
    snap, path = bench.snap(smooth(), snapshots=SNAPSHOTS), shared_tmp / "m"
    snap.save(path)
    content = path.read_bytes()
    for place in (0, 3000, len(content) - 100):  # in the preamble, the basis and the index
        with pytest.raises(OSError, match=f"cannot write .*m: .*{message}"), fault(place):
            snap.save(path)
        assert bench.mpi.rank or (path.read_bytes() == content and os.listdir(shared_tmp) == ["m"])


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_failed_save_leaves_the_old_reduced_model(bench, tmp_path, fault, message):
    model = bench.snap(smooth(), snapshots=SNAPSHOTS).getReducedModel()
    model.save(tmp_path / "m", {"edition": 1})
    with pytest.raises(OSError, match=f"cannot write .*m: .*{message}"), fault(200):
        model.save(tmp_path / "m", {"edition": 2})
    assert ReducedModel.load(tmp_path / "m").metadata == {"edition": 1} and os.listdir(tmp_path) == ["m"]


@pytest.mark.mpi
@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_failed_append_leaves_the_checkpoint(bench, shared_tmp, small_blocks, fault, message):
    family, path = smooth(), shared_tmp / "c"
    snap = bench.snap(family, snapshots=SNAPSHOTS[:2], Checkpoint=path)
    snap.setUp()
    content = path.read_bytes()
    bench.mpi.Barrier()
    snap.setSnapshotParameters(SNAPSHOTS)
    with pytest.raises(OSError, match=f"cannot write .*c: .*{message}"), fault(len(content) + 900):
        snap.setUp()
    assert bench.mpi.rank or path.read_bytes() == content
    again = bench.snap(family, snapshots=SNAPSHOTS, Checkpoint=path)
    assert family.error(1.0, bench.solve(again, 1.0, 200)) < 1e-12 and again.getSolveCount() == 3


def test_checkpoint_that_the_server_fails_to_show_is_not_replaced(bench, tmp_path, monkeypatch):
    path, stat = tmp_path / "c", os.stat
    bench.snap(smooth(), snapshots=SNAPSHOTS, Checkpoint=path).setUp()
    content = path.read_bytes()

    def stale(name, **keywords):
        if name == str(path):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return stat(name, **keywords)

    with pytest.raises(OSError, match="Stale"), monkeypatch.context() as patch:
        patch.setattr(os, "stat", stale)
        bench.snap(smooth(), snapshots=[0.3], Checkpoint=path).setUp()
    assert path.read_bytes() == content


def test_rename_that_nfs_repeats_counts_as_done(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", lambda *names: [os.rename(*names) for _ in range(2)])
    with atomic_path(tmp_path / "m") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "m").read_text() == "new"


@pytest.mark.mpi
@pytest.mark.parametrize("empty_ranks", [False, True])
def test_only_the_first_rank_touches_the_file_and_holds_a_block(shared_tmp, monkeypatch, empty_ranks):
    monkeypatch.setattr(distributed, "BLOCK_BYTES", 1 << 16)
    monkeypatch.setattr(container, "BLOCK_BYTES", 1 << 16)
    whole, bench = np.random.default_rng(0).normal(size=(100_003, 7)), Bench(empty_ranks=empty_ranks)
    comm, mine = bench.mpi, np.asfortranarray(whole[bench.owned(len(whole))])
    path = shared_tmp / ("m" if comm.rank == 0 else "not/mounted/here")
    source = distributed.Distributed(Layout.from_local(comm, len(mine)), mine)
    tracemalloc.start()
    distributed.write(comm, path, {"kind": "whole", "q": source})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.nbytes / 10
    assert (shared_tmp / "m").read_bytes()[64 : 64 + whole.nbytes] == whole.tobytes()
    records = distributed.read_index(comm, path)
    distributed.read_tall(comm, path, records)
    np.testing.assert_array_equal(records[0]["q"].moved(source.layout), mine)


@pytest.mark.real_only
@pytest.mark.parametrize("victim", [0, 1])
def test_rank_killed_in_mid_save_leaves_the_old_model(launch, tmp_path, victim):
    (path := tmp_path / "m").write_bytes(b"the old model")
    job = launch([saved_support.__file__, "die", path, victim], ranks=2, check=False, timeout=60)
    (partial,) = tmp_path.glob(".m.*.part")
    assert job.returncode != 0 and "dying" in job.stdout
    assert path.read_bytes() == b"the old model" and not any(partial.read_bytes()[:64])
