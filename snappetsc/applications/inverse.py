"""Fit parameters to measured outputs on the reduced model, with new snapshots near the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

from ..errors import SNAPError, SnapshotError
from ..online.parameters import as_numbers, as_parameter, describe
from ..online.reasons import Reason
from ..online.sensitivity import Sensitivities
from ..parallel.collectives import agreed, on_first, together
from ..reduced import ReducedModel
from ..snap import SNAP
from .support import positive, whole

__all__ = ["Estimate", "fit_parameters"]

# An entry of p below this fraction of its initial size has its error measured against that fraction.
_NEAR_ZERO = 1e-3
# Derivatives with a larger residual cannot vouch for an optimum.
_INEXACT = 1e-3
# A Jacobian whose singular values spread further than this leaves p undetermined.
_UNDETERMINED = 1e-9
_FEW_EVALUATIONS = 15
# A point is no optimum if a Gauss-Newton step both moves p and removes a share of the defects above these.
_MOVES, _REMOVES = 1e-6, 1e-4
_RESCALINGS = 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """The same on all ranks."""

    parameter: np.ndarray
    #: ||C x - data|| there.
    misfit: float
    #: An estimate of the relative distance to the full model's optimum, the largest over the entries.
    error: float
    reason: Reason
    message: str
    #: The full solves that the fit took, with those of any set-up that was still to be done.
    solves: int


def fit_parameters(
    snap: SNAP,
    data: Any,
    initial: Any,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
    *,
    rtol: float = 1e-6,
    max_steps: int = 25,
    dtheta: Callable[..., Any] | None = None,
    rhs_dtheta: Callable[..., Any] | None = None,
) -> Estimate:
    """A real p within the bounds at which ||C x(p) - data|| has a local minimum. Collective.

    ``snap`` holds a split form and outputs. It needs no snapshots, and keeps those that the fit adds.
    Each step adds a Hermite snapshot at the reduced model's optimum. The reduced misfit and its gradient
    are then exact there, so the full model's optimum is reached once that of the reduced one stays put.
    """
    comm = snap.getComm().tompi4py()
    with together(comm):
        rtol, max_steps = positive(rtol, "rtol"), whole(max_steps, "max_steps")
        misfit = _Misfit.checked(data, initial, bounds, (dtheta, rhs_dtheta))
    misfit = replace(misfit, initial=agreed(comm, lambda: np.array([misfit.initial]), "initial")[0])
    before = snap.getSolveCount()
    best = p = misfit.initial
    least, error = np.inf, np.inf
    if snap.getBasisSize():
        p = _on_first_rank(snap, misfit.descend, p).parameter
    visited: list[np.ndarray] = []
    reason, message = Reason.DIVERGED_ITS, f"the optimum still moves after {max_steps} steps"
    for _ in range(max_steps):
        try:
            snap.addHermiteSnapshot(p, dtheta, rhs_dtheta)
        except SnapshotError as failure:
            reason, message = Reason.DIVERGED_FULL_SOLVE, str(failure)
            break
        visited.append(p)
        if (size := _on_first_rank(snap, misfit.norm, p)) < least:
            best, least = p, size
        # The optimum of a poor model is not worth many evaluations; only the last one has to be reached.
        descent = _on_first_rank(snap, partial(misfit.descend, evaluations=_FEW_EVALUATIONS), best)
        if not descent.stopped and min(misfit.distance(descent.parameter, at) for at in visited) <= rtol:
            descent = _on_first_rank(snap, misfit.descend, descent.parameter)
        p = descent.parameter
        error = min(misfit.distance(p, point) for point in visited)
        if error <= rtol:
            best, least = p, descent.misfit
            reason, message = descent.verdict()
            break
    return Estimate(best, least, error, reason, message, snap.getSolveCount() - before)


def _on_first_rank(snap: SNAP, function: Callable[[ReducedModel, np.ndarray], Any], p: np.ndarray) -> Any:
    """So that no difference in rounding can send ranks down different paths."""
    model = snap.getReducedModel()
    return on_first(snap.getComm().tompi4py(), lambda: function(model, p))


@dataclass(frozen=True, eq=False)
class _Descent:
    """Where SciPy's optimiser stopped on the reduced model."""

    parameter: np.ndarray
    misfit: float
    stopped: bool
    #: The worst residual of the derivatives, and the least singular value of the scaled Jacobian.
    residual: float
    sensitivity: float

    def verdict(self) -> tuple[Reason, str]:
        where = f"at p = {describe(self.parameter)}"
        if self.residual > _INEXACT:
            return Reason.DIVERGED_STAGNATION, (
                f"the derivatives {where} keep a residual of {self.residual:.1e}: "
                "tighten the KSP, or the basis tolerance"
            )
        if not self.sensitivity > _UNDETERMINED:
            return Reason.DIVERGED_SINGULAR, f"the outputs do not determine every entry of p {where}"
        if not self.stopped:
            return Reason.DIVERGED_STAGNATION, f"the optimiser makes no progress {where}"
        return Reason.CONVERGED_RTOL, "the reduced model is exact at its own optimum"


