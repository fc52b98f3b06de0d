"""Batched least squares against LAPACK, on NumPy and on every compiled variant that this CPU runs."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snappetsc.kernel import lstsq
from snappetsc.kernel import pencil as pencil_module
from snappetsc.kernel.lstsq import kernel_name, solve_stacked
from snappetsc.kernel.pencil import Pencil

pytestmark = pytest.mark.filterwarnings("error")

EPS = np.finfo(float).eps
VARIANTS = dict(lstsq.VARIANTS)
PATHS = [("numpy", None), *((name, wide) for name in VARIANTS for wide in (False, True))]
seeds = st.integers(0, 2**32 - 1)
compiled = pytest.mark.skipif(not VARIANTS, reason="the kernel is not built")


@contextmanager
def forced(name, wide=None):
    """Make kernel="auto" take one variant, with parameters or with columns in a vector."""
    with (
        mock.patch.dict(lstsq.VARIANTS, {name: VARIANTS[name]} if name in VARIANTS else {}, clear=True),
        mock.patch.object(pencil_module, "_prefers_wide", lambda *_: wide),
    ):
        yield


@pytest.fixture(params=PATHS, ids=lambda path: path[0] + "-wide" * bool(path[1]))
def path(request):
    with forced(*request.param):
        yield request.param


def on_every_path(call):
    """The results of one call on all paths."""
    results = []
    for path in PATHS:
        with forced(*path):
            results.append((path, call()))
    return results


def normal(rng, is_complex, *shape):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def summed(factors, terms):
    return np.einsum("mq,qkr->mkr", factors, terms)


def norm(columns):
    return np.linalg.norm(columns, axis=-2)


def lapack(matrices, rhs):
    return np.array([np.linalg.lstsq(A, b, rcond=None)[0] for A, b in zip(matrices, rhs)])


def assert_solves(c, matrices, rhs, path):
    """Within the perturbation bound for least squares (Wedin) of LAPACK's answer."""
    expected = lapack(matrices, rhs)
    singular = np.linalg.svd(matrices, compute_uv=False)
    largest, least = singular[:, :1], singular[:, -1:]
    residual = norm(matrices @ expected - rhs)
    bound = 200 * EPS * largest / least * (norm(expected) + residual / least)
    assert c.dtype == expected.dtype, path
    assert (norm(c - expected) <= bound).all(), path


@st.composite
def problems(draw):
    """terms, rhs, theta and phi of full rank; each is real or complex, and the columns end at any rows."""
    rng = np.random.default_rng(draw(seeds))
    r, Q, P, nb, m = (draw(st.integers(1, most)) for most in (21, 9, 3, 10, 11))
    k = r + draw(st.integers(0, 40))
    shapes = (Q, k, r), (P, k, nb), (m, Q), (m, P)
    terms, rhs, theta, phi = (normal(rng, draw(st.booleans()), *shape) for shape in shapes)
    if draw(st.booleans()):
        terms *= np.arange(k)[:, None] <= rng.integers(np.arange(r), k)
        rhs *= np.arange(k)[:, None] <= rng.integers(0, k, nb)
    return terms, rhs, theta, phi


@settings(max_examples=60)
@given(problems(), st.booleans())
def test_solutions_and_norms_agree_with_lapack(problem, compress):
    terms, rhs, theta, phi = problem
    matrices, vectors = summed(theta, terms), summed(phi, rhs)
    pencil = Pencil(terms, rhs).compressed() if compress else Pencil(terms, rhs)
    trial = normal(np.random.default_rng(0), compress, len(theta), terms.shape[2], rhs.shape[2])
    results = on_every_path(
        lambda: (pencil.solve(theta, phi), solve_stacked(matrices, vectors), pencil.norms(theta, phi, trial))
    )
    for path, (fit, stacked, (residuals, sizes)) in results:
        assert_solves(fit.coefficients, matrices, vectors, path)
        assert_solves(stacked.coefficients, matrices, vectors, path)
        np.testing.assert_allclose(residuals, norm(matrices @ trial - vectors), rtol=1e-12, atol=1e-13)
        np.testing.assert_allclose(sizes, norm(vectors), rtol=1e-12, atol=1e-13)


