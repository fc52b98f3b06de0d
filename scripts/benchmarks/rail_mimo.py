"""The sweep command against direct solves, for all 7 inputs and 6 outputs of the steel rail.

    scripts/run [--complex] [-n RANKS] scripts/benchmarks/rail_mimo.py [-n 79841] [-points 5000]

The command's time covers reading the file, training, sweeping and writing the result. A direct solve is one
sparse LU and a solve for each input, with its ordering reused and its assembly left out. It is timed on a
sample of the points, half before and half after the command, with the fastest LU of this build; on a real
build PETSc's packages factor the real-equivalent form and SciPy's the complex one. The sample also checks H.
-snap_rtol is 1e-8 by default, and -cpu_time measures processor time. The exit status is 1 if the command is
less than 20 times faster.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from snappetsc.cli import main as command
from snappetsc.interop import to_mat, to_vec
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
WORLD = PETSc.COMM_WORLD.tompi4py()
CLOCK = time.process_time if OPTIONS.getBool("cpu_time", False) else time.perf_counter
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
TARGET, SAMPLE = 20, 6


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


def main() -> int:
    path = Path(os.environ.get("DATAFILESPATH", ""), "rail", f"rail_{OPTIONS.getInt('n', 79841)}.mat")
    if not path.exists():
        sys.exit(f"needs rail/{path.name} under DATAFILESPATH")
    points, rtol = OPTIONS.getInt("points", 5000), OPTIONS.getReal("snap_rtol", 1e-8)
    omega = np.geomspace(1e-4, 1e2, points)
    sample = ((np.arange(SAMPLE) + 0.5) * points / SAMPLE).astype(int)
    direct = fastest(read_matrices(path))
    solved = {k: direct.solve(omega[k]) for k in sample[::2]}
    with tempfile.TemporaryDirectory() as folder:
        output = os.path.join(folder, "H.npz")
        start = CLOCK()
        status = command(
            ["sweep", str(path), f"--omega=1e-4:1e2:{points}", "-o", output, "-snap_rtol", str(rtol)]
        )
        seconds = max(WORLD.allgather(CLOCK() - start))
        if status:
            return status
        H = WORLD.bcast(np.load(output)["H"] if WORLD.rank == 0 else None)
    solved |= {k: direct.solve(omega[k]) for k in sample[1::2]}
    direct.destroy()
    each = float(np.mean([taken for _, taken in solved.values()]))
    error = max(abs(H[k] - expected).max() for k, (expected, _) in solved.items()) / abs(H).max()
    speed_up = points * each / seconds
    PETSc.Sys.Print(
        f"\ndirect    {points} x {each:.3f} s = {points * each:.0f} s ({direct.package})\n"
        f"command   {seconds:.1f} s, all told\n"
        f"error     {error:.1e} of the peak of H, on the sample\n"
        f"speed-up  {speed_up:.1f} (target {TARGET})"
    )
    return int(speed_up < TARGET or error > 1e-6)


if __name__ == "__main__":
    sys.exit(main())
