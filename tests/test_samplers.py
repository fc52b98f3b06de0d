"""Each sampler against its defining property, and all of them through the SNAP object."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from families import IS_COMPLEX, Bench, Family, smooth
from mpi4py import MPI
from scipy.stats import chisquare

from snappetsc import SNAP
from snappetsc.parallel.layout import Layout
from snappetsc.sampling import arp, bss, osinsky, qr, registry

INTERPOLATING = ("qr", "arp", "dpp", "osinsky")
SAMPLERS = (*INTERPOLATING, "bss")
SNAPSHOTS = np.linspace(0, 1, 5)
ANCHOR = 0.5


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if IS_COMPLEX else 0)


def coherent(seed, n, r):
    """Orthonormal columns whose rows differ much in size."""
    return np.linalg.qr(gaussian(seed, n, r) * np.logspace(0, -3, n)[::-1, None] ** (seed % 3))[0]


def divided(matrix):
    """The layout and this rank's rows. On several ranks, the first has none."""
    bench = Bench(empty_ranks=MPI.COMM_WORLD.size != 3)
    rows = bench.owned(len(matrix))
    return Layout.from_local(bench.mpi, rows.stop - rows.start), matrix[rows].copy()


def geqp3(matrix):
    return scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1][: matrix.shape[1]].tolist()


def fitted(snap, p=None):
    rows, weights = snap.getSampledRows(p)
    return rows[weights > 0], weights[weights > 0]


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["plain", "graded", "cancelling", "huge", "tiny"])
def test_qr_takes_lapacks_pivots(case):
    matrix = gaussian(1, 90, 7)
    if case == "graded":
        matrix = matrix * np.logspace(0, -11, 7) @ np.linalg.qr(gaussian(2, 7, 7))[0]
    elif case == "cancelling":  # after one step every downdated norm is rounding error
        matrix = gaussian(2, 90, 1) @ gaussian(3, 1, 7) + 1e-10 * matrix
    matrix = matrix * {"huge": 1e200, "tiny": 1e-200}.get(case, 1)
    assert qr.pivot_rows(*divided(matrix), 7) == geqp3(matrix)


def test_arp_draws_from_the_projection_dpp():
    basis = np.linalg.qr(gaussian(0, 5, 3))[0]
    layout, sets, draws = divided(basis)[0], list(combinations(range(5), 3)), 1000
    counts = Counter(tuple(sorted(arp.draw_rows(layout, basis, seed))) for seed in range(draws))
    exact = np.array([abs(np.linalg.det(basis[list(rows)])) ** 2 for rows in sets])
    assert chisquare([counts[rows] for rows in sets], draws * exact).pvalue > 1e-3
    assert registry.SAMPLERS["dpp"] is registry.SAMPLERS["arp"]


def test_random_is_uniform(bench):
    snap = bench.snap(smooth(6), snapshots=[0.0], Type="random", Oversampling=2)
    counts = Counter()
    for seed in range(150):
        snap.setSeed(seed)
        rows, weights = snap.getSampledRows()
        assert weights.tolist() == [1, 1]
        counts[tuple(rows)] += 1
    assert chisquare([counts[rows] for rows in combinations(range(6), 2)]).pvalue > 1e-3


@pytest.mark.mpi
def test_osinsky_takes_the_row_that_adds_least_to_the_inverse():
    basis, rows = coherent(1, 40, 6), []
    for _ in range(6):
        costs = {i: np.linalg.norm(np.linalg.pinv(basis[[*rows, i]])) for i in range(40) if i not in rows}
        rows.append(min(costs, key=costs.get))
    assert osinsky.pivot_rows(*divided(basis)) == rows


def kahan_rows(r):
    """Orthonormal columns on which pivoted QR takes the first r rows, a Kahan matrix."""
    kahan = (0.8 * (1 - 1e-6)) ** np.arange(r)[:, None] * (np.eye(r) - 0.6 * np.triu(np.ones((r, r)), 1))
    top = kahan.T * (1 - 1e-4) ** np.arange(r)[:, None] / (1.01 * np.linalg.norm(kahan, 2))
    return np.vstack([top, np.tile(np.linalg.cholesky(np.eye(r) - top.T @ top).T, (4, 1)) / 2])


@pytest.mark.parametrize(
    "basis", [*(coherent(seed, 12 + 40 * seed, 10) for seed in range(4)), kahan_rows(20)]
)
def test_osinskys_bounds(basis):
    (n, r), rows = basis.shape, osinsky.pivot_rows(*divided(basis))
    inverse = np.linalg.inv(basis[rows])
    assert np.linalg.norm(inverse) ** 2 <= r * (n - r + 1)
    assert np.linalg.norm(inverse, 2) ** 2 <= 1 + r * (n - r)


