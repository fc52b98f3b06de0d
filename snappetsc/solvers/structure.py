"""What the choice of a direct solver needs to know of a matrix."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..parallel.collectives import smallest
from ..problems.petsc_data import IS_COMPLEX, read_vectors, write_vectors
from ..problems.symmetry import agree, probes
from ..runtime import PETSc

# From separators of about this size the dense kernels of MUMPS beat those of UMFPACK.
_BULKY = 1000


@dataclass(frozen=True)
class MatrixTraits:
    #: Whether it equals its transpose.
    symmetric: bool = False
    #: Whether it is Hermitian with a positive diagonal. Only a factorisation can tell for sure.
    definite: bool = False
    #: Whether its pattern is nearly symmetric, with a full diagonal.
    diagonal_pivots: bool = False
    #: Whether its graph has large separators, as that of a 3-d mesh has.
    bulky: bool = False


UNKNOWN = MatrixTraits()


def pattern_structure(mat: PETSc.Mat) -> MatrixTraits:
    """The part that only matters on one rank, and holds for as long as the pattern does."""
    if mat.getType() != "seqaij" or not (IS_COMPLEX or mat.getSize()[0] > 10 * _BULKY):
        return UNKNOWN
    pointers, indices = mat.getRowIJ()
    graph = sp.csr_matrix((np.ones(len(indices), bool), indices, pointers), shape=mat.getSize())
    mirrored = IS_COMPLEX and 2 * graph.multiply(graph.T).nnz > graph.nnz + graph.shape[0]
    # A network has wide fronts too, but few links a node, and so little fill.
    dense = graph.nnz > 6 * graph.shape[0] * min(2, mat.getBlockSize())
    bulky = graph.shape[0] > 10 * _BULKY and dense and _widest_front(graph) > _BULKY
    return MatrixTraits(diagonal_pivots=mirrored, bulky=bulky)


def _widest_front(graph: sp.csr_matrix) -> int:
    """The most nodes that wait at once in a breadth-first search from the rim of the graph."""
    rim = breadth_first_order(graph, int(np.argmax(np.diff(graph.indptr))), return_predecessors=False)[-1]
    order, parents = breadth_first_order(graph, rim)
    places = np.zeros(graph.shape[0], int)
    places[order] = np.arange(len(order))
    return int((places[order[1:]] - places[parents[order[1:]]]).max(initial=0))


def structure_of(mat: PETSc.Mat, pattern: MatrixTraits) -> MatrixTraits:
    """Of a square sparse matrix, from a few products. Collective."""
    x, y = mat.createVecs()
    try:
        images = []
        for column in probes(*mat.getOwnershipRange()).T:
            write_vectors(x, column)
            for multiply in (mat.mult, mat.multTranspose):
                multiply(x, y)
                images.append(read_vectors(y))
        mat.getDiagonal(y)
        diagonal = read_vectors(y)
    finally:
        x.destroy()
        y.destroy()
    plain, transposed = np.hstack(images[0::2]), np.hstack(images[1::2])
    flags = [
        agree(plain, transposed),
        agree(plain, transposed.conj()) and (diagonal.real > 0).all(),
        diagonal.all(),
    ]
    symmetric, definite, full = map(bool, smallest(mat.getComm().tompi4py(), np.array(flags, int)))
    return MatrixTraits(symmetric, definite, full and pattern.diagonal_pivots, pattern.bulky)
