"""Rough costs of the steps of training, from sizes alone, so that choices between them are repeatable.

The unit is about a second on one core. Only ratios matter, and a factor of two in them changes little.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ..parallel.collectives import anywhere, total
from ..problems.rhs import SplitRHS, coefficients_at
from ..problems.split import SplitProblem
from .store import SnapshotStore

# Passes of the small problem over training points and the user's sweep, in points, and operations a second.
_POINTS, _SPEED = 3000, 2e10
#: What a step of training costs whatever its size.
OVERHEAD = 4e-3


@dataclass(frozen=True)
class Work:
    size: int
    #: The entries of A(p).
    entries: int
    terms: int
    sides: int
    is_complex: bool
    errors: bool

    @classmethod
    def of(cls, store: SnapshotStore, p: np.ndarray) -> "Work | None":
        """For a square split form, at a typical parameter; else None. Collective."""
        problem = store.problem
        comm, size = problem.rows.comm, problem.rows.size
        if not (
            isinstance(problem, SplitProblem)
            and isinstance(problem.rhs, SplitRHS)
            and size == problem.columns.size
        ):
            return None
        entries, is_complex = size * size, np.iscomplexobj(coefficients_at(problem.theta, p, problem.rows))
        if (terms := problem.sparse) is not None:
            counts = total(
                comm,
                [own.nnz + (terms.ghost[k].nnz if terms.ghost else 0) for k, own in enumerate(terms.own)],
            )
            # Terms that each hold a part of the domain add up, and those that share a pattern do not.
            entries = int(max(counts.max(), min(counts.sum(), 7 * size)))
            is_complex |= any(np.iscomplexobj(term.data) for term in terms.own)
        sides = (problem.rhs_shape or (1,))[0]
        return cls(
            size,
            entries,
            problem.theta.count,
            sides,
            anywhere(comm, is_complex),
            store.goal.limits is not None,
        )

    @property
    def _fill(self) -> float:
        """The entries to the power 1.25. Unlike pow, sqrt rounds alike on all ranks."""
        return self.entries * sqrt(sqrt(self.entries))

    def factorisation(self, real: bool = True) -> float:
        return OVERHEAD + 2e-8 * self._fill * (1 if real else 2)

    def direct(self, bandwidth: int | None) -> float:
        """One of many direct solves, with nothing learnt from it. A ``bandwidth`` means a band solver."""
        if bandwidth is not None:
            return 4e-5 + 1e-7 * self.size * (1 + self.sides) + 16 * self.size * bandwidth**2 / _SPEED
        return 2e-4 + 1e-8 * self._fill + 3e-8 * self.entries * self.sides

    def modal(self, galerkin: bool) -> bool:
        """Whether the small problem is made diagonal, so that a large basis is cheap."""
        return galerkin and self.terms == 2

    def point(self, basis_size: float, galerkin: bool) -> float:
        """One small problem. Least squares is a staircase, which stays thin with two terms."""
        if self.modal(galerkin):
            return (30 if self.errors else 15) * self.sides * basis_size * (basis_size + 200) / (2 * _SPEED)
        if galerkin:
            return (basis_size / 3 + 3 * self.terms * self.sides) * basis_size**2 / _SPEED
        solve = min(basis_size, 60 * (2 + self.sides)) if self.terms <= 2 else self.terms * basis_size
        solve *= 1.8 if self.errors else 1
        norms = 4 * self.terms * self.sides * (3 if self.errors else 1)
        return (solve + norms) * basis_size * basis_size * (3 if self.is_complex else 1) / _SPEED

    def substitution(self, basis_size: int) -> float:
        """With the orthogonalisation of its vector."""
        return OVERHEAD / 2 + 2e-8 * self.entries + 2e-9 * self.size * basis_size

    def vector(self, basis_size: int, galerkin: bool) -> float:
        """The same, with what the vector adds to all small problems in a basis that has yet to grow."""
        final = 1.5 * basis_size + 20
        return self.substitution(basis_size) + 3 * _POINTS * self.point(final, galerkin) / final