@settings(max_examples=25)
@given(problems(), seeds, st.sampled_from([1e-250, 1e-150, 1.0, 1e150, 1e250]))
def test_scales_of_columns_terms_and_the_whole_do_not_matter(problem, seed, overall):
    terms, rhs, theta, phi = problem
    rng = np.random.default_rng(seed)
    of_columns, of_sides, of_terms = (
        10 ** rng.uniform(-15, 15, n) for n in (terms.shape[2], rhs.shape[2], len(terms))
    )
    pencil = Pencil(
        terms * of_columns * of_terms[:, None, None] * overall, rhs * of_sides * overall
    ).compressed()
    matrices, vectors = summed(theta, terms), summed(phi, rhs)
    back = of_columns[:, None] / of_sides
    trial = np.ones((len(theta), *back.shape))
    results = on_every_path(
        lambda: (
            pencil.solve(theta / of_terms, phi),
            solve_stacked(matrices * of_columns * overall, vectors * of_sides * overall),
            pencil.norms(theta / of_terms, phi, trial / back),
        )
    )
    for path, (fit, stacked, norms) in results:
        assert_solves(fit.coefficients * back, matrices, vectors, path)
        assert_solves(stacked.coefficients * back, matrices, vectors, path)
        expected = norm(matrices @ trial - vectors), norm(vectors)
        np.testing.assert_allclose(np.array(norms) / (of_sides * overall), expected, rtol=1e-12, atol=1e-13)


@settings(max_examples=25)
@given(seeds, st.integers(2, 24), st.integers(4, 12), st.booleans())
def test_ill_conditioned_problems_are_solved_to_rounding(seed, r, digits, is_complex):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(normal(rng, is_complex, rows, r))[0] for rows in (3 * r, r))
    matrix = left * np.logspace(0, -digits, r) @ right
    rhs = matrix @ normal(rng, is_complex, r, 2)
    ones = np.ones((5, 1))
    results = on_every_path(
        lambda: (Pencil(matrix[None], rhs[None]).solve(ones, ones), solve_stacked(matrix[None], rhs[None]))
    )
    for path, fits in results:
        for fit in fits:
            assert not fit.deficient.any(), path
            assert (norm(matrix @ fit.coefficients - rhs) <= 50 * EPS * norm(fit.coefficients)).all(), path
            assert_solves(fit.coefficients[:1], matrix[None], rhs[None], path)


