"""What a sweep returns, and the rules that give each point its reason."""

from dataclasses import dataclass

import numpy as np

from .reasons import Reason

# With no tolerance to go by, a rank-deficient point stands only if its residual is below this.
_SMALL_RESIDUAL = 1e-8


@dataclass(frozen=True, eq=False)
class Sweep:
    """The solutions at m parameters. Several right-hand sides add a last axis to coefficients and outputs."""

    parameters: np.ndarray
    #: (m, r): x = X c. NaN where a full solve replaced the reduced one; None if not asked for.
    coefficients: np.ndarray | None
    #: (m, q): C x, or None with no outputs set.
    outputs: np.ndarray | None
    #: (m,): ||A x - b|| / ||b||, the largest over the right-hand sides. NaN if the type is "none".
    residuals: np.ndarray
    #: "exact", "estimate" or "none".
    residual_type: str
    #: (m,): values of `Reason`.
    reasons: np.ndarray
    #: (m, 2): the likely range of the true residual, if the type is "estimate".
    intervals: np.ndarray | None = None
    #: (m,): the residual with penalty and Dirichlet rows brought to the others' size, if there are such rows.
    scaled_residuals: np.ndarray | None = None
    #: (m,): ||A^H (A x - b)|| / ||A^H b||, for least squares, where it is what a tolerance covers.
    optimality: np.ndarray | None = None
    #: (m,): the estimated relative error in x, the largest over the fields. None with no error tolerance.
    errors: np.ndarray | None = None
    #: The estimated absolute error of each entry of ``outputs``.
    output_errors: np.ndarray | None = None


#: The fields of a Sweep that hold one entry a point, apart from the parameters.
POINT_FIELDS = (
    "coefficients",
    "outputs",
    "residuals",
    "reasons",
    "intervals",
    "scaled_residuals",
    "optimality",
    "errors",
    "output_errors",
)


def relative(residual_norms: np.ndarray, rhs_norms: np.ndarray) -> np.ndarray:
    """The largest relative residual along the last axis. With b = 0 it is the absolute one."""
    ratios = residual_norms / np.where(rhs_norms == 0, 1.0, rhs_norms)
    return ratios[..., 0] if ratios.shape[-1] == 1 else ratios.max(axis=-1)


def judge(
    coefficients: np.ndarray,
    quality: np.ndarray,
    singular: np.ndarray,
    residual_type: str,
    rtol: float | None,
) -> np.ndarray:
    """The reason for each point. ``quality`` is what the tolerance must cover; NaN if the type is "none"."""
    if rtol is None:
        reasons = np.full(len(quality), Reason.CONVERGED_NO_TOLERANCE.value, np.int32)
    else:
        met = Reason.CONVERGED_RTOL if residual_type == "exact" else Reason.CONVERGED_ESTIMATE
        reasons = np.where(quality <= rtol, np.int32(met.value), np.int32(Reason.DIVERGED_RTOL.value))
    # The first coefficient shows a zero or NaN solution at once, so that most sweeps read no other.
    leading = coefficients[:, :1]
    known = residual_type != "none"
    if (
        leading.size
        and leading.all()
        and not singular.any()
        and np.isfinite(quality if known else leading).all()
    ):
        return reasons
    reasons[singular & ~(quality <= (_SMALL_RESIDUAL if rtol is None else rtol))] = Reason.DIVERGED_SINGULAR
    zero = ~coefficients.any(axis=1).all(axis=1)
    # Only an exact residual can tell b = 0 from a sample that misses b.
    reasons[zero & (quality >= 1 - 1e-12) if residual_type == "exact" else zero] = Reason.DIVERGED_SAMPLE
    reasons[~np.isfinite(coefficients).all(axis=(1, 2)) | (known & ~np.isfinite(quality))] = (
        Reason.DIVERGED_NAN
    )
    return reasons
