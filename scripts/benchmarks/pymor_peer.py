"""pyMOR's side of rail.py, which runs this in pyMOR's own venv and reads each line of output as JSON.

For each line of input it times a sweep and one solve. The model is the Galerkin projection on a rational
Krylov space of order 30. Accuracy is the worst true relative residual, as for snappetsc.
"""

import json
import sys

import numpy as np
import scipy.io
import scipy.sparse
from measuring import medians
from pymor.algorithms.krylov import rational_arnoldi
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.basic import LTIPGReductor

OMEGA = np.logspace(-4, 2, 5000)
set_log_levels({"pymor": "ERROR"})
RAW = scipy.io.loadmat(sys.argv[1])
A, E, B, C = (scipy.sparse.csc_matrix(RAW[name].astype(float)) for name in "AEBC")
B, C = B[:, :1].toarray(), C.toarray()


def reduced() -> tuple[LTIModel, np.ndarray]:
    fom = LTIModel.from_matrices(A.tocsc(), B, C, E=E.tocsc())
    shifts = np.logspace(-4, 2, 15)
    shifts = np.concatenate([1j * shifts, -1j * shifts])
    solver = ScipySpSolveSolver(permc_spec="MMD_ATA")  # on this model faster than the default ordering
    basis = rational_arnoldi(fom.A, fom.E, fom.B, shifts, False, solver)
    return LTIPGReductor(fom, basis, basis).reduce(), basis.to_numpy()


def worst_residual(basis: np.ndarray) -> float:
    EX, AX = E @ basis, A @ basis
    small = basis.T @ EX, basis.T @ AX, basis.T @ B
    factor = np.linalg.qr(np.hstack([EX, AX, B]), mode="r")
    worst = 0.0
    for s in 1j * OMEGA[::5]:
        c = np.linalg.solve(s * small[0] - small[1], small[2])[:, 0]
        worst = max(worst, np.linalg.norm(factor @ np.concatenate([s * c, -c, [-1]])) / np.linalg.norm(B))
    return worst


def online() -> None:
    rom, basis = reduced()
    factors = [ExpressionParameterFunctional("1j * w[0]", {"w": 1}), -1.0]
    stationary = StationaryModel(LincombOperator([rom.E, rom.A], factors), rom.B)
    # New points each time, since pyMOR caches its results.
    parts, mus = (OMEGA[k::25] for k in range(25)), iter(OMEGA.tolist())
    print(json.dumps({"residual": worst_residual(basis)}), flush=True)
    for _ in sys.stdin:
        (sweep,) = medians(1, lambda: rom.transfer_function.freq_resp(next(parts)))
        (solve,) = medians(200, lambda: stationary.solve(next(mus)))
        print(json.dumps({"point": sweep / len(OMEGA[::25]), "solve": solve}), flush=True)


online()
