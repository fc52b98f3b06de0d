"""A trained model: sends each parameter to its piece and cell, and collects the answers in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .cells import Cell, CellSolution
from .reasons import Reason
from .results import POINT_FIELDS, Sweep, judge
from .space import ParameterSpace, inside

CellT = TypeVar("CellT", bound=Cell)
# Rounding in the snapshot solves and the small problem leaves up to this, beside that in X c.
_FLOOR = 1e-14


def _intervals(estimates: np.ndarray, spread: float) -> np.ndarray:
    # The spread was measured with estimates raised to the level of rounding, and so must be applied.
    return np.column_stack([estimates / spread, np.maximum(estimates, 1e-13) * spread])


@dataclass(frozen=True, eq=False)
class Piece(Generic[CellT]):
    """A box of parameters with a basis of its own."""

    box: np.ndarray
    #: The number of basis vectors. The model's basis is that of its pieces, side by side.
    size: int
    #: (q, size): C X.
    outputs: np.ndarray | None
    cells: tuple[CellT, ...]
    #: One parameter a cell; a point goes to the cell of the nearest.
    centres: np.ndarray


@dataclass(eq=False)
class Model(Generic[CellT]):
    """The part of the online phase that all problem forms share."""

    space: ParameterSpace
    pieces: tuple[Piece[CellT], ...]
    #: The shape of one right-hand side's trailing axis: () or (count,).
    rhs_shape: tuple[int, ...]
    residual_type: str
    #: Whether rank deficiency of A(p) X points to A(p), and not to the basis.
    orthonormal: bool
    rtol: float | None
    kernel: str

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one parameter."""
        return self.pieces[0].centres.shape[1:]

    @property
    def _undivided(self) -> bool:
        """Whether one cell serves all parameters."""
        return len(self.pieces) == 1 and len(self.pieces[0].cells) == 1

    def _attempt(self, cell: CellT, ps: np.ndarray) -> CellSolution:
        raise NotImplementedError

    def _chunk(self, piece: Piece[CellT], cell: CellT) -> int:
        """How many parameters to solve at once."""
        raise NotImplementedError

    def route(self, ps: np.ndarray) -> Iterator[tuple[int, Piece[CellT], CellT, np.ndarray]]:
        """Each cell that serves some of the parameters, with its piece's first column and their indices."""
        first = 0
        for piece in self.pieces:
            members = np.flatnonzero(inside(piece.box, ps)) if len(self.pieces) > 1 else np.arange(len(ps))
            if len(piece.cells) == 1:
                yield first, piece, piece.cells[0], members
            else:
                from scipy.spatial import cKDTree

                tree = cKDTree(self.space.coordinates(piece.centres))
                nearest = tree.query(self.space.coordinates(ps[members]))[1]
                for k, cell in enumerate(piece.cells):
                    yield first, piece, cell, members[nearest == k]
            first += piece.size

    def sampled_rows(self, ps: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the cells that serve these parameters, or of all, each with its largest weight."""
        cells = [cell for piece in self.pieces for cell in piece.cells]
        if ps is not None:
            cells = [cell for _, _, cell, members in self.route(ps) if len(members)]
        rows, places = np.unique(np.concatenate([cell.sample.rows for cell in cells]), return_inverse=True)
        weights = np.zeros(len(rows))
        np.maximum.at(weights, places, np.concatenate([cell.sample.weights for cell in cells]))
        return rows, weights

    def solve(self, ps: np.ndarray, keep: bool) -> Sweep:
        """Solve at checked parameters; ``keep`` stores the coefficients."""
        piece = self.pieces[0]
        if len(ps) == 0 or (self._undivided and len(ps) <= self._chunk(piece, piece.cells[0])):
            result = self._answer(piece, piece.cells[0], ps, keep)
            if keep and not self._undivided:
                result = replace(result, coefficients=np.zeros((0, self.size, *self.rhs_shape)))
            return result
        return self.solve_part(ps, slice(0, len(ps)), keep)

    def solve_part(self, ps: np.ndarray, part: slice, keep: bool) -> Sweep:
        """Solve at ``ps[part]`` alone, into arrays with room for all of ``ps``."""
        arrays: dict[str, np.ndarray] = {}
        for first, piece, cell, members in self.route(ps[part]):
            step = self._chunk(piece, cell)
            # An empty part is solved too, to learn which arrays there are.
            for start in range(0, len(members), step) if part.stop > part.start else [0]:
                low = part.start + start
                index = (
                    slice(low, min(low + step, part.stop))
                    if self._undivided
                    else part.start + members[start : start + step]
                )
                result = self._answer(piece, cell, ps[index], keep)
                self._store(arrays, result, index, len(ps), slice(first, first + piece.size))
        return replace(result, parameters=ps, **arrays)  # type: ignore[arg-type]

    def _store(
        self,
        arrays: dict[str, np.ndarray],
        part: Sweep,
        index: slice | np.ndarray,
        count: int,
        columns: slice,
    ) -> None:
        for name in POINT_FIELDS:
            values = getattr(part, name)
            if values is None:
                continue
            if name not in arrays:
                shape = (self.size, *self.rhs_shape) if name == "coefficients" else values.shape[1:]
                arrays[name] = np.zeros((count, *shape), values.dtype)
            elif not np.can_cast(values.dtype, arrays[name].dtype):
                arrays[name] = arrays[name].astype(values.dtype)
            arrays[name][(index, columns) if name == "coefficients" else index] = values

    def _answer(self, piece: Piece[CellT], cell: CellT, ps: np.ndarray, keep: bool) -> Sweep:
        trial = self._attempt(cell, ps)
        coefficients = trial.fit.coefficients
        singular = trial.fit.deficient if self.orthonormal else np.zeros(len(ps), bool)
        reasons = judge(coefficients, trial.quality, singular, self.residual_type, self.rtol)
        if trial.rounding is not None:
            at_floor = trial.quality <= np.maximum(2 * trial.rounding, _FLOOR)
            reasons[(reasons == Reason.DIVERGED_RTOL.value) & at_floor] = Reason.DIVERGED_ROUNDING
        if not self.rhs_shape:
            coefficients = coefficients[:, :, 0]
        outputs = None
        if piece.outputs is not None:
            outputs = piece.outputs @ coefficients if self.rhs_shape else coefficients @ piece.outputs.T
        residuals = trial.residuals[0] if trial.residuals else np.full(len(ps), np.nan)
        estimated = self.residual_type == "estimate"
        return Sweep(
            ps,
            coefficients if keep else None,
            outputs,
            residuals,
            self.residual_type,
            reasons,
            _intervals(residuals, cell.spread) if estimated else None,
            trial.residuals[1] if len(trial.residuals) > 1 else None,
            trial.optimality,
        )
