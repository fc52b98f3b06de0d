"""`snappetsc sweep --export` against direct solves, beside balanced truncation of the full model.

    scripts/benchmark export
    python scripts/benchmarks/export.py [-models iss,CDplayer] [-tols 1e-2,1e-4]

An error is that of the tolerance: the largest over the entries of H, relative to the larger of the entry and
1e-3 of its peak. The exit status is 1 if a model misses its tolerance, is unstable, or has over twice the
order at which balanced truncation reaches the same error, or if the step response is off by 1e-4.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from snappetsc.cli import main as command
from snappetsc.interop import to_mat, to_vec
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc

DATA = Path(os.environ.get("DATAFILESPATH", ""))
MODELS = {
    "rail_5177": ("rail/rail_5177.mat", 1e-4, 1e2),
    "iss": ("slicot/iss.mat", 1e-2, 1e3),
    "CDplayer": ("slicot/CDplayer.mat", 1e-1, 1e6),
}


def gramian_factor(A: Any, E: Any, B: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """By the low-rank ADI iteration, which is exact if the shifts are the eigenvalues."""
    blocks, rest = [], B.astype(shifts.dtype)
    for shift in shifts:
        block = splu((A + shift * E).tocsc()).solve(rest)
        rest = rest - 2 * shift.real * (E @ block)
        blocks.append(np.sqrt(-2 * shift.real) * block)
    assert np.linalg.norm(rest) < 1e-7 * np.linalg.norm(B), "ADI has not converged"
    factor = np.hstack(blocks)
    return np.linalg.qr(np.hstack([factor.real, factor.imag]).T, "r").T if shifts.imag.any() else factor


def balanced(A: Any, E: Any, B: np.ndarray, C: np.ndarray, shifts: np.ndarray) -> list[np.ndarray]:
    right, left = gramian_factor(A, E, B, shifts), gramian_factor(A.T, E.T, C.T, shifts)
    U, values, Vt = scipy.linalg.svd(left.T @ (E @ right), full_matrices=False)
    kept = values > 1e-16 * values[0]
    left, right = left @ U[:, kept] / np.sqrt(values[kept]), right @ Vt[kept].T / np.sqrt(values[kept])
    return [left.T @ (A @ right), left.T @ B, C @ right]


def response(A: np.ndarray, B: np.ndarray, C: np.ndarray, omega: np.ndarray) -> np.ndarray:
    poles, vectors = np.linalg.eig(A)
    return (C @ vectors / (1j * omega[:, None, None] - poles)) @ np.linalg.solve(vectors, B)


def reference(file: str, low: float, high: float) -> tuple[Callable[..., float], list[np.ndarray]]:
    """The error of a model (A, B, C, D) against direct solves, and the balanced full model."""
    m = read_matrices(DATA / file)
    A, E = sp.csc_matrix(m["A"]), sp.csc_matrix(m.get("E", sp.eye(m["A"].shape[0])))
    B, C = (sp.csr_matrix(m[name]).toarray() for name in "BC")
    if "E" in m:  # the rail, whose eigenvalues are real
        shifts, omega = -np.geomspace(100, 3e-6, 70), np.geomspace(low, high, 151)
    else:
        shifts = np.linalg.eigvals(A.toarray())
        across = (shifts.imag + shifts.real * np.array([[-2], [-0.5], [0], [0.5], [2]])).ravel()
        omega = np.union1d(np.geomspace(low, high, 1001), across[(across > low) & (across < high)])
    H = np.array([C @ splu(1j * w * E - A).solve(B + 0j) for w in omega])
    scale = np.maximum(abs(H), 1e-3 * abs(H).max(axis=0))

    def error(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: Any = 0) -> float:
        return float((abs(response(A, B, C, omega) + D - H) / scale).max())

    return error, balanced(A, E, B, C, shifts)


def least_order(error: Callable[..., float], full: list[np.ndarray], wanted: float, start: int) -> int:
    """The first order from ``start`` at which truncation is within ``wanted``, or else the full order."""
    A, B, C = full
    return next((k for k in range(start, len(A)) if error(A[:k, :k], B[:k], C[:, :k]) <= wanted), len(A))


def export(file: str, words: str) -> tuple[int, dict[str, np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "small.npz")
        status = command(["sweep", str(DATA / file), "--quiet", "--export", path, *words.split()])
        return status, dict(np.load(path))


def full_step_response(m: dict[str, Any], times: np.ndarray, steps: int = 20) -> np.ndarray:
    """Outputs x times for a unit step on all inputs, by TS with so many steps from each time to the next."""
    A, E, b = to_mat(m["A"]), to_mat(m["E"]), to_vec(np.ravel(m["B"].sum(axis=1)))
    x, work, shifted, shifts = b.duplicate(), b.duplicate(), A.copy(), []

    def residual(ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        A.multAdd(x, b, work)
        E.mult(rate, f)
        f.axpy(-1, work)

    def jacobian(ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        if shifts[-1:] != [shift]:  # an unchanged matrix keeps its factors
            shifts.append(shift)
            shifted.zeroEntries()
            shifted.axpy(-1, A)
            shifted.axpy(shift, E)

    ts = PETSc.TS().create()
    ts.setType("rosw")
    ts.setIFunction(residual, b.duplicate())
    ts.setIJacobian(jacobian, shifted)
    ts.setTimeStep(times[1] / steps)
    ts.setMaxSteps(steps * len(times))
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    PETSc.Options().insertString("-full_ts_adapt_type none -full_ksp_type preonly -full_pc_type lu")
    ts.setOptionsPrefix("full_")
    ts.setFromOptions()
    x.zeroEntries()
    ts.setSolution(x)
    outputs = []
    for _ in times:
        outputs.append(m["C"] @ x.array.real)
        for _ in range(steps):
            ts.step()
    return np.transpose(outputs)


def step_difference(file: str) -> tuple[int, float]:
    """The order of the model for the band from 0, and its distance from TS relative to each output's peak."""
    import control

    _, model = export(file, "--omega 0:100:101 --linear")
    times = np.linspace(0, 4500, 46)
    full = full_step_response(read_matrices(DATA / file), times)
    small = control.step_response(control.ss(*(model[name] for name in "ABCD")), times).outputs.sum(axis=1)
    return len(model["A"]), float((abs(small - full).max(axis=1) / abs(full).max(axis=1)).max())


