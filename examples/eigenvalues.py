"""All eigenvalues in a region, for two problems of the NLEVP collection (Betcke et al., 2013).

    gun:          K - z M + i sqrt(z) W1 + i sqrt(z - 108.8774^2) W2, in a half disc
    utrecht1331:  K + z D + z^2 M, in a disc

    DATAFILESPATH=... mpiexec -n 2 python examples/eigenvalues.py -problem gun

With complex scalars the result is compared with SLEPc's: NEP (NLEIGS) for gun, PEP (TOAR) for utrecht1331.

Options: -problem gun, -file PATH (else nlevp/NAME.mat under DATAFILESPATH), -probes 4, -compare true,
-plot FILE (the eigenvalues in the plane).
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from snappetsc import Reason
from snappetsc.applications.eigenvalues import find_eigenvalues
from snappetsc.interop import to_mat
from snappetsc.io.matrices import read_matrices
from snappetsc.runtime import PETSc, SLEPc

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
BRANCH_POINT = 108.8774**2


@dataclass(frozen=True)
class Result:
    values: np.ndarray
    reason: Reason
    #: SLEPc's eigenvalues in the region, and the worst relative distance from one of them to ours.
    reference: np.ndarray | None
    difference: float


@dataclass(frozen=True)
class Problem:
    mats: list[PETSc.Mat]
    theta: Callable[..., Any]
    centre: complex
    radius: float
    #: Which values of the disc are wanted.
    wanted: Callable[[np.ndarray], np.ndarray]
    slepc: Callable[["Problem", int], Any]


def gun(data: dict[str, Any]) -> Problem:
    """The disc ends at 12500, short of the branch point at 11854, so theta is analytic in all of it.

    Its diameter would make a bad contour: some eigenvalues lie within 0.01 of the real axis.
    """
    mats = [to_mat(data[name]) for name in ("K", "M", "W1", "W2")]

    def theta(z: np.ndarray) -> tuple[Any, ...]:
        return 1.0, -z, 1j * np.sqrt(z), 1j * np.sqrt(z - BRANCH_POINT)

    return Problem(mats, theta, 250.0**2, 300.0**2 - 200.0**2, lambda z: z.imag >= 0, nleigs)


def utrecht1331(data: dict[str, Any]) -> Problem:
    K, D, M = data["K"], data["D"], data["M"]
    if IS_COMPLEX:
        mats, theta = [K, D, M], lambda z: (1.0, z, z**2)
    else:
        mats, theta = [K, D.real, D.imag, M], lambda z: (1.0, z, 1j * z, z**2)
    return Problem([to_mat(A) for A in mats], theta, -10 + 300j, 100.0, np.isfinite, toar)


def rational(*coefficients: complex) -> SLEPc.FN:
    function = SLEPc.FN().create()
    function.setType("rational")
    function.setRationalNumerator(coefficients)
    return function


def root(shift: float) -> SLEPc.FN:
    """i sqrt(z - shift)."""
    inner, outer, function = rational(1, -shift), SLEPc.FN().create(), SLEPc.FN().create()
    outer.setType("sqrt")
    outer.setScale(1, 1j)
    function.setType("combine")
    function.setCombineChildren(SLEPc.FN.CombineType.COMPOSE, inner, outer)
    inner.destroy()
    outer.destroy()
    return function


def nleigs(problem: Problem, count: int) -> SLEPc.NEP:
    """The region is a box round the half disc."""
    functions = [rational(1), rational(-1, 0), root(0), root(BRANCH_POINT)]
    nep = SLEPc.NEP().create()
    nep.setSplitOperator(problem.mats, functions, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    nep.setType("nleigs")
    region = nep.getRG()
    region.setType("interval")
    left, right = problem.centre.real - problem.radius, problem.centre.real + problem.radius
    region.setIntervalEndpoints(left, right, -0.1, problem.radius)
    nep.setTarget(problem.centre)
    nep.setDimensions(count, 4 * count)
    nep.setTolerances(1e-10)
    for obj in (region, *functions):
        obj.destroy()
    return nep


def toar(problem: Problem, count: int) -> SLEPc.PEP:
    """Asks for more than we found, so that the nearest ones outside the disc show that none is missing."""
    pep = SLEPc.PEP().create()
    pep.setOperators(problem.mats)
    pep.setTarget(problem.centre)
    pep.setWhichEigenpairs(SLEPc.PEP.Which.TARGET_MAGNITUDE)
    pep.setDimensions(count + 5)
    pep.setTolerances(1e-12)
    pep.setScale(SLEPc.PEP.Scale.SCALAR)
    transform = pep.getST()
    transform.setType("sinvert")
    transform.destroy()
    return pep


def factorisations() -> int:
    """The number of numerical LU factorisations so far, from PETSc's log."""
    return PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"]


