"""pyMOR on our matrices, in this process and with PETSc's direct solvers, so that its LU is as fast as ours.

-pymor names the venv that it is taken from. Each route is told the least work that reaches the accuracy; the
search for that is not timed, nor is the ordering.
"""

import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from direct import CLOCK, Direct, fastest
from judging import Problem, Reference
from systems import OPTIONS, Response

sys.path += map(str, Path(OPTIONS.getString("pymor")).glob("lib/*/site-packages"))

from pymor import basic as pymor  # noqa: E402
from pymor.algorithms.krylov import rational_arnoldi  # noqa: E402
from pymor.parameters.functionals import MinThetaParameterFunctional  # noqa: E402
from pymor.reductors.basic import LTIPGReductor  # noqa: E402
from pymor.solvers.interface import Solver  # noqa: E402

pymor.set_log_levels({"pymor": "ERROR"})


class PetscSolver(Solver):
    """Keeps its factors while the coefficients of the operator stay the same."""

    def __init__(self, direct: Direct) -> None:
        self.direct, self.kept = direct, [None]  # a list, since a Solver is immutable

    def _solve(self, operator: Any, V: Any, mu: Any, initial_guess: Any) -> tuple[Any, dict]:
        factors = [np.asarray(each).item() for each in operator.evaluate_coefficients(mu)]
        if factors != self.kept[0]:
            self.direct.factor(factors)
            self.kept[0] = factors
        return operator.source.from_numpy(self.direct.substitute(V.to_numpy())), {}


def reduced_basis(
    problem: Problem, training: np.ndarray, truth: Reference, tol: float
) -> tuple[int, float, float]:
    """The weak greedy method on a thermal block: full solves, seconds all told, error in the compliance."""
    parts = range(len(problem.terms))
    thetas = [pymor.ProjectionParameterFunctional("k", len(parts), k) for k in parts]
    terms, b = [pymor.NumpyMatrixOperator(A.tocsc()) for A in problem.terms], problem.vectors[0][:, None]
    directs = [fastest(problem)[0] for _ in range(2)]
    for solves in count(16):
        start = CLOCK()
        solver = PetscSolver(directs[0])
        energy = pymor.LincombOperator(terms, [1.0] * len(parts), solver=PetscSolver(directs[1]))
        operator, output = pymor.LincombOperator(terms, thetas, solver=solver), pymor.NumpyMatrixOperator(b.T)
        model = pymor.StationaryModel(operator, pymor.NumpyMatrixOperator(b), output_functional=output)
        coercivity = MinThetaParameterFunctional(thetas, model.parameters.parse([1.0] * len(parts)))
        reductor = pymor.CoerciveRBReductor(model, product=energy, coercivity_estimator=coercivity)
        mus = [model.parameters.parse(p) for p in training]
        reduced = pymor.rb_greedy(model, reductor, mus, max_extensions=solves)["rom"]
        outputs = np.array([reduced.output(p) for p in truth.points])
        seconds, error = CLOCK() - start, truth.output_errors(outputs).max()
        if error <= tol:
            return solves, seconds, error


def _worst_residual(problem: Response, basis: np.ndarray, omega: np.ndarray) -> float:
    images = [*(A @ basis for A in problem.terms), problem.vectors[0][:, None]]
    (A, E, b), factor = (basis.T @ each for each in images), np.linalg.qr(np.hstack(images), mode="r")
    cs = [np.linalg.solve(1j * w * E - A, b[:, 0]) for w in omega]
    worst = max(np.linalg.norm(factor @ np.r_[-c, 1j * w * c, -1]) for w, c in zip(omega, cs))
    return worst / np.linalg.norm(images[-1])


def rational_krylov(problem: Response, omega: np.ndarray, rtol: float) -> Iterator[tuple[str, float, float]]:
    """Galerkin projection with real shifts and Cholesky: each route, its time and its residual."""
    m = problem.matrices
    pencil = Problem(
        [m["E"], m["A"]], lambda s: (s, -1.0), problem.vectors, outputs=m["C"], low=1.0, high=1.0
    )
    direct = fastest(pencil)[0]
    for shifts, each in ((46, 1), (4, 13)):
        residual = np.inf
        while residual > rtol:
            start = CLOCK()
            solver = PetscSolver(direct)
            model = pymor.LTIModel.from_matrices(m["A"].tocsc(), m["B"], m["C"].toarray(), E=m["E"].tocsc())
            places = np.linspace(0, 1, shifts) if each == 1 else (np.arange(shifts) + 0.5) / shifts
            sigma = np.repeat(omega[0] * (omega[-1] / omega[0]) ** places, each)
            basis = rational_arnoldi(model.A, model.E, model.B, sigma, False, solver)
            LTIPGReductor(model, basis, basis).reduce().transfer_function.freq_resp(omega)
            seconds, residual = CLOCK() - start, _worst_residual(problem, basis.to_numpy(), omega[::5])
            name = f"pyMOR, {shifts} real shifts" + (f", each used {each} times" if each > 1 else "")
            shifts, each = (shifts + 2, 1) if each == 1 else (shifts, each + 1)
        yield name, seconds, residual
