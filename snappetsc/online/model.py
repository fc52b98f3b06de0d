"""A trained model: sends each parameter to its piece and cell, and collects the answers in chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ..kernel.stacks import each_times
from .cells import Cell, CellSolution
from .errors import Calibration, DualCorrection, ErrorEstimate, Quantities, estimate, worst
from .reasons import Reason
from .results import POINT_FIELDS, Sweep, judge
from .space import ParameterSpace, inside
from .tolerances import ErrorTolerances

CellT = TypeVar("CellT", bound=Cell)
# Rounding in the snapshot solves and the small problem leaves up to this, beside that in X c.
_FLOOR = 1e-14
#: A residual within this factor of what rounding leaves counts as a direct solve's.
AS_GOOD_AS_DIRECT = 10.0
Examination = tuple[CellSolution, ErrorEstimate | None]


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
    #: For error estimates: see `Quantities`.
    grams: np.ndarray | None = None
    dual: DualCorrection | None = None

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.grams, np.empty((0, self.size)) if self.outputs is None else self.outputs)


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
    #: Errors are estimated if there are both of these.
    limits: ErrorTolerances | None = field(default=None, kw_only=True)
    calibration: Calibration | None = field(default=None, kw_only=True)
    least_squares: bool = field(default=False, kw_only=True)
    #: Where cells communicate: gives all ranks the same value, so that they route points alike.
    agree: Callable[[np.ndarray], np.ndarray] | None = field(default=None, kw_only=True)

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

    def _attempt(self, cell: CellT, ps: np.ndarray, errors: bool) -> CellSolution:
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
                nearest = nearest if self.agree is None else self.agree(nearest)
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

    def examine(self, piece: Piece[CellT], cell: CellT, ps: np.ndarray, errors: bool = True) -> Examination:
        """One cell's solutions, with their errors if those are wanted and the model estimates them."""
        limits, calibration = self.limits, self.calibration
        if not errors or limits is None or calibration is None:
            return self._attempt(cell, ps, False), None
        solution = self._attempt(cell, ps, True)
        assert solution.hierarchy is not None
        c = solution.fit.coefficients
        with np.errstate(all="ignore"):
            correction = self._correction(piece, ps, c)
            return solution, estimate(
                c, solution.hierarchy, piece.quantities, calibration, self.space, ps, limits.floor,
                self.least_squares and solution.optimality is None, correction,
            )  # fmt: skip

    def _correction(
        self, piece: Piece[CellT], ps: np.ndarray, c: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """What `estimate` takes from a dual basis. Only a split form has one."""
        return None

    def residual_floor(self, ps: np.ndarray) -> np.ndarray:
        """The row-scaled residual that a full solve would leave."""
        return np.zeros(len(ps)) if self.calibration is None else self.calibration.floor(self.space, ps)

    def _reasons(self, ps: np.ndarray, solution: CellSolution, errors: ErrorEstimate | None) -> np.ndarray:
        fit, quality, rtol = solution.fit, solution.quality, self.rtol
        singular = fit.deficient if self.orthonormal else np.zeros(len(ps), bool)
        reasons = judge(fit.coefficients, quality, singular, self.residual_type, rtol)
        if solution.allowances and rtol is not None and (reasons == Reason.DIVERGED_RTOL.value).any():
            at_floor = (solution.reducible() <= rtol / 2) | (quality <= _FLOOR)
            reasons[(reasons == Reason.DIVERGED_RTOL.value) & at_floor] = Reason.DIVERGED_ROUNDING
        if errors is None or self.limits is None:
            return reasons
        excused = np.zeros(len(ps), bool)
        missed = (reasons == Reason.DIVERGED_RTOL.value) | (reasons == Reason.DIVERGED_ROUNDING.value)
        if self.limits.default and missed.any():
            excused = solution.reducible(AS_GOOD_AS_DIRECT, self.residual_floor(ps)) <= (rtol or 0.0)
        return self.limits.judge(reasons, errors.relative, errors.reducible, excused)

    def _answer(self, piece: Piece[CellT], cell: CellT, ps: np.ndarray, keep: bool) -> Sweep:
        solution, errors = self.examine(piece, cell, ps)
        coefficients = solution.fit.coefficients
        sides = slice(None) if self.rhs_shape else 0
        outputs = output_errors = None
        if piece.outputs is not None and errors is not None:
            outputs = errors.outputs[:, :, sides]
            output_errors = errors.errors[:, piece.quantities.fields :, sides]
        elif piece.outputs is not None:
            outputs = (
                each_times(piece.outputs, coefficients)
                if self.rhs_shape
                else coefficients[:, :, 0] @ piece.outputs.T
            )
        residuals = solution.residuals[0] if solution.residuals else np.full(len(ps), np.nan)
        return Sweep(
            ps,
            coefficients[:, :, sides] if keep else None,
            outputs,
            residuals,
            self.residual_type,
            self._reasons(ps, solution, errors),
            _intervals(residuals, cell.spread) if self.residual_type == "estimate" else None,
            solution.residuals[1] if len(solution.residuals) > 1 else None,
            solution.optimality,
            None if errors is None else errors.relative[:, 0],
            output_errors,
        )

    def relative_errors(self, result: Sweep, part: slice = slice(None)) -> np.ndarray:
        """(m, 2): the errors of a sweep's x and outputs, as the tolerances take them."""
        assert result.errors is not None and self.calibration is not None and self.limits is not None
        found = np.column_stack([result.errors[part], np.zeros(len(result.errors[part]))])
        if result.outputs is not None and result.output_errors is not None:
            fields = self.pieces[0].quantities.fields
            shape = (len(found), result.outputs.shape[1], (self.rhs_shape or (1,))[0])
            sizes, errors = (
                np.pad(np.abs(each[part]).reshape(shape), ((0, 0), (fields, 0), (0, 0)))
                for each in (result.outputs, result.output_errors)
            )
            references = self.calibration.references(sizes, errors, fields, self.limits.floor)
            found[:, 1] = worst(errors, references, fields)[:, 1]
        return found
