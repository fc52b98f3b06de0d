"""Guesses for a new system from the solutions of earlier ones."""

from collections.abc import Iterator

import numpy as np

from ..parallel.collectives import Comm
from ..sampling.priority import priority_sample
from .backoff import BackOff
from .basis import Basis
from .capi import PETSc
from .image import Image
from .options import Settings
from .sample import Sample
from .system import System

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
        self._draws = 0
        self._coordinates = np.empty(0)

    def guesses(
        self, system: System, weights: np.ndarray | None, settings: Settings, null_part: np.ndarray | None
    ) -> Iterator[float]:
        """Put ever better guesses into ``work.guess`` and ``work.residual``, and yield each residual norm.

        The first reads only the sampled rows. If the caller comes back, the second uses all rows, which also
        gives the scores by which rows are sampled from then on. ``null_part`` is added to each.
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

        self._scores = self._sample = None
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
