"""What a point must meet, and the reason that it gets for its errors."""

from dataclasses import dataclass

import numpy as np

from .reasons import Reason

#: What training aims for when no tolerance is named.
DEFAULT_RTOL, DEFAULT_ERROR = 1e-6, 1e-4
# With no tolerance named, an error that a direct solve has too is accepted up to this.
_AS_GOOD_AS_DIRECT = 1e-3


@dataclass(frozen=True)
class ErrorTolerances:
    """Relative errors. Both are estimated, and one that is None is not checked."""

    solution: float | None
    outputs: float | None
    #: An output's error is relative to the larger of its value and this share of its peak.
    floor: float = 1e-3
    #: Whether no tolerance was named. The one on the residual then gives way to rounding, and to row scales.
    default: bool = False

    @property
    def pair(self) -> np.ndarray:
        return np.array([self.solution or np.inf, self.outputs or np.inf])

    def judge(
        self, reasons: np.ndarray, errors: np.ndarray, reducible: np.ndarray, excused: np.ndarray
    ) -> np.ndarray:
        """Amend the reasons that the residuals gave.

        ``errors`` (m, 2) are those of x and of the outputs, and ``reducible`` their parts that are not
        rounding. ``excused`` marks the points whose residual need not meet its tolerance.
        """
        if self.solution is None and self.outputs is None:
            return reasons
        if (errors <= self.pair).all() and (reasons > 0).all():
            unchecked = reasons == Reason.CONVERGED_NO_TOLERANCE.value
            return np.where(unchecked, np.int32(Reason.CONVERGED_ERROR.value), reasons)
        reasons = reasons.copy()
        missed = (reasons == Reason.DIVERGED_RTOL.value) | (reasons == Reason.DIVERGED_ROUNDING.value)
        reasons[(reasons == Reason.CONVERGED_NO_TOLERANCE.value) | (missed & excused)] = (
            Reason.CONVERGED_ERROR
        )
        passed, failed, curable = reasons > 0, ~(errors <= self.pair), ~(2 * reducible <= self.pair)
        if self.default:
            failed &= curable | ~(errors <= _AS_GOOD_AS_DIRECT)
        reasons[passed & failed.any(axis=1)] = Reason.DIVERGED_ROUNDING
        reasons[passed & (failed & curable)[:, 1]] = Reason.DIVERGED_OUTPUT_ERROR
        reasons[passed & (failed & curable)[:, 0]] = Reason.DIVERGED_ERROR
        return reasons
