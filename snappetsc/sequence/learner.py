"""Guesses for a new system from the solutions of earlier ones."""

from collections.abc import Iterator

import numpy as np

from ..parallel.collectives import Comm
from ..sampling.priority import priority_sample
from .backoff import BackOff
from .basis import Basis
from .capi import PETSc
from .image import Image, shares
from .options import Settings
from .sample import Sample
from .system import System

_AGREEMENT = 1.5  # rows are trusted if the true residual is at most this many times theirs
_STALEST = 5  # misses after which the scores are computed anew all the same
_SPARE_ROWS = 24  # a small basis needs more than its share


class Learner:
    """The basis and the rows of one sequence. It holds no PETSc object. All methods are collective."""

    def __init__(self, comm: Comm, length: int, capacity: int) -> None:
        self.basis = Basis(comm, length, capacity, np.dtype(PETSc.ScalarType))
        self.backoff = BackOff()
        self.plain_iterations = 0  # of the last solve that started where the program did
        self.has_succeeded = False
        self.sampled_rows = 0  # in the last sample
        self._scores: np.ndarray | None = None
        self._sample: Sample | None = None
        self._stale = 0  # updates of the scores since they were computed
        self._draws = 0
        self._coordinates = np.empty(0)

    def guesses(
        self, system: System, weights: np.ndarray | None, settings: Settings, null_part: np.ndarray | None
    ) -> Iterator[float]:
        """Put ever better guesses into ``work.guess`` and ``work.residual``, and yield each residual norm.

        The first reads only the sampled rows. If the caller comes back and the rows may be to blame, a
        second uses all rows, which also gives new scores to sample by. ``null_part`` is added to each.
        """
        work = system.work

        def expand(coordinates: np.ndarray) -> float:
            self._coordinates = coordinates
            np.matmul(coordinates, self.basis.vectors, out=work.guess.array)
            system.remove_null_space(work.guess)
            if null_part is not None:
                work.guess.array[:] += null_part
            return system.residual(work.guess, work.residual)

        if system.assembled and self._scores is not None:
            self._sample = self._sample or self._draw(system, self._scores, settings)
            coordinates = self._sample.fit(system, weights)
            if coordinates is not None:
                yield expand(coordinates)
                residual = work.residual.array_r
                extra, norm = shares(self.basis.comm, residual if weights is None else weights * residual)
                if norm <= _AGREEMENT * self._sample.estimate and self._stale < _STALEST:
                    # The rows saw the residual as it is, so the basis is at fault, and not they.
                    self._scores, self._stale = self._scores + extra, self._stale + 1
                    return

        self._scores, self._sample, self._stale = None, None, 0
        image = Image(system, self.basis, weights)
        if image.usable:
            norm = expand(image.fit(system.b.array_r))
            if system.assembled and np.isfinite(norm):
                self._scores = image.scores(work.residual.array_r)
            del image
            yield norm

    def _draw(self, system: System, scores: np.ndarray, settings: Settings) -> Sample:
        count = int(settings.oversampling * self.basis.size) + _SPARE_ROWS
        first = system.b.getOwnershipRange()[0]
        self._draws += 1
        rows, weights = priority_sample(self.basis.comm, first, scores, count, settings.seed, self._draws)
        self.sampled_rows = len(rows)
        return Sample(system, self.basis, rows, weights)

    def accept(self) -> None:
        """The last guess was taken as the answer."""
        self.basis.remember(self._coordinates)
        self.backoff.accepted()
        self.has_succeeded = True

    def learn(self, system: System, x: PETSc.Vec, tolerance: float) -> None:
        """Add the answer of a full solve, whose relative tolerance this was, to the basis."""
        solution = system.work.scratch
        x.copy(solution)
        system.remove_null_space(solution)
        if 0 < (norm := solution.norm()) < np.inf:
            self._sample = None
            self.backoff.added(self.basis.add(solution.array_r, norm), tolerance, self.basis.filling)
