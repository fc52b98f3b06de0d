"""Products of a tall matrix in Fortran order with a few columns, in one pass over it."""

import math

import numpy as np

from . import lstsq

# BLAS is as fast for small matrices, for one column, and for more than this many real ones.
_FEWEST_ENTRIES, _MOST_COLUMNS = 1 << 16, 24


def _serves(tall: np.ndarray, other: np.ndarray) -> bool:
    kinds, columns = tall.dtype.char + other.dtype.char, math.prod(other.shape[1:])
    single = columns == 1 and kinds != "dD"
    return (
        tall.size >= _FEWEST_ENTRIES
        and bool(lstsq.VARIANTS)
        and kinds in ("dd", "dD", "Dd", "DD")
        and not single
        and 0 < columns * (1 if kinds == "dd" else 2) <= _MOST_COLUMNS
        and tall.strides[0] == tall.itemsize
        and tall.flags.aligned
    )


def _as_real(columns: np.ndarray) -> np.ndarray:
    """A view of contiguous columns in which a complex entry takes two rows."""
    return columns.T.view(np.float64).T


def _run(transposed: bool, tall: np.ndarray, block: np.ndarray, small: np.ndarray) -> None:
    from . import _kernel

    _kernel.thin(next(iter(lstsq.VARIANTS)), transposed, _as_real(tall), _as_real(block), small)


def _planes(values: np.ndarray) -> np.ndarray:
    """The real parts of all columns, and then any imaginary parts."""
    if not np.iscomplexobj(values):
        return np.asfortranarray(values)
    return np.concatenate([values.real.T, values.imag.T]).T.copy("F")


def _joined(planes: np.ndarray) -> np.ndarray:
    real, imaginary = np.hsplit(planes, 2)
    result = 1j * imaginary
    result += real
    return result


def inner_products(tall: np.ndarray, block: np.ndarray) -> np.ndarray:
    """``tall^H block``."""
    if not _serves(tall, block):
        return (block.conj().T @ tall).conj().T
    sides = np.asfortranarray(np.hstack([block, -1j * block])) if np.iscomplexobj(tall) else _planes(block)
    small = np.zeros((tall.shape[1], sides.shape[1]), order="F")
    _run(True, tall, sides, small)
    return small if sides.shape == block.shape else _joined(small)


def product(tall: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """``tall @ factor`` in Fortran order, without the complex copy of a real matrix that NumPy would make."""
    shape, columns = (len(tall), *factor.shape[1:]), math.prod(factor.shape[1:])
    if _serves(tall, factor):
        small = _planes(factor.reshape(len(factor), columns))
        block = np.zeros((len(tall), small.shape[1]), tall.dtype, order="F")
        _run(False, tall, block, small)
        return (_joined(block) if np.iscomplexobj(factor) else block).reshape(shape)
    if np.iscomplexobj(tall) or not np.iscomplexobj(factor):
        return (factor.T @ tall.T).T
    parts = np.ascontiguousarray(factor).reshape(len(factor), columns).view(np.float64)
    return np.asfortranarray((tall @ parts).view(np.complex128).reshape(shape))


def subtract_product(block: np.ndarray, tall: np.ndarray, factor: np.ndarray) -> None:
    """``block -= tall @ factor``."""
    real = block.dtype == tall.dtype == factor.dtype == float
    if real and block.flags.f_contiguous and _serves(tall, factor):
        _run(False, tall, block, np.asfortranarray(-factor))
    else:
        block -= product(tall, factor)
