"""Bare direct solves of (i omega E - A) X = B, with the fastest LU of this build: the peer of the sweeps."""

import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from snappetsc.interop import to_mat, to_vec
from snappetsc.problems.petsc_data import IS_COMPLEX
from snappetsc.runtime import PETSc

WORLD = PETSc.COMM_WORLD.tompi4py()
CLOCK = time.process_time if PETSc.Options().getBool("cpu_time", False) else time.perf_counter


def packages() -> list[str]:
    serial = WORLD.size == 1
    optional = {"mumps": "mumps", "superlu_dist": "superlu_dist"} | (
        {"umfpack": "suitesparse"} if serial else {}
    )
    found = [name for name, library in optional.items() if PETSc.Sys.hasExternalPackage(library)]
    return ["scipy", *found, *(["petsc"] if serial else [])]


class Direct:
    """H at one frequency at a time, by LU with one package."""

    def __init__(self, model: dict, package: str) -> None:
        self.model, self.package = model, package
        if package != "scipy":
            self.mat = to_mat(self._matrix(1.0))
            self.ksp = PETSc.KSP().create()
            self.ksp.setType("preonly")
            self.ksp.pc.setType("lu")
            self.ksp.pc.setFactorSolverType(package)
            self.ksp.setOperators(self.mat)
            if package == "umfpack" and IS_COMPLEX:  # as in snapshot solves, where it halves the time
                self.ksp.setOptionsPrefix("direct_")
                PETSc.Options().setValue("direct_mat_umfpack_strategy", "symmetric")
            self.ksp.setUp()

    def _matrix(self, omega: float) -> sp.spmatrix:
        A, E = self.model["A"], self.model["E"]
        if IS_COMPLEX or self.package == "scipy":
            return 1j * omega * E - A
        return sp.kron(-A, sp.eye(2), "csr") + sp.kron(omega * E, sp.csr_matrix([[0, -1], [1, 0]]), "csr")

    def solve(self, omega: float) -> tuple[np.ndarray, float]:
        """H, and the seconds that the slowest rank took."""
        B, C = self.model["B"], self.model["C"]
        if self.package == "scipy":
            matrix = self._matrix(omega).tocsc()
            start = CLOCK()
            X = splu(matrix).solve(B + 0j) if WORLD.rank == 0 else None
            seconds = max(WORLD.allgather(CLOCK() - start))
            return C @ WORLD.bcast(X), seconds
        values = to_mat(self._matrix(omega))
        values.copy(self.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        vectors = [to_vec(b if IS_COMPLEX else np.kron(b, [1, 0])) for b in B.T]
        solutions = [b.duplicate() for b in vectors]
        WORLD.Barrier()
        start = CLOCK()
        for b, x in zip(vectors, solutions):
            self.ksp.solve(b, x)
        seconds = max(WORLD.allgather(CLOCK() - start))
        X = np.array([np.concatenate(WORLD.allgather(x.array)) for x in solutions]).view(complex).T
        for item in (values, *vectors, *solutions):
            item.destroy()
        return C @ X, seconds

    def destroy(self) -> None:
        if self.package != "scipy":
            self.ksp.destroy()
            self.mat.destroy()


def fastest(model: dict) -> Direct:
    timed = []
    for package in packages():
        direct = Direct(model, package)
        timed.append((direct.solve(0.1)[1], direct))
        PETSc.Sys.Print(f"{'LU, ' + package:<20}{timed[-1][0]:.3f} s a point")
    timed.sort(key=lambda pair: pair[0])
    for _, slower in timed[1:]:
        slower.destroy()
    return timed[0][1]