def main() -> int:
    options = PETSc.Options()
    names = options.getString("models", ",".join(MODELS)).split(",")
    if not set(names) <= set(MODELS):
        sys.exit(f"-models takes some of {','.join(MODELS)}")
    if not (DATA / "slicot").is_dir():
        sys.exit("needs the public models under DATAFILESPATH")
    failed = False
    print("| model | tolerance | error | order | balanced truncation | CPU s |\n|---|--:|--:|--:|--:|--:|")
    for name in names:
        file, low, high = MODELS[name]
        error, full = reference(file, low, high)
        for tol in map(float, options.getString("tols", "1e-2,1e-4").split(",")):
            start = time.process_time()
            status, model = export(file, f"--omega {low}:{high}:500 --tol {tol}")
            seconds = time.process_time() - start
            found, order = error(**model), len(model["A"])
            peer = least_order(error, full, found, order // 3)
            stable = np.linalg.eigvals(model["A"]).real.max() < 0
            failed |= bool(status) or not found <= tol or not stable or order > 2 * peer
            print(f"| {name} | {tol:.0e} | {found:.1e} | {order} | {peer} | {seconds:.1f} |", flush=True)
    if "rail_5177" in names:
        order, difference = step_difference(MODELS["rail_5177"][0])
        print(f"\nThe rail's step response, order {order} in python-control against TS: {difference:.1e}")
        failed |= not difference <= 1e-4
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
