"""Nonlinear eigenvalues in an ellipse, as the poles of a resolvent that SubApSnap samples."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernel.thin import product
from ..online.parameters import Coefficients, describe
from ..online.reasons import Reason
from ..online.results import Sweep
from ..parallel.collectives import Comm, column_norms, on_first
from ..parallel.random import uniform
from ..parallel.tsqr import tsqr
from ..problems.petsc_data import multiply, write_vectors
from ..runtime import PETSc
from ..snap import SNAP
from . import contour
from .refinement import Extraction, clusters, distinct_pairs
from .support import basis_rows, positive, whole

__all__ = ["Eigenpairs", "find_eigenvalues"]

_NODES = 256
# The residual to which the resolvent is trained at worst and at best, and above which it proves nothing.
_LOOSEST_RTOL, _TIGHTEST_RTOL, _USABLE_RTOL = 1e-7, 1e-13, 1e-6
# A refined pole with a larger residual is spurious.
_GENUINE = 1e-6
# Over the ellipse's size: eigenvalues this close may hide each other from too few probes.
_CROWDED = 1e-4
# The eigenpairs must account for the contour integrals to within this many times the noise.
_EXPLAINED = 100.0
_MOST_PROBES = 64
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """All fields but ``vectors`` are the same on all ranks."""

    #: (m,) complex, by rising real part. A repeated eigenvalue appears once for each eigenvector.
    values: np.ndarray
    #: (local rows, m) complex, on either build: this rank's rows of the unit eigenvectors.
    vectors: np.ndarray
    #: (m,): the true ||N(z) x||, over the size that its terms have before they cancel.
    residuals: np.ndarray
    #: Negative if the set may be incomplete. The pairs that are here meet the tolerance even then.
    reason: Reason
    message: str
    #: The number of full solves, each with one factorisation, and of probe vectors in the end.
    solves: int
    probes: int


def find_eigenvalues(
    mats: Sequence[PETSc.Mat],
    theta: Callable[..., Any],
    centre: complex,
    radius: float,
    *,
    vscale: float = 1.0,
    tol: float = 1e-10,
    probes: int = 4,
    vectorized: bool = False,
    prefix: str | None = None,
) -> Eigenpairs:
    """The z in an ellipse at which N(z) = sum of ``theta(z)[k] * mats[k]`` is singular. Collective.

    The ellipse is as in SLEPc: ``vscale`` is its height over its width. ``theta`` takes complex z, and must
    have no branch cut in or on the ellipse. ``probes`` is the number of random right-hand sides to start
    with. The SNAP that samples the resolvent reads its options under ``prefix``.
    """
    first = mats[0] if isinstance(mats, Sequence) and len(mats) else None
    if not isinstance(first, PETSc.Mat) or not first.handle:
        raise TypeError(f"mats must be a list of PETSc.Mat, one a term, not {mats!r:.80}")
    if not isinstance(centre, numbers.Complex) or not np.isfinite(complex(centre)):
        raise ValueError(f"centre must be a finite number, not {centre!r}")
    ellipse = contour.Ellipse(complex(centre), positive(radius, "radius"), positive(vscale, "vscale"))
    tol, probes = positive(tol, "tol"), whole(probes, "probes")
    if len(set(first.getSize())) > 1:
        raise ValueError(f"mats must be square, but mats[0] has size {first.getSize()}")
    with SNAP().create(first.getComm()) as snap:
        snap.setSplitOperator(mats, theta, vectorized)
        snap.setType("apsnap")  # the true residuals need its R factor in any case
        snap.setTrainingParameters(ellipse.rule(_NODES)[0])
        snap.setOptionsPrefix(prefix)
        snap.setFromOptions()
        snap.setMaxBasisSize(2**31)  # an eigenvector needs the snapshots from all round the ellipse
        coefficients = Coefficients(theta, len(mats), vectorized, finite=False)
        return _Search(snap, list(mats), coefficients, ellipse, tol).run(min(probes, first.getSize()[0]))


@dataclass(frozen=True, eq=False)
class _Attempt:
    pairs: Eigenpairs
    #: The factor by which the pairs that were left out miss the tolerance; infinite if some are not known.
    shortfall: float


@dataclass(eq=False)
class _Search:
    """Methods are collective."""

    snap: SNAP
    mats: list[PETSc.Mat]
    theta: Coefficients
    ellipse: contour.Ellipse
    tol: float

    @property
    def _comm(self) -> Comm:
        return self.snap.getComm().tompi4py()

    def run(self, probes: int) -> Eigenpairs:
        """Train, extract and check; then use more probes, or train further, as the check asks."""
        rtol, earlier = float(np.clip(self.tol, _TIGHTEST_RTOL, _LOOSEST_RTOL)), 0
        most = min(max(_MOST_PROBES, probes), self.mats[0].getSize()[0])
        self._set_probes(probes)
        for _ in range(_MOST_ROUNDS):
            self.snap.setTolerances(rtol)
            attempt = self._attempt(probes)
            pairs = replace(attempt.pairs, solves=earlier + attempt.pairs.solves)
            if pairs.reason not in (Reason.DIVERGED_RTOL, Reason.DIVERGED_INCOMPLETE):
                break
            if attempt.shortfall == np.inf and not self._analytic():
                advice = "theta is not analytic in the ellipse: move it off any branch cut"
                return replace(pairs, message=f"{pairs.message}; {advice}")
            if attempt.shortfall == np.inf and probes < most:
                probes, earlier = min(2 * probes, most), pairs.solves
                self._set_probes(probes)
            elif rtol > _TIGHTEST_RTOL:
                rtol = max(_TIGHTEST_RTOL, rtol / float(np.clip(3 * attempt.shortfall, 10, 1e3)))
            else:
                break
        return pairs

    def _set_probes(self, count: int) -> None:
        """Random right-hand sides that do not depend on the number of ranks."""
        rows = np.arange(*self.mats[0].getOwnershipRange())
        block = PETSc.Mat().createDense((self.mats[0].getSizes()[0], (None, count)), comm=self.snap.getComm())
        try:
            block.setUp()
            write_vectors(block, np.array([2 * uniform(1, j, rows) - 1 for j in range(count)]).T)
            self.snap.setRHS(block)
        finally:
            block.destroy()

    def _analytic(self) -> bool:
        nodes = contour.analytic_nodes(self.ellipse)
        with np.errstate(all="ignore"):
            return on_first(self._comm, lambda: contour.is_analytic(self.ellipse, self.theta(nodes)))

    def _attempt(self, probes: int) -> _Attempt:
        comm, ellipse = self._comm, self.ellipse
        sweep = self.snap.sweep(ellipse.rule(_NODES)[0])
        basis = basis_rows(self.snap)
        image = np.hstack([multiply(mat, basis) for mat in self.mats])
        factor = tsqr(comm, [image], image.shape[1], image.dtype)
        del image
        with np.errstate(all="ignore"):  # ranks must agree on every count, and on the phase of every vector
            found = on_first(comm, lambda: Extraction.of(ellipse, self.theta, self._reduced(factor), sweep))
        vectors = product(basis, found.coefficients)
        vectors /= column_norms(comm, vectors)
        residuals = self._true_residuals(found.values, vectors, found.factors)
        reason, message, met, shortfall = on_first(comm, lambda: self._judge(found, residuals, sweep, probes))
        solves = self.snap.getSolveCount()
        pairs = Eigenpairs(
            found.values[met], vectors[:, met], residuals[met], reason, message, solves, probes
        )
        return _Attempt(pairs, shortfall)

    def _judge(
        self, found: Extraction, residuals: np.ndarray, sweep: Sweep, probes: int
    ) -> tuple[Reason, str, np.ndarray, float]:
        """The verdict and its words, the pairs that meet the tolerance, and the shortfall. Not collective."""
        ellipse = self.ellipse
        genuine = residuals <= max(self.tol, _GENUINE)
        inside = np.flatnonzero(genuine & (ellipse.level(found.values) <= 1))
        inside = inside[distinct_pairs(found.values[inside], found.vectors[:, inside], ellipse.size)]
        met = inside[residuals[inside] <= self.tol]
        met = met[np.argsort(found.values[met])]

        widest = max(map(len, clusters(found.values[inside], _CROWDED * ellipse.size)), default=0)
        failed = np.flatnonzero(
            (sweep.reasons < 0) & (sweep.residuals > _USABLE_RTOL) | ~np.isfinite(sweep.residuals)
        )
        reason, shortfall = Reason.DIVERGED_INCOMPLETE, np.inf
        if len(failed):
            training = self.snap.getTraining()
            reason = (
                Reason.DIVERGED_STAGNATION if training is None or training.reason > 0 else training.reason
            )
            where, size = describe(sweep.parameters[failed[0]]), sweep.residuals[failed[0]]
            message = (
                f"the resolvent has a residual of {size:.1e} at z = {where}, so eigenvalues may be missing"
            )
        elif (excess := found.unexplained(genuine)) > _EXPLAINED:
            message = (
                f"the eigenpairs leave {excess:.1e} times the noise in the contour integrals unexplained"
            )
        elif probes <= widest and probes < self.mats[0].getSize()[0]:
            message = f"{widest} eigenvalues nearly coincide, and {probes} probes cannot show more"
        elif len(met) < len(inside):
            reason, shortfall = Reason.DIVERGED_RTOL, float(residuals[inside].max()) / self.tol
            message = (
                f"{len(inside) - len(met)} more eigenvalues miss the tolerance, "
                f"with residuals up to {residuals[inside].max():.1e}"
            )
        else:
            reason, message = Reason.CONVERGED_RTOL, "the eigenpairs account for all poles of the resolvent"
        return reason, message, met, shortfall

    def _reduced(self, factor: np.ndarray) -> np.ndarray:
        """(Q, rows, r): the blocks of the R factor of [A_1 X ... A_Q X]. Not collective."""
        if len(factor) > (size := self.mats[0].getSize()[0]):
            factor = np.linalg.svd(factor)[0][:, :size].conj().T @ factor
        return np.array(np.hsplit(factor, len(self.mats)))

    def _true_residuals(self, values: np.ndarray, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Random signs on x give each term's size. A matrix norm would be that of any penalty row."""
        rows = np.arange(*self.mats[0].getOwnershipRange())
        shaken = vectors * np.sign(uniform(0, 0, rows) - 0.5)[:, np.newaxis]
        defects, sizes = np.zeros_like(vectors), np.zeros(len(values))
        for mat, theta, slope in zip(self.mats, *factors.transpose(1, 2, 0)):
            defects += multiply(mat, vectors) * theta
            sizes += (np.abs(theta) + np.abs(slope)) * column_norms(self._comm, multiply(mat, shaken))
        return column_norms(self._comm, defects) / np.where(sizes > 0, sizes, 1.0)
