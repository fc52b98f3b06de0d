"""Sets of parameters that fill an interval or a box, for snapshots and training.

``low`` and ``high`` are numbers, which gives shape (m,), or sequences of d numbers, which gives (m, d).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .online.parameters import as_numbers

__all__ = ["chebyshev", "linear", "log", "sobol"]

#: No set has more points than this.
MOST_POINTS = 10**8


def linear(low: Any, high: Any, count: Any) -> np.ndarray:
    """An evenly spaced grid with ``count`` points (one number, or one an axis) along each axis."""
    return _grid(low, high, count, lambda n: np.linspace(0, 1, n), False)


def log(low: Any, high: Any, count: Any) -> np.ndarray:
    """A grid in geometric progression. The ends may be imaginary, as in ``log(1j, 1e6j, 100)``."""
    return _grid(low, high, count, lambda n: np.linspace(0, 1, n), True)


def chebyshev(low: Any, high: Any, count: Any) -> np.ndarray:
    """A grid of Chebyshev points of the second kind, which include the ends."""
    return _grid(low, high, count, lambda n: (1 - np.cos(np.linspace(0, np.pi, n))) / 2, False)


def sobol(low: Any, high: Any, count: int, log: bool = False, seed: int = 0) -> np.ndarray:
    """``count`` scrambled Sobol points in all, spread evenly or, with ``log``, evenly in the logarithm."""
    from scipy.stats import qmc

    first, last = _corners(low, high, log)
    (total,) = _counts(count, 1)
    fractions = qmc.Sobol(first.size, seed=seed).random_base2((total - 1).bit_length())[:total]
    return _place(first, last, fractions, log)


def _corners(low: Any, high: Any, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    first, last = as_numbers(low, "low"), as_numbers(high, "high")
    if first.ndim > 1 or last.ndim > 1 or (first.ndim == last.ndim and first.shape != last.shape):
        raise ValueError(f"low and high must be numbers or sequences of one length, not {low!r} and {high!r}")
    first, last = np.broadcast_arrays(first, last)
    if first.size == 0 or not (np.isfinite(first).all() and np.isfinite(last).all()):
        raise ValueError(f"low and high must be finite, not {low!r} and {high!r}")
    if logarithmic and not (first.all() and last.all() and (np.abs(np.angle(last / first)) < 1e-12).all()):
        raise ValueError(f"log spacing needs nonzero ends of one sign, not {low!r} and {high!r}")
    return first, last


def _counts(count: Any, axes: int) -> list[int]:
    counts = np.asarray(count)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (axes,)) or (counts < 1).any():
        raise ValueError(f"count must be a positive integer, or for a grid one an axis, not {count!r}")
    counts = np.broadcast_to(counts, axes)
    if (points := counts.prod(dtype=float)) > MOST_POINTS:
        raise ValueError(f"the set would have {points:.3g} points, more than {MOST_POINTS:.0e}: use sobol")
    return counts.tolist()


def _place(first: np.ndarray, last: np.ndarray, fractions: np.ndarray, logarithmic: bool) -> np.ndarray:
    points = first * np.abs(last / first) ** fractions if logarithmic else first + (last - first) * fractions
    return np.where(fractions == 1, last, points).reshape(-1, *first.shape)


def _grid(
    low: Any, high: Any, count: Any, nodes: Callable[[int], np.ndarray], logarithmic: bool
) -> np.ndarray:
    first, last = _corners(low, high, logarithmic)
    axes = [nodes(n) if n > 1 else np.array([0.5]) for n in _counts(count, first.size)]
    return _place(
        first, last, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, first.size), logarithmic
    )
