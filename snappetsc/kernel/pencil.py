"""A small least-squares problem that depends on a parameter through a few coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._deflation import Deflation, deflate
from ._tiles import Packed, Units, column_ends, pack
from .lstsq import (
    TINY,
    VARIANTS,
    Fit,
    as_double,
    choose_variant,
    chunks,
    solve_scaled,
    suspect_tolerance,
    triangle,
    unit_columns,
    unsolved,
)

if VARIANTS:
    import snappetsc.kernel._kernel as _kernel

#: Bytes of a vector's worth of lanes above which they crowd the cache, and one problem at a time is faster.
_LANES_BYTES = 1_500_000
#: Parameters at which the thin pencil is tried before a sweep is trusted to it.
_TRIALS = 16


@dataclass(frozen=True, eq=False)
class Pencil:
    """The residual ``(sum_q theta_q terms[q]) c - sum_l phi_l rhs[l]``, for many theta and phi at once."""

    terms: np.ndarray  # (Q, k, r)
    rhs: np.ndarray  # (P, k, nb)

    def __post_init__(self) -> None:
        for name in ("terms", "rhs"):
            array = as_double(getattr(self, name)).copy()
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if self.terms.ndim != 3 or self.rhs.ndim != 3 or self.terms.shape[1] != self.rhs.shape[1]:
            raise ValueError(
                "terms and rhs must have shapes (Q, k, r) and (P, k, nb), "
                f"not {self.terms.shape} and {self.rhs.shape}"
            )

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return type(self), (self.terms, self.rhs)  # not the layouts, which belong to this CPU

    @classmethod
    def from_columns(cls, matrix: np.ndarray, Q: int, P: int, nb: int) -> "Pencil":
        """The pencil with ``terms[q][:, j]`` in column j Q + q, then ``rhs[l][:, i]`` in Q r + l nb + i."""
        k, width = matrix.shape
        split = width - P * nb
        if Q < 1 or split < 0 or split % Q:
            raise ValueError(f"matrix has {width} columns, which is not Q r + P nb for {Q=}, {P=}, {nb=}")
        terms = matrix[:, :split].reshape(k, split // Q, Q).transpose(2, 0, 1)
        return cls(terms, matrix[:, split:].reshape(k, P, nb).transpose(1, 0, 2))

    def compressed(self) -> "Pencil":
        """The pencil with the same norms whose column j ends at row Q (j + 1): the R factor of this one."""
        (Q, k, r), (P, _, nb) = self.terms.shape, self.rhs.shape
        matrix = np.hstack(
            [self.terms.transpose(1, 2, 0).reshape(k, r * Q), self.rhs.transpose(1, 0, 2).reshape(k, P * nb)]
        )
        if matrix.size == 0 or not np.isfinite(matrix).all():
            return self
        return self.from_columns(triangle(matrix), Q, P, nb)

    def solve(self, theta: np.ndarray, phi: np.ndarray, kernel: str = "auto", slack: float = 0.0) -> Fit:
        """The c of least residual for each row of theta (m, Q) and phi (m, P).

        A small positive ``slack`` allows residuals up to 1 + slack times the least. For a basis of
        snapshots that lets a long sweep on the compiled kernel skip most of the work.
        """
        variant = choose_variant(kernel)
        theta, phi = self._checked(theta, phi)
        if not 0 <= slack <= 0.1:
            raise ValueError(f"slack must be between 0 and 0.1, not {slack}")
        m, (_, k, r), nb = len(theta), self.terms.shape, self.rhs.shape[2]
        if not (variant and m and k >= r and self.terms.size and self.rhs.size):
            fit = Fit(
                np.empty((m, r, nb), np.result_type(self.terms, self.rhs, theta, phi)), np.ones(m, bool)
            )
        elif slack and self._deflation_serves(variant, theta, phi, slack):
            fit, _ = self._solve_compiled(variant, theta, phi, slack)
            for lanes in unsolved(fit, r * nb):
                exact = self.solve(theta[lanes], phi[lanes], kernel)
                fit.coefficients[lanes], fit.deficient[lanes] = exact.coefficients, exact.deficient
            return fit
        else:
            fit, failures = self._solve_compiled(variant, theta, phi)
            if not failures:
                return fit
        for lanes in unsolved(fit, k * (r + nb)):
            fit.coefficients[lanes], fit.deficient[lanes] = self._solve_numpy(theta[lanes], phi[lanes])
        return fit

    def norms(
        self, theta: np.ndarray, phi: np.ndarray, coefficients: np.ndarray, kernel: str = "auto"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 2-norms (m, nb) of the residuals of coefficients (m, r, nb), and of the right-hand sides."""
        variant = choose_variant(kernel)
        theta, phi = self._checked(theta, phi)
        coefficients = as_double(coefficients)
        m, (Q, k, r), nb = len(theta), self.terms.shape, self.rhs.shape[2]
        if coefficients.shape != (m, r, nb):
            raise ValueError(f"coefficients must have shape {(m, r, nb)}, not {coefficients.shape}")
        residuals, sizes = np.empty((m, nb)), np.empty((m, nb))
        if variant and m and self.terms.size and self.rhs.size:
            _kernel.norms(variant, self.packed(0), theta, phi, coefficients, residuals, sizes)
            return residuals, sizes
        for lanes in chunks(m, (k + Q * r) * nb):
            residuals[lanes], sizes[lanes] = self._norms_numpy(theta[lanes], phi[lanes], coefficients[lanes])
        return residuals, sizes

    def _checked(self, theta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, phi = as_double(theta), as_double(phi)
        Q, P = len(self.terms), len(self.rhs)
        if theta.shape[1:] != (Q,) or phi.shape != (len(theta), P):
            raise ValueError(
                f"theta and phi must have shapes (m, {Q}) and (m, {P}), not {theta.shape} and {phi.shape}"
            )
        return theta, phi

    @cached_property
    def _units(self) -> tuple[Units, Units]:
        return unit_columns(self.terms), unit_columns(self.rhs)

    @cached_property
    def _is_complex(self) -> bool:
        return self.terms.dtype.kind == "c" or self.rhs.dtype.kind == "c"

    @cached_property
    def _layouts(self) -> dict[tuple[int, bool], Packed]:
        return {}

    @cached_property
    def _deflation(self) -> Deflation | None:
        return deflate(*self._units)

    def packed(self, width: int, thin: Deflation | None = None) -> Packed:
        """The kernel's layout: in strips of ``width`` columns or, if that is 0, for lanes."""
        key = width, thin is not None
        if key not in self._layouts:
            terms, rhs = (thin.terms, thin.rhs) if thin else self._units
            self._layouts[key] = pack(terms, rhs, thin.ends if thin else column_ends(self.terms), width)
        return self._layouts[key]

    def _solve_compiled(
        self, variant: str, theta: np.ndarray, phi: np.ndarray, slack: float = 0.0
    ) -> tuple[Fit, int]:
        """A fit in which ``deficient`` marks the lanes that the kernel gave up, and their number."""
        m, (_, k, r), nb, width = len(theta), self.terms.shape, self.rhs.shape[2], VARIANTS[variant]
        is_complex = self._is_complex or theta.dtype.kind == "c" or phi.dtype.kind == "c"
        coefficients, failed = np.empty((m, r, nb), complex if is_complex else float), np.empty(m, bool)
        thin = self._deflation if slack else None
        # Half of the slack is for |E c| and half for eta, with a margin for estimates that are too low.
        checks = (thin.probe, slack / 8, slack**0.5 / 100) if thin else ()
        wide = _prefers_wide(m, int(thin.ends[-1]) if thin else k, r, width, is_complex)
        packed, tolerance = self.packed(width if wide else 0, thin), suspect_tolerance(r)
        failures = _kernel.solve(variant, wide, packed, theta, phi, tolerance, coefficients, failed, *checks)
        return Fit(coefficients, failed), failures

    def _deflation_serves(self, variant: str, theta: np.ndarray, phi: np.ndarray, slack: float) -> bool:
        """Whether the sweep is long, and a thin pencil would save time to judge by a few parameters."""
        step = len(theta) // _TRIALS
        if step < max(4, len(self.terms) ** 2 // 2) or self._deflation is None:
            return False
        trial = slice(step // 2, step * _TRIALS, step)
        _, failures = self._solve_compiled(variant, theta[trial], phi[trial], slack)
        return self._deflation.cost + failures / _TRIALS < 0.85

    def _solve_numpy(self, theta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, rhs = self._units
        (matrix, left), (vectors, right) = _combine(*terms, theta), _combine(*rhs, phi)
        return solve_scaled(
            np.concatenate([matrix, vectors], axis=2), np.hstack([left, right]), left.shape[1]
        )

    def _norms_numpy(
        self, theta: np.ndarray, phi: np.ndarray, c: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (units, sizes), rhs = self._units
        (m, r, nb), (Q, k, _) = c.shape, units.shape
        vectors, scales = _combine(*rhs, phi)
        with np.errstate(all="ignore"):
            vectors = vectors * scales[:, None, :]
            weights = (theta[:, :, None] * sizes)[:, None] * c.transpose(0, 2, 1)[:, :, None]
            images = weights.reshape(m * nb, Q * r) @ units.transpose(0, 2, 1).reshape(Q * r, k)
            residuals = images.reshape(m, nb, k).transpose(0, 2, 1) - vectors
        return unit_columns(residuals)[1], unit_columns(vectors)[1]


def _prefers_wide(m: int, k: int, r: int, width: int, is_complex: bool) -> bool:
    """Whether a vector had better hold neighbouring columns of one lane than one entry of several lanes."""
    return 2 * m <= width or k * r * width * (16 if is_complex else 8) > _LANES_BYTES


def _combine(units: np.ndarray, sizes: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's sum of terms (m, k, columns), over the size (m, columns) it has if nothing cancels."""
    with np.errstate(all="ignore"):
        weights = factors[:, :, None] * sizes
        scales = (np.abs(weights.real) + np.abs(weights.imag)).sum(axis=1) + TINY
        weights *= 1 / scales[:, None, :]
        return (weights.transpose(2, 0, 1) @ units.transpose(2, 0, 1)).transpose(1, 2, 0), scales
