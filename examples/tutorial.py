"""The program of docs/tutorial.md: a damped string, from its matrices to a checked frequency response.

    mpiexec -n 2 python examples/tutorial.py

Options: -n 2000 (unknowns), -plot FILE (a picture of the response and its error).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from snappetsc import SNAP, grids, interop
from snappetsc.runtime import PETSc

options = PETSc.Options()
n = options.getInt("n", 2000)
K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)).tocsc() * (n + 1) ** 2
M = sp.eye(n).tocsc()
x = np.linspace(0, 1, n + 2)[1:-1]
b = np.exp(-(((x - 0.3) / 0.05) ** 2))
c = sp.eye(1, n, int(0.85 * n))
omega = grids.linear(1, 40, 5000)

with SNAP() as snap:
    snap.setSplitOperator([interop.to_mat(K), interop.to_mat(M)], lambda w: (1, 0.4j * w - w**2))
    snap.setRHS(interop.to_vec(b))
    snap.setOutputs(interop.to_mat(c))
    snap.setTrainingParameters(grids.linear(1, 40, 200))
    snap.setErrorTolerances(outputs=1e-5)
    snap.setFromOptions()
    sweep = snap.sweep(omega)
    solves = snap.getSolveCount()

H, estimate = sweep.outputs[:, 0], sweep.output_errors[:, 0]
converged = (sweep.reasons > 0).sum()

some = slice(50, None, 100)
exact = np.array([(c @ spsolve(K + (0.4j * w - w**2) * M, b))[0] for w in omega[some]])
error = abs(H[some] - exact)
worst = (error / np.maximum(abs(exact), 1e-3 * abs(H).max())).max()
PETSc.Sys.Print(f"{converged} of {len(omega)} points converged, {solves} full solves, error {worst:.0e}")

if options.hasName("plot") and PETSc.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 3.5), layout="constrained").subplots()
    axes.semilogy(omega, abs(H), label="|H|")
    axes.semilogy(omega, estimate, label="estimated error")
    axes.semilogy(omega[some], error, ".", label="true error")
    axes.set_xlabel("frequency")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes.figure.savefig(options.getString("plot"), dpi=90)
