"""The bounds against their formulas in dense algebra, and against the residuals that they bound."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from families import FORMS, Bench, Family, smooth

from snappetsc import SNAPError, bounds
from snappetsc.bounds import Hypothesis

SNAPSHOTS = np.linspace(0, 0.1, 3)
POINTS = np.array([0.01, 0.06, 0.08])


class Dense:
    """The paper's quantities, with the polar decomposition that it uses."""

    def __init__(self, bench, snap, family, p=None):
        self.family, self.Q = family, np.linalg.qr(bench.basis(snap))[0]
        rows, weights = snap.getSampledRows(p)
        self.S = weights[:, None] * np.eye(family.n)[rows] if len(rows) else np.eye(family.n)
        self.norm = np.linalg.norm(self.S, 2)

    def image(self, p):
        return self.family.matrix(p) @ self.Q

    def sampled(self, matrix):
        return scipy.linalg.svdvals(self.S @ scipy.linalg.polar(matrix)[0])

    def best(self, p):
        return self.family.residual(
            p, self.Q @ np.linalg.lstsq(self.image(p), self.family.rhs(p), rcond=None)[0]
        )

    def theorem(self, origins, delta):
        sampled = min(self.sampled(self.image(p))[-1] for p in origins)
        image = min(scipy.linalg.svdvals(self.image(p))[-1] for p in origins)
        margin = sampled - 3 / image * self.norm * delta
        return self.norm / margin if margin > 0 else np.inf


def check_all(bench, family, form, **settings):
    snap = bench.snap(family, form, SNAPSHOTS, **settings)
    slope = np.linalg.norm(family.terms[1].toarray(), 2)
    lemma = bounds.pointwise(snap, POINTS)
    theorem = bounds.perturbed(snap, POINTS, 0.07, slope * abs(POINTS - 0.07))
    nearest, uniform = bounds.nearest(snap, POINTS, slope), bounds.uniform(snap, POINTS, slope, 0.025)
    for k, p in enumerate(POINTS):
        dense, closest = Dense(bench, snap, family, p), SNAPSHOTS[np.argmin(abs(SNAPSHOTS - p))]
        assert lemma.best_residuals[k] == pytest.approx(dense.best(p), rel=1e-5)
        assert lemma.any_rhs.factors[k] == pytest.approx(dense.norm / dense.sampled(dense.image(p))[-1])
        if np.count_nonzero(dense.S) > dense.Q.shape[1]:
            columns = family.rhs(p).reshape(family.n, -1).T
            values = [dense.sampled(np.column_stack([dense.image(p), b])) for b in columns]
            assert lemma.this_rhs.factors[k] == pytest.approx(max(v[0] / v[-1] for v in values), rel=1e-5)
        else:
            assert lemma.this_rhs.hypotheses[k] == Hypothesis.SINGULAR_SAMPLE
        assert theorem.factors[k] == pytest.approx(dense.theorem([0.07], slope * abs(p - 0.07)))
        assert nearest.factors[k] == pytest.approx(dense.theorem([closest], slope * abs(p - closest)))
        assert uniform.factors[k] == pytest.approx(dense.theorem(SNAPSHOTS, slope * 0.025))
        ratio = family.residual(p, bench.solve(snap, p, family.rhs(p).shape)) / dense.best(p)
        assert ratio <= (1 + 1e-5) * min(lemma.any_rhs.factors[k], lemma.this_rhs.factors[k])
    assert nearest.applies.any()
    assert (lemma.any_rhs.factors <= np.minimum(theorem.factors, nearest.factors) * (1 + 1e-12)).all()
    assert (nearest.factors <= uniform.factors).all()
    for bound in (theorem, nearest, uniform):
        assert (
            bound.hypotheses == np.where(np.isinf(bound.factors), Hypothesis.TOO_FAR, Hypothesis.HOLDS)
        ).all()


@pytest.mark.parametrize("form", FORMS)
def test_every_form(bench, form):
    check_all(bench, smooth(60), form)


@pytest.mark.parametrize(
    "settings",
    [{"Type": "qr"}, {"Type": "apsnap"}, {"Type": "bss", "BasisType": "none"}, {"AnchorType": "nearest"}],
)
def test_other_samples_and_bases(bench, settings):
    check_all(bench, smooth(60), "split", **settings)


