"""The best residual that a growing basis allows, which steers the greedy search."""

from typing import Protocol

import numpy as np

from ..kernel.lstsq import solve_stacked
from ..online.cells import normal_factors, rounding_level
from ..online.results import relative
from ..online.sampled import stacked_residuals
from ..parallel.collectives import together
from ..problems.rhs import SplitRHS
from ..problems.rounding import magnification
from ..problems.split import SplitProblem
from ..problems.tall import product, scaled, stored
from .normal import has_normal_form, normal_noise, normal_pencil, normal_rhs, normal_terms
from .reduction import r_factor
from .snapshots import FINE_RANK_TOLERANCE, GrowingQR, Snapshots
from .store import SnapshotStore

_COLUMNS_AT_ONCE = 16


class Surrogate(Protocol):
    """Methods are collective."""

    @property
    def batch(self) -> int:
        """How many points are worth measuring for one snapshot."""

    @property
    def checks(self) -> int:
        """How many unseen points must pass before the basis is accepted."""

    def residuals(self, ps: np.ndarray) -> np.ndarray:
        """The least row-scaled residual in the present basis.

        It is 0 where rounding is known to allow no better, and NaN where the problem is not finite.
        """

    def destroy(self) -> None: ...


def surrogate_for(store: SnapshotStore, region: Snapshots, kernel: str) -> Surrogate:
    problem = store.problem
    if (
        isinstance(problem, SplitProblem)
        and isinstance(problem.rhs, SplitRHS)
        and (problem.rows.size == problem.columns.size or has_normal_form(problem))
    ):
        return _SplitSurrogate(problem, problem.rhs, store.scale, region, kernel)
    return _FullSurrogate(store, region)


class _SplitSurrogate:
    """Updates the QR factorisation of [b, A_1 x_1 ... A_Q x_1, A_1 x_2 ...], so a point is free of n."""

    checks = 512

    def __init__(
        self, problem: SplitProblem, rhs: SplitRHS, scale: np.ndarray | None, region: Snapshots, kernel: str
    ) -> None:
        self._problem, self._rhs, self._scale, self._region, self._kernel = (
            problem,
            rhs,
            scale,
            region,
            kernel,
        )
        self._terms = GrowingQR(problem.rows)
        self._terms.extend(
            rhs.terms if scale is None else rhs.terms * scale[:, np.newaxis], FINE_RANK_TOLERANCE
        )
        self._size = 0
        #: The same factorisation for the normal equations, which measure a least-squares solution.
        self._normal = GrowingQR(problem.columns) if has_normal_form(problem) else None
        if self._normal is not None:
            self._normal.extend(normal_rhs(problem), FINE_RANK_TOLERANCE)
        self._noise = np.empty((problem.theta.count ** (1 if self._normal is None else 2), 0))

    @property
    def batch(self) -> int:
        return int(np.clip(2e7 / (self._region.q.count + 1) ** 3, 12, 256))

    def residuals(self, ps: np.ndarray) -> np.ndarray:
        while len((new := self._region.q.array[:, self._size : self._size + _COLUMNS_AT_ONCE]).T):
            self._terms.extend(
                stored(scaled(self._problem.terms_image(new), self._scale)), FINE_RANK_TOLERANCE
            )
            if self._normal is None:
                noise = magnification(self._problem, new, self._scale)
            else:
                self._normal.extend(normal_terms(self._problem, new), FINE_RANK_TOLERANCE)
                noise = normal_noise(self._problem, new)
            self._noise = np.hstack([self._noise, noise])
            self._size += new.shape[1]
        pencil = self._problem.pencil(np.roll(self._terms.r, -self._rhs.terms.shape[1], axis=1))
        with together(self._problem.rows.comm):
            theta, phi = self._problem.theta(ps), self._rhs.phi(ps)
        fit = pencil.solve(theta, phi, self._kernel)
        if self._normal is not None:
            first = theta.shape[1] * self._rhs.terms.shape[1]
            pencil = normal_pencil(self._problem, np.roll(self._normal.r, -first, axis=1))
            theta, phi = normal_factors(theta, theta), normal_factors(theta, phi)
        norms, rhs_norms = pencil.norms(theta, phi, fit.coefficients, self._kernel)
        norms[norms <= rounding_level(np.abs(theta) @ self._noise, fit.coefficients)] = 0
        return relative(norms, rhs_norms)

    def destroy(self) -> None:
        self._terms.q.destroy()
        if self._normal is not None:
            self._normal.q.destroy()


class _FullSurrogate:
    """Evaluates the whole problem at each point. For least squares it measures the normal equations."""

    batch = 6
    checks = 24

    def __init__(self, store: SnapshotStore, region: Snapshots) -> None:
        self._store, self._region = store, region

    def residuals(self, ps: np.ndarray) -> np.ndarray:
        return np.array([self._residual(p) for p in ps])

    def _residual(self, p: np.ndarray) -> float:
        problem, basis = self._store.problem, self._region.q.array
        factor = r_factor(problem, scaled(problem.image(p, basis), self._store.scale))[np.newaxis]
        best = solve_stacked(factor[:, :, : basis.shape[1]], factor[:, :, basis.shape[1] :]).coefficients
        if problem.rows.size > problem.columns.size:
            return self._store.solver.optimality(p, product(basis, best[0]))
        return float(stacked_residuals(factor, best, [np.ones(factor.shape[1])])[0][0])

    def destroy(self) -> None:
        """There is nothing to free."""
