"""A sweep under MPI: divide the points, check the doubtful ones, and solve the failed ones in full."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.model import Model
from ..online.reasons import Reason
from ..online.results import POINT_FIELDS, Sweep, judge
from ..online.split import SplitModel
from ..parallel.collectives import Comm, anywhere, fill_shares, share, together
from ..problems.residuals import true_residuals
from .basis import Basis
from .store import SnapshotStore

# Fewer points than this are cheaper to solve on every rank than to gather.
_FEWEST_TO_SHARE = 128
# A point is marked converged on an estimate only if its interval stays within this factor of the tolerance.
_TRUSTED_FACTOR = 10.0


def _shared(comm: Comm, model: SplitModel, ps: np.ndarray, keep: bool) -> Sweep:
    if comm.size == 1:
        return model.solve(ps, keep)
    few = len(ps) < _FEWEST_TO_SHARE
    with together(comm):
        part = model.solve(ps, keep) if few else model.solve_part(ps, share(len(ps), comm), keep)
    if few:
        return part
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

    @cached_property
    def _lacks_optimality(self) -> bool:
        """Whether this is least squares, and the model cannot measure its normal equations."""
        model, problem = self.model, self.store.problem
        known = isinstance(model, SplitModel) and model.pieces[0].cells[0].normal is not None
        return problem.rows.size > problem.columns.size and not known

    @property
    def residual_type(self) -> str:
        return "exact" if self.exact else self.model.residual_type

    def sweep(self, ps: np.ndarray, keep: bool) -> Sweep:
        """The reduced solutions, with true residuals wherever the model's own cannot be trusted."""
        model = self.model
        optimality = self._lacks_optimality and (self.exact or model.rtol is not None)
        final = model.residual_type == "exact" and not optimality
        if isinstance(model, SplitModel):
            result = _shared(self.basis.layout.comm, model, ps, keep or not final)
        else:
            result = model.solve(ps, True)
        if final:
            return result
        result = self._completed(result, optimality)
        for index in np.flatnonzero(
            np.ones(len(ps), bool) if self.exact or optimality else self._doubtful(result)
        ):
            assert result.coefficients is not None
            coefficients = result.coefficients[index].reshape(model.size, (model.rhs_shape or (1,))[0])
            if result.reasons[index] != Reason.DIVERGED_NAN:
                singular = np.array([result.reasons[index] == Reason.DIVERGED_SINGULAR])
                quality = self._record(result, index, self.basis.expand(coefficients))
                result.reasons[index] = judge(
                    coefficients[np.newaxis], np.array([quality]), singular, "exact", model.rtol
                )[0]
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
        doubtful = result.reasons == Reason.DIVERGED_SAMPLE  # b may really be zero
        if self.model.rtol is not None and result.intervals is not None:
            # Outside the range of the snapshots, the rows that matter may be ones that no anchor showed.
            unsure = ~self.model.space.contains(result.parameters) | (
                result.intervals[:, 1] > _TRUSTED_FACTOR * self.model.rtol
            )
            doubtful |= unsure & (result.reasons > 0)
        return doubtful

    def _record(self, result: Sweep, index: int, solution: np.ndarray) -> float:
        """Enter the true residuals of a solution, and return what the tolerance must cover."""
        p = result.parameters[index]
        residuals = true_residuals(self.store.problem, p, solution, self.store.scale)
        result.residuals[index] = residuals[0]
        if result.intervals is not None:
            result.intervals[index] = residuals[0]
        if result.scaled_residuals is not None:
            result.scaled_residuals[index] = residuals[-1]
        if result.optimality is None:
            return float(np.max(residuals))
        result.optimality[index] = self.store.solver.optimality(p, solution)
        return float(result.optimality[index])

    def solve_failed(self, result: Sweep) -> tuple[Sweep, np.ndarray | None]:
        """Solve in full at each failed point, from its reduced solution. Also returns the last solution."""
        solution = None
        for index in np.flatnonzero(result.reasons < 0):
            ps = result.parameters[index : index + 1]
            kept = result.coefficients
            coefficients = self.sweep(ps, True).coefficients if kept is None else kept[index : index + 1]
            assert coefficients is not None
            guess = self.basis.expand(
                coefficients.reshape(self.model.size, (self.model.rhs_shape or (1,))[0])
            )
            try:
                solution = self.store.solve(ps[0], guess).values
            except SnapshotError:
                result.reasons[index] = Reason.DIVERGED_FULL_SOLVE
                continue
            met = self._record(result, index, solution) <= (self.model.rtol or np.inf)
            result.reasons[index] = Reason.CONVERGED_FULL_SOLVE if met else Reason.DIVERGED_RTOL
            if kept is not None:
                kept[index] = np.nan  # no coefficients give this solution
            if result.outputs is not None and (outputs := self.apply_outputs(solution)) is not None:
                if not np.can_cast(outputs.dtype, result.outputs.dtype):
                    result = replace(result, outputs=result.outputs.astype(outputs.dtype))
                assert result.outputs is not None
                result.outputs[index] = outputs.reshape(result.outputs.shape[1:])
        return result, solution
