"""Rough costs of the steps of training, from sizes alone, so that choices between them are repeatable.

The unit is about a second on one core. Only ratios matter, and a factor of two in them changes little.
"""

from dataclasses import dataclass

from ..parallel.collectives import total
from ..problems.split import SplitProblem

# Passes of the small problem over training points and the user's sweep, in points, and operations a second.
_POINTS, _SPEED = 3000, 2e10


@dataclass(frozen=True)
class Work:
    size: int
    #: The entries of the largest term.
    entries: int
    terms: int

    @classmethod
    def of(cls, problem: SplitProblem) -> "Work":
        """Collective."""
        size = problem.rows.size
        if problem.sparse is None:
            return cls(size, size * size, problem.theta.count)
        terms = problem.sparse
        counts = [own.nnz + (terms.ghost[k].nnz if terms.ghost else 0) for k, own in enumerate(terms.own)]
        found = total(problem.rows.comm, counts)
        # Terms that each hold a part of the domain add up, and those that share a pattern do not.
        return cls(size, int(max(found.max(), min(found.sum(), 7 * size))), problem.theta.count)

    @property
    def factorisation(self) -> float:
        return 4e-3 + 2e-8 * self.entries**1.25

    def point(self, basis_size: int, galerkin: bool) -> float:
        """One small problem. Least squares is a staircase, which two terms keep thin."""
        solve = basis_size / 3 if galerkin else 300 if self.terms <= 2 else 2 * self.terms * basis_size
        return (solve + 4 * self.terms) * basis_size**2 / _SPEED

    def vector(self, basis_size: int, galerkin: bool) -> float:
        """One more basis vector: its substitution, its orthogonalisation, and what it adds to all small
        problems, in a basis that has yet to grow."""
        final = 1.5 * basis_size + 20
        later = 3 * _POINTS * self.point(round(final), galerkin) / final
        return 2e-3 + 2e-8 * self.entries + 2e-9 * self.size * basis_size + later