@settings(max_examples=25)
@given(
    seeds, st.integers(2, 20), st.sampled_from(["zero", "repeated", "low rank", "cancelling"]), st.booleans()
)
def test_only_the_rank_deficient_lanes_are_pivoted(seed, r, fault, is_complex):
    rng = np.random.default_rng(seed)
    terms, rhs = normal(rng, is_complex, 3, 4 * r, r), normal(rng, is_complex, 1, 4 * r, 2)
    j, other = rng.permutation(r)[:2]
    if fault == "zero":
        terms[:2, :, j] = 0
    elif fault == "repeated":
        terms[:2, :, j] = 3 * terms[:2, :, other]
    elif fault == "low rank":
        terms[:2] = terms[:2, :, : r // 2] @ np.linalg.qr(normal(rng, is_complex, r, r // 2))[0].T
    else:
        terms[1, :, j] = -terms[0, :, j] / 0.7
    bad = rng.random(11) < 0.4
    theta, phi = np.column_stack([np.ones(11), np.full(11, 0.7), ~bad]), np.ones((11, 1))
    matrices = summed(theta, terms)
    best = np.array([norm(A @ np.linalg.lstsq(A, rhs[0], rcond=1e-12)[0] - rhs[0]) for A in matrices])
    pencil = Pencil(terms, rhs).compressed()
    results = on_every_path(lambda: (pencil.solve(theta, phi), solve_stacked(matrices, summed(phi, rhs))))
    for path, fits in results:
        for fit in fits[: 1 if fault == "cancelling" else 2]:  # a summed matrix does not show what cancelled
            assert fit.deficient.tolist() == bad.tolist(), path
            assert np.abs(fit.coefficients).max() < 1e3, path
            np.testing.assert_allclose(norm(matrices @ fit.coefficients - rhs), best, rtol=1e-10)


def test_a_singular_matrix_with_no_small_pivot_is_noticed(path):
    matrix = np.eye(70) - np.triu(np.ones((70, 70)), 1)  # the inverse has an entry 2^68
    fit = Pencil(matrix[None], np.ones((1, 70, 1))).solve(np.ones((3, 1)), np.ones((3, 1)))
    assert fit.deficient.all()
    assert np.abs(fit.coefficients).max() < 1e3


@pytest.mark.parametrize("is_complex", [False, True])
def test_zeros_on_the_diagonal_need_no_pivoting(path, is_complex):
    matrix, rhs = np.eye(9)[::-1] * (1j if is_complex else 1), np.arange(9.0)[:, None]
    ones = np.ones((3, 1))
    for fit in Pencil(matrix[None], rhs[None]).solve(ones, ones), solve_stacked(matrix[None], rhs[None]):
        assert not fit.deficient.any()
        np.testing.assert_allclose(fit.coefficients[0], np.linalg.solve(matrix, rhs), atol=1e-14)


@pytest.mark.parametrize("poison", [np.nan, np.inf, complex(0, -np.inf)])
def test_a_lane_that_is_not_finite_spoils_no_other(path, poison):
    rng = np.random.default_rng(1)
    terms, rhs = normal(rng, False, 2, 17, 6), normal(rng, False, 1, 17, 2)
    theta, phi = (normal(rng, isinstance(poison, complex), 10, count) for count in (2, 1))
    matrices, vectors = summed(theta, terms), summed(phi, rhs)
    expected = lapack(matrices, vectors)
    expected[[2, 7]] = np.nan
    theta[2, 1] = phi[7, 0] = matrices[2, 16, 5] = vectors[7, 16, 1] = poison
    pencil = Pencil(terms, rhs).compressed()
    for fit in pencil.solve(theta, phi), solve_stacked(matrices, vectors):
        np.testing.assert_allclose(fit.coefficients, expected, atol=1e-12)
        assert not fit.deficient.any()
    trial = np.ones((10, 6, 2), theta.dtype)
    trial[4, 3] = poison
    residuals, sizes = pencil.norms(theta, phi, trial)
    assert np.isnan(residuals).T.tolist() == [[lane in (2, 4, 7) for lane in range(10)]] * 2
    assert np.isnan(sizes).T.tolist() == [[lane == 7 for lane in range(10)]] * 2


@pytest.mark.parametrize("part", [0, 1])
def test_a_pencil_that_is_not_finite_gives_nan(path, part):
    arrays = [np.triu(np.ones((1, 9, 3))), np.ones((1, 9, 1))]
    arrays[part][0, 8, 0] = np.inf
    pencil, ones = Pencil(*arrays).compressed(), np.ones((3, 1))
    assert np.isnan(pencil.solve(ones, ones).coefficients).all()
    assert np.isnan(pencil.norms(ones, ones, np.ones((3, 3, 1)))[0]).all()


@pytest.mark.parametrize(
    ("m", "k", "r", "nb"), [(0, 5, 3, 1), (3, 0, 3, 1), (3, 5, 0, 2), (3, 2, 5, 2), (3, 5, 3, 0)]
)
def test_empty_and_underdetermined_shapes(path, m, k, r, nb):
    rng = np.random.default_rng(2)
    terms, rhs, theta, phi = (normal(rng, False, *shape) for shape in ((2, k, r), (1, k, nb), (m, 2), (m, 1)))
    pencil, matrices, vectors = Pencil(terms, rhs).compressed(), summed(theta, terms), summed(phi, rhs)
    for fit in pencil.solve(theta, phi), solve_stacked(matrices, vectors):
        assert fit.coefficients.shape == (m, r, nb)
        assert fit.deficient.tolist() == [k < r] * m
        residuals, sizes = pencil.norms(theta, phi, fit.coefficients)
        np.testing.assert_allclose(residuals, norm(vectors) * (r == 0), atol=1e-13)
        np.testing.assert_allclose(sizes, norm(vectors))


def test_a_zero_right_hand_side_gives_zeros(path):
    pencil = Pencil(normal(np.random.default_rng(3), True, 1, 8, 3), np.ones((1, 8, 1)))
    theta, phi = np.ones((3, 1)), np.zeros((3, 1))
    fit = pencil.solve(theta, phi)
    assert not fit.coefficients.any() and not fit.deficient.any()
    assert not np.any(pencil.norms(theta, phi, fit.coefficients))


def test_a_large_pencil_with_real_terms_and_many_sides():
    rng = np.random.default_rng(4)
    pencil = Pencil.from_columns(np.triu(normal(rng, False, 309, 309)) + 20 * np.eye(309), 2, 1, 7)
    theta, phi = normal(rng, True, 2, 2), np.ones((2, 1))
    matrices, vectors = summed(theta, pencil.terms), summed(phi, pencil.rhs)
    expected = lapack(matrices, vectors)
    for path, fit in on_every_path(lambda: pencil.solve(theta, phi)):
        np.testing.assert_allclose(fit.coefficients, expected, atol=1e-13, err_msg=str(path))


def snapshot_pencil(rng, is_complex, count, Q, nb, noise):
    """Terms on snapshots with residuals near `noise`, the right-hand sides, and the snapshots' theta."""
    n = 3 * count * nb * Q // 2
    operators, b = normal(rng, is_complex, Q, n, n), normal(rng, is_complex, n, nb)
    points = normal(rng, is_complex, count, Q)
    snapshots = [
        np.linalg.solve(A, b + noise * normal(rng, is_complex, n, nb)) for A in summed(points, operators)
    ]
    return operators @ np.linalg.qr(np.hstack(snapshots))[0], b[None], points


@settings(max_examples=12)
@given(
    seeds,
    st.booleans(),
    st.sampled_from([(23, 2, 1), (13, 2, 2), (21, 3, 1)]),
    st.sampled_from([0, 1e-12, 1e-9, 1e-5]),
)
def test_slack_keeps_residuals_within_its_bound(seed, is_complex, shape, noise):
    rng = np.random.default_rng(seed)
    terms, rhs, _ = snapshot_pencil(rng, is_complex, *shape, noise)
    theta, phi = normal(rng, is_complex or seed % 2, 70, len(terms)), normal(rng, False, 70, 1)
    matrices, vectors = summed(theta, terms), summed(phi, rhs)
    least = norm(matrices @ lapack(matrices, vectors) - vectors)
    pencil = Pencil(terms, rhs).compressed()
    for path, fit in on_every_path(lambda: pencil.solve(theta, phi, slack=1e-4)):
        assert not fit.deficient.any()
        assert (norm(matrices @ fit.coefficients - vectors) <= (1 + 1e-4) * least).all(), path


@compiled
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_thin_pencil_serves_only_the_lanes_where_it_is_good_enough(is_complex):
    rng = np.random.default_rng(9)
    terms, rhs, points = snapshot_pencil(rng, is_complex, 25, 2, 1, 0)
    terms += 1e-11 * normal(rng, is_complex, *terms.shape)
    theta, phi = normal(rng, is_complex, 80, 2), np.ones((80, 1))
    # Lane 3 has no residual, though the thin pencil has one. In lane 5, what was cut decides a column.
    theta[3], theta[5] = points[20], (1, 1)
    terms[1, :, 24] = 1e-11 * normal(rng, is_complex, len(rhs[0])) - terms[0, :, 24]
    rhs = summed(theta[3:4], terms) @ lapack(summed(theta[3:4], terms), rhs)
    theta[11, 0] = np.nan
    sound = np.arange(80) != 11
    matrices, vectors = summed(theta[sound], terms), summed(phi[sound], rhs)
    least = norm(matrices @ lapack(matrices, vectors) - vectors)
    pencil = Pencil(terms, rhs).compressed()
    for path in PATHS[1:]:
        with forced(*path):
            refused = pencil._solve_compiled(path[0], theta, phi, 1e-2)[0].deficient
            fit = pencil.solve(theta, phi, slack=1e-2)
        assert refused[[3, 5, 11]].all() and refused.sum() < 20, path
        assert np.isnan(fit.coefficients[11]).all() and not fit.deficient.any()
        assert (norm(matrices @ fit.coefficients[sound] - vectors) <= 1.01 * least + 1e-13).all(), path


def test_any_strides_and_dtypes_are_read(path):
    rng = np.random.default_rng(5)
    terms, rhs = rng.integers(-9, 9, (2, 12, 5)), normal(rng, True, 1, 12, 2).astype(np.complex64)
    unaligned = np.zeros(8 * 14 + 1, np.uint8)[1:].view(float).reshape(2, 7)
    unaligned[:] = normal(rng, False, 2, 7)
    theta, phi = unaligned.T[::-1], np.broadcast_to(2.0, (7, 1))
    matrices, vectors = summed(theta, terms), summed(phi, rhs)
    pencil = Pencil(terms, rhs)
    fit = pencil.solve(theta, phi)
    assert_solves(fit.coefficients, matrices, vectors, path)
    stacked = solve_stacked(np.asfortranarray(matrices), vectors.astype(">c16"))
    assert_solves(stacked.coefficients, matrices, vectors, path)
    residuals, _ = pencil.norms(theta, phi, np.asfortranarray(fit.coefficients))
    np.testing.assert_allclose(residuals, norm(matrices @ fit.coefficients - vectors))


def test_columns_are_interleaved_and_compress_to_a_staircase():
    matrix = normal(np.random.default_rng(6), True, 40, 3 * 4 + 2 * 5)
    pencil = Pencil.from_columns(matrix, 3, 2, 5)
    assert (pencil.terms[1][:, 2] == matrix[:, 2 * 3 + 1]).all()
    assert (pencil.rhs[1][:, 3] == matrix[:, 12 + 5 + 3]).all()
    small = pencil.compressed()
    assert small.terms.shape == (3, 22, 4)
    assert [np.flatnonzero(column)[-1] for column in small.terms[2].T] == [2, 5, 8, 11]


def test_a_pencil_is_immutable_and_can_be_copied_and_shared_by_threads():
    rng = np.random.default_rng(7)
    terms, rhs, theta, phi = (normal(rng, True, *shape) for shape in ((2, 9, 4), (1, 9, 1), (99, 2), (99, 1)))
    pencil = Pencil(terms, rhs)
    expected = lapack(summed(theta, terms), summed(phi, rhs))
    terms[:] = 0
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda _: pencil.solve(theta, phi), range(4)))
    for twin in pencil, copy.deepcopy(pencil), pickle.loads(pickle.dumps(pencil)):
        fits.append(twin.solve(theta, phi))
        with pytest.raises(ValueError, match="read-only"):
            twin.terms[0] = 0
    for fit in fits:
        np.testing.assert_allclose(fit.coefficients, expected, atol=1e-12)


