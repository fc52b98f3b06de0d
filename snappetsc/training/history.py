"""What training reports."""

from dataclasses import dataclass
from typing import Any

from ..online.reasons import Reason


@dataclass(frozen=True, eq=False)
class TrainingStep:
    """One snapshot of the greedy search."""

    parameter: Any
    #: The residual at that parameter before the snapshot was taken: the worst that the search had found.
    residual: float
    #: The number of basis vectors after it, over all pieces.
    basis_size: int


@dataclass(frozen=True, eq=False)
class Training:
    """How the training ended."""

    reason: Reason
    #: The worst residual of the finished model over the training points and the unseen ones.
    residual: float
    history: tuple[TrainingStep, ...]
    #: The parameters where a full solve failed or the problem is not finite, each with what went wrong.
    failures: tuple[tuple[Any, str], ...]
    #: The worst estimated relative error at those points, in x and in the outputs; None with no estimates.
    error: float | None = None
    output_error: float | None = None