@pytest.mark.mpi
@pytest.mark.parametrize(("r", "steps", "pool"), [(1, 2, 16), (6, 7, 56), (6, 24, 192), (5, 20, 1)])
def test_bss_spectral_bounds(r, steps, pool):
    basis = coherent(steps, 300, r)
    chosen = bss.weighted_rows(*divided(basis), steps, pool)
    values = scipy.linalg.svdvals(chosen.weights[:, None] * basis[chosen.rows])
    assert r <= len(chosen.rows) <= steps
    assert np.abs(values - 1).max() <= np.sqrt(r / steps)


def test_the_object_gives_samplers_the_matrix_at_the_median(bench):
    family = smooth(120)
    snap = bench.snap(family, snapshots=SNAPSHOTS, Type="qr")
    image = family.matrix(ANCHOR) @ bench.basis(snap)
    basis = np.linalg.qr(image)[0]
    assert fitted(snap)[0].tolist() == sorted(geqp3(image))
    snap.setType("osinsky")
    assert fitted(snap)[0].tolist() == sorted(osinsky.pivot_rows(*divided(basis)))
    snap.setType("arp")
    snap.setSeed(3)
    assert fitted(snap)[0].tolist() == sorted(arp.draw_rows(*divided(basis), 3))
    snap.setType("bss")
    rows, weights = fitted(snap)
    assert np.abs(scipy.linalg.svdvals(weights[:, None] * basis[rows]) - 1).max() <= 0.5

    # A truncated basis does not hold the snapshot, so that b adds a direction.
    snap.setType("qr")
    snap.setBasisType("pod", 1e-2)
    snap.setPivotRHS()
    image = np.column_stack([family.matrix(ANCHOR) @ bench.basis(snap), family.rhs(ANCHOR)])
    assert image.shape[1] <= len(SNAPSHOTS) and fitted(snap)[0].tolist() == sorted(geqp3(image))


@pytest.mark.mpi
@pytest.mark.parametrize("with_rhs", [False, True])
def test_rows_do_not_depend_on_the_ranks(with_rhs):
    family = smooth(150)
    with Bench(empty_ranks=with_rhs) as world, Bench(MPI.COMM_SELF) as alone:
        snaps = [each.snap(family, snapshots=SNAPSHOTS[::2], PivotRHS=with_rhs) for each in (world, alone)]
        for name in ("lu", "qr", "arp", "osinsky", "bss"):
            for snap in snaps:
                snap.setType(name)
            (rows, weights), expected = map(fitted, snaps)
            assert rows.tolist() == expected[0].tolist() and weights == pytest.approx(expected[1])
            assert name == "bss" or len(rows) == 3 + with_rhs


@pytest.mark.parametrize("anchor", ["spread", "median", "nearest", "union"])
@pytest.mark.parametrize("form", ["split", "rows"])
def test_solutions_are_those_of_the_sampled_problem(bench, anchor, form):
    family, p = smooth(120), 0.9
    snap = bench.snap(family, form, SNAPSHOTS[::2], AnchorType=anchor, PivotRHS=anchor == "median")
    for name in ("qr", "arp", "osinsky", "bss"):
        snap.setType(name)
        X, (rows, weights) = bench.basis(snap), fitted(snap, p)
        image, rhs = weights[:, None] * (family.matrix(p) @ X)[rows], weights * family.rhs(p)[rows]
        sweep = snap.sweep([p])
        assert sweep.coefficients[0] == pytest.approx(np.linalg.lstsq(image, rhs, rcond=None)[0], rel=1e-8)
        if form == "rows" and name != "bss" and anchor != "union":
            assert sweep.residual_type == "none" and np.isnan(sweep.residuals).all()


def given_snapshots(bench, family, columns, **settings):
    snap = bench.snap(family, **settings)
    for p, column in zip(np.linspace(0, 1, columns.shape[1]), columns.T):
        snap.addSnapshot(p, bench.vec(column))
    return snap


