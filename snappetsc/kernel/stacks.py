"""Products with the coefficients of many points at once."""

import numpy as np


def each_times(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """``matrix @ coefficients`` for a stack (m, r, nb), as one product."""
    m, r, count = coefficients.shape
    columns = np.ascontiguousarray(coefficients.transpose(1, 0, 2)).reshape(r, m * count)
    if np.iscomplexobj(columns) and not np.iscomplexobj(matrix):
        products = (matrix @ columns.view(np.float64)).view(np.complex128)
    else:
        products = matrix @ columns
    return products.reshape(len(matrix), m, count).transpose(1, 0, 2)
