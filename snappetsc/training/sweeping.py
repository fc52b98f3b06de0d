"""A sweep under MPI: divide the points, and check the doubtful ones in full."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..online.fits import LearntFunctions
from ..online.model import AS_GOOD_AS_DIRECT, Model
from ..online.parameters import describe
from ..online.reasons import Reason
from ..online.results import POINT_FIELDS, Sweep, judge
from ..online.split import SplitModel
from ..parallel.collectives import Comm, anywhere, fill_shares, from_first, share, together
from ..problems.callbacks import warn_of_slow_route
from ..problems.residuals import true_residuals
from .basis import Basis
from .beyond import assembling_model, merged
from .store import SnapshotStore

# Fewer points than this are cheaper to solve on one rank than to gather.
_FEWEST_TO_SHARE = 128
# A point is marked converged on an estimate only if its interval stays within this factor of the tolerance.
_TRUSTED_FACTOR = 10.0
# Where b has its usual size, what its fit misses stays well below this share of the tolerance.
_VANISHING = 0.3


def _shared(comm: Comm, model: SplitModel, ps: np.ndarray, keep: bool) -> Sweep:
    if comm.size == 1:
        return model.solve(ps, keep)
    few = len(ps) < _FEWEST_TO_SHARE
    with together(comm):
        part = model.solve(ps, keep) if few else model.solve_part(ps, share(len(ps), comm), keep)
    if few:
        return from_first(comm, part)
    arrays = {name: values for name in POINT_FIELDS if (values := getattr(part, name)) is not None}
    is_complex = anywhere(comm, any(map(np.iscomplexobj, arrays.values())))
    for name, values in arrays.items():
        if is_complex and name in ("coefficients", "outputs"):
            arrays[name] = values.astype(np.complex128, copy=False)
        fill_shares(comm, arrays[name])
    return replace(part, **arrays)


@dataclass(eq=False)
class Sweeper:
    """A model with the means to look at the whole problem. Methods are collective."""

    model: Model[Any]
    basis: Basis
    store: SnapshotStore
    apply_outputs: Callable[[np.ndarray], np.ndarray | None]
    #: Whether the user asked for true residuals, whatever they cost.
    exact: bool
    #: Whether training ran out of snapshots. What the basis then lacks may lie on rows that are not sampled.
    unfinished: bool = False
    _warned: bool = False

    @cached_property
    def _lacks_optimality(self) -> bool:
        """Whether this is least squares, and the model cannot measure its normal equations."""
        model, problem = self.model, self.store.problem
        known = isinstance(model, SplitModel) and model.pieces[0].cells[0].normal is not None
        return problem.rows.size > problem.columns.size and not known

    @cached_property
    def galerkin(self) -> bool:
        return isinstance(self.model, SplitModel) and all(
            piece.cells[0].galerkin for piece in self.model.pieces
        )

    @property
    def residual_type(self) -> str:
        return "exact" if self.exact else self.model.residual_type

    def sweep(self, ps: np.ndarray, keep: bool) -> Sweep:
        result, model = self._sweep(ps, keep), self.model
        if not isinstance(model, SplitModel) or model.learnt is None:
            return result
        outside = np.flatnonzero(result.reasons == Reason.DIVERGED_RANGE)
        again = np.union1d(outside, self._vanishing(model.learnt, result))
        if not len(again):
            return result
        if len(outside) and not self._warned:
            self._warned = True
            message = f"points outside the learnt range are assembled, such as p = {describe(ps[outside[0]])}"
            warn_of_slow_route(self.basis.layout.comm, message)
        assembling = replace(self, model=assembling_model(model, self.basis, self.store), exact=True)
        return merged(result, again, assembling.sweep(ps[again], keep))

    def _vanishing(self, learnt: LearntFunctions, result: Sweep) -> np.ndarray:
        """The points that fail where b is so near zero that its fit has too few digits, as with no load."""
        failed = np.flatnonzero((result.reasons < 0) & (result.reasons != Reason.DIVERGED_RANGE))
        limits = self.model.limits
        tolerance = min(self.model.rtol or np.inf, limits.pair.min() if limits else np.inf)
        if not len(failed) or np.isinf(tolerance):
            return failed[:0]
        phi = learnt.phi.values(result.parameters[failed])
        unknown = np.abs(learnt.phi.shifts(phi)) >= _VANISHING * tolerance * np.abs(phi)
        return from_first(self.basis.layout.comm, failed[unknown.all(axis=1)])

    def _sweep(self, ps: np.ndarray, keep: bool) -> Sweep:
        """The reduced solutions, with true residuals wherever the model's own cannot be trusted."""
        model, comm = self.model, self.basis.layout.comm
        optimality = self._lacks_optimality and (self.exact or model.rtol is not None)
        # Galerkin's estimate is a sketch of all rows, and misses none.
        final = (model.residual_type == "exact" or self.galerkin) and not optimality
        if isinstance(model, SplitModel):
            result = _shared(comm, model, ps, keep or not final)
        else:
            result = from_first(comm, model.solve(ps, True))
        if final:
            return result
        result = self._completed(result, optimality)
        doubtful = (
            np.ones(len(ps), bool) if self.exact or optimality else from_first(comm, self._doubtful(result))
        )
        for index in np.flatnonzero(
            doubtful & ~np.isin(result.reasons, (Reason.DIVERGED_NAN, Reason.DIVERGED_RANGE))
        ):
            self._check(result, index)
        return result if keep else replace(result, coefficients=None)

    def _completed(self, result: Sweep, optimality: bool) -> Sweep:
        """With room for all that a check in full gives."""
        unknown = np.full(len(result.reasons), np.nan)
        scaled = result.scaled_residuals
        if scaled is None and self.store.scale is not None:
            scaled = unknown.copy()
        return replace(
            result,
            residual_type=self.residual_type,
            scaled_residuals=scaled,
            optimality=unknown if optimality else None,
        )

    def _doubtful(self, result: Sweep) -> np.ndarray:
        """The points whose verdict must not rest on sampled rows."""
        model, doubtful = self.model, result.reasons == Reason.DIVERGED_SAMPLE  # b may really be zero
        if self.store.goal.checks and result.intervals is not None:
            # Outside the range of the snapshots, the rows that matter may be ones that no anchor showed.
            unsure = ~model.space.contains(result.parameters)
            unsure |= self.unfinished and not isinstance(model, SplitModel)
            if model.rtol is not None:
                unsure |= (result.intervals[:, 1] > _TRUSTED_FACTOR * model.rtol) & (
                    result.reasons != Reason.CONVERGED_ERROR
                )
            if model.limits is not None:
                spreads = result.intervals[:, 1] / np.maximum(result.residuals, 1e-13)
                unsure |= (model.relative_errors(result) / model.limits.pair).max(
                    axis=1
                ) * spreads > _TRUSTED_FACTOR
            doubtful |= unsure & (result.reasons > 0)
        return doubtful

    def columns_of(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.model.size, (self.model.rhs_shape or (1,))[0])

    def _check(self, result: Sweep, index: int) -> None:
        """Judge a point again by its true residual. Its errors grow with any that the estimate missed."""
        assert result.coefficients is not None
        model, coefficients, before = (
            self.model,
            self.columns_of(result.coefficients[index]),
            result.reasons[index],
        )
        scaled = result.residuals if result.scaled_residuals is None else result.scaled_residuals
        estimated, singular = scaled[index], np.array([before == Reason.DIVERGED_SINGULAR])
        quality = self.record(result, index, self.basis.expand(coefficients))
        reasons = judge(coefficients[np.newaxis], np.array([quality]), singular, "exact", model.rtol)
        if model.limits is not None and result.errors is not None:
            one = slice(index, index + 1)
            floor = AS_GOOD_AS_DIRECT * model.residual_floor(result.parameters[one])
            growth = scaled[index] / max(estimated, floor[0], 1e-15)
            if growth > 1 and not model.least_squares:
                for errors in (result.errors, result.output_errors):
                    if errors is not None:
                        errors[index] *= growth
            errors = model.relative_errors(result, one)
            excused = (
                model.limits.default
                & (scaled[one] <= np.maximum(floor, model.rtol or 0))
                & (not model.least_squares)
            )
            reasons = model.limits.judge(
                reasons, errors, errors * (before != Reason.DIVERGED_ROUNDING), excused
            )
            self._agree(result, index, reasons)
        else:
            result.reasons[index] = reasons[0]

    def _agree(self, result: Sweep, index: int, reasons: np.ndarray) -> None:
        result.reasons[index] = reasons[0]
        arrays = [each for each in (result.reasons, result.errors, result.output_errors) if each is not None]
        firsts = from_first(self.basis.layout.comm, [each[index] for each in arrays])
        for values, first in zip(arrays, firsts):
            values[index] = first

    def record(self, result: Sweep, index: int, solution: np.ndarray) -> float:
        """Enter the true residuals of a solution, and return what the tolerance must cover."""
        p = result.parameters[index]
        residuals = true_residuals(self.store.given, p, solution, self.store.scale)
        result.residuals[index] = residuals[0]
        if result.intervals is not None:
            result.intervals[index] = residuals[0]
        if result.scaled_residuals is not None:
            result.scaled_residuals[index] = residuals[-1]
        if result.optimality is None:
            return float(np.max(residuals))
        self.store.full.use(self.store.given)
        result.optimality[index] = self.store.full.solver.optimality(p, solution)
        return float(result.optimality[index])
