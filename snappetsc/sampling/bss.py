"""``bss``: the deterministic weighted rows of Batson, Spielman and Srivastava (2009).

After s steps, each of which adds a row or raises a weight, the singular values of S U lie within
1 - sqrt(r / s) and 1 + sqrt(r / s), for an orthonormal basis U of the range of A(p) X.
"""

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import from_first, from_rank
from ..parallel.layout import Layout
from ..problems.tall import row_blocks
from .pivot import best_row
from .priority import priority_sample
from .remainders import squared_norms
from .request import RowRequest
from .span import completed, orthonormal

# A step may take any row that keeps the barriers. It looks first in a fixed pool of this many rows a step,
# since a look at all rows costs O(n r^2).
_POOL = 8
_POOL_STREAM = 2


def _limits(values: np.ndarray, lower: float, upper: float, stride: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the forms L and U, for barriers about to advance by 1 and by ``stride``.

    Adding t u^H u raises neither potential if U(u) <= 1 / t <= L(u).
    """
    below, above = 1 / (values - lower - 1), 1 / (upper + stride - values)
    rise, fall = np.sum(below / (values - lower)), stride * np.sum(above / (upper - values))
    return below**2 / rise - below, above**2 / fall + above


def _form(rows: np.ndarray, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the quadratic form with these eigenvectors and eigenvalues."""
    result = np.empty(len(rows))
    for block in row_blocks(*rows.shape):
        result[block] = np.abs(rows[block] @ vectors) ** 2 @ values
    return result


def weighted_rows(layout: Layout, basis: np.ndarray, steps: int, pool_size: int) -> Sample:
    """At most ``steps`` rows, which must be more than the basis has columns. Collective."""
    rank = basis.shape[1]
    slack = np.sqrt(rank / steps)
    stride = (1 + slack) / (1 - slack)
    pool = layout.owned(
        priority_sample(layout.comm, layout.start, squared_norms(basis), pool_size, 0, _POOL_STREAM)[0]
    )
    gram = np.zeros((rank, rank), basis.dtype)
    squares: dict[int, float] = {}
    for step in range(steps):
        values, vectors = np.linalg.eigh(gram)
        most, least = _limits(values, step - steps * slack, stride * (step + steps * slack), stride)
        room = np.zeros(layout.local)
        room[pool] = _form(basis[pool], vectors, most - least)
        if (row := best_row(layout, room)) is None:
            if (row := best_row(layout, _form(basis, vectors, most - least))) is None:
                break  # the rows' room sums to more than 0, unless the basis is rounding error
            pool = np.append(pool, layout.owned(np.array([row])))
        (chosen,) = from_rank(layout.comm, basis[layout.owned(np.array([row]))], layout.owner(row))
        square = 2 / _form(chosen[np.newaxis], vectors, most + least)[0]
        gram += square * np.outer(chosen.conj(), chosen)
        squares[row] = squares.get(row, 0.0) + square
    weights = np.sqrt(np.array(list(squares.values())) * (1 - slack) / steps)
    return Sample.sorted(np.array(list(squares), np.int64), from_first(layout.comm, weights))


def sample(request: RowRequest) -> Sample:
    basis = orthonormal(request, request.parameter)
    rank = basis.shape[1]
    steps = max(request.count, rank + 1)
    if steps >= request.size:
        return Sample.unweighted(np.arange(request.size))
    chosen = weighted_rows(request.layout, basis, steps, _POOL * steps) if rank else Sample.unweighted([])
    return completed(request, chosen, rank)
