"""Coefficient functions that were fitted to assembled systems: sums of products of functions of one axis."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from .parameters import Coefficients
from .space import ParameterSpace, flatten

_CHUNK = 2048
# Differences at an end of the range step past it. They may go this share of its width.
_OVERHANG = 2e-3


@dataclass(frozen=True, eq=False)
class AxisBasis:
    """Functions of one real coordinate x, through t = (w(x) - shift) / scale."""

    #: 0 for w(x) = x, else the s in w(x) = asinh(x / s).
    knee: float
    shift: float
    scale: float
    #: Powers of t, which keep their relative accuracy over many decades, or else Chebyshev polynomials.
    powers: bool
    #: The coefficients of a polynomial q(t), lowest first.
    denominator: np.ndarray
    #: (atoms, functions): each function as a combination of `atoms`.
    mixing: np.ndarray

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        return ((np.arcsinh(x / self.knee) if self.knee else x) - self.shift) / self.scale

    def polynomials(self, x: np.ndarray, count: int) -> np.ndarray:
        vandermonde = polynomial.polyvander if self.powers else chebyshev.chebvander
        return vandermonde(self.coordinate(x), count - 1)

    def atoms(self, x: np.ndarray, count: int) -> np.ndarray:
        """1, then t^j / q(t) for each j below the degree of q, then polynomials of rising degree."""
        degree = len(self.denominator) - 1
        polynomials = self.polynomials(x, max(1, count - degree))
        if degree == 0:
            return polynomials
        powers = polynomial.polyvander(self.coordinate(x), degree)
        fractions = powers[:, :-1] / (powers @ self.denominator)[:, np.newaxis]
        return np.hstack([polynomials[:, :1], fractions, polynomials[:, 1:]])[:, :count]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.atoms(x, len(self.mixing)) @ self.mixing


@dataclass(frozen=True, eq=False)
class FittedFunctions:
    """theta_k(p) = sum_j ``weights[j, k]`` prod_a (function ``indices[j, a]`` of ``bases[a]``)."""

    #: The range. There is a basis for each real coordinate that varies in it.
    space: ParameterSpace
    bases: tuple[AxisBasis, ...]
    indices: np.ndarray
    weights: np.ndarray
    #: How far, with a sign, each function may be from the truth, as a share of its size plus its floor.
    misses: np.ndarray
    floors: np.ndarray

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    def products(self, ps: np.ndarray) -> np.ndarray:
        """(m, products)."""
        products = np.ones((len(ps), len(self.indices)))
        for basis, x, indices in zip(
            self.bases, flatten(ps).T[self.space.high > self.space.low], self.indices.T
        ):
            products *= basis(x)[:, indices]
        return products

    def values(self, ps: np.ndarray) -> np.ndarray:
        """(m, count)."""
        chunks = (ps[start : start + _CHUNK] for start in range(0, max(len(ps), 1), _CHUNK))
        return np.concatenate([self.products(chunk) @ self.weights for chunk in chunks])

    def __call__(self, ps: np.ndarray) -> np.ndarray:
        """As a vectorized theta: one row a term. It is NaN where nothing was learnt."""
        low, high = self.space.low, self.space.high
        room = _OVERHANG * (high - low)
        known = replace(self.space, low=low - room, high=high + room).contains(ps)
        with np.errstate(all="ignore"):
            return np.where(known, self.values(ps).T, np.nan)

    def coefficients(self, name: str) -> Coefficients:
        return Coefficients(self, self.count, True, f"the learnt {name}, which holds only in its range,")

    def shifts(self, values: np.ndarray) -> np.ndarray:
        """By how much some of its values may be off."""
        return self.misses * (np.abs(values) + self.floors)


@dataclass(frozen=True, eq=False)
class LearntFunctions:
    """The coefficients of a learnt split form, and what it misses."""

    #: None if the operator is the user's own split form.
    theta: FittedFunctions | None
    phi: FittedFunctions
    #: What the terms leave out: the residual that it causes, as a multiple of that of rounding, and the
    #: relative error.
    roundings: float = 0.0
    error: float = 0.0

    def coefficients(self, own: Coefficients | None) -> tuple[Coefficients, Coefficients]:
        """Those of A and of b, given the operator's own if it has any."""
        theta = own if self.theta is None else self.theta.coefficients("theta")
        assert theta is not None
        return theta, self.phi.coefficients("right-hand side")

    def covers(self, ps: np.ndarray) -> np.ndarray:
        return self.phi.space.contains(ps)

    def misfit(self, theta: np.ndarray, phi: np.ndarray) -> "Misfit":
        shifts = np.zeros_like(theta) if self.theta is None else self.theta.shifts(theta)
        return Misfit(shifts, self.phi.shifts(phi), self.roundings, self.error)


@dataclass(frozen=True, eq=False)
class Misfit:
    """How the true problem may differ from a learnt one at m parameters: see `LearntFunctions`."""

    theta: np.ndarray
    phi: np.ndarray
    roundings: float
    error: float
