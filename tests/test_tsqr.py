"""TSQR against LAPACK's QR of the whole matrix, with and without the compiled kernel."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from snappetsc.kernel import lstsq
from snappetsc.parallel.tsqr import combine, local_r, tsqr

pytestmark = pytest.mark.filterwarnings("error")

EPS = np.finfo(float).eps
VARIANTS = dict(lstsq.VARIANTS)
WORLD = MPI.COMM_WORLD


def on_every_path(blocks, k, dtype):
    """R from each compiled variant and from LAPACK; `blocks` makes the iterable."""
    factors = []
    for variants in [{}, *({name: width} for name, width in VARIANTS.items())]:
        with mock.patch.dict(lstsq.VARIANTS, variants, clear=True):
            factors.append(local_r(blocks(), k, dtype))
    return factors


def normal(rng, dtype, *shape):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def assert_factors(R, matrix, scales=1.0):
    """R / scales is the R factor of a matrix within rounding of this one, column by column."""
    k = matrix.shape[1]
    assert R.shape == (k, k)
    assert not np.tril(R, -1).any() and not R.diagonal().imag.any() and (R.diagonal().real >= 0).all()
    norms = np.linalg.norm(matrix, axis=0)
    assert not R[:, norms == 0].any()
    norms[norms == 0] = 1
    R, matrix = R / scales / norms, np.vstack([matrix / norms, np.zeros((k, k))])
    np.testing.assert_allclose(R.conj().T @ R, matrix.conj().T @ matrix, rtol=0, atol=100 * EPS)
    # The line above cannot see singular values below 1e-8.
    singular = [np.linalg.svd(each, compute_uv=False) for each in (R, matrix)]
    np.testing.assert_allclose(*singular, rtol=0, atol=50 * EPS * k**0.5)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32 - 1),
    rows=st.integers(0, 40) | st.integers(200, 900),
    k=st.integers(1, 35),
    dtype=st.sampled_from([float, complex]),
    kind=st.sampled_from(["plain", "ill-conditioned", "low rank", "zeros", "growing", "decaying"]),
    overall=st.sampled_from([1.0, 1e-200, 1e200]),
    order=st.sampled_from("CF"),
)
def test_r_is_backward_stable(seed, rows, k, dtype, kind, overall, order):
    rng = np.random.default_rng(seed)
    matrix = normal(rng, dtype, rows, k)
    if kind == "ill-conditioned":
        matrix = matrix * np.logspace(0, -14, k) @ normal(rng, dtype, k, k)
    elif kind == "low rank":
        matrix = matrix[:, : k // 2] @ normal(rng, dtype, k // 2, k)
    elif kind == "zeros":
        matrix *= (rng.random((rows, k)) < 0.02) * (rng.random(k) < 0.7)
    elif kind != "plain":
        matrix *= np.logspace(0, -300, rows)[:: -1 if kind == "growing" else 1, None]
    scales = overall * 10 ** rng.uniform(-15, 15, k)
    blocks = np.split(np.array(matrix * scales, order=order), np.sort(rng.integers(0, rows + 1, seed % 4)))
    for R in on_every_path(lambda: blocks, k, dtype):
        assert R.dtype == dtype
        assert_factors(R, matrix, scales)


def test_blocks_may_share_a_buffer_be_read_only_and_be_of_other_dtypes():
    matrix = np.random.default_rng(0).integers(-99, 99, (700, 9))

    def blocks():
        buffer = np.empty((100, 9))
        for start in range(0, 400, 100):
            buffer[:] = matrix[start : start + 100]
            view = buffer[::-1]
            view.flags.writeable = False
            yield view
            assert (buffer == matrix[start : start + 100]).all()
        yield from (matrix[400:500], matrix[500:600].astype(np.complex64), matrix[600:].astype(">f8"))

    for R in on_every_path(blocks, 9, complex):
        assert_factors(R, matrix)


@pytest.mark.parametrize("poisoned", [False, True])
def test_many_rows(poisoned):
    matrix = normal(np.random.default_rng(3), float, 100_000, 3)
    matrix[:, 2] = matrix[:, 0] - matrix[:, 1]
    matrix[0] *= np.nan if poisoned else 1
    for R in on_every_path(lambda: np.split(matrix, [10, 70_000]), 3, float):
        if poisoned:
            assert np.isnan(R).all()
        else:
            assert_factors(R, matrix)


def test_many_columns():
    matrix = normal(np.random.default_rng(1), float, 600, 203)
    expected = np.linalg.qr(matrix, mode="r")
    for R in on_every_path(lambda: [matrix], 203, float):
        np.testing.assert_allclose(R, expected * np.sign(expected.diagonal())[:, None], atol=1e-12)


@pytest.mark.parametrize("poison", [np.nan, np.inf, complex(0, np.nan)])
@pytest.mark.parametrize("place", [(0, 0), (299, 4), (599, 6)])
def test_an_entry_that_is_not_finite_gives_nan(poison, place):
    matrix = np.zeros((600, 7), type(poison))
    matrix[place] = poison
    for R in on_every_path(lambda: [matrix, np.eye(7)], 7, type(poison)):
        assert np.isnan(R).all()


@pytest.mark.mpi
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "k"), [(500, 12), (5, 12), (0, 3), (300, 130)])
@pytest.mark.parametrize("owners", ["all", "first", "last"])
def test_ranks_get_the_same_bits(dtype, rows, k, owners):
    rng = np.random.default_rng(2)
    matrix = normal(rng, dtype, rows, k) * np.logspace(0, -13, k) @ normal(rng, dtype, k, k)
    if owners == "all":
        blocks = [matrix[WORLD.rank :: WORLD.size]]
    else:
        blocks = [matrix] * (WORLD.rank == (0 if owners == "first" else WORLD.size - 1))
    R = tsqr(WORLD, iter(blocks), k, dtype)
    assert len(set(WORLD.allgather(R.tobytes()))) == 1
    assert_factors(R, matrix)


@pytest.mark.mpi
def test_any_communicator_no_columns_and_nan():
    part = WORLD.Split(WORLD.rank % 2, -WORLD.rank)
    try:
        R = combine(part, local_r([np.eye(3)], 3, float))
        np.testing.assert_allclose(R, np.eye(3) * part.size**0.5)
    finally:
        part.Free()
    assert tsqr(WORLD, [np.ones((4, 0))], 0, float).shape == (0, 0)
    assert np.isnan(tsqr(WORLD, [np.full((4, 2), 1.0 if WORLD.rank else np.nan)], 2, float)).all()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("block", "error", "message"),
    [(np.ones((4, 2)), ValueError, r"\(rows, 3\), not \(4, 2\)"), (np.eye(3) * 1j, TypeError, "complex128")],
)
def test_a_bad_block_on_one_rank_is_an_error_on_all(block, error, message):
    with pytest.raises(error, match=message):
        tsqr(WORLD, [block] * (WORLD.rank == WORLD.size - 1), 3, float)
