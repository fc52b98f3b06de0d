"""The online model of a split form: small, and free of PETSc and MPI."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .cells import CellSolution, SplitCell
from .fits import LearntFunctions
from .model import Model, Piece
from .parameters import Coefficients
from .reasons import Reason
from .results import POINT_FIELDS, Sweep
from .single import SinglePoint

_CHUNK_ENTRIES = 1 << 16  # coefficients a chunk: they stay in cache between the solve and the residual


@dataclass(eq=False)
class SplitModel(Model[SplitCell]):
    theta: Coefficients
    phi: Coefficients
    #: If the form was learnt: its range, and what it misses.
    learnt: LearntFunctions | None = field(default=None, kw_only=True)

    @cached_property
    def _single(self) -> SinglePoint | None:
        plain = len(self.pieces) == 1 and not self.rhs_shape and self.residual_type == "exact"
        return (
            SinglePoint(self.pieces[0])
            if plain and self.learnt is None and SinglePoint.serves(self.pieces[0])
            else None
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_single"}  # it is for this CPU

    def solve(self, ps: np.ndarray, keep: bool) -> Sweep:
        if len(ps) == 1 and self.limits is None and self.kernel != "numpy" and self._single is not None:
            result = self._single.solve(ps, self.theta(ps), self.phi(ps), self.rtol, keep)
            if result is not None:
                return result
        return super().solve(ps, keep)

    def _attempt(self, cell: SplitCell, ps: np.ndarray, errors: bool) -> CellSolution:
        theta, phi = self.theta(ps), self.phi(ps)
        misfit = None if self.learnt is None else self.learnt.misfit(theta, phi)
        return cell.solve(theta, phi, self.kernel, self.rtol is not None, errors, misfit)

    def _answer(self, piece: Piece[SplitCell], cell: SplitCell, ps: np.ndarray, keep: bool) -> Sweep:
        if self.learnt is None or not (outside := ~self.learnt.covers(ps)).any():
            return super()._answer(piece, cell, ps, keep)
        known = np.where(outside.reshape(-1, *[1] * (ps.ndim - 1)), piece.centres[0], ps)
        result = super()._answer(piece, cell, known, keep)
        for name in POINT_FIELDS:
            if (values := getattr(result, name)) is not None:
                values[outside] = Reason.DIVERGED_RANGE if name == "reasons" else np.nan
        return replace(result, parameters=ps)

    def _correction(
        self, piece: Piece[SplitCell], ps: np.ndarray, c: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        dual = piece.dual
        return (
            None
            if dual is None
            else (dual.outputs, dual.change(self.theta(ps), self.phi(ps), c, self.kernel))
        )

    def _chunk(self, piece: Piece[SplitCell], cell: SplitCell) -> int:
        return max(256, _CHUNK_ENTRIES // (piece.size * cell.fit.rhs.shape[2] + 1) // 64 * 64)
