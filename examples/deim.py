"""DEIM is SubApSnap with A = I (section 3.4 of the paper): recover all of y(p) from r of its entries.

    y(x; p) = (1 - x) cos(3 pi p (x + 1)) exp(-(1 + x) p),   x in [-1, 1],   p in [1, pi]

is the first example of Chaturantabut and Sorensen (2010). Their greedy choice of points is LU with partial
pivoting on the POD basis; -snap_type qr gives Q-DEIM.

    mpiexec -n 4 python examples/deim.py

Options: -n 1000 (entries), -snapshots 51, -snap_basis_tol 1e-6, -p 2.345 (the new parameter), -plot FILE.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from snappetsc import SNAP
from snappetsc.interop import to_mat
from snappetsc.runtime import PETSc


@dataclass(frozen=True)
class Result:
    rows: np.ndarray
    #: This rank's entries of the approximation.
    values: np.ndarray
    error: float


def y(x: np.ndarray, p: float) -> np.ndarray:
    return (1 - x) * np.cos(3 * np.pi * p * (x + 1)) * np.exp(-(1 + x) * p)


def plot(path: str, x: np.ndarray, p: float, values: np.ndarray, rows: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(x, values, x[rows], y(x[rows], p), "ko", markersize=4)
    above.set(title=f"DEIM at p = {p:g}, from the {len(rows)} marked entries", ylabel="y")
    below.plot(x, values - y(x, p))
    below.set(xlabel="x", ylabel="error")
    figure.savefig(path, dpi=110)


def main() -> Result:
    options = PETSc.Options()
    n, p = options.getInt("n", 1000), options.getReal("p", 2.345)
    x, identity = np.linspace(-1, 1, n), to_mat(sp.eye(n))
    approximation, exact = identity.createVecs()
    mine = slice(*exact.getOwnershipRange())

    snap = SNAP().create()
    snap.setSplitOperator([identity], lambda p: (1.0,))
    snap.setRHSFunction(lambda snap, p, idx: y(x[idx], p))
    for known in np.linspace(1, np.pi, options.getInt("snapshots", 51)):
        exact.setArray(y(x[mine], known))
        snap.addSnapshot(known, exact)  # with A = I there is nothing to solve
    snap.setBasisType("pod", 1e-6)
    snap.setType("lu")
    snap.setFromOptions()
    snap.solve(p, approximation)

    exact.setArray(y(x[mine], p))
    norm = exact.norm()
    exact.axpy(-1.0, approximation)
    result = Result(snap.getSampledRows()[0], approximation.array_r.real.copy(), exact.norm() / norm)
    PETSc.Sys.Print(
        f"DEIM: n = {n}, r = {snap.getBasisSize()}, {len(result.rows)} entries by {snap.getType()}\n"
        f"relative error {result.error:.6e} at p = {p:g}"
    )
    if picture := options.getString("plot", ""):
        if parts := PETSc.COMM_WORLD.tompi4py().gather(result.values):
            plot(picture, x, p, np.concatenate(parts), result.rows)

    for obj in (snap, approximation, exact, identity):
        obj.destroy()
    return result


if __name__ == "__main__":
    main()
