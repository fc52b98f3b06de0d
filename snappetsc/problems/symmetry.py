"""Symmetry and signs of a split form, which open the way to Galerkin's method and to real factors."""

from dataclasses import dataclass

import numpy as np

from ..parallel.collectives import anywhere, largest, total
from ..parallel.random import uniform
from .split import SplitProblem
from .tall import stored

_ROUNDING = 1e-11
# Terms whose phases spread over more than this can cancel, as stiffness and inertia do.
_WIDEST_ANGLE = 1.6


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two products with the same few probes agree in each local row, whatever its scale."""
    sizes = (np.abs(first) + np.abs(second)).max(axis=1, initial=0.0)
    return bool((np.abs(first - second).max(axis=1, initial=0.0) <= _ROUNDING * sizes).all())


def probes(start: int, stop: int, count: int = 2) -> np.ndarray:
    return np.column_stack([2 * uniform(0, k, np.arange(start, stop)) - 1 for k in range(count)])


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Of a split form whose terms are all Hermitian."""

    #: For each term 1 or -1 if it looks semidefinite of that sign, else 0.
    signs: np.ndarray
    #: (Q, local rows); None if the entries cannot be read.
    diagonals: np.ndarray | None

    @classmethod
    def of(cls, problem: SplitProblem) -> "Symmetry | None":
        """Collective."""
        layout, count = problem.rows, problem.theta.count
        if layout.size != problem.columns.size:
            return None
        vectors = np.asfortranarray(probes(layout.start, layout.stop))
        images = stored(problem.terms_image(vectors)).reshape(layout.local, 2, count)
        try:
            adjoints = problem.adjoint_products(vectors)
        except ValueError:  # a shell with no transpose
            return None
        if anywhere(layout.comm, not all(agree(images[:, :, k], adjoints[k]) for k in range(count))):
            return None
        if problem.sparse is None:
            return cls(np.sign(total(layout.comm, np.einsum("ij,ijk->k", vectors, images).real)), None)
        diagonals = np.array([term.diagonal().real for term in problem.sparse.own])
        # A semidefinite matrix has no entries in a row whose diagonal is zero.
        hollow = ((diagonals == 0) & images.any(axis=1).T).any(axis=1)
        positive, negative, hollow = largest(
            layout.comm, np.array([(diagonals > 0).any(axis=1), (diagonals < 0).any(axis=1), hollow], int)
        )
        return cls((positive - negative) * (1 - hollow), diagonals)

    def real_stand_in(self, theta: np.ndarray) -> np.ndarray | None:
        """Real coefficients whose sum is definite and spectrally close to that of ``theta``, if any.

        For K + i w M it is K + w M: their quotient has all its eigenvalues between 0.7 and 1 in size.
        """
        used = theta != 0
        if not (used.any() and self.signs[used].all()):
            return None
        turned = (theta * self.signs)[used]
        return np.abs(theta) * self.signs if np.ptp(np.angle(turned / turned[0])) <= _WIDEST_ANGLE else None

    def one_signed(self, theta: np.ndarray) -> list[bool]:
        """Whether the local diagonal of the sum is all positive, and whether all negative."""
        diagonal = theta @ (self.signs[:, np.newaxis] if self.diagonals is None else self.diagonals)
        return [bool((diagonal > 0).all()), bool((diagonal < 0).all())]
