"""Speaking to the program's KSP as one of PETSc's own Krylov methods would."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from . import capi
from .capi import PETSc

Norm, Reason, Side = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason, PETSc.PC.Side


def support_all_norms(ksp: PETSc.KSP) -> None:
    """Let a Python KSP take every norm, and choose the right side only when it is asked to."""
    capi.support_norm(ksp, Norm.PRECONDITIONED, Side.LEFT, 5)
    capi.support_norm(ksp, Norm.UNPRECONDITIONED, Side.LEFT, 4)
    capi.support_norm(ksp, Norm.NATURAL, Side.LEFT, 2)
    capi.support_norm(ksp, Norm.NONE, Side.LEFT, 2)
    capi.support_norm(ksp, Norm.NONE, Side.RIGHT, 1)


def _comparable(norm: float) -> float:
    return norm if norm >= 0 else math.inf  # petsc4py refuses NaN


def record(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
    ksp.setIterationNumber(iteration)
    ksp.setResidualNorm(_comparable(norm))


def announce(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
    """Give the history and the monitors one iteration."""
    norm = _comparable(norm)
    record(ksp, iteration, norm)
    ksp.logConvergenceHistory(norm)
    ksp.monitor(iteration, norm)


def ask(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
    """What the convergence test says."""
    return ksp.callConvergenceTest(iteration, _comparable(norm))


@contextmanager
def measuring(ksp: PETSc.KSP, kind: int) -> Iterator[None]:
    """Tell the convergence test and the monitors which norm they are given in this block.

    The side is the left meanwhile: only then does KSPBuildSolution hand them the solution vector as it is.
    """
    asked, side = ksp.getNormType(), ksp.getPCSide()
    if (kind, Side.LEFT) == (asked, side):
        yield
        return
    ksp.setNormType(kind)
    ksp.setPCSide(Side.LEFT)
    try:
        yield
    finally:
        ksp.setNormType(asked)
        ksp.setPCSide(side)
