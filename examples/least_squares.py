"""Smooth a noisy picture for many weights p:  minimise ||x - y||^2 + p^2 ||D x||^2,  with D the gradient.

That is least squares with A(p) = [I; p D] and b = [y; 0]. The noise keeps its residual large.

    mpiexec -n 4 python examples/least_squares.py

Options: -n 100 (pixels an axis), -points 2000 (in the sweep), -checks 3 (solves by SciPy to compare with).
With -snap_type lev the fit uses sampled rows, and training reports that it cannot meet the tolerance.
"""

import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from snappetsc import SNAP, grids
from snappetsc.interop import to_mat, to_vec
from snappetsc.runtime import PETSc

P_MIN, P_MAX = 0.3, 10.0


@dataclass(frozen=True)
class Result:
    converged: bool
    error: float
    #: The residual over the least there is.
    excess: float


def assemble(n: int) -> tuple[sp.csr_matrix, sp.csr_matrix, np.ndarray]:
    """A0, A1 and b of ||(A0 + p A1) x - b||."""
    step = sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
    gradient = sp.vstack([sp.kron(sp.eye(n), step), sp.kron(step, sp.eye(n))])
    axis = np.linspace(-1, 1, n)
    picture = (axis[:, np.newaxis] ** 2 + axis**2 < 0.5) + 0.3 * np.random.default_rng(0).standard_normal(
        (n, n)
    )
    A0 = sp.vstack([sp.eye(n * n), sp.csr_matrix(gradient.shape)], format="csr")
    A1 = sp.vstack([sp.csr_matrix((n * n, n * n)), gradient], format="csr")
    return A0, A1, np.concatenate([picture.ravel(), np.zeros(gradient.shape[0])])


def main() -> Result:
    options = PETSc.Options()
    n, points, checks = options.getInt("n", 100), options.getInt("points", 2000), options.getInt("checks", 3)
    A0, A1, rhs = assemble(n)
    mats, b = [to_mat(A0), to_mat(A1)], to_vec(rhs)

    snap = SNAP().create()
    snap.setSplitOperator(mats, lambda p: (1.0, p), vectorized=True)
    snap.setRHS(b)
    snap.setTrainingParameters(grids.log(P_MIN, P_MAX, 50))
    snap.setTolerances(rtol=1e-7)
    snap.setFromOptions()

    start = time.perf_counter()
    snap.setUp()
    offline = time.perf_counter() - start
    sweep = snap.sweep(grids.log(P_MIN, P_MAX, points))
    online = time.perf_counter() - start - offline

    x, errors, excesses = mats[0].createVecRight(), [], []
    for p in P_MIN * (P_MAX / P_MIN) ** ((np.arange(checks) + 0.5) / checks):
        snap.solve(p, x)
        found = np.concatenate(x.comm.tompi4py().allgather(x.array_r))
        A = A0 + p * A1
        exact = scipy.sparse.linalg.lsmr(A, rhs, atol=1e-13, btol=1e-13)[0]
        errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        excesses.append(np.linalg.norm(A @ found - rhs) / np.linalg.norm(A @ exact - rhs))

    result = Result(bool((sweep.reasons > 0).all()), max(errors), max(excesses))
    PETSc.Sys.Print(
        f"least squares: {A0.shape[0]} x {A0.shape[1]}, r = {snap.getBasisSize()} by {snap.getType()}; "
        f"training ended with {snap.getTraining().reason.name}\n"
        f"relative residual {sweep.residuals.min():.2f} to {sweep.residuals.max():.2f}, "
        f"{result.excess:.3f} times the least\n"
        f"optimality        {sweep.optimality.max():.2e}  (worst of {points} points)\n"
        f"relative error    {result.error:.2e}  (worst of {checks} solves by SciPy)\n"
        f"offline time      {offline:.3g} s\n"
        f"online time       {online / points:.2g} s a point; "
        f"{snap.getSolveTime() / snap.getSolveCount():.2g} s a full solve"
    )
    for obj in (snap, x, b, *mats):
        obj.destroy()
    return result


if __name__ == "__main__":
    main()
