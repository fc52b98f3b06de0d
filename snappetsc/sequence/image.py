"""Least squares over all rows of A X. It needs only products, so it serves every type of matrix."""

import numpy as np

from ..parallel.collectives import Comm, total
from .basis import Basis, transform
from .system import System


def _gram(comm: Comm, vectors: np.ndarray) -> np.ndarray:
    return total(comm, vectors.conj() @ vectors.T)


def _squares(vectors: np.ndarray) -> np.ndarray:
    """The sum of squared moduli in each column."""
    parts = (vectors.real, vectors.imag) if np.iscomplexobj(vectors) else (vectors,)
    return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)


def shares(comm: Comm, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """The leverage scores of one vector, and its norm. Collective."""
    squares = _squares(vector[None, :])
    whole = total(comm, squares.sum())
    return squares / (whole or 1.0), float(np.sqrt(whole))


class Image:
    """A nearly orthonormal basis Q = W A X T of the image of X under A, with row weights W. Collective.

    T comes from the eigenvectors of the Gram matrix (Stathopoulos and Wu, 2002), and the normal equations of
    Q make up for what that leaves undone. This takes a fraction of the time of a Householder QR. The accuracy
    of an answer never rests on it, since the true residual is always formed.
    """

    def __init__(self, system: System, basis: Basis, weights: np.ndarray | None) -> None:
        self._comm, self._weights = basis.comm, weights
        self._vectors = np.empty((basis.size, system.b.getLocalSize()), basis.vectors.dtype)
        for vector, product in zip(basis.vectors, self._vectors):
            system.times(vector, product)
        if weights is not None:
            self._vectors *= weights
        gram = _gram(self._comm, self._vectors)
        lengths = np.sqrt(gram.diagonal().real)
        self.usable = bool(np.isfinite(gram).all() and lengths.any())
        if self.usable:
            lengths[lengths == 0] = np.inf
            values, modes = np.linalg.eigh(gram / lengths / lengths[:, None])
            change = modes / lengths[:, None] / np.sqrt(np.maximum(values, 1e-15 * values[-1]))
            self._change = self._comm.bcast(change)  # eigenvectors are not unique, and the ranks must agree
            transform(self._vectors, self._change.T)
            self._inverse = np.linalg.pinv(_gram(self._comm, self._vectors), 1e-10, hermitian=True)

    def fit(self, rhs: np.ndarray) -> np.ndarray:
        """The c that minimises ‖W (A X c - rhs)‖."""
        projection = total(self._comm, (self._vectors @ self._weigh(rhs).conj()).conj())
        return self._change @ (self._inverse @ projection)

    def scores(self, residual: np.ndarray) -> np.ndarray:
        """This rank's leverage scores of W [A X, b], given the residual of the fit to b.

        The residual is the image of the direction that the basis lacks. So rows chosen by these scores also
        suit the basis after the next solution has joined it.
        """
        return _squares(self._vectors) + shares(self._comm, self._weigh(residual))[0]

    def _weigh(self, vector: np.ndarray) -> np.ndarray:
        return vector if self._weights is None else vector * self._weights
