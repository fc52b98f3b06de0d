"""What a learnt form's small misses do to a solution, measured on one true system.

Entries that are right to 1e-11 say little where the condition number is 1e12: a beam's whole inertia can lie
below that share of its stiffness.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SnapshotError
from ...online.cells import rounding_level
from ...online.fits import LearntFunctions
from ...online.parameters import describe
from ...parallel.collectives import anywhere, column_norms, from_first
from ...problems.magnitudes import apply
from ...problems.residuals import relative_norm
from ...problems.rhs import SplitRHS
from ...problems.rounding import magnification
from ..store import SnapshotStore
from .learner import NoSplitForm
from .problem import LearntProblem

_SAFETY, _TRIES = 2.0, 3
# The share of a tolerance that the misfit may take.
_SHARE = 0.3
# The tolerance on the error where the user has none.
_LOOSEST = 1e-3


def audited(store: SnapshotStore, problem: LearntProblem) -> LearntFunctions:
    """With the charge for what the terms leave out. Raises NoSplitForm if the goal has no room for it.

    The store must be solving the user's own problem. Collective.
    """
    for p in problem.samples[:_TRIES]:
        try:
            return _audit(store, problem, p)
        except SnapshotError as error:  # the user may never ask for this point
            reason = str(error)
    raise NoSplitForm(f"no true solution could test it: {reason}")


def _audit(store: SnapshotStore, problem: LearntProblem, p: Any) -> LearntFunctions:
    assert isinstance(problem.rhs, SplitRHS)
    comm, goal, system = problem.rows.comm, store.goal, store.given.system(p)
    x = store.full.solve(p, system=system).values
    store.look(p, x, system)
    theta, phi = (function(np.array([p])) for function in (problem.theta, problem.rhs.phi))
    misfit = problem.functions.misfit(theta, phi)

    def defect(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        assert isinstance(problem.rhs, SplitRHS)
        rhs = problem.rhs.terms @ np.kron(phi.T, np.eye(x.shape[1]))
        return problem.termwise(np.tile(theta, (x.shape[1], 1)), x) - rhs

    def effects(change: np.ndarray) -> tuple[float, float]:
        """The relative residual and error."""
        if not anywhere(comm, change.any()):
            return 0.0, 0.0
        error = store.full.substitute(change)
        if error is None:
            error = store.full.solve(p, system=replace(system, rhs=change)).values
        residual = relative_norm(comm, change, system.rhs, store.scale)
        return residual, relative_norm(comm, error, x, store.found.columns)

    left_out = defect(theta, phi) - (apply(system.matrix, problem.columns, x) - system.rhs)
    terms, fits = effects(left_out), effects(defect(misfit.theta, misfit.phi))
    residual, error = from_first(comm, _SAFETY * np.array(terms) + fits)
    limits = goal.limits
    for name, value, limit in (
        ("residual", residual, np.inf if limits and limits.default else goal.rtol or np.inf),
        ("error", error, limits.pair.min() if limits and goal.holds_errors else _LOOSEST),
    ):
        if not value <= _SHARE * limit:
            raise NoSplitForm(f"what it misses gives a relative {name} of {value:.1e} at p = {describe(p)}")
    scaled = left_out if store.scale is None else left_out * store.scale[:, np.newaxis]
    noise = np.abs(theta) @ magnification(problem, np.asfortranarray(x), store.scale)
    rounding = rounding_level(noise, np.eye(x.shape[1])[np.newaxis])[0]
    roundings = (column_norms(comm, scaled) / np.where(rounding > 0, rounding, np.inf)).max()
    charges = from_first(comm, _SAFETY * np.array([roundings, terms[1]])).tolist()
    return LearntFunctions(problem.functions.theta, problem.functions.phi, *charges)
