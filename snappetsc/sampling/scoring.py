"""Looks at a problem at several parameters, to score its rows and to check a choice of them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..kernel.lstsq import solve_stacked
from ..kernel.thin import product
from ..online.cells import Sample, rounding_level
from ..online.parameters import parameter_key
from ..online.results import relative
from ..online.sampled import stacked_residuals
from ..parallel.collectives import concatenate, from_first
from ..parallel.tsqr import tsqr
from ..problems.protocol import Problem, Restriction
from ..problems.tall import scaled
from .anchor import Anchor, whitening

# Residuals below this many units of rounding say nothing about a choice of rows.
_ROUNDING = 200 * float(np.finfo(np.float64).eps)
_STACK_ENTRIES = 1 << 19
# From this many rows, scores are estimated from this many real draws each, which is good to about 40%.
_SKETCH_ROWS, _SKETCH_DRAWS = 20_000, 12


class RowScorer:
    """All methods are collective. One anchor is held at a time; of the others only R factors are kept."""

    def __init__(
        self,
        problem: Problem,
        basis: np.ndarray,
        scale: np.ndarray | None,
        small: Callable[[np.ndarray], Iterator[np.ndarray]] | None,
        noise: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """``small``, if known, gives small matrices with the R factors of the scaled [A(p) X, b(p)].

        ``noise``, if known, gives for each parameter how A(p) magnifies rounding in each column of X.
        """
        self.problem, self.basis, self.scale = problem, basis, scale
        self.size = basis.shape[1]
        self._small, self._noise = small, noise
        self._factors: dict[bytes, np.ndarray] = {}
        self._last: Anchor | None = None

    @property
    def cheap(self) -> bool:
        """Whether a check at one more parameter is free of n."""
        return self._small is not None

    def anchor(self, p: Any) -> Anchor:
        if self._last is None or parameter_key(self._last.parameter) != parameter_key(p):
            self._last = None
            matrix = scaled(self.problem.image(p, self.basis), self.scale)
            self._last = Anchor(p, matrix, self.problem.rows, self.size)
        return self._last

    def factor(self, p: Any) -> np.ndarray:
        """The square R factor of the scaled [A(p) X, b(p)]."""
        return self.factors(np.array([p]))[0]

    def factors(self, ps: np.ndarray) -> list[np.ndarray]:
        """`factor` at each parameter. For a split form that takes one collective in all."""
        new = ps[[parameter_key(p) not in self._factors for p in ps]]
        if self._small is None:
            for p in new:
                matrix = self.anchor(p).matrix
                blocks = (block for _, block in matrix.blocks())
                factor = tsqr(self.problem.rows.comm, blocks, matrix.shape[1], matrix.dtype)
                self._factors[parameter_key(p)] = factor
                del matrix, blocks  # before the next anchor is formed
        elif len(new):
            for p, small in zip(new, self._small(new)):
                factor = np.asarray(np.linalg.qr(small, mode="r"))
                self._factors[parameter_key(p)] = np.pad(factor, ((0, factor.shape[1] - len(factor)), (0, 0)))
        return [self._factors[parameter_key(p)] for p in ps]

    def _best(self, ps: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a stack of R factors: the best coefficients, their residuals, and the level of rounding."""
        best = solve_stacked(factors[:, :, : self.size], factors[:, :, self.size :]).coefficients
        ones = [np.ones(factors.shape[1])]
        rounding = _ROUNDING * stacked_residuals(np.abs(factors), -np.abs(best), ones)[0]
        if self._noise is not None:
            rhs_norms = np.hypot.reduce(np.abs(factors[:, :, self.size :]), axis=1)
            rounding += relative(rounding_level(self._noise(ps), best), rhs_norms)
        return best, stacked_residuals(factors, best, ones)[0], rounding

    def _sketch(self, is_complex: bool) -> np.ndarray | None:
        """Random directions in which to estimate the scores, where that saves most products with A(p)."""
        if (
            not (self.cheap or self.problem.kept.has_room)
            or self.problem.rows.size < _SKETCH_ROWS
            or self.size < 2 * _SKETCH_DRAWS
        ):
            return None
        draws = np.random.default_rng(0).standard_normal((self.size, _SKETCH_DRAWS))
        return draws.view(np.complex128) if is_complex else draws

    def _directions(self, p: Any, sketch: np.ndarray | None, with_residual: bool) -> np.ndarray | None:
        """Combinations of the columns of [A(p) X, b(p)] whose squares sum to the scores."""
        factor = self.factor(p)
        if not np.isfinite(factor).all():
            return None
        directions = np.pad(whitening(factor[:, : self.size], sketch), ((0, len(factor) - self.size), (0, 0)))
        directions /= np.linalg.norm(factor @ directions) or 1.0
        best, residual, rounding = self._best(np.array([p]), factor[np.newaxis])
        if with_residual and residual[0] > rounding[0]:
            misfit = np.vstack([best[0], -np.eye(best.shape[2])])
            peaks = np.abs(factor[:, self.size :]).max(axis=0)
            misfit = misfit[:, peaks > 0] / peaks[peaks > 0].clip(1e-300)
            directions = np.hstack([directions, misfit / np.linalg.norm(factor @ misfit)])
        return directions

    def scores(self, p: Any, with_residual: bool) -> np.ndarray:
        """For each local row, its share of the range of A(p) X plus its share of the best residual."""
        sketch = self._sketch(np.iscomplexobj(self.factor(p)))
        directions = from_first(self.problem.rows.comm, self._directions(p, sketch, with_residual))
        result = np.zeros(self.problem.rows.local)
        if directions is None:
            return result
        if sketch is None:
            matrix = self.anchor(p).matrix
        else:
            combined = np.asfortranarray(product(self.basis, directions[: self.size]))
            matrix = scaled(self.problem.image(p, combined), self.scale)
            directions = np.vstack([np.eye(directions.shape[1]), directions[self.size :]])
        for rows, block in matrix.blocks():
            parts = np.ascontiguousarray(block @ directions).view(np.float64)
            result[rows] = np.einsum("ij,ij->i", parts, parts)
        return result

    def row_scales(self, rows: np.ndarray) -> np.ndarray:
        """The scales of some global rows, on all ranks."""
        if self.scale is None:
            return np.ones(len(rows))
        return concatenate(self.problem.rows.comm, self.scale[self.problem.rows.owned(rows)])

    def compare(
        self, sample: Sample, evaluate: Restriction, ps: np.ndarray, check_weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At each parameter, the sampled solution's residual over the best in the basis, and the factor by
        which the estimate with ``check_weights`` misses it. Both are 1 at the level of rounding."""
        scales = self.row_scales(sample.rows)
        excess, miss = np.ones((2, len(ps)))
        step = 1 + _STACK_ENTRIES // ((len(scales) + 1) * (self.size + 1))
        for part in (slice(start, start + step) for start in range(0, len(ps), step)):
            factors = np.array(self.factors(ps[part]))
            with np.errstate(all="ignore"):
                stack = evaluate(ps[part]) * scales[:, np.newaxis]
                weighted = stack * sample.weights[:, np.newaxis]
                fit = solve_stacked(weighted[:, :, : self.size], weighted[:, :, self.size :]).coefficients
                _, best, rounding = self._best(ps[part], factors)
                true = np.maximum(stacked_residuals(factors, fit, [np.ones(factors.shape[1])])[0], rounding)
                excess[part] = true / np.maximum(best, rounding)
                if check_weights is not None:
                    ratio = np.maximum(stacked_residuals(stack, fit, [check_weights])[0], rounding) / true
                    miss[part] = np.maximum(ratio, 1 / ratio)
        return from_first(
            self.problem.rows.comm, (np.nan_to_num(excess, nan=1.0), np.nan_to_num(miss, nan=1.0))
        )
