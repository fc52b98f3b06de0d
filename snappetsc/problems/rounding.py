"""How much a split operator magnifies the rounding errors in x = X c."""

import numpy as np

from ..parallel.collectives import total
from ..parallel.random import uniform
from .split import SplitProblem
from .tall import row_blocks, scaled, stored

_PROBES = 4


def magnification(problem: SplitProblem, basis: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """(Q, r): the expected ||D A_k e||, where e is column j of the basis with each entry's sign at random.

    That is the norm of the column with its entries weighted by the norms of the columns of D A_k. Where
    the entries of A_k cannot be read, a few random products estimate it. Collective.
    """
    squares = np.zeros((problem.theta.count, basis.shape[1]))
    terms, columns = problem.sparse, problem.columns
    if terms is None:
        counters = np.arange(columns.start, columns.stop)
        for stream in range(_PROBES):
            noise = 12**0.5 * (uniform(0, stream, counters) - 0.5)
            products = stored(scaled(problem.terms_image(basis * noise[:, np.newaxis]), scale))
            squares += (np.abs(products) ** 2).sum(axis=0).reshape(squares.shape[::-1]).T / _PROBES
    else:
        for weights, values in zip(terms.squared_column_norms(scale), (basis, terms.ghosts(basis))):
            for rows in row_blocks(*values.shape):
                squares += weights[:, rows] @ np.abs(values[rows]) ** 2
    return np.sqrt(total(columns.comm, squares))