@dataclass(frozen=True, eq=False)
class _Misfit:
    data: np.ndarray
    initial: np.ndarray
    bounds: tuple[np.ndarray, ...]
    derivatives: tuple[Any, Any]

    @classmethod
    def checked(cls, data: Any, initial: Any, bounds: Any, derivatives: tuple[Any, Any]) -> "_Misfit":
        values, start = as_numbers(data, "data"), as_parameter(initial)[0]
        if not np.isfinite(values).all():
            raise ValueError("data holds NaN or infinity")
        try:
            low, high = (np.broadcast_to(as_numbers(end, "bounds"), start.shape) for end in bounds)
        except (TypeError, ValueError):
            raise ValueError(f"bounds must be (low, high), each a number or like p, not {bounds!r}") from None
        if any(map(np.iscomplexobj, (start, low, high))):
            raise ValueError("initial and bounds must be real: give a complex unknown as two entries of p")
        if not ((low <= start) & (start <= high) & (low < high)).all():
            raise ValueError(f"initial is {describe(start)}, but must lie within bounds that have low < high")
        return cls(values, start, (low.reshape(-1), high.reshape(-1)), derivatives)

    @property
    def _units(self) -> np.ndarray:
        """The size of each entry at the start. For a zero, 1 unless the bounds are closer than that."""
        widths = (self.bounds[1] - self.bounds[0]).reshape(self.initial.shape)
        return np.where(self.initial == 0, np.minimum(1.0, widths), np.abs(self.initial))

    def _scales(self, p: np.ndarray) -> np.ndarray:
        """The size of each entry. One that is near zero takes it from the start."""
        return np.maximum(np.abs(p), _NEAR_ZERO * self._units)

    def distance(self, p: np.ndarray, other: np.ndarray) -> float:
        return float(np.max(np.abs(p - other) / self._scales(p)))

    def _defects(self, model: ReducedModel, p: np.ndarray) -> np.ndarray:
        outputs = model.sweep(p.reshape(1, *self.initial.shape), False).outputs
        if outputs is None:
            raise SNAPError("there are no outputs to fit: call setOutputs")
        if outputs[0].squeeze().shape != self.data.squeeze().shape:
            raise ValueError(f"data has shape {self.data.shape}, but the outputs have {outputs.shape[1:]}")
        return _real(outputs.reshape(-1) - self.data.reshape(-1))

    def norm(self, model: ReducedModel, p: np.ndarray) -> float:
        return float(np.linalg.norm(self._defects(model, p)))

    def descend(self, model: ReducedModel, start: np.ndarray, evaluations: int | None = None) -> _Descent:
        """SciPy stops early where the start says little of the size of p, so try again in better units."""
        scales = self._units.reshape(-1)
        for _ in range(_RESCALINGS):
            descent, step = self._descend(model, start, scales, evaluations)
            if step is None:
                return descent
            start = descent.parameter
            sizes = np.maximum(np.abs(start.reshape(-1)), np.abs(step))
            scales = np.maximum(sizes, _NEAR_ZERO * scales)
        return replace(descent, stopped=False)

    def _step_left(self, p: np.ndarray, slopes: np.ndarray, defects: np.ndarray) -> np.ndarray | None:
        """The Gauss-Newton step within the bounds, which no choice of units changes; None at an optimum."""
        size, lengths = np.linalg.norm(defects), np.linalg.norm(slopes, axis=0)
        if not (0 < size < np.inf and np.isfinite(lengths).all() and lengths.all()):
            return None
        room = [(end - p.reshape(-1)) * lengths / size for end in self.bounds]
        step = scipy.optimize.lsq_linear(slopes / lengths, -defects / size, room, "bvls").x * size / lengths
        moves = self.distance(p, p + step.reshape(p.shape)) > _MOVES
        return step if moves and np.linalg.norm(slopes @ step) > _REMOVES * size else None

    def _descend(
        self, model: ReducedModel, start: np.ndarray, scales: np.ndarray, evaluations: int | None
    ) -> tuple[_Descent, np.ndarray | None]:
        """Where SciPy ends, and the step that is left if it claims an optimum that is none."""
        unit = float(np.linalg.norm(self.data)) or 1.0

        def differentiate(p: np.ndarray) -> Sensitivities:
            return model.sensitivities(p.reshape(1, *self.initial.shape), *self.derivatives)

        def jacobian(scaled: np.ndarray) -> np.ndarray:
            slopes = differentiate(scaled * scales).outputs
            assert slopes is not None
            return np.nan_to_num(_real(slopes.reshape(-1, len(scales)))) * scales / unit

        found = scipy.optimize.least_squares(
            lambda scaled: self._defects(model, scaled * scales) / unit,
            start.reshape(-1) / scales,
            jacobian,
            [end / scales for end in self.bounds],
            xtol=1e-12,
            ftol=None,
            gtol=1e-15,
            max_nfev=evaluations,
        )
        p = np.clip(found.x * scales, *self.bounds).reshape(self.initial.shape)
        slopes = found.jac * np.maximum(np.abs(found.x), 1.0)
        sizes = np.linalg.svd(slopes, compute_uv=False)
        sensitivity = sizes[-1] / sizes[0] if sizes[0] > 0 and len(sizes) == len(scales) else 0.0
        residual = float(np.max(differentiate(p).residuals))
        step = self._step_left(p, found.jac / scales, found.fun) if found.status > 0 else None
        return _Descent(p, self.norm(model, p), found.status > 0, residual, float(sensitivity)), step


def _real(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])