def run_slepc(problem: Problem, count: int) -> np.ndarray:
    """With the same direct solver as ours, unless the options name another."""
    options = PETSc.Options()
    serial = PETSc.COMM_WORLD.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse")
    defaults = {
        "pc_factor_mat_solver_type": "umfpack" if serial else "mumps",
        "mat_umfpack_strategy": "symmetric",
    }
    prefix = "nep_nleigs_" if problem.slepc is nleigs else "st_"
    ours = [name for name in list(defaults)[: 1 + serial] if not options.hasName(prefix + name)]
    for name in ours:
        options[prefix + name] = defaults[name]
    solver = problem.slepc(problem, count)
    solver.setFromOptions()
    solver.solve()
    values = np.array([solver.getEigenpair(k) for k in range(solver.getConverged())], complex)
    solver.destroy()
    for name in ours:
        del options[prefix + name]
    return np.sort(values[(np.abs(values - problem.centre) <= problem.radius) & problem.wanted(values)])


def plot(path: str, problem: Problem, result: Result) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axis = figure.subplots()
    axis.plot(result.values.real, result.values.imag, "+", label="SubApSnap")
    if result.reference is not None:
        axis.plot(result.reference.real, result.reference.imag, "o", fillstyle="none", label="SLEPc")
    axis.set(xlabel="real part", ylabel="imaginary part")
    axis.legend()
    figure.savefig(path, dpi=110)


def main() -> Result:
    options = PETSc.Options()
    name, picture = options.getString("problem", "gun"), options.getString("plot", "")
    problems = {"gun": gun, "utrecht1331": utrecht1331}
    if name not in problems:
        raise SystemExit(f"-problem must be gun or utrecht1331, not {name}")
    path = options.getString(
        "file", os.path.join(os.environ.get("DATAFILESPATH", ""), "nlevp", f"{name}.mat")
    )
    if not os.path.isfile(path):
        raise SystemExit(f"there is no {path}: set DATAFILESPATH, or give NLEVP's {name}.mat by -file")
    problem = problems[name](read_matrices(path))
    PETSc.Log.begin()

    start = time.perf_counter()
    pairs = find_eigenvalues(
        problem.mats,
        problem.theta,
        problem.centre,
        problem.radius,
        probes=options.getInt("probes", 4),
        vectorized=True,
    )
    seconds = time.perf_counter() - start
    wanted = problem.wanted(pairs.values)
    values = pairs.values[wanted]
    for value, residual in zip(values, pairs.residuals[wanted]):
        PETSc.Sys.Print(f"{value.real:20.12g} {value.imag:+20.12g} i   residual {residual:.1e}")
    PETSc.Sys.Print(
        f"{pairs.reason.name}: {pairs.message}\n"
        f"SubApSnap  {len(values)} eigenvalues, {pairs.solves} factorisations, {seconds:.3g} s"
    )

    reference, difference = None, np.nan
    if IS_COMPLEX and options.getBool("compare", True):
        start, before = time.perf_counter(), factorisations()
        reference = run_slepc(problem, len(values))
        seconds, count = time.perf_counter() - start, factorisations() - before
        difference = max((np.abs(values / z - 1).min(initial=np.inf) for z in reference), default=np.nan)
        PETSc.Sys.Print(
            f"SLEPc      {len(reference)} eigenvalues, {count} factorisations, {seconds:.3g} s\n"
            f"largest relative difference {difference:.1e}"
        )
    result = Result(values, pairs.reason, reference, difference)
    if picture and PETSc.COMM_WORLD.rank == 0:
        plot(picture, problem, result)
    for mat in problem.mats:
        mat.destroy()
    return result


if __name__ == "__main__":
    main()
