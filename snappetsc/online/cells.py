"""Step 4 of Algorithm 1: the small least-squares problem for one choice of rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from ..kernel.definite import FEWEST_COLUMNS, solve_nested
from ..kernel.lstsq import Fit
from ..kernel.modes import FEWEST_MODES, Modes
from ..kernel.pencil import Pencil
from .fits import Misfit
from .levels import Level, change_from, narrowed_pencil
from .results import relative

_EPS = float(np.finfo(np.float64).eps)
# The share by which the sampled residual may exceed the least one. It allows a solve in O(r^2).
_SLACK = 0.01
_SKETCH_ROWS = 64
Measured = tuple[np.ndarray, np.ndarray, np.ndarray | None]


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
    """A cell's answer at m parameters."""

    fit: Fit
    #: The plain relative residual, then the row-scaled one if rows are scaled. Empty if there is none.
    residuals: list[np.ndarray]
    #: For each of the `measures`, what rounding may add to it unseen. Empty where that is not known.
    allowances: list[np.ndarray] = field(default_factory=list)
    #: For least squares, the relative residual of the normal equations.
    optimality: np.ndarray | None = None
    #: For error estimates, how c differs from the solutions in smaller bases.
    hierarchy: "Hierarchy | None" = None

    @property
    def measures(self) -> list[np.ndarray]:
        """What a tolerance on the residual covers."""
        return self.residuals if self.optimality is None else [self.optimality]

    @property
    def quality(self) -> np.ndarray:
        """The largest of the measures with its allowance; NaN if there is none."""
        sums = [a + b for a, b in zip(self.measures, self.allowances)] or self.measures
        return reduce(np.maximum, sums) if sums else np.full(len(self.fit.deficient), np.nan)

    def reducible(self, times: float = 1.0, floor: np.ndarray | None = None) -> np.ndarray:
        """The largest measure above ``times`` its allowance; 0 if none is.

        With a ``floor``, which stands in where no allowance is known, only the row-scaled measure counts.
        """
        pairs = list(zip(self.measures, self.allowances or [np.zeros(1) if floor is None else floor] * 2))
        above = [
            np.where(each <= times * least, 0.0, each) for each, least in pairs[0 if floor is None else -1 :]
        ]
        return reduce(np.maximum, above, np.zeros(len(self.fit.deficient)))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Norms are row-scaled, relative to that of b, and of shape (m, nb)."""

    #: The norm of A x - b, or of the residual of the normal equations where that is known.
    residual: np.ndarray
    #: The part of it that rounding x causes, where that is known.
    rounding: np.ndarray | None
    #: For each smaller basis: the change (m, r, nb) from its solution to c, and the norm of A X times that.
    changes: list[tuple[np.ndarray, np.ndarray]]
    #: For a learnt form: changes (m, r, nb) of c that stand for what it misses.
    misfits: tuple[np.ndarray, ...] = ()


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

    @cached_property
    def rough(self) -> Pencil:
        """A Gaussian sketch, where that is much cheaper. Its norms are good to a quarter."""
        terms, rhs = self.pencil.terms, self.pencil.rhs
        if (rows := terms.shape[1]) < 4 * _SKETCH_ROWS:
            return self.pencil
        sketch = np.random.default_rng(0).standard_normal((_SKETCH_ROWS, rows)) / _SKETCH_ROWS**0.5
        return Pencil(sketch @ terms, sketch @ rhs)

    def measure(
        self, theta: np.ndarray, phi: np.ndarray, c: np.ndarray, kernel: str, strict: bool
    ) -> Measured:
        """Each (m, nb): the norms of the residual and of b and, if ``strict``, the allowance for rounding."""
        norms, sizes = self.pencil.norms(theta, phi, c, kernel)
        if not strict:
            return norms, sizes, None
        return norms, sizes, rounding_allowance(c.shape[1]) * rounding_level(np.abs(theta) @ self.noise, c)

    def charged(
        self, measured: Measured, theta: np.ndarray, misfit: Misfit, c: np.ndarray, kernel: str
    ) -> Measured:
        """With what a learnt form misses, which like rounding is beyond the reach of more snapshots."""
        norms, sizes, allowance = measured
        extra = self.pencil.norms(misfit.theta, misfit.phi, c, kernel)[0]
        extra = extra + misfit.roundings * rounding_level(np.abs(theta) @ self.noise, c)
        return norms + extra, sizes, None if allowance is None else allowance + extra


@dataclass(frozen=True, eq=False)
class SplitCell:
    """The sampled terms of a split form, and the terms that give its residuals."""

    sample: Sample
    spread: float
    fit: Pencil
    residual_pencils: tuple[ResidualPencil, ...]
    #: That of the normal equations, for least squares.
    normal: ResidualPencil | None = None
    #: Empty if errors are not estimated.
    levels: tuple[Level, ...] = ()
    #: Whether ``fit`` is the square system X^H A X c = X^H b, and whether its terms are Hermitian.
    galerkin: bool = False
    hermitian: bool = False

    def solve(
        self,
        theta: np.ndarray,
        phi: np.ndarray,
        kernel: str,
        strict: bool,
        errors: bool = False,
        misfit: Misfit | None = None,
    ) -> CellSolution:
        """``strict`` allows for the rounding in X c, which a residual formed from the terms cannot see."""
        fit, coarse = self._fits(theta, phi, kernel, self.levels if errors else ())
        c = fit.coefficients
        measured = [each.measure(theta, phi, c, kernel, strict or errors) for each in self.residual_pencils]
        hierarchy = None
        if errors:
            pencil, factors = self._telling(theta, phi)
            found = measured[-1] if self.normal is None else pencil.measure(*factors, c, kernel, True)
            hierarchy = self._hierarchy(pencil.rough, *factors, c, coarse, kernel, found)
        if misfit is not None:
            pairs = zip(self.residual_pencils, measured)
            measured = [pencil.charged(each, theta, misfit, c, kernel) for pencil, each in pairs]
            shifted = theta + misfit.theta, phi + misfit.phi
            if hierarchy is not None:
                moved = self.fit.solve(*shifted, kernel).coefficients - c
                hierarchy = replace(hierarchy, misfits=(moved, misfit.error * c))
        residuals = [relative(norms, sizes) for norms, sizes, _ in measured]
        optimality = None
        if self.normal is not None:
            factors = normal_factors(theta, theta), normal_factors(theta, phi)
            measured = [self.normal.measure(*factors, c, kernel, strict)]
            if misfit is not None:
                changes = (normal_factors(shifted[0], new) - old for new, old in zip(shifted, factors))
                misfit = replace(misfit, **dict(zip(("theta", "phi"), changes)))
                measured = [self.normal.charged(measured[0], factors[0], misfit, c, kernel)]
            optimality = relative(*measured[0][:2])
        allowances = [relative(level, sizes) for _, sizes, level in measured if level is not None]
        return CellSolution(fit, residuals, allowances, optimality, hierarchy)

    def rounding(self, theta: np.ndarray, phi: np.ndarray, kernel: str) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and `Hierarchy.rounding`, without the smaller bases."""
        c, (pencil, factors) = self._fits(theta, phi, kernel, ())[0].coefficients, self._telling(theta, phi)
        _, sizes, level = pencil.measure(*factors, c, kernel, True)
        return c, level / np.where(sizes > 0, sizes, 1.0)

    def _telling(
        self, theta: np.ndarray, phi: np.ndarray
    ) -> tuple[ResidualPencil, tuple[np.ndarray, np.ndarray]]:
        """The residual that vanishes with the error, and its coefficients."""
        if self.normal is None:
            return self.residual_pencils[-1], (theta, phi)
        return self.normal, (normal_factors(theta, theta), normal_factors(theta, phi))

    @cached_property
    def _coarse(self) -> list[Pencil]:
        return [narrowed_pencil(self.fit, level, self.galerkin) for level in self.levels]

    @cached_property
    def _modes(self) -> Modes | None:
        return Modes.of(self.fit)

    @cached_property
    def _coarse_modes(self) -> list[Modes | None]:
        return list(map(Modes.of, self._coarse))

    def _fits(
        self, theta: np.ndarray, phi: np.ndarray, kernel: str, levels: tuple[Level, ...]
    ) -> tuple[Fit, list[np.ndarray]]:
        """The solution, and those in the smaller bases."""
        size, nested = self.fit.terms.shape[2], [level for level in levels if isinstance(level, int)]
        if self.hermitian and size >= FEWEST_MODES and self._modes is not None:
            modes = [self._modes, *(self._coarse_modes if levels else ())]
            found = [each.solve(theta, phi) for each in modes if each is not None]
            if len(found) == len(modes) and np.isfinite(found[0].sum()):
                return Fit(found[0], np.zeros(len(theta), bool)), found[1:]
        if self.hermitian and size >= FEWEST_COLUMNS and len(nested) == len(levels):
            if (blocks := solve_nested(self.fit, theta, phi, [size, *nested])) is not None:
                return Fit(blocks[0], np.zeros(len(theta), bool)), blocks[1:]
        slack = 0.0 if self.galerkin or (levels and self.normal) else _SLACK
        fit, *coarse = (
            each.solve(theta, phi, kernel, slack) for each in (self.fit, *(self._coarse if levels else ()))
        )
        return fit, [each.coefficients for each in coarse]

    def _hierarchy(
        self,
        pencil: Pencil,
        theta: np.ndarray,
        phi: np.ndarray,
        c: np.ndarray,
        coarse: list[np.ndarray],
        kernel: str,
        measured: Measured,
    ) -> Hierarchy:
        norms, sizes, rounding = measured
        assert rounding is not None
        sizes, changes, phi = np.where(sizes > 0, sizes, 1.0), [], 0 * phi
        for level, solution in zip(self.levels, coarse):
            change = change_from(solution, level, c)
            image = pencil.norms(theta, phi, change, kernel)[0]
            changes.append((change, image / sizes))
        return Hierarchy(norms / sizes, rounding / sizes, changes)
