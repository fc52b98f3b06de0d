"""The online phase of a problem with no split form, whose sampled rows are evaluated at each parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernel.lstsq import solve_stacked
from .cells import CellSolution, Hierarchy, Sample
from .levels import Level, change_from, narrowed
from .model import Model, Piece
from .results import relative

_CHUNK_ENTRIES = 1 << 21


def _norms(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(np.abs(rows) * weights[:, np.newaxis], axis=1, initial=0.0)


def stacked_residuals(
    stack: np.ndarray, coefficients: np.ndarray, check_weights: list[np.ndarray]
) -> list[np.ndarray]:
    """For each set of row weights, the relative residual of c (m, r, nb) in each [B b] of the stack."""
    size = coefficients.shape[1]
    with np.errstate(all="ignore"):
        defect = stack[:, :, :size] @ coefficients - stack[:, :, size:]
        return [relative(_norms(defect, each), _norms(stack[:, :, size:], each)) for each in check_weights]


@dataclass(frozen=True, eq=False)
class SampledCell:
    sample: Sample
    spread: float
    #: Maps m parameters to rows of [A(p) X, b(p)], shape (m, s, r + nb).
    evaluate: Callable[[np.ndarray], np.ndarray]
    #: The weight of each of those rows in the fit, with its row scale.
    fit: np.ndarray
    #: Their weights in the estimate of each norm of the residual.
    check_weights: list[np.ndarray]
    size: int
    #: As in `SplitCell`.
    levels: tuple[Level, ...] = ()

    def solve(self, ps: np.ndarray, count: int, kernel: str, errors: bool = False) -> CellSolution:
        """``count`` is the number of right-hand sides."""
        stack = self.evaluate(ps) if len(ps) else np.empty((0, len(self.fit), self.size + count))
        used = np.flatnonzero(self.fit)
        with np.errstate(all="ignore"):
            matrices, rhs = np.split(stack[:, used] * self.fit[used, np.newaxis], [self.size], axis=2)
            fit = solve_stacked(matrices, rhs, kernel)
            changes = [
                change_from(
                    solve_stacked(narrowed(matrices, level), rhs, kernel).coefficients,
                    level,
                    fit.coefficients,
                )
                for level in (self.levels if errors else ())
            ]
            hierarchy = self._hierarchy(stack, fit.coefficients, changes) if errors else None
        return CellSolution(
            fit, stacked_residuals(stack, fit.coefficients, self.check_weights), hierarchy=hierarchy
        )

    def _hierarchy(self, stack: np.ndarray, c: np.ndarray, changes: list[np.ndarray]) -> Hierarchy:
        weights = self.check_weights[-1] if self.check_weights else self.fit
        matrices, rhs = np.split(stack, [self.size], axis=2)
        sizes = _norms(rhs, weights)
        sizes[sizes == 0] = 1
        images = [(each, _norms(matrices @ each, weights) / sizes) for each in changes]
        return Hierarchy(_norms(matrices @ c - rhs, weights) / sizes, None, images)


@dataclass(eq=False)
class SampledModel(Model[SampledCell]):
    """Solving is collective, and every rank solves every small problem."""

    def _attempt(self, cell: SampledCell, ps: np.ndarray, errors: bool) -> CellSolution:
        return cell.solve(ps, (self.rhs_shape or (1,))[0], self.kernel, errors)

    def _chunk(self, piece: Piece[SampledCell], cell: SampledCell) -> int:
        return min(1024, 1 + _CHUNK_ENTRIES // ((len(cell.fit) + 1) * (piece.size + 1)))
