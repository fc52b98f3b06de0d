"""What the DOLFINx examples print and draw."""

import time
from typing import Any

import numpy as np

from snappetsc import SNAP
from snappetsc.runtime import PETSc

# isort: split
from dolfinx import fem
from dolfinx_releases import petsc_vec
from drawing import draw


def report(snap: SNAP, model: Any, ps: np.ndarray) -> fem.Function:
    """Sweep, and compare the solution at the first point, which it returns, with the plain program's."""
    start = time.perf_counter()
    sweep = snap.sweep(ps)
    seconds = (time.perf_counter() - start) / len(ps)
    u = fem.Function(model.V)
    snap.solve(ps[0], petsc_vec(u))
    exact = model.solve(ps[0])
    error = (petsc_vec(u) - petsc_vec(exact)).norm() / petsc_vec(exact).norm()
    PETSc.Sys.Print(f"{snap.getSolveCount()} full solves, then {1e3 * seconds:.2g} ms a point")
    PETSc.Sys.Print(f"{np.count_nonzero(sweep.reasons > 0)} of {len(ps)} converged; true error {error:.1e}")
    return u


def draw_dolfinx(path: str, space: Any, nodes: np.ndarray, values: np.ndarray, title: str) -> None:
    """For a Lagrange space on triangles, with a position and a value for each of its local nodes."""
    cells = range(space.mesh.topology.index_map(2).size_local)
    dofs = np.array([space.dofmap.cell_dofs(cell)[:3] for cell in cells], int).reshape(-1, 3)
    draw(path, space.mesh.comm, nodes[dofs, :2], values[dofs], title)
