"""Checks on the parameters that users give, and on the coefficients that their functions return."""

import cmath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_ONE = np.ones((1, 1))
_ONE.flags.writeable = False


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A new float64 or complex128 array."""
    if type(values) is np.ndarray and values.dtype.char in "dD" and values.dtype.isnative:
        return values.copy()
    try:
        array = np.asarray(list(values) if isinstance(values, Iterator) else values)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a regular array of numbers, but its rows differ in length"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real or complex numbers, not {values!r:.80}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def as_parameters(ps: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Parameters, one a row: an array of shape (m,) or (m, d). ``shape`` is that of one parameter."""
    array = as_numbers(ps, name)
    if shape == () and array.shape == (1,) and cmath.isfinite(array.item()):
        return array
    if array.ndim == 0:
        array = array.reshape(1)
    if array.shape == (0,) and shape is not None:
        array = array.reshape(0, *shape)
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(f"{name} must hold scalars or 1-d arrays, one a row, but has shape {array.shape}")
    if shape is not None and array.shape[1:] != shape:
        raise ValueError(
            f"a parameter in {name} must be {_kind(shape)} like the snapshots', not {_kind(array.shape[1:])}"
        )
    if not np.isfinite(array).all():
        bad = _first_bad(array)
        raise ValueError(
            f"parameter {bad} in {name} is {describe(array[bad])}: NaN and infinity are not allowed"
        )
    return array


def as_parameter(p: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """One parameter, as an array of one row."""
    return as_parameters(as_numbers(p, "p")[np.newaxis], "p", shape)


def parameter_key(p: Any) -> bytes:
    return np.asarray(p, np.complex128).tobytes()


def describe(p: Any) -> str:
    """A parameter as it appears in messages."""
    array = np.asarray(p)
    if array.ndim == 0:
        return f"{array.item():.12g}"
    return "[" + ", ".join(describe(entry) for entry in array[:8]) + (", ...]" if len(array) > 8 else "]")


def _kind(shape: tuple[int, ...]) -> str:
    return f"an array of length {shape[0]}" if shape else "a scalar"


def _first_bad(array: np.ndarray) -> int:
    return int(np.argmin(np.isfinite(array).reshape(len(array), -1).all(axis=1)))


def _copied(row: Any) -> Any:
    """A function may fill and return the same array each time, or return a generator."""
    if isinstance(row, np.ndarray):
        return row.tolist()
    return tuple(row) if isinstance(row, (list, Iterator)) else row


class NotFinite(ValueError):
    """A coefficient is NaN or infinite."""


@dataclass(frozen=True)
class Coefficients:
    """The scalar functions of a split form. No function stands for the constant 1."""

    function: Callable[..., Any] | None
    count: int
    vectorized: bool = False
    name: str = "theta"
    #: Whether NaN and infinity are refused.
    finite: bool = True

    def __call__(self, ps: np.ndarray) -> np.ndarray:
        """The values at each parameter: shape (m, count)."""
        if self.function is None or len(ps) == 0:
            return _ONE if len(ps) == self.count == 1 else np.ones((len(ps), self.count))
        ps = ps.copy()  # a function may change its argument
        if len(ps) > 1:
            result = self.function(ps) if self.vectorized else map(self.function, ps)
        else:
            result = self.function(ps if self.vectorized else ps[0])
            if (row := self._plain_row(result)) is not None:
                return row
            result = result if self.vectorized else [result]
        values = self._at_once(result, len(ps)) if self.vectorized else self._in_turn(result)
        if self.finite and not np.isfinite(values).all():
            bad = _first_bad(values)
            raise NotFinite(
                f"{self.name} returned a coefficient that is NaN or infinite at p = {describe(ps[bad])}: "
                f"{describe(values[bad])}"
            )
        return values

    def _plain_row(self, result: Any) -> np.ndarray | None:
        """A quick way for one parameter, if the result is a tuple of finite floats as it nearly always is."""
        if type(result) is not tuple or len(result) != self.count:
            return None
        row = []
        for x in result:
            if type(x) is np.ndarray and self.vectorized and x.shape == (1,):
                x = x.item()
            if not (isinstance(x, (float, complex)) and cmath.isfinite(x)):
                return None
            row.append(x)
        return np.array([row])

    def _in_turn(self, results: Iterable[Any]) -> np.ndarray:
        rows = [row if type(row) is tuple else _copied(row) for row in results]
        values = as_numbers(rows, f"the result of {self.name}")
        if values.ndim == 1:
            values = values[:, np.newaxis]
        if values.shape[1:] != (self.count,):
            raise ValueError(
                f"{self.name} must return {self.count} coefficients, one a term, "
                f"but returned shape {values.shape[1:]}"
            )
        return values

    def _at_once(self, result: Any, points: int) -> np.ndarray:
        if np.isscalar(result) or (self.count == 1 and isinstance(result, np.ndarray) and result.ndim < 2):
            result = (result,)
        terms = [as_numbers(term, f"the result of {self.name}") for term in result]
        if len(terms) != self.count or any(term.shape not in ((), (points,)) for term in terms):
            raise ValueError(
                f"a vectorized {self.name} must return {self.count} coefficients, "
                f"each a scalar or an array of length {points}, but returned {len(terms)}, "
                f"with shapes {[term.shape for term in terms[:8]]}"
            )
        values = np.empty((points, self.count), np.result_type(*terms))
        for k, term in enumerate(terms):
            values[:, k] = term
        return values
