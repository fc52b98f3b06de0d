"""No message relies on a 32-bit count: the collectives give the same with a limit of a few bytes."""

import numpy as np
import pytest
from mpi4py import MPI

from snappetsc.parallel import collectives
from snappetsc.parallel.collectives import from_first, on_first

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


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
