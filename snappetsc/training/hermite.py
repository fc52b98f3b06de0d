"""A full solution together with its derivatives, so that the basis matches both at that parameter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SNAPError
from ..online.differences import parameter_scales
from ..online.sensitivity import derivatives
from ..online.space import ParameterSpace
from ..parallel.collectives import together
from ..problems.rhs import SplitRHS
from ..problems.split import SplitProblem
from ..problems.tall import stored
from .store import SnapshotStore

_SECANT_STEP = 1e-6


def hermite_columns(
    store: SnapshotStore,
    space: ParameterSpace,
    ps: np.ndarray,
    dtheta: Callable[..., Any] | None,
    rhs_dtheta: Callable[..., Any] | None,
) -> np.ndarray:
    """The local rows of x, then of dx/dp for each entry of the one parameter in ``ps``. Collective."""
    problem, p = store.problem, ps[0]
    if not (isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS)):
        raise SNAPError("only a split operator with a constant or split right-hand side has derivatives")
    with together(problem.rows.comm):
        slopes = derivatives(problem.theta, dtheta, "dtheta", ps, space, 1)[0]
        rhs_slopes = derivatives(problem.rhs.phi, rhs_dtheta, "rhs_dtheta", ps, space, 1)[0]
    x = store.full.solve(p).values
    if problem.rows.size > problem.columns.size:
        # The derivative of a least-squares solution is not the least-squares solution of anything at hand.
        steps = np.diag(_SECANT_STEP * parameter_scales(ps, space)[0])
        return np.hstack([x, *(store.full.solve(p + step.reshape(p.shape), x).values - x for step in steps)])
    rows, count, axes = problem.rows.local, x.shape[1], slopes.shape[1]
    moved = stored(problem.terms_image(np.asfortranarray(x))).reshape(rows, count, len(slopes)) @ slopes
    driven = problem.rhs.terms.reshape(rows, len(rhs_slopes), count).swapaxes(1, 2) @ rhs_slopes
    forcing = (driven - moved).reshape(rows, count * axes)
    found = store.full.substitute(forcing)
    if found is None:
        parts = (forcing[:, axis::axes] for axis in range(axes))
        systems = (replace(problem.system(p), rhs=part) for part in parts)
        found = np.hstack([store.full.solve(p, system=system).values for system in systems])
    return np.hstack([x, found])
