"""A direct solve at each point by the fastest package of this build, on one rank: the peer of the sweeps.

As a program, it prints as JSON the seconds a point that each package takes on the system that -model names.
"""

import json
import time

import numpy as np
import scipy.sparse as sp
from judging import Problem
from scipy.sparse.linalg import splu
from systems import OPTIONS, SYSTEMS, TIMED

from snappetsc.interop import to_mat, to_vec
from snappetsc.runtime import PETSc

CLOCK = time.process_time if OPTIONS.getBool("cpu_time", False) else time.perf_counter
#: Each package, and what a build needs to have it.
PACKAGES = dict.fromkeys(("cholmod", "simplicial cholmod", "umfpack", "klu"), "suitesparse")
PACKAGES |= {"mumps": "mumps", "petsc": None}


class Direct:
    """One of PETSc's packages, with the pattern and the ordering reused."""

    def __init__(self, problem: Problem, package: str) -> None:
        self.problem, self.package = problem, package
        pattern = sum(abs(A) for A in problem.terms).tocoo()
        pattern = sp.csr_matrix((pattern.data, (pattern.row, pattern.col)), pattern.shape).tocoo()
        entries = np.array([np.ravel(A[pattern.row, pattern.col]) for A in problem.terms], PETSc.ScalarType)
        self._terms = [
            to_mat(sp.csr_matrix((values, (pattern.row, pattern.col)), pattern.shape)) for values in entries
        ]
        self.mat = self._terms[0].copy()
        self.ksp = PETSc.KSP().create()
        self.ksp.setType("preonly")
        self.ksp.pc.setType("cholesky" if "cholmod" in package else "lu")
        self.ksp.pc.setFactorSolverType(package.split()[-1])
        self.ksp.setOperators(self.mat)
        self.ksp.setOptionsPrefix("direct_")
        tuning = {"mat_cholmod_factor": "simplicial"} if package == "simplicial cholmod" else {}
        if package == "umfpack" and abs(pattern - pattern.T).nnz == 0:
            tuning["mat_umfpack_strategy"] = "symmetric"  # half the time on complex matrices
        self._b, self._x = (to_vec(np.zeros(problem.n)) for _ in range(2))
        for name, value in tuning.items():
            OPTIONS.setValue(f"direct_{name}", value)
        try:
            self.factor(problem.theta(problem.points(1)[0]))
        finally:
            for name in tuning:
                OPTIONS.delValue(f"direct_{name}")

    def factor(self, factors: list) -> None:
        self._form(factors)
        self.ksp.setUp()

    def _form(self, factors: list) -> None:
        self.mat.zeroEntries()
        for factor, term in zip(factors, self._terms):
            self.mat.axpy(factor, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def substitute(self, B: np.ndarray) -> np.ndarray:
        X = np.empty(B.shape, PETSc.ScalarType, "F")
        for b, x in zip(B.T, X.T):
            self._b.setArray(b)
            self.ksp.solve(self._b, self._x)
            x[:] = self._x.array_r
        return X

    def solve(self, p: object, bare: bool = False) -> tuple[np.ndarray, float]:
        """x, and the seconds for it. Those of forming A(p) count unless ``bare``."""
        start = CLOCK()
        self._form(self.problem.theta(p))
        start = CLOCK() if bare else start
        return self.substitute(self.problem.rhs(p).reshape(self.problem.n, -1)), CLOCK() - start

    def destroy(self) -> None:
        for item in (self.ksp, self.mat, self._b, self._x, *self._terms):
            item.destroy()


def _by_scipy(problem: Problem, p: object) -> tuple[np.ndarray, float]:
    start = CLOCK()
    A = problem.matrix(p).tocsc()
    return splu(A).solve(problem.rhs(p).reshape(problem.n, -1).astype(A.dtype)), CLOCK() - start


def fastest(problem: Problem) -> tuple[Direct, dict[str, float]]:
    """The fastest package that agrees with SciPy, and the seconds a point of each, SciPy's loop included."""
    points = problem.points(200)
    expected, seconds = _by_scipy(problem, points[0])
    spare = max(int(0.3 / seconds), 1)  # points for about 0.3 s
    times = {"splu": np.median([seconds, *(_by_scipy(problem, p)[1] for p in points[1:spare])])}
    A = problem.matrix(points[0])
    definite = A.dtype.kind != "c" and abs(A - A.T).max() <= 1e-14 * abs(A).max() and A.diagonal().min() > 0
    solvers = {}
    for package, library in PACKAGES.items():
        if (library and not PETSc.Sys.hasExternalPackage(library)) or ("cholmod" in package and not definite):
            continue
        try:
            direct = Direct(problem, package)
        except PETSc.Error:
            if package == "petsc":  # it needs a full diagonal
                continue
            raise
        x, seconds = direct.solve(points[0])
        if np.linalg.norm(x - expected) <= 1e-6 * np.linalg.norm(expected):
            count = max(int(0.2 / seconds), 5 if seconds <= 1.3 * min(times.values()) else 1)
            times[package] = np.median([seconds, *(direct.solve(p)[1] for p in points[1:count])])
            solvers[package] = direct
        else:
            direct.destroy()
    best = solvers.pop(min(solvers, key=times.get))
    for slower in solvers.values():
        slower.destroy()
    return best, times


if __name__ == "__main__":
    print(json.dumps(fastest((SYSTEMS | TIMED)[OPTIONS.getString("model")].build())[1]))
