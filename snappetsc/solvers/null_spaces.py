"""The null spaces that a user attached to a matrix, passed on to A(p) where they hold. All is collective."""

import numpy as np

from ..parallel.collectives import largest
from ..parallel.random import uniform
from ..problems.petsc_data import multiply, read_vectors
from ..runtime import PETSc

# A null vector's image is at most this share of a random vector's.
_ROUNDING = 1e-13
_SHIFT = 1e-10


def _annihilates(mat: PETSc.Mat, space: PETSc.NullSpace) -> bool:
    comm = mat.getComm().tompi4py()
    start, stop = mat.getOwnershipRangeColumn()
    columns = [2 * uniform(0, 0, np.arange(start, stop)) - 1]
    if space.hasConstant():
        columns.append(np.ones(stop - start))
    for vector in space.getVecs():
        columns.append(read_vectors(vector)[:, 0])
        vector.destroy()
    block = np.column_stack(columns)
    images, sizes = largest(
        comm, [np.abs(each).max(axis=0, initial=0.0) for each in (multiply(mat, block), block)]
    )
    return bool((images[1:] * sizes[0] <= _ROUNDING * images[0] * sizes[1:]).all())


def inherit_null_spaces(mat: PETSc.Mat, like: PETSc.Mat) -> None:
    """A term's null space need not be that of the sum: K + p M is regular where a Neumann K is not."""
    right, left, near = like.getNullSpace(), like.getTransposeNullSpace(), like.getNearNullSpace()
    if right.handle or left.handle:
        holds = not right.handle or _annihilates(mat, right)
        mat.setNullSpace(right if holds else PETSc.NullSpace())
        mat.setTransposeNullSpace(left if holds else PETSc.NullSpace())
    if near.handle:
        mat.setNearNullSpace(near)
    for space in (right, left, near):
        space.destroy()


def has_null_space(mat: PETSc.Mat) -> bool:
    space = mat.getNullSpace()
    found = bool(space.handle)
    space.destroy()
    return found


def regularised(mat: PETSc.Mat) -> PETSc.Mat:
    """For a singular matrix, a new one close by that can be factorised."""
    shifted = mat.duplicate(copy=True)
    if "aij" in shifted.getType():
        shifted.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        shifted.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    shifted.shift(_SHIFT * mat.norm(PETSc.NormType.INFINITY))
    return shifted
