"""Coordinates in which a set of parameters is evenly spread, so that 'near' and 'between' make sense."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_FARTHEST = 1e12


def flatten(ps: np.ndarray) -> np.ndarray:
    """Real coordinates, shape (m, 2d): the real parts, then the imaginary parts."""
    table = ps.reshape(len(ps), ps.shape[1] if ps.ndim == 2 else 1)
    return np.concatenate([table.real, table.imag], axis=1)


def _widest_gap(values: np.ndarray) -> float:
    return float(np.diff(values).max() / (values[-1] - values[0]))


def _knee(values: np.ndarray) -> float:
    """The s for which asinh(x / s) spreads the values more evenly than x does, or 0."""
    values = np.unique(values)
    if len(values) < 2:
        return 0.0
    sizes = np.abs(values[values != 0])
    one_sign = values[0] > 0 or values[-1] < 0
    knee = max(float(sizes.min()) * (1e-3 if one_sign else 1.0), float(sizes.max()) * 1e-200)
    if len(values) == 2:
        return knee if one_sign and sizes.max() > 100 * sizes.min() else 0.0
    return knee if _widest_gap(np.arcsinh(values / knee)) < 0.8 * _widest_gap(values) else 0.0


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Maps the bounding box of some parameters to the unit box, each axis linear or logarithmic."""

    low: np.ndarray
    high: np.ndarray
    #: For each axis 0 if it is linear, else the s in asinh(x / s): a logarithm that copes with 0 and signs.
    knees: np.ndarray

    @classmethod
    def fit(cls, ps: np.ndarray) -> "ParameterSpace":
        flat = flatten(ps)
        return cls(flat.min(axis=0), flat.max(axis=0), np.array([_knee(axis) for axis in flat.T]))

    def _warp(self, flat: np.ndarray) -> np.ndarray:
        return np.where(self.knees > 0, np.arcsinh(flat / np.where(self.knees > 0, self.knees, 1.0)), flat)

    @cached_property
    def _warped_box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._warp(self.low), self._warp(self.high)
        return low, np.where(high > low, high - low, np.inf)

    def coordinates(self, ps: np.ndarray) -> np.ndarray:
        low, widths = self._warped_box
        return (self._warp(flatten(ps)) - low) / widths

    def contains(self, ps: np.ndarray) -> np.ndarray:
        flat = flatten(ps)
        slack = 1e-12 * np.abs(flat)
        return ((flat + slack >= self.low) & (flat - slack <= self.high)).all(axis=1)

    def reach(self, ps: np.ndarray) -> np.ndarray:
        """1 inside the box. Outside it, roughly the factor by which A(p) may have come nearer to singular."""
        flat = flatten(ps)
        edges = np.minimum(np.maximum(flat, self.low), self.high)
        gaps = np.abs(flat - edges)
        if not (outside := gaps > 1e-12 * np.abs(flat)).any():
            return np.ones(len(ps))
        with np.errstate(all="ignore"):
            widths = np.where(self.high > self.low, self.high - self.low, np.abs(edges))
            # On a logarithmic axis the parameter itself is a scale, which may pass through zero.
            ratios = np.where(self.knees > 0, gaps / np.minimum(np.abs(flat), np.abs(edges)), 0.0)
            factors = np.fmax(1 + np.where(edges == 0, 0.0, ratios), (1 + gaps / widths) ** 2)
        return np.where(outside, np.minimum(factors, _FARTHEST), 1.0).max(axis=1)

    def between(self, first: np.ndarray, second: np.ndarray, fractions: np.ndarray | float) -> np.ndarray:
        """The parameters that lie the given fractions of the way from ``first`` to ``second``.

        There is one fraction for all, one a point, or one for each of a point's flat coordinates.
        """
        a, b = flatten(first), flatten(second)
        steps = fractions if np.ndim(fractions) == 2 else np.reshape(fractions, (-1, 1))
        warped = self._warp(a) + steps * (self._warp(b) - self._warp(a))
        flat = np.where(self.knees > 0, self.knees * np.sinh(np.where(self.knees > 0, warped, 0.0)), warped)
        real, imaginary = np.hsplit(np.clip(flat, np.minimum(a, b), np.maximum(a, b)), 2)
        return (real + 1j * imaginary if np.iscomplexobj(first) else real).reshape(first.shape)


def inside(box: np.ndarray, ps: np.ndarray) -> np.ndarray:
    """Which parameters lie in a half-open box, given as rows (low, high) of flat coordinates."""
    flat = flatten(ps)
    return ((flat >= box[0]) & (flat < box[1])).all(axis=1)
