"""The layouts in which the compiled kernel reads a pencil; see _kernel_lanes.h and _kernel_wide.h."""

from typing import NamedTuple

import numpy as np

TILE = 4  # as in _kernel_jobs.h

#: Terms (count, k, columns) with columns of norm 1 or 0, and the norms (count, columns) divided out.
Units = tuple[np.ndarray, np.ndarray]


class Packed(NamedTuple):
    """Unit columns and their norms, all float64, for the terms and for the right-hand sides."""

    units: np.ndarray
    sizes: np.ndarray
    rhs_units: np.ndarray
    rhs_sizes: np.ndarray
    ends: np.ndarray  # (r,) int64, from column_ends


def pack(terms: Units, rhs: Units, ends: np.ndarray, width: int) -> Packed:
    """Lay out a pencil in strips of ``width`` columns, or for lanes if that is 0."""
    if width:
        return Packed(*_strips(*terms, width, 0), *_strips(*rhs, width, len(ends) % width), ends)
    return Packed(*_lanes(*terms), *_lanes(*rhs), ends)


def column_ends(terms: np.ndarray) -> np.ndarray:
    """For terms (Q, k, r), the row from which columns 0 to j are all zero, for each j."""
    rows = np.arange(1, terms.shape[1] + 1, dtype=np.int64)
    return np.maximum.accumulate((terms.any(axis=0) * rows[:, None]).max(axis=0))


def _planes(units: np.ndarray, first: int, columns: int) -> np.ndarray:
    """Real and imaginary parts (1 or 2, Q, rows, columns) in whole tiles, from column ``first`` on."""
    count, k, given = units.shape
    parts = (units.real, units.imag) if units.dtype.kind == "c" else (units,)
    planes = np.zeros((len(parts), count, k + -k % TILE, columns))
    for plane, part in zip(planes, parts, strict=True):
        plane[:, :k, first : first + given] = part
    return planes


def _lanes(units: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, columns = sizes.shape
    planes = _planes(units, 0, columns)
    tiles = planes.reshape(len(planes), count, -1, TILE, columns).transpose(2, 4, 1, 0, 3).copy()
    return tiles.reshape(len(tiles), columns, count, -1), sizes.T.copy()


def _strips(units: np.ndarray, sizes: np.ndarray, width: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    count, given = sizes.shape
    strips = -(-(first + given) // width)
    planes = _planes(units, first, strips * width)
    tiles = planes.reshape(len(planes), count, -1, strips, width).transpose(3, 2, 1, 0, 4).copy()
    padded = np.zeros((count, strips * width))
    padded[:, first : first + given] = sizes
    return tiles.reshape(*tiles.shape[:3], -1), padded.reshape(count, strips, width).transpose(1, 0, 2).copy()
