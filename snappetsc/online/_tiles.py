"""The layouts in which the compiled kernel reads a pencil; see _kernel_lanes.h and _kernel_wide.h."""

from typing import NamedTuple

import numpy as np

_TILE = 4  # TILE of _kernel_jobs.h


class Packed(NamedTuple):
    """Unit columns and their norms, all float64, for the terms and for the right-hand sides."""

    units: np.ndarray
    sizes: np.ndarray
    rhs_units: np.ndarray
    rhs_sizes: np.ndarray
    ends: np.ndarray  # (r,) int64; columns 0 to j are zero from row ends[j] on


def pack(terms: tuple[np.ndarray, np.ndarray], rhs: tuple[np.ndarray, np.ndarray], width: int) -> Packed:
    """Lay out two results of ``unit_columns`` in strips of ``width`` columns, or for lanes if that is 0."""
    _, k, r = terms[0].shape
    last = (terms[0].any(axis=0) * np.arange(1, k + 1, dtype=np.int64)[:, None]).max(axis=0)
    ends = np.maximum.accumulate(last)
    if width:
        return Packed(*_strips(*terms, width, 0), *_strips(*rhs, width, r % width), ends)
    return Packed(*_lanes(*terms), *_lanes(*rhs), ends)


def _planes(units: np.ndarray, first: int, columns: int) -> np.ndarray:
    """Real and imaginary parts (1 or 2, Q, rows, columns) in whole tiles, from column ``first`` on."""
    count, k, given = units.shape
    parts = (units.real, units.imag) if units.dtype.kind == "c" else (units,)
    planes = np.zeros((len(parts), count, k + -k % _TILE, columns))
    for plane, part in zip(planes, parts, strict=True):
        plane[:, :k, first : first + given] = part
    return planes


def _lanes(units: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, columns = sizes.shape
    planes = _planes(units, 0, columns)
    tiles = planes.reshape(len(planes), count, -1, _TILE, columns).transpose(2, 4, 1, 0, 3).copy()
    return tiles.reshape(len(tiles), columns, count, -1), sizes.T.copy()


def _strips(units: np.ndarray, sizes: np.ndarray, width: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    count, given = sizes.shape
    strips = -(-(first + given) // width)
    planes = _planes(units, first, strips * width)
    tiles = planes.reshape(len(planes), count, -1, strips, width).transpose(3, 2, 1, 0, 4).copy()
    padded = np.zeros((count, strips * width))
    padded[:, first : first + given] = sizes
    return tiles.reshape(*tiles.shape[:3], -1), padded.reshape(count, strips, width).transpose(1, 0, 2).copy()
