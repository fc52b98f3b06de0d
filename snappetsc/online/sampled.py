"""The online phase of a problem with no split form, whose sampled rows are evaluated at each parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernel.lstsq import solve_stacked
from .cells import CellSolution, Sample
from .model import Model, Piece
from .results import relative

_CHUNK_ENTRIES = 1 << 21


def stacked_residuals(
    stack: np.ndarray, coefficients: np.ndarray, check_weights: list[np.ndarray]
) -> list[np.ndarray]:
    """For each set of row weights, the relative residual of c (m, r, nb) in each [B b] of the stack."""
    size = coefficients.shape[1]
    results = []
    with np.errstate(all="ignore"):
        rhs = np.abs(stack[:, :, size:])
        defect = np.abs(stack[:, :, :size] @ coefficients - stack[:, :, size:])
        for weights in check_weights:
            norms = (
                np.hypot.reduce(part * weights[:, np.newaxis], axis=1, initial=0.0) for part in (defect, rhs)
            )
            results.append(relative(*norms))
    return results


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

    def solve(self, ps: np.ndarray, count: int, kernel: str) -> CellSolution:
        """``count`` is the number of right-hand sides."""
        stack = self.evaluate(ps) if len(ps) else np.empty((0, len(self.fit), self.size + count))
        used = np.flatnonzero(self.fit)
        with np.errstate(all="ignore"):
            weighted = stack[:, used] * self.fit[used, np.newaxis]
        fit = solve_stacked(weighted[:, :, : self.size], weighted[:, :, self.size :], kernel)
        residuals = stacked_residuals(stack, fit.coefficients, self.check_weights)
        return CellSolution(
            fit, residuals, np.max(residuals, axis=0) if residuals else np.full(len(ps), np.nan)
        )


@dataclass(eq=False)
class SampledModel(Model[SampledCell]):
    """Solving is collective, and every rank solves every small problem."""

    def _attempt(self, cell: SampledCell, ps: np.ndarray) -> CellSolution:
        return cell.solve(ps, (self.rhs_shape or (1,))[0], self.kernel)

    def _chunk(self, piece: Piece[SampledCell], cell: SampledCell) -> int:
        return min(1024, 1 + _CHUNK_ENTRIES // ((len(cell.fit) + 1) * (piece.size + 1)))
