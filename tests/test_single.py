"""The short path for one parameter against LAPACK, on every compiled variant that this CPU runs."""

import copy

import numpy as np
import pytest
from families import smooth
from test_kernel import forced, normal

from snappetsc.kernel import lstsq
from snappetsc.kernel.pencil import Pencil
from snappetsc.online.cells import ResidualPencil, Sample, SplitCell
from snappetsc.online.model import Piece
from snappetsc.online.single import SinglePoint

POINT = np.zeros(1)


def single(variant, terms, rhs, noise):
    """The fit sees the first half of the rows, and the residual all."""
    half = terms.shape[1] // 2
    fit, whole = Pencil(terms[:, :half], rhs[:, :half]).compressed(), Pencil(terms, rhs).compressed()
    cell = SplitCell(Sample.unweighted(range(half)), 1.0, fit, (ResidualPencil(whole, noise),))
    piece = Piece(np.array([[-np.inf], [np.inf]]), terms.shape[2], None, (cell,), POINT)
    with forced(variant):
        assert SinglePoint.serves(piece)
        return SinglePoint(piece), cell


@pytest.mark.parametrize("variant", lstsq.VARIANTS)
@pytest.mark.parametrize("Q, P, r", [(1, 1, 1), (2, 1, 30), (3, 2, 7), (5, 3, 9)])
@pytest.mark.parametrize("kinds", ["rrrr", "crrr", "rcrr", "rrcr", "rrrc", "cccc"])
def test_solution_residual_and_allowance_for_rounding(variant, Q, P, r, kinds):
    rng = np.random.default_rng(0)
    shapes = (Q, 6 * r + 3, r), (P, 6 * r + 3, 1), (1, Q), (1, P)
    terms, rhs, theta, phi = (normal(rng, kind == "c", *shape) for shape, kind in zip(shapes, kinds))
    path, cell = single(variant, terms, rhs, 1e15 * rng.random((Q, r)))
    A, b = np.tensordot(theta[0], terms, 1), np.tensordot(phi[0], rhs, 1)[:, 0]
    c = np.linalg.lstsq(A[: len(A) // 2], b[: len(A) // 2], rcond=None)[0]
    result = path.solve(POINT, theta, phi, None, True)
    np.testing.assert_allclose(result.coefficients[0], c, atol=1e-13)
    assert result.residuals[0] == pytest.approx(np.linalg.norm(A @ c - b) / np.linalg.norm(b), rel=1e-12)
    (quality,) = cell.solve(theta, phi, "numpy", strict=True).quality
    assert path.solve(POINT, theta, phi, quality * (1 + 1e-9), True).reasons[0] == 2
    assert path.solve(POINT, theta, phi, quality * (1 - 1e-9), True) is None


@pytest.mark.parametrize("variant", lstsq.VARIANTS)
@pytest.mark.parametrize("theta, phi", [([1, -1], 1), ([np.nan, 1], 1), ([1, 1], 0), ([1, 1], 1e200)])
def test_singular_and_extreme_points_are_left_to_the_general_path(variant, theta, phi):
    rng = np.random.default_rng(0)
    path, _ = single(variant, rng.random((1, 20, 3)).repeat(2, 0), rng.random((1, 20, 1)), np.ones((2, 3)))
    assert path.solve(POINT, np.array([theta], float), np.array([[phi]], float), None, True) is None


def test_a_model_that_has_solved_one_point_can_be_copied(bench):
    model = bench.snap(smooth(), snapshots=[0, 0.5, 1]).getReducedModel()
    expected = model.sweep([0.3]).coefficients
    np.testing.assert_array_equal(copy.deepcopy(model).sweep([0.3]).coefficients, expected)