@pytest.mark.mpi
def test_an_anchor_of_low_rank_is_completed_elsewhere(bench):
    # At the anchor, the operator annihilates the rows that alone show the last basis vector.
    n = 30
    tail = 1.0 * (np.arange(n) >= n - 3)
    columns = gaussian(0, n, 3) * np.column_stack([1 - tail, 1 - tail, tail])
    family = Family([sp.diags(1 - tail).tocsr(), sp.diags(tail).tocsr()], lambda p: (1.0, p - ANCHOR), [])
    family.vectors = [columns.sum(axis=1)]
    snap = given_snapshots(bench, family, columns)
    for name in ("lu", "qr", "arp", "osinsky", "bss"):
        snap.setType(name)
        sweep = snap.sweep([0.1, 0.8])
        assert (sweep.reasons > 0).all() and sweep.residuals.max() < 1e-12


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("with_rhs", [False, True])
def test_smallest_cases(bench, name, with_rhs):
    zero = smooth(10)
    zero.vectors = [np.zeros(10)]
    snap = bench.snap(zero, snapshots=SNAPSHOTS, Type=name, PivotRHS=with_rhs)
    assert not bench.solve(snap, 0.3, 10).any()
    assert snap.getBasisSize() == 0 and snap.getConvergedReason() > 0

    tiny = smooth(3)  # fewer rows than snapshots
    snap = bench.snap(tiny, snapshots=SNAPSHOTS, Type=name, PivotRHS=with_rhs)
    assert tiny.error(0.3, bench.solve(snap, 0.3, 3)) < 1e-12

    several = smooth(60, columns=2)
    snap = bench.snap(several, snapshots=SNAPSHOTS, Type=name, PivotRHS=with_rhs, Oversampling=1)
    assert several.error(0.3, bench.solve(snap, 0.3, (60, 2))) < 1e-3
    assert name == "bss" or len(fitted(snap)[0]) == 10 + 2 * with_rhs


@pytest.fixture
def register():
    yield lambda sampler: SNAP.register("mine", sampler)
    registry.SAMPLERS.pop("mine", None)


@pytest.mark.mpi
def test_a_users_sampler(register, options):
    seen = []

    def every_third(request):
        seen.append(request)
        rows = np.arange(request.first_row, request.first_row + len(request.matrix))
        return rows[rows % 3 == 0], 1.0 + rows[rows % 3 == 0]

    register(every_third)
    options["snap_type"] = "mine"
    family = smooth(60)
    with Bench(empty_ranks=True) as bench:
        snap = bench.snap(family, snapshots=SNAPSHOTS)
        snap.setFromOptions()
        rows, weights = fitted(snap)
        image = family.matrix(ANCHOR) @ bench.basis(snap)
        assert family.error(0.3, bench.solve(snap, 0.3, 60)) < 1e-3
    assert rows.tolist() == list(range(0, 60, 3)) and weights.tolist() == (1.0 + rows).tolist()
    (request,) = seen
    assert (request.size, request.basis_size, request.count, request.parameter) == (60, 5, 20, ANCHOR)
    assert np.concatenate(request.comm.allgather(request.matrix)) == pytest.approx(image)
    basis = np.concatenate(request.comm.allgather(request.orthonormal))
    assert basis @ basis.conj().T == pytest.approx(image @ np.linalg.pinv(image))


@pytest.mark.mpi
def test_a_bad_sampler_is_an_error_on_all_ranks(bench, register):
    snap, last = bench.snap(smooth(40), snapshots=SNAPSHOTS[::2]), bench.mpi.rank == bench.mpi.size - 1
    for result, message in [
        (lambda: [0, 1, 40], "integer rows in 0..39"),
        (lambda: [0.0, 1.0, 2.0], "integer rows"),
        (lambda: None, "integer rows"),
        (lambda: [[0, 1], [2]], "integer rows"),
        (lambda: ([0, 1, 2], [1, 0, 1]), "one positive weight a row"),
        (lambda: ([0, 1, 2], [1, 1j, 1]), "one positive weight a row"),
        (lambda: [7, 7, 7], "1 distinct rows for 3"),
        (lambda: int("mine"), "invalid literal"),
    ]:
        register(lambda request, result=result: result() if last else [])
        snap.setType("mine")
        with pytest.raises(ValueError, match=message):
            snap.setUp()
    snap.setType("qr")
    assert snap.sweep([0.3]).reasons[0] > 0


def test_register_checks_its_arguments(bench, register):
    for name in ("lev", "LEV", "two words", "", 3):
        with pytest.raises(ValueError, match="one word"):
            SNAP.register(name, len)
    with pytest.raises(TypeError, match="callable"):
        register("qr")

    register(lambda request: [4, 4, 9, 1, 4, 4])
    rows, weights = fitted(bench.snap(smooth(20), snapshots=SNAPSHOTS[::2], Type="mine"))
    assert rows.tolist() == [1, 4, 9] and weights.tolist() == [1, 2, 1]
