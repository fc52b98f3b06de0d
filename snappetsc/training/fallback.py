"""Full solves at the points of a sweep that the reduced model fails."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..errors import SnapshotError
from ..online.errors import worst
from ..online.parameters import parameter_key
from ..online.reasons import Reason
from ..online.results import POINT_FIELDS, Sweep, relative
from ..parallel.collectives import from_first
from ..problems.rhs import SplitRHS
from ..problems.split import SplitProblem
from ..solvers.many import SmallSystems
from .sweeping import Sweeper

_CHUNK_ENTRIES = 1 << 17
# As for any direct solve: with a larger residual and a larger change in refinement, A(p) is singular.
_GOOD_RESIDUAL, _SETTLED = 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class _Solutions:
    indices: np.ndarray
    #: (local rows, points x nb)
    values: np.ndarray
    #: (quantities, points x nb): the sizes of a sample of their errors, if there is one.
    errors: np.ndarray | None
    #: What a tolerance on the residual covers.
    quality: np.ndarray


class Fallback:
    """For one sweep, whose arrays it overwrites. Collective."""

    def __init__(self, sweeper: Sweeper, result: Sweep) -> None:
        self._sweeper, self._store, self._model = sweeper, sweeper.store, sweeper.model
        self.result = result
        #: The last solution.
        self.solution: np.ndarray | None = None
        self._width = (self._model.rhs_shape or (1,))[0]

    def solve(self, indices: np.ndarray, small: SmallSystems | None = None) -> None:
        """No parameter is solved twice. ``small`` takes the place of the KSP."""
        result, firsts = self.result, dict[bytes, int]()
        origins = np.array([firsts.setdefault(parameter_key(result.parameters[k]), k) for k in indices], int)
        fresh = indices[origins == indices]
        result.reasons[fresh] = Reason.DIVERGED_FULL_SOLVE
        known = np.array([small is None or self._store.is_solved(p) for p in result.parameters[fresh]], bool)
        solved = chain(self._by_ksp(fresh[known]), self._by_small(fresh[~known], small) if small else ())
        if measured := [each for each in map(self._enter, solved) if each is not None]:
            self._judge_errors(*map(np.concatenate, zip(*measured)))
        for values in (getattr(self.result, name) for name in POINT_FIELDS):
            if values is not None:
                values[indices] = values[origins]

    def _by_ksp(self, indices: np.ndarray) -> Iterator[_Solutions]:
        store, sweeper, wanted = self._store, self._sweeper, self.result.errors is not None
        for index in indices:
            p = self.result.parameters[index]
            if store.is_solved(p) and store.problem is store.given:
                values, errors = store.solution_at(p), store.calibrator.error_at(p) if wanted else None
            else:
                store.full.use(store.given)
                try:
                    solution = store.full.sharpened(store.full.solve_once(p, self._guess(index)), store.goal)
                except SnapshotError:
                    continue
                values = solution.values
                errors = store.calibrator.measure(store.full.error_of(p, solution)) if wanted else None
            yield _Solutions(
                np.array([index]), values, errors, np.array([sweeper.record(self.result, index, values)])
            )

    def _guess(self, index: int) -> np.ndarray | None:
        """The reduced solution, unless the solver is known to need none."""
        sweeper, kept = self._sweeper, self.result.coefficients
        if self._store.full.solver.kept == "factors":
            return None
        found = (
            sweeper.sweep(self.result.parameters[index : index + 1], True).coefficients
            if kept is None
            else kept[index]
        )
        assert found is not None
        return sweeper.basis.expand(sweeper.columns_of(found))

    def _by_small(self, indices: np.ndarray, small: SmallSystems) -> Iterator[_Solutions]:
        store, problem = self._store, self._store.problem
        assert isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS)
        terms = np.stack(np.hsplit(problem.rhs.terms, problem.rhs.phi.count))
        step = 1 + _CHUNK_ENTRIES // terms[0].size
        for part in (indices[start : start + step] for start in range(0, len(indices), step)):
            ps = self.result.parameters[part]
            sides = np.tensordot(problem.rhs.phi(ps), terms, 1)
            with store.full.charged(len(part)), np.errstate(all="ignore"):
                nothing = (np.full(sides.shape[1:], np.nan),) * 3
                found = [small.solve(theta, rhs) or nothing for theta, rhs in zip(problem.theta(ps), sides)]
                x, residuals, changes = map(np.array, zip(*found))
                measures = [
                    relative(*(np.linalg.norm(each * scale, axis=1) for each in (residuals, sides)))
                    for scale in ([1.0] if store.scale is None else [1.0, store.scale[:, np.newaxis]])
                ]
                settled = np.abs(changes).max(axis=(1, 2)) <= _SETTLED * np.abs(x).max(axis=(1, 2))
            good = np.isfinite(measures[0]) & ((measures[-1] <= _GOOD_RESIDUAL) | settled)
            if not good.any():
                continue
            result, part = self.result, part[good]
            result.residuals[part] = measures[0][good]
            if result.intervals is not None:
                result.intervals[part] = measures[0][good, np.newaxis]
            if result.scaled_residuals is not None:
                result.scaled_residuals[part] = measures[-1][good]
            values, change = (np.hstack(list(each[good])) for each in (x, changes))
            errors = None if result.errors is None else store.calibrator.measure(change)
            yield _Solutions(part, values, errors, np.maximum(measures[0], measures[-1])[good])

    def _by_point(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns), columns.shape[1] // self._width, self._width).swapaxes(0, 1)

    def _enter(self, solved: _Solutions) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Returns the indices with the sizes of their quantities and of their errors, if those are wanted."""
        model, result, indices = self._model, self.result, solved.indices
        met = (solved.quality <= (model.rtol or np.inf)) | bool(model.limits and model.limits.default)
        result.reasons[indices] = np.where(met, Reason.CONVERGED_FULL_SOLVE, Reason.DIVERGED_RTOL)
        self.solution = solved.values[:, -self._width :]
        if result.coefficients is not None:
            result.coefficients[indices] = np.nan  # no coefficients give this solution
        if result.outputs is not None and (outputs := self._sweeper.apply_outputs(solved.values)) is not None:
            if not np.can_cast(outputs.dtype, result.outputs.dtype):
                self.result = result = replace(result, outputs=result.outputs.astype(outputs.dtype))
            assert result.outputs is not None
            result.outputs[indices] = self._by_point(outputs).reshape(len(indices), *result.outputs.shape[1:])
        if result.errors is None:
            return None
        sizes = self._by_point(self._store.calibrator.measure(solved.values))
        if solved.errors is not None:
            return indices, sizes, self._by_point(solved.errors)
        # A snapshot whose own error is no longer known is at least as good as the reduced solution.
        errors = np.nan_to_num(result.errors[indices, np.newaxis, np.newaxis]) * sizes
        if result.output_errors is not None:
            fields = self._store.units.fields.count
            errors[:, fields:] = np.nan_to_num(result.output_errors[indices]).reshape(
                errors[:, fields:].shape
            )
        return indices, sizes, errors

    def _judge_errors(self, indices: np.ndarray, sizes: np.ndarray, errors: np.ndarray) -> None:
        model, result, fields = self._model, self.result, self._store.units.fields.count
        assert model.calibration is not None and model.limits is not None and result.errors is not None
        # A training that stopped early may have seen no peak yet.
        seen = np.where(
            model.space.contains(result.parameters[indices])[:, np.newaxis, np.newaxis], sizes - errors, 0
        )
        calibration = replace(model.calibration, peaks=np.fmax(model.calibration.peaks, seen.max(axis=0)))
        found = worst(errors, calibration.references(sizes, errors, fields, model.limits.floor), fields)
        reasons = model.limits.judge(
            result.reasons[indices], found, np.zeros(found.shape), np.zeros(len(indices), bool)
        )
        found, errors, reasons = from_first(self._store.problem.rows.comm, (found, errors, reasons))
        result.errors[indices], result.reasons[indices] = found[:, 0], reasons
        if result.output_errors is not None:
            result.output_errors[indices] = errors[:, fields:].reshape(
                len(indices), *result.output_errors.shape[1:]
            )