def test_several_right_hand_sides(bench):
    check_all(bench, smooth(60, columns=2), "split")


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["split", "rows"])
def test_ranks_without_rows(form):
    with Bench(empty_ranks=True) as bench:
        check_all(bench, smooth(60), form)


def test_a_split_operator_needs_no_constant(bench):
    family = dataclasses.replace(smooth(60), theta=lambda p: (np.cos(p), 1j * p))
    snap = bench.snap(family, snapshots=SNAPSHOTS, Type="qr")
    dense = Dense(bench, snap, family)
    changes = [np.linalg.norm(dense.image(p) - dense.image(0.05), 2) for p in POINTS]
    expected = [dense.theorem([0.05], change) for change in changes]
    assert bounds.perturbed(snap, POINTS, 0.05).factors == pytest.approx(expected)
    assert bounds.nearest(snap, POINTS).factors[1] == pytest.approx(expected[1]) and expected[1] < np.inf
    slope = bounds.split_lipschitz(snap, (0.1, 1))
    assert slope == pytest.approx(np.dot((0.1, 1), [np.linalg.norm(A @ dense.Q, 2) for A in family.terms]))
    assert bounds.nearest(snap, POINTS, slope).applies[1]


def test_failed_hypotheses_are_named(bench):
    snap = bench.snap(smooth(60), snapshots=SNAPSHOTS)
    assert bounds.nearest(snap, [0.05, 3.0]).hypotheses.tolist() == [Hypothesis.HOLDS, Hypothesis.TOO_FAR]
    assert bounds.pointwise(snap, [0.05]).this_rhs.hypotheses[0] == Hypothesis.ZERO_RESIDUAL
    for bound in (
        bounds.nearest(snap, POINTS, 0.1),
        bounds.perturbed(snap, POINTS, 0.0, 1e-3),
        bounds.uniform(snap, POINTS, 0.1),
        bounds.uniform(snap, POINTS, 3.0, h=1e-3),
    ):
        assert (bound.hypotheses == Hypothesis.REFUTED).all() and np.isinf(bound.factors).all()

    spike = Family([sp.eye(500, format="csr")], lambda p: (1 - p,), [np.eye(500)[7]])
    snap = bench.snap(spike, snapshots=[0.0], Type="random")
    assert 7 not in snap.getSampledRows()[0]
    lemma = bounds.pointwise(snap, [0.5, 1.0])
    assert lemma.any_rhs.hypotheses.tolist() == [Hypothesis.SINGULAR_SAMPLE, Hypothesis.SINGULAR_IMAGE]
    assert lemma.best_residuals == pytest.approx([0, 1])

    snap = bench.snap(dataclasses.replace(spike, vectors=[np.zeros(500)]), snapshots=[0.0])
    assert bounds.nearest(snap, [0.5]).factors == bounds.pointwise(snap, [0.5]).any_rhs.factors == [1]


def test_penalty_rows_are_bounded_as_scaled(bench):
    family = smooth(60)
    family.terms[0] = sp.csr_matrix(family.terms[0] + sp.diags(1e30 * (np.arange(60) % 20 == 0)))
    snap = bench.snap(family, snapshots=SNAPSHOTS, Type="qr")
    lemma, residuals = bounds.pointwise(snap, POINTS), snap.sweep(POINTS).scaled_residuals
    assert (lemma.best_residuals <= residuals).all()
    assert (
        residuals <= lemma.best_residuals * lemma.any_rhs.factors
    ).all() and lemma.any_rhs.factors.max() < 20


def test_bad_arguments(bench):
    snap = bench.snap(smooth(30), "rows", SNAPSHOTS)
    with pytest.raises(ValueError, match="lipschitz is needed"):
        bounds.nearest(snap, POINTS)
    with pytest.raises(SNAPError, match="split operator"):
        bounds.split_lipschitz(snap, (0, 1))
    for delta in (-1, np.nan, np.inf, 1j, [1, 2]):
        with pytest.raises(ValueError, match="delta must be a finite number"):
            bounds.perturbed(snap, POINTS, 0.0, delta)
    with pytest.raises(ValueError, match="NaN"):
        bounds.pointwise(snap, [np.nan])
    assert bounds.uniform(snap, [], 1.0).factors.shape == (0,)
