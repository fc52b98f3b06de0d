"""The normal equations of a rectangular split form are a split form too, so optimality is free of n.

A^H (A X c - b) is the sum of conj(theta_j) theta_k A_j^H A_k X c, less that of conj(theta_j) phi_l A_j^H b_l.
They only measure a solution: none is computed from them.
"""

import numpy as np

from ..kernel.pencil import Pencil
from ..online.cells import ResidualPencil
from ..parallel.collectives import column_norms
from ..parallel.random import uniform
from ..parallel.tsqr import tsqr
from ..problems.protocol import Problem
from ..problems.rhs import SplitRHS
from ..problems.split import SplitProblem
from ..problems.tall import stored

# With more terms, the square of their number makes a check in full the cheaper one.
_MOST_TERMS = 5


def has_normal_form(problem: Problem) -> bool:
    return (
        isinstance(problem, SplitProblem)
        and isinstance(problem.rhs, SplitRHS)
        and problem.rows.size > problem.columns.size
        and problem.theta.count <= _MOST_TERMS
    )


def _adjoint_image(problem: SplitProblem, block: np.ndarray, groups: int, width: int) -> np.ndarray:
    """Each A_j^H times a block of groups of columns, ordered by group, then j, then place in the group."""
    shape = (problem.columns.local, groups, width)
    products = np.stack([part.reshape(shape) for part in problem.adjoint_products(block)], axis=2)
    return products.reshape(shape[0], groups * problem.theta.count * width)


def normal_terms(problem: SplitProblem, basis: np.ndarray) -> np.ndarray:
    """The local rows of A_j^H A_k x_i, ordered by i, j, k. Collective."""
    return _adjoint_image(problem, stored(problem.terms_image(basis)), basis.shape[1], problem.theta.count)


def normal_rhs(problem: SplitProblem) -> np.ndarray:
    """The local rows of A_j^H b_l, ordered by j, l. Collective."""
    assert isinstance(problem.rhs, SplitRHS)
    return _adjoint_image(problem, problem.rhs.terms, 1, problem.rhs.terms.shape[1])


def normal_pencil(problem: SplitProblem, factor: np.ndarray) -> Pencil:
    """From combinations of the rows of [`normal_terms`, `normal_rhs`]."""
    assert isinstance(problem.rhs, SplitRHS)
    count = problem.theta.count
    return Pencil.from_columns(
        factor, count**2, count * problem.rhs.phi.count, (problem.rhs_shape or (1,))[0]
    )


def normal_noise(problem: SplitProblem, basis: np.ndarray) -> np.ndarray:
    """(Q^2, r): how much A_j^H A_k magnifies rounding errors in each column. Collective."""
    layout = problem.columns
    signs = np.sign(uniform(0, 0, np.arange(layout.start, layout.stop)) - 0.5)[:, np.newaxis]
    noise = column_norms(layout.comm, normal_terms(problem, np.asfortranarray(basis * signs)))
    return noise.reshape(basis.shape[1], problem.theta.count**2).T


def normal_residual_pencil(problem: SplitProblem, basis: np.ndarray) -> ResidualPencil:
    """Collective."""
    image = np.hstack([normal_terms(problem, basis), normal_rhs(problem)])
    factor = tsqr(problem.columns.comm, [image], image.shape[1], image.dtype)
    return ResidualPencil(normal_pencil(problem, factor), normal_noise(problem, basis))
