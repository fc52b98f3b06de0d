"""One linear system of the sequence, as the numerics see it."""

import numpy as np

from .capi import PETSc, has_rows


class Workspace:
    """Vectors that last as long as the layout of the systems does."""

    def __init__(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.start, self.guess, self.iterate, self.scratch = (x.duplicate() for _ in range(4))
        self.start_residual, self.residual, self.product = (b.duplicate() for _ in range(3))

    def destroy(self) -> None:
        for vector in vars(self).values():
            vector.destroy()


def shape_of(b: PETSc.Vec, x: PETSc.Vec) -> tuple[object, ...]:
    """What must stay the same for a basis to stay useful. It is the same on all ranks."""
    return b.getType(), x.getType(), b.getOwnershipRanges().tobytes(), x.getOwnershipRanges().tobytes()


class System:
    """A x = b, or its transpose, during one call of KSPSolve. All methods are collective."""

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, work: Workspace, transposed: bool) -> None:
        self.matrix, self.pmatrix = ksp.getOperators()
        self.pc = ksp.getPC()
        self.b, self.work, self.transposed = b, work, transposed
        self.rhs_norm = b.norm()
        self.nonzero_start = ksp.getInitialGuessNonzero()
        if self.nonzero_start:
            x.copy(work.start)
        self.null_space = self.matrix.getTransposeNullSpace() if transposed else self.matrix.getNullSpace()
        self._multiply = self.matrix.multTranspose if transposed else self.matrix.mult

    @property
    def assembled(self) -> bool:
        """Whether the rows can be read."""
        return not self.transposed and has_rows(self.matrix)

    def times(self, vector: np.ndarray, out: np.ndarray) -> None:
        self.work.scratch.setArray(vector)
        self._multiply(self.work.scratch, self.work.product)
        out[:] = self.work.product.array_r

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> float:
        """Put b - A x into ``out`` and return its norm."""
        self._multiply(x, out)
        out.aypx(-1.0, self.b)
        return out.norm()

    def norm(self, residual: PETSc.Vec, kind: int) -> float:
        """The norm that a Krylov method would test, with the preconditioner as it stands."""
        if kind == PETSc.KSP.NormType.UNPRECONDITIONED:
            return self.rhs_norm if residual is self.b else residual.norm()
        image = self.work.scratch
        (self.pc.applyTranspose if self.transposed else self.pc.apply)(residual, image)
        self.remove_null_space(image)
        return abs(residual.dot(image)) ** 0.5 if kind == PETSc.KSP.NormType.NATURAL else image.norm()

    def remove_null_space(self, x: PETSc.Vec) -> None:
        if self.null_space:
            self.null_space.remove(x)
