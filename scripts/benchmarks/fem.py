"""The DOLFINx examples, beside assembling and solving at each point with the fastest of three solvers.

The peer keeps its matrix and symbolic factorisation, and is timed on a few points. Forms are compiled
beforehand, for both sides. Errors are the worst at those points, against Cholesky.

Options: -sizes 141,446 (cells a side for the inclusion), -beam 36 (cells across the cantilever; 0 skips it).
"""

import time
from collections.abc import Callable
from typing import Any

import dolfinx_elasticity
import dolfinx_inclusion
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx_releases import petsc_vec
from measuring import HEADER, break_even, duration, row

from snappetsc import SNAP
from snappetsc.adapters.dolfinx import attach
from snappetsc.runtime import PETSc

CHECKS, TIMED = 20, 5


class Peer:
    """The plain program's loop."""

    def __init__(self, model: Any) -> None:
        self.model, self.a, self.L = model, fem.form(model.a), fem.form(model.L)
        self.A, self.b = fem_petsc.create_matrix(self.a), fem_petsc.create_vector(self.L)
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def solver(self, pc: str, rtol: float) -> Callable[[np.ndarray], np.ndarray]:
        ksp, x = PETSc.KSP().create(), self.b.duplicate()
        ksp.setOperators(self.A)
        ksp.setType("preonly" if pc == "cholesky" else "cg")
        ksp.setTolerances(rtol=rtol)
        ksp.getPC().setType(pc)
        if pc == "cholesky":
            ksp.getPC().setFactorSolverType("cholmod")

        def solve(p: np.ndarray) -> np.ndarray:
            self.assemble(p)
            ksp.solve(self.b, x)
            return x.array_r.copy()

        return solve

    def assemble(self, p: np.ndarray) -> None:
        """The Dirichlet values are zero, so nothing needs lifting."""
        model, x = self.model, self.model.V.mesh.geometry.x
        model.update(p)
        if moves := hasattr(model, "bend"):
            model.bend(p, x)
        self.A.zeroEntries()
        fem_petsc.assemble_matrix(self.A, self.a, bcs=model.bcs).assemble()
        self.b.set(0)
        fem_petsc.set_bc(fem_petsc.assemble_vector(self.b, self.L), model.bcs)
        if moves:
            x[:] = model.flat


def worst_error(found: list[np.ndarray], exact: list[np.ndarray]) -> float:
    return max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in zip(found, exact))


def compile_forms(model: Any, ps: np.ndarray) -> None:
    """Those of another mesh will not do: some releases compile again for each new Constant."""
    with SNAP().create() as snap:
        attach(snap, model.a, model.L, model.bcs, model.update)
        snap.setSnapshotParameters(ps)
        snap.setUp()


def job(example: Any, model: Any, points: int, tolerance: float, gains: tuple[float | None, float]) -> str:
    ps = np.random.default_rng(1).uniform(example.LOW, example.HIGH, (points, len(example.LOW)))
    compile_forms(model, ps[:1])
    update, updates = model.update, []
    model.update = lambda p: updates.append(p) or update(p)
    start = time.perf_counter()
    with example.reduced(model) as snap:
        offline, trained = time.perf_counter() - start, len(updates)
        sweep = snap.sweep(ps)
        online = time.perf_counter() - start - offline
        u, found = fem.Function(model.V), []
        for p in ps[:CHECKS]:
            snap.solve(p, petsc_vec(u))
            found.append(u.x.array.copy())
        note = (
            f"{snap.getSolveCount()} full solves, r = {snap.getBasisSize()}, "
            f"{np.count_nonzero(sweep.reasons > 0)} of {points} converged"
            + (f", {trained} assemblies in all" if gains[0] is None else "")
        )
    peer, results = Peer(model), []
    for pc, name in (("cholesky", "CHOLMOD"), ("hypre", "CG, BoomerAMG"), ("gamg", "CG, GAMG")):
        solve, seconds, answers = peer.solver(pc, tolerance), [], []
        for p in ps[: CHECKS if pc == "cholesky" else TIMED]:
            start = time.perf_counter()
            answers.append(solve(p))
            seconds.append(time.perf_counter() - start)
        if pc == "cholesky":
            exact = answers
        results.append((f"assembly and {name}", float(np.median(seconds[1:])), worst_error(answers, exact)))
    name, full, peer_error = min(results, key=lambda result: result[1])
    label, error = f"{type(model).__name__.lower()}, n = {len(exact[0]):,}", worst_error(found, exact)
    if gains[0] is not None:
        row((f"{label}, a point", online / points, error), (name, full, peer_error), gains[0])
    row(
        (f"{label}, {points} points all told", offline + online, error),
        (name, points * full, peer_error),
        gains[1],
    )
    peers = ", ".join(f"{name} {duration(seconds)}" for name, seconds, _ in results)
    return f"{label}: {note}; {break_even(offline, full, online / points)}; {peers}"


options = PETSc.Options()
sizes, beam = (
    [int(n) for n in options.getString("sizes", "141,446").split(",") if int(n)],
    options.getInt("beam", 36),
)
dolfinx_inclusion.reduced(dolfinx_inclusion.Inclusion(8)).destroy()
dolfinx_elasticity.reduced(dolfinx_elasticity.Cantilever(4)).destroy()
print(HEADER)
notes = [
    job(dolfinx_inclusion, dolfinx_inclusion.Inclusion(n), 1000, 1e-3, (30 if n < 400 else 300, 10))
    for n in sizes
]
if beam:
    notes.append(job(dolfinx_elasticity, dolfinx_elasticity.Cantilever(beam), 2000, 1e-4, (None, 30)))
print("", *notes, sep="\n")
