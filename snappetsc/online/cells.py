"""Step 4 of Algorithm 1: the small least-squares problem for one choice of rows."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .lstsq import Fit
from .pencil import Pencil
from .results import relative

_EPS = float(np.finfo(np.float64).eps)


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
class Trial:
    """A cell's answer at some parameters."""

    fit: Fit
    #: The plain relative residual, then the row-scaled one if rows are scaled. Empty if there is none.
    residuals: list[np.ndarray]
    #: What a tolerance must cover: the largest of the residuals, with an allowance for rounding.
    quality: np.ndarray


class Cell(Protocol):
    @property
    def sample(self) -> Sample: ...

    @property
    def spread(self) -> float:
        """The factor by which the true residual may differ from an estimate."""


@dataclass(frozen=True, eq=False)
class Gauge:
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
    gauges: tuple[Gauge, ...]

    def solve(self, theta: np.ndarray, phi: np.ndarray, kernel: str, strict: bool) -> Trial:
        """``strict`` allows for the rounding in X c, which a residual formed from the terms cannot see."""
        fit = self.fit.solve(theta, phi, kernel)
        residuals, quality = [], None
        for gauge in self.gauges:
            norms, rhs_norms = gauge.pencil.norms(theta, phi, fit.coefficients, kernel)
            worst = relative(norms, rhs_norms)
            residuals.append(worst)
            if strict:
                noise = (np.abs(theta) @ gauge.noise)[:, np.newaxis] @ np.abs(fit.coefficients)
                worst = relative(norms + _EPS * noise[:, 0], rhs_norms)
            quality = worst if quality is None else np.maximum(quality, worst)
        return Trial(fit, residuals, np.full(len(theta), np.nan) if quality is None else quality)
