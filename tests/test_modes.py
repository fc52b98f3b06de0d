"""Pencils that are made diagonal, against LAPACK at each point."""

import numpy as np
import pytest

from snappetsc.kernel.modes import Modes
from snappetsc.kernel.pencil import Pencil

R = 40


def definite_pair(rng, digits, is_complex=False, massless=0):
    """The eigenvalues of the pair span so many powers of ten."""
    turn = np.eye(R) + 0.03 * (rng.standard_normal((R, R)) + is_complex * 1j * rng.standard_normal((R, R)))
    turn = turn if is_complex else turn.real
    diagonals = np.logspace(0, digits, R), 1.0 * (np.arange(R) >= massless)
    return np.array([turn.conj().T @ (each[:, np.newaxis] * turn) for each in diagonals])


@pytest.mark.parametrize("factors", [(1, 1), (-1, 1), (1e-30, -1e40)])
@pytest.mark.parametrize(("digits", "is_complex", "massless"), [(2, False, 0), (8, True, 0), (6, False, 5)])
def test_solutions_agree_with_lapack(digits, is_complex, massless, factors):
    rng = np.random.default_rng(0)
    terms = definite_pair(rng, digits, is_complex, massless) * np.reshape(factors, (2, 1, 1))
    rhs, phi = rng.standard_normal((2, R, 3)), rng.standard_normal((20, 2))
    theta = np.column_stack([np.ones(20), 1j * np.logspace(-2, digits + 2, 20)]) / factors
    matrices = np.einsum("mq,qij->mij", theta, terms)
    expected = np.linalg.solve(matrices, np.einsum("mq,qib->mib", phi, rhs))
    errors = np.linalg.norm(Modes.of(Pencil(terms, rhs)).solve(theta, phi) - expected, axis=1)
    allowed = 100 * np.finfo(float).eps * np.linalg.cond(matrices)[:, np.newaxis]
    assert (errors <= allowed * np.linalg.norm(expected, axis=1)).all()


def test_other_pencils_are_left_to_the_kernel():
    terms, rhs = definite_pair(np.random.default_rng(0), 2), np.ones((1, R, 1))
    indefinite = np.array([np.diag((-1.0) ** np.arange(R)), np.eye(R)[::-1] + 0.1 * np.eye(R)])
    for other in (terms[[0, 1, 1]], terms * [[[1]], [[0]]], terms * np.nan, indefinite):
        assert Modes.of(Pencil(other, rhs)) is None


def test_a_pole_is_not_finite_and_spoils_no_other_point():
    stiffness = 4.0 ** np.arange(-R // 2, R // 2)
    modes = Modes.of(Pencil(np.array([np.diag(stiffness), np.eye(R)]), np.ones((1, R, 1))))
    found = modes.solve(np.array([[0.0, 0.0], [1.0, 2.0]]), np.ones((2, 1)))
    assert not np.isfinite(found[0]).any() and found[1, :, 0] == pytest.approx(1 / (stiffness + 2))