def test_numpy_needs_little_memory_beyond_the_results():
    rng = np.random.default_rng(8)
    pencil, ones = Pencil(normal(rng, False, 1, 400, 2), normal(rng, False, 1, 400, 1)), np.ones((4000, 1))
    tracemalloc.start()
    try:
        pencil.norms(ones, ones, pencil.solve(ones, ones, "numpy").coefficients, "numpy")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4000 * 400 * 3 * 8 / 8  # an eighth of the matrices


def test_kernel_names():
    assert kernel_name("numpy") == "numpy"
    for name in VARIANTS:
        with forced(name):
            assert kernel_name("auto") == kernel_name("compiled") == f"compiled ({name})"
    with forced("numpy"):
        assert kernel_name("auto") == "numpy"
        with pytest.raises(ValueError, match="not built"):
            kernel_name("compiled")
    with pytest.raises(ValueError, match="'fast'"):
        kernel_name("fast")


def test_wrong_shapes_are_named():
    pencil, ones = Pencil(np.ones((2, 5, 3)), np.ones((1, 5, 1))), np.ones
    for message, call in {
        r"\(2, 5, 3\) and \(1, 4, 1\)": lambda: Pencil(ones((2, 5, 3)), ones((1, 4, 1))),
        "6 columns": lambda: Pencil.from_columns(ones((5, 6)), 2, 1, 1),
        r"\(m, 2\) and \(m, 1\)": lambda: pencil.solve(ones((4, 3)), ones((4, 1))),
        r"\(4, 2\) and \(3, 1\)": lambda: pencil.solve(ones((4, 2)), ones((3, 1))),
        r"\(4, 3, 1\), not \(4, 3\)": lambda: pencil.norms(ones((4, 2)), ones((4, 1)), ones((4, 3))),
        "slack": lambda: pencil.solve(ones((4, 2)), ones((4, 1)), slack=-1),
        "matrices and rhs": lambda: solve_stacked(ones((2, 5, 3)), ones((2, 5))),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@compiled
@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("variant", {"variant": "other"}),
        ("units|sizes", {"wide": True}),
        ("ends", {"ends": np.array([2, 4, 99])}),
        ("ends", {"ends": np.array([4, 2, 5])}),
        ("theta", {"theta": np.ones((3, 2))}),
        ("theta", {"theta": np.ones((4, 2), np.float32)}),
        ("coefficients", {"theta": np.ones((4, 2), complex)}),
        ("coefficients", {"coefficients": np.empty((4, 3, 2))[:, :, :1]}),
        ("failed", {"failed": np.empty(3, bool)}),
    ],
)
def test_the_extension_checks_its_arguments(message, change):
    packed = Pencil(np.ones((2, 5, 3)), np.ones((1, 5, 1))).packed(0)
    arguments = {
        "variant": "baseline",
        "wide": False,
        "packed": packed._replace(ends=change.get("ends", packed.ends)),
        "theta": np.ones((4, 2)),
        "phi": np.ones((4, 1)),
        "tolerance": 1e-15,
        "coefficients": np.empty((4, 3, 1)),
        "failed": np.empty(4, bool),
    }
    with pytest.raises(ValueError, match=message):
        lstsq._kernel.solve(*(change.get(name, value) for name, value in arguments.items()))


@compiled
@settings(max_examples=25)
@given(problems())
def test_the_compiled_kernel_hands_no_sound_lane_to_numpy(problem):
    terms, rhs, theta, phi = problem
    terms[0] += 30 * np.eye(*terms.shape[1:])  # a staircase may well be singular to rounding without this
    theta[:, 0] = 3
    for path in PATHS[1:]:
        with forced(*path), mock.patch("numpy.linalg.qr", side_effect=AssertionError(path)):
            assert not Pencil(terms, rhs).solve(theta, phi).deficient.any()
            assert not solve_stacked(summed(theta, terms), summed(phi, rhs)).deficient.any()
