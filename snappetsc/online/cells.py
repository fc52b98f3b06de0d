"""Step 4 of Algorithm 1: the small least-squares problem for one choice of rows."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..kernel.lstsq import Fit
from ..kernel.pencil import Pencil
from .results import relative

_EPS = float(np.finfo(np.float64).eps)
# The share by which the sampled residual may exceed the least one. It allows a solve in O(r^2).
_SLACK = 0.01


@dataclass(frozen=True, eq=False)
class Sample:
    """Sorted global rows and their weights in the fit. Rows of weight 0 only serve the residual estimate."""

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def sorted(cls, rows: np.ndarray, weights: np.ndarray) -> "Sample":
        order = np.argsort(rows)
        return cls(rows[order].astype(np.int64), weights[order])

    @classmethod
    def unweighted(cls, rows: np.ndarray | list[int]) -> "Sample":
        return cls.sorted(np.array(rows, np.int64), np.ones(len(rows)))


@dataclass(frozen=True, eq=False)
class CellSolution:
    """A cell's answer at some parameters."""

    fit: Fit
    #: The plain relative residual, then the row-scaled one if rows are scaled. Empty if there is none.
    residuals: list[np.ndarray]
    #: What a tolerance must cover: the largest of the residuals, with an allowance for rounding.
    quality: np.ndarray
    #: That allowance, where it is known.
    rounding: np.ndarray | None = None
    #: For least squares, the relative residual of the normal equations. The quality is then that alone.
    optimality: np.ndarray | None = None


class Cell(Protocol):
    @property
    def sample(self) -> Sample: ...

    @property
    def spread(self) -> float:
        """The factor by which the true residual may differ from an estimate."""


def normal_factors(theta: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The coefficients conj(theta_j) factors_k of the normal equations, one row a parameter."""
    products = theta.conj()[:, :, np.newaxis] * factors[:, np.newaxis]
    return products.reshape(len(theta), theta.shape[1] * factors.shape[1])


def rounding_allowance(size: int) -> float:
    """In units of `rounding_level`. Each entry of X c is rounded r times, and the errors add at random."""
    return 1 + 0.4 * size**0.5


def rounding_level(noise: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(m, nb): the residual that rounding the entries of X c causes, given each column's share (m, r)."""
    return _EPS * (noise[:, np.newaxis] @ np.abs(coefficients))[:, 0]


@dataclass(frozen=True, eq=False)
class ResidualPencil:
    """Measures one norm of the residual of a split form."""

    pencil: Pencil
    #: (Q, r): how much A_k magnifies rounding errors in column j of the basis.
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class SplitCell:
    """The sampled terms of a split form, and the terms that give its residuals."""

    sample: Sample
    spread: float
    fit: Pencil
    residual_pencils: tuple[ResidualPencil, ...]
    #: That of the normal equations, for least squares.
    normal: ResidualPencil | None = None

    def solve(self, theta: np.ndarray, phi: np.ndarray, kernel: str, strict: bool) -> CellSolution:
        """``strict`` allows for the rounding in X c, which a residual formed from the terms cannot see."""
        fit = self.fit.solve(theta, phi, kernel, slack=_SLACK)
        trial = self._measure(fit, self.residual_pencils, theta, phi, kernel, strict and self.normal is None)
        if self.normal is None:
            return trial
        factors = normal_factors(theta, theta), normal_factors(theta, phi)
        normal = self._measure(fit, (self.normal,), *factors, kernel, strict)
        return CellSolution(fit, trial.residuals, normal.quality, normal.rounding, normal.residuals[0])

    @staticmethod
    def _measure(
        fit: Fit,
        residual_pencils: tuple[ResidualPencil, ...],
        theta: np.ndarray,
        phi: np.ndarray,
        kernel: str,
        strict: bool,
    ) -> CellSolution:
        residuals, quality, rounding = [], None, None
        for residual_pencil in residual_pencils:
            norms, rhs_norms = residual_pencil.pencil.norms(theta, phi, fit.coefficients, kernel)
            worst = relative(norms, rhs_norms)
            residuals.append(worst)
            if strict:
                level = rounding_level(np.abs(theta) @ residual_pencil.noise, fit.coefficients)
                allowance = rounding_allowance(residual_pencil.noise.shape[1]) * relative(level, rhs_norms)
                worst = worst + allowance
                rounding = allowance if rounding is None else np.maximum(rounding, allowance)
            quality = worst if quality is None else np.maximum(quality, worst)
        return CellSolution(
            fit, residuals, np.full(len(theta), np.nan) if quality is None else quality, rounding
        )
