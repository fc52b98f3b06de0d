"""A learnt split form as a problem that training can take in the place of the user's."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...online.fits import LearntFunctions
from ...online.space import ParameterSpace
from ...parallel.collectives import anywhere, together
from ...problems.petsc_data import SCALAR, multiply, pin, write_vectors
from ...problems.protocol import LinearSystem, Problem
from ...problems.rhs import SplitRHS, coefficients_at
from ...problems.split import SplitProblem
from ...problems.symmetry import agree, probes
from ...runtime import PETSc
from .learner import LearntForm, learn_split


class LearntProblem(SplitProblem):
    """Construction and `destroy` are collective."""

    def __init__(
        self, given: Problem, space: ParameterSpace, example: Any, goal: float, memory: float
    ) -> None:
        """Raises NoSplitForm. The arguments are those of `learn_split`."""
        own = given if isinstance(given, SplitProblem) else None
        form = learn_split(
            given, space, example, goal, memory, None if own is None else _stand_in(own, example)
        )
        self.functions = LearntFunctions(form.theta if own is None else None, form.phi)
        self.samples, self._like = form.samples, form.like
        self._made = (
            []
            if own is not None
            else _symmetrised(given, form, [_mat(given, each) for each in form.matrices])
        )
        self._pin = pin(self._made) if self._made else None
        vectors = [_vectors(given, term) for term in form.vectors]
        theta, phi = self.functions.coefficients(None if own is None else own.theta)
        rhs = SplitRHS(vectors, phi, given.rows)
        for each in vectors:
            each.destroy()
        super().__init__(self._made if own is None else own.mats, theta, rhs, given.rows, given.columns)

    def combination(self, theta: np.ndarray, rhs: np.ndarray) -> LinearSystem:
        """The solver takes the block size and null spaces from the user's matrix, as it would unlearnt."""
        system = super().combination(theta, rhs)
        return replace(system, like=self._like) if self._made else system

    def destroy(self) -> None:
        for each in (*self._made, self._pin) if self._pin is not None else ():
            each.destroy()


def _stand_in(problem: SplitProblem, p: Any) -> sp.csr_matrix:
    """A constant matrix beside which b alone is learnt. Where it can, it shows the units of the rows."""
    rows = problem.rows
    if problem.sparse is None or not len(problem.defined(np.array([p]))):
        return sp.eye(rows.local, problem.columns.size, rows.start, format="csr")
    return problem.sparse.whole(coefficients_at(problem.theta, p, rows))


def _mat(problem: Problem, rows: sp.csr_matrix) -> PETSc.Mat:
    sizes = [(layout.local, layout.size) for layout in (problem.rows, problem.columns)]
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(SCALAR)
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=PETSc.Comm(problem.rows.comm))


def _vectors(problem: Problem, values: np.ndarray) -> Any:
    sizes, comm = (problem.rows.local, problem.rows.size), PETSc.Comm(problem.rows.comm)
    if problem.rhs_shape:
        made = PETSc.Mat().createDense((sizes, (PETSc.DECIDE, values.shape[1])), comm=comm)
        made.setUp()
    else:
        made = PETSc.Vec().createMPI(sizes, comm=comm)
    write_vectors(made, values)
    return made


def _symmetrised(problem: Problem, form: LearntForm, mats: list[PETSc.Mat]) -> list[PETSc.Mat]:
    """Terms are differences of systems, whose rounding would hide a symmetry that solvers can use."""
    layout = problem.rows
    if layout.size != problem.columns.size:
        return mats
    vectors = np.asfortranarray(probes(layout.start, layout.stop))
    plain, transposed = (np.array([multiply(mat, vectors, flip) for mat in mats]) for flip in (False, True))
    with together(layout.comm):
        thetas = form.theta.values(form.samples[:: 1 + len(form.samples) // 4])
    same = all(agree(np.tensordot(theta, plain, 1), np.tensordot(theta, transposed, 1)) for theta in thetas)
    for mat in () if anywhere(layout.comm, not same) else mats:
        mirror = mat.transpose(PETSc.Mat())
        mat.axpy(1.0, mirror)
        mat.scale(0.5)
        mirror.destroy()
    return mats
