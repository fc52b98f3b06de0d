"""Hermitian pencils of two semidefinite terms, such as K + i w M, made diagonal once.

A point then costs O(r^2) for each right-hand side, in one matrix product with all other points.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .pencil import Pencil
from .stacks import each_times

#: Below this size the compiled kernel is as fast.
FEWEST_MODES = 32
_EPS = float(np.finfo(float).eps)
_MOST_REFINEMENTS = 2


@dataclass(frozen=True, eq=False)
class Modes:
    pencil: Pencil
    #: V, the diagonals (2, r) of V^H A_k V, and V^H times the right-hand sides.
    vectors: np.ndarray
    diagonals: np.ndarray
    rhs: np.ndarray
    #: The steps of iterative refinement that make a solution as good as one from a factorisation.
    refinements: int = 0

    @classmethod
    def of(cls, pencil: Pencil) -> "Modes | None":
        """None unless there are two terms with a definite combination, and the result is stable."""
        entries = np.einsum("kii->ki", pencil.terms).real
        if len(entries) != 2 or not (both := entries.all(axis=0)).any():
            return None
        # The weight lies in the middle of the spectrum, so that both of its ends keep as many digits.
        signs, ratios = np.sign(entries.sum(axis=1)), np.abs(entries[0, both] / entries[1, both])
        weights = signs * [1.0, np.sqrt(ratios.min()) * np.sqrt(ratios.max())]
        first, second = weights[:, np.newaxis, np.newaxis] * pencil.terms
        try:
            vectors = scipy.linalg.eigh(second, first + second, driver="gvd")[1]
        except (ValueError, np.linalg.LinAlgError):
            return None
        diagonals = (vectors.conj() * (pencil.terms @ vectors)).real.sum(axis=1)
        modes = cls(pencil, vectors, diagonals, vectors.conj().T @ pencil.rhs)
        trials = (
            np.column_stack([np.ones(5), np.geomspace(ratios.min() / 100, 100 * ratios.max(), 5)]) * signs
        )
        refined = (replace(modes, refinements=count) for count in range(_MOST_REFINEMENTS + 1))
        return next((each for each in refined if each._is_stable(trials)), None)

    def solve(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The solutions (m, r, nb). They are not finite where the pencil is singular."""
        with np.errstate(all="ignore"):
            inverses = (1 / (self.diagonals.T @ theta.T)).T[:, :, np.newaxis]
            c = each_times(self.vectors, _sides(self.rhs, phi) * inverses)
            for _ in range(self.refinements):
                defects = _images(self.pencil.terms, theta, c) - _sides(self.pencil.rhs, phi)
                c -= each_times(self.vectors, each_times(self.vectors.conj().T, defects) * inverses)
        return c

    def _is_stable(self, theta: np.ndarray) -> bool:
        terms, phi = self.pencil.terms, np.cos(np.outer(np.arange(len(theta)), np.arange(len(self.rhs))))
        c = self.solve(theta, phi)
        defects = np.abs(_images(terms, theta, c) - _sides(self.pencil.rhs, phi)).max(axis=1)
        sizes = _images(np.abs(terms), np.abs(theta), np.abs(c)).max(axis=1)
        return bool((defects <= 3 * len(self.vectors) ** 0.5 * _EPS * sizes).all())


def _sides(rhs: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """(m, r, nb), in the order in memory that `each_times` takes without a copy."""
    return (phi @ rhs.transpose(1, 0, 2)).transpose(1, 0, 2)


def _images(terms: np.ndarray, theta: np.ndarray, c: np.ndarray) -> np.ndarray:
    factors = theta.T[:, :, np.newaxis, np.newaxis]
    return each_times(terms[0], c) * factors[0] + each_times(terms[1], c) * factors[1]
