"""The search for a split form, against the matrices that it never saw."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import Bench, conductivities

from snappetsc.online.space import ParameterSpace
from snappetsc.parallel.layout import Layout
from snappetsc.problems.rows import RowProblem
from snappetsc.storage.fits import _decode_fit, _encode_fit
from snappetsc.training.learning.learner import NoSplitForm, learn_split
from snappetsc.training.learning.ranges import drawn_from

BLOCKS = conductivities(9, 3)
K, X = sum(BLOCKS), np.linspace(0, 1, 81)
M = sp.diags(1 + X, format="csr")
UNITS = sp.diags(np.where(X < 0.5, 1e5, 1e-6), format="csr")
MIXED = [K.multiply(np.random.default_rng(k).uniform(1, 2, K.shape)).tocsr() for k in range(4)]


def weighted(terms, theta):
    return lambda p: sp.csr_matrix(sum(factor * term for factor, term in zip(theta(p), terms)))


def lame(p):
    return p[0] / (1 + p[1]), p[0] * p[1] / (1 + p[1]) / (1 - 2 * p[1])


def learn(matrix, rhs, ends, memory=1e9):
    bench, ends = Bench(empty_ranks=True), np.array(ends)
    layout = Layout.from_local(bench.mpi, bench.sizes(len(X))[0])
    problem = RowProblem(lambda p, rows: (matrix(p)[rows], rhs(p)[rows]), layout, layout)
    return learn_split(problem, ParameterSpace.fit(ends), ends[0], 1e-9, memory), bench.owned(len(X))


# A(p), b(p), the ends of the range, the number of terms, and the most assemblies.
CASES = {
    "products": (
        weighted(MIXED, lambda p: (1, p[0], 1 / p[1], p[0] * p[1])),
        lambda p: p[1] + np.sin(3 * p[0] * X),
        [[0.5, 0.5], [2.0, 2.0]],
        4,
        100,
    ),
    "nine": (weighted(BLOCKS, lambda p: p), lambda p: X, [[0.1] * 9, [10.0] * 9], 9, 60),
    "damped": (
        weighted([1e9 * K, BLOCKS[0], M], lambda w: (1, 50j * w, -w * w)),
        lambda w: X,
        [1.0, 1e6],
        3,
        20,
    ),
    "laplace": (weighted([K, BLOCKS[0], M], lambda s: (1, s, s * s)), lambda s: s * X, [1e-3j, 1e3j], 3, 20),
    "lame": (weighted(MIXED, lame), lambda p: 0 * X, [[5e9, 0.2], [2e11, 0.49]], 2, 30),
    "units": (
        weighted([UNITS @ T @ UNITS for T in BLOCKS], lambda p: (*[1] * 8, p)),
        lambda p: X,
        [1.0, 2.0],
        2,
        20,
    ),
}


@pytest.mark.parametrize("name", [pytest.param("products", marks=pytest.mark.mpi), *list(CASES)[1:]])
def test_few_assemblies_give_every_row(name):
    matrix, rhs, ends, terms, most = CASES[name]
    form, mine = learn(matrix, rhs, ends)
    assert len(form.matrices) == terms and len(form.samples) <= most
    low, high = np.array(ends)
    ps = low * (high / low).real ** np.random.default_rng(0).uniform(size=(20, *low.shape))
    for p, theta, phi in zip(ps, _decode_fit(_encode_fit(form.theta))(ps).T, form.phi(ps).T):
        exact = matrix(p)[mine].toarray()
        found = sum(factor * term.toarray() for factor, term in zip(theta, form.matrices))
        assert (np.abs(found - exact) <= 1e-10 * np.abs(exact).max(axis=1, keepdims=True)).all()
        found = sum(factor * term[:, 0] for factor, term in zip(phi, form.vectors))
        np.testing.assert_allclose(found, rhs(p)[mine], rtol=0, atol=1e-8 * np.abs(rhs(p)).max())
    assert np.isnan(form.theta(np.array([1.1 * high]))).all()


def hop(p):
    return K + sp.csr_matrix(([1.0], ([0], [int(80 * p)])), K.shape)


@pytest.mark.parametrize(
    ("matrix", "rhs", "memory", "reason"),
    [
        (lambda p: K + abs(p - 0.7) * M, lambda p: X, 1e9, r"A\(p\) has a kink"),
        (lambda p: K + max(p, 0.995) * M, lambda p: X, 1e9, r"A\(p\) has a kink"),
        (lambda p: K, lambda p: 1.0 * (X < p), 1e9, r"b\(p\) has a kink"),
        pytest.param(hop, lambda p: X, 1e9, "the pattern of A", marks=pytest.mark.mpi),
        (lambda p: K * (p or np.nan), lambda p: X, 1e9, "NaN or infinity at p = 0"),
        pytest.param(hop, lambda p: X, 100, "more memory", marks=pytest.mark.mpi),
    ],
)
def test_it_says_why_there_is_no_form(matrix, rhs, memory, reason):
    with pytest.raises(NoSplitForm, match=reason):
        learn(matrix, rhs, [0.0, 1.0], memory)


def test_only_random_ends_are_widened():
    draws = np.random.default_rng(0).uniform([0.5, 0.0], [2.0, 1.0], (200, 2))
    ps = np.column_stack([draws, np.geomspace(np.e, np.pi**9, 200), np.append(draws[2:, 0], [0.4, 2.1])])
    space = drawn_from(ParameterSpace.fit(ps), ps)
    assert 0.4 < space.low[0] < 0.5 and 2 < space.high[0] < 2.1 and 0 < space.low[1] < draws[:, 1].min()
    assert space.low[2:4].tolist() == [ps[0, 2], 0.4] and space.high[2:4].tolist() == [ps[-1, 2], 2.1]
