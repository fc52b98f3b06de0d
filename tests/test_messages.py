"""No message relies on a 32-bit count: the collectives give the same with a limit of a few bytes."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from families import Bench, Family, smooth
from mpi4py import MPI

from snappetsc.parallel import collectives
from snappetsc.parallel.collectives import (
    agreed,
    concatenate,
    exchange,
    fill_shares,
    from_first,
    on_first,
    share,
    total,
)
from snappetsc.problems.petsc_data import row_layout
from snappetsc.runtime import PETSc
from snappetsc.solvers import gathered

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
counted = runpy.run_path(str(Path(__file__).parents[1] / "scripts/benchmarks/collectives.py"))["counted"]


@pytest.fixture(params=[1000, 1 << 30])
def limit(request, monkeypatch):
    monkeypatch.setattr(collectives, "MESSAGE_BYTES", request.param)
    return request.param


def values(rank):
    wide = np.random.default_rng(rank).normal(size=(300, 40))
    return wide, np.asfortranarray(wide * 1j), wide[::2, ::3], wide[:0], np.arange(3 + rank), wide[0, 0], None


def test_all_get_the_first_ranks_value(limit):
    for got, wanted in zip(from_first(COMM, values(COMM.rank)), values(0), strict=True):
        assert type(got) is type(wanted) and np.array_equal(got, wanted)
        assert not isinstance(got, np.ndarray) or (got.flags.writeable and got.flags.aligned)
    assert from_first(COMM, COMM.rank == 0) is True


def test_only_the_first_rank_computes_and_all_get_its_error():
    calls = []
    assert on_first(COMM, lambda: calls.append(1) or COMM.rank + 7) == 7
    assert len(calls) == (COMM.rank == 0)
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        on_first(COMM, lambda: np.linalg.inv(np.zeros((2, 2))))


def test_sums_and_gathers_come_whole(limit):
    parts = [values(rank)[0][: 130 * rank] * (1j if rank == 1 else 1) for rank in range(COMM.size)]
    np.testing.assert_array_equal(concatenate(COMM, parts[COMM.rank]), np.concatenate(parts))
    np.testing.assert_array_equal(total(COMM, np.arange(999)), COMM.size * np.arange(999))
    whole, mine = values(0)[0], share(300, COMM)
    array = np.zeros_like(whole)
    array[mine] = whole[mine]
    fill_shares(COMM, array)
    np.testing.assert_array_equal(array, whole)


@pytest.mark.parametrize("most", [None, 300])
def test_uneven_exchange_comes_whole(limit, most):
    counts = np.arange(COMM.size**2).reshape(COMM.size, -1) ** 3 % 97
    sent = [np.split(values(rank)[0], np.cumsum(counts[rank]))[:-1] for rank in range(COMM.size)]
    got = exchange(COMM, np.concatenate(sent[COMM.rank]), counts[COMM.rank], counts[:, COMM.rank], most=most)
    np.testing.assert_array_equal(got, np.concatenate([each[COMM.rank] for each in sent]))


def test_arguments_may_differ_by_rounding_and_no_more():
    grid = np.array([[1e-9, 6e-17], [3.0, 1.0]])
    rounded = grid * (1 + 4e-16 * COMM.rank) + [[0, 1e-16 * COMM.rank], [0, 0]]
    np.testing.assert_array_equal(agreed(COMM, lambda: rounded, "ps"), grid)
    for other in (grid * (1 + 1e-10), grid[:1], grid + 1j) if COMM.size > 1 else ():
        with pytest.raises(ValueError, match="ps must be the same on all ranks"):
            agreed(COMM, lambda other=other: other if COMM.rank else grid, "ps")


def dense():
    family = smooth()
    return Family([A.toarray() + 1e-3 for A in family.terms], family.theta, family.vectors)


@pytest.mark.parametrize(
    ("make", "form", "partitions"),
    [(dense, "split", 1), (smooth, "dense_rows", 1), (smooth, "rows", 2), (smooth, "split", 2)],
)
def test_no_message_of_a_whole_job_passes_a_lowered_limit(shared_tmp, monkeypatch, make, form, partitions):
    monkeypatch.setattr(collectives, "MESSAGE_BYTES", 2500)
    family, ps, outputs = make(), np.linspace(0, 1, 200), np.eye(200)[::2]
    with Bench(empty_ranks=True) as bench, counted(COMM) as (snap, comm):
        monkeypatch.setattr(gathered, "row_layout", lambda mat, _: row_layout(mat, comm))
        bench.attach(snap, family, form)
        snap.setSnapshotParameters(np.linspace(0, 1, 8))
        snap.setPartitions(partitions)
        snap.setOutputs(bench.mat(sp.csr_matrix(outputs)))
        snap.save(shared_tmp / "m")
        found = snap.load(shared_tmp / "m").sweep(ps).outputs
    np.testing.assert_allclose(found[77], outputs @ family.solve(ps[77]), atol=1e-6)
    assert comm.largest["buffer"] <= 2500 + COMM.size and (COMM.size == 1 or comm.largest["buffer"] > 2000)
    assert comm.largest["pickle"] < 200 * COMM.size


@pytest.mark.parametrize("make", [dense, smooth])
def test_gathered_lu_solves_in_pieces(limit, make):
    family = make()
    with Bench(empty_ranks=True) as bench:
        ksp = bench.own(PETSc.KSP().create())
        ksp.setOperators(bench.mat(family.terms[0]))
        ksp.setType("preonly")
        gathered.use_gathered(ksp.getPC())
        x = bench.vec(np.zeros(200))
        ksp.solve(bench.vec(family.vectors[0]), x)
        assert family.error(0.0, bench.gather(x)) < 1e-13
