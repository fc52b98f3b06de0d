"""pyMOR's side of rail.py, which runs this in pyMOR's own venv and reads each line of output as JSON.

    python pymor_peer.py FILE online            order 30: time a sweep and one solve for each line of input
    python pymor_peer.py FILE real|imaginary K  the whole job, from K log-spaced shifts of that kind

The reduced models are Galerkin projections on rational Krylov spaces. Accuracy is the worst true relative
residual, as for snappetsc; computing it is not timed, although a user would need it to know when to stop.
"""

import json
import sys
import time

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


def reduced(kind: str, count: int) -> tuple[LTIModel, np.ndarray]:
    fom = LTIModel.from_matrices(A.tocsc(), B, C, E=E.tocsc())
    shifts = np.logspace(-4, 2, count)
    shifts = np.concatenate([1j * shifts, -1j * shifts]) if kind == "imaginary" else shifts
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
    rom, basis = reduced("imaginary", 15)
    factors = [ExpressionParameterFunctional("1j * w[0]", {"w": 1}), -1.0]
    stationary = StationaryModel(LincombOperator([rom.E, rom.A], factors), rom.B)
    # New points each time, since pyMOR caches its results.
    parts, mus = (OMEGA[k::25] for k in range(25)), iter(OMEGA.tolist())
    print(json.dumps({"residual": worst_residual(basis)}), flush=True)
    for _ in sys.stdin:
        (sweep,) = medians(1, lambda: rom.transfer_function.freq_resp(next(parts)))
        (solve,) = medians(200, lambda: stationary.solve(next(mus)))
        print(json.dumps({"point": sweep / len(OMEGA[::25]), "solve": solve}), flush=True)


def whole_job(kind: str, count: int) -> dict[str, float]:
    start = time.perf_counter()
    rom, basis = reduced(kind, count)
    offline = time.perf_counter() - start
    rom.transfer_function.freq_resp(OMEGA)
    return {"offline": offline, "total": time.perf_counter() - start, "residual": worst_residual(basis)}


if sys.argv[2] == "online":
    online()
else:
    print(json.dumps(whole_job(sys.argv[2], int(sys.argv[3]))))
