"""The judge of the other tests, against answers in closed form."""

from fractions import Fraction

import gallery
import numpy as np
import pytest
import scipy.sparse as sp
from judging import FORMS, Problem, Reference, attach, true_errors


def test_the_reference_is_right_where_a_direct_solve_is_not():
    # The Hilbert matrix, in whole numbers so that it is stored exactly.
    n, common = 9, 12252240
    A = np.array([[int(Fraction(common, i + j + 1)) for j in range(n)] for i in range(n)], float)
    problem = Problem([sp.csr_matrix(A)], lambda p: (p,), [A.sum(axis=1)], outputs=sp.eye(n), low=1, high=1)
    reference = Reference(problem, [1.0])
    error = np.linalg.norm(reference.x - 1) / np.sqrt(n)
    assert error < 1e-8 < reference.direct[0] and reference.doubt[0] < reference.direct[0] / 100


def test_models_against_closed_forms():
    assert Reference(gallery.static_beam(10), [2.0]).outputs.item() == pytest.approx(15.5 / 128, rel=1e-10)
    torsion = Reference(gallery.thermal_block(40), [[1.0] * 4]).outputs.item()
    assert torsion == pytest.approx(0.035144, rel=3e-3)
    flux, pressure = Reference(gallery.stokes(), [[1e-3, 1e-3, 0.0]]).outputs.ravel()
    assert (flux, pressure) == pytest.approx((100 * 1e-9 / 12 / 1e-3 / 3e-3, 25), rel=0.1)  # Poiseuille


@pytest.mark.mpi
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_system(bench, form):
    problem = gallery.thermal_block(8)
    points = problem.points(3)
    snap = attach(bench, bench.snap(snapshots=points), problem, form)
    _, errors, output_errors = true_errors(bench, snap, problem, Reference(problem, points))
    assert max(*errors, *output_errors) < 1e-10
