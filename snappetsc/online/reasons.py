"""Why a point, or the training, ended as it did."""

from enum import IntEnum


class Reason(IntEnum):
    """Positive is converged and negative is not, as in PETSc."""

    #: Nothing has been solved yet.
    ITERATING = 0
    #: The true residual meets the tolerance.
    CONVERGED_RTOL = 2
    #: The estimated residual meets the tolerance.
    CONVERGED_ESTIMATE = 3
    #: The solution is finite. No tolerance was asked for, so none was checked.
    CONVERGED_NO_TOLERANCE = 4
    #: The reduced solution failed, and a full solve took its place.
    CONVERGED_FULL_SOLVE = 5
    #: The estimated errors meet their tolerances. The residual has none, or is as small as rounding allows.
    CONVERGED_ERROR = 6
    #: The residual is above the tolerance.
    DIVERGED_RTOL = -2
    #: Training used all the full solves that it may.
    DIVERGED_SNAPSHOT_LIMIT = -3
    #: More snapshots no longer lower the residual.
    DIVERGED_STAGNATION = -4
    #: A(p) is singular on the basis, and the residual is not small.
    DIVERGED_SINGULAR = -5
    #: The solution came out as zero although b is not: the sampled rows, or the basis, miss b.
    DIVERGED_SAMPLE = -6
    #: A full solve failed.
    DIVERGED_FULL_SOLVE = -7
    #: The residual or an error is at the level of rounding, but that level is too high for the tolerance.
    DIVERGED_ROUNDING = -8
    #: The system or the solution holds NaN or infinity.
    DIVERGED_NAN = -9
    #: An eigenvalue search cannot show that it has found all in its region.
    DIVERGED_INCOMPLETE = -10
    #: The iteration of an application did not settle in the steps that it may take.
    DIVERGED_ITS = -11
    #: A minimisation ended at a saddle point.
    DIVERGED_INDEFINITE = -12
    #: The estimated error in some field of x is above its tolerance.
    DIVERGED_ERROR = -13
    #: The estimated error in some output is above its tolerance.
    DIVERGED_OUTPUT_ERROR = -14
    #: Training stopped because solving the planned points directly is cheaper.
    DIVERGED_COST = -15
    #: The parameter is outside the range of a learnt split form, and a reduced model cannot assemble.
    DIVERGED_RANGE = -16
