"""The estimators that a goal needs."""

from ...online.tolerances import DEFAULT_RTOL
from ..goal import Goal
from .error import OUTPUTS, SOLUTION, Error
from .protocol import Estimator
from .residual import Residual


def estimators_for(goal: Goal) -> list[Estimator]:
    limits, found = goal.limits, list[Estimator]()
    if goal.rtol is not None or not goal.holds_errors:  # enrichment with no tolerance takes the default
        found.append(Residual(goal.rtol or DEFAULT_RTOL, limits is not None and limits.default))
    for of, tolerance in ((SOLUTION, limits.solution), (OUTPUTS, limits.outputs)) if limits else ():
        if tolerance is not None:
            found.append(Error(of, tolerance))
    return found
