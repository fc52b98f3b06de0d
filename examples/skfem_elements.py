"""A plate with a moving insulator and a driven edge, in scikit-fem, through an element function.

    -div(k grad u) = 1 in the unit square,   u = p y (1 - y) on its left side, and 0 on its right

k falls from 1 to 0.2 around the point (p, 0.5). Every rank holds the mesh, and takes some of its cells.

    mpiexec -n 2 python examples/skfem_elements.py -n 200

Options: -n 60 (cells a side), -points 200 (in the sweep), -plot plate.png.
"""

import time

import numpy as np
import skfem
from drawing import draw
from skfem.helpers import dot, grad

from snappetsc import SNAP
from snappetsc.runtime import PETSc

options, comm = PETSc.Options(), PETSc.COMM_WORLD.tompi4py()

# The plain finite element program.
ticks = np.linspace(0, 1, options.getInt("n", 60) + 1)
mesh = skfem.MeshTri.init_tensor(ticks, ticks)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
sides = basis.get_dofs(lambda x: np.isclose(x[0] * (1 - x[0]), 0)).all()


@skfem.BilinearForm
def stiffness(u: np.ndarray, v: np.ndarray, w: dict) -> np.ndarray:
    x, y = w["x"]
    return (1 - 0.8 * np.exp(-((x - w["p"]) ** 2 + (y - 0.5) ** 2) / 0.03)) * dot(grad(u), grad(v))


load = skfem.LinearForm(lambda v, w: v)


def edge_values(p: float, dofs: np.ndarray) -> np.ndarray:
    x, y = basis.doflocs[:, dofs]
    return p * y * (1 - y) * (x < 0.5)


def solve_in_full(p: float) -> np.ndarray:
    system = stiffness.assemble(basis, p=p), load.assemble(basis)
    return skfem.solve(*skfem.condense(*system, x=edge_values(p, np.arange(basis.N)), D=sides))


# All that snappetsc adds to it.
mine = np.array_split(np.arange(mesh.nelements), comm.size)[comm.rank]


def elements(snap: SNAP, p: float, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    part = skfem.Basis(
        mesh, basis.elem, basis.mapping, elements=mine[cells], dofs=basis.dofs, disable_doflocs=True
    )
    return stiffness.elemental(part, p=p).tolocal(), load.elemental(part).tolocal()


snap = SNAP().create()
snap.setElementFunction(
    elements, basis.element_dofs.T[mine], basis.N, sides, lambda _, p, d: edge_values(p, d)
)
snap.setTrainingParameters(np.linspace(0.3, 0.7, 50))
snap.setFromOptions()
snap.setUp()

ps = np.random.default_rng(0).uniform(0.3, 0.7, options.getInt("points", 200))
start = time.perf_counter()
sweep = snap.sweep(ps)
seconds = (time.perf_counter() - start) / len(ps)
x = PETSc.Vec().createMPI(basis.N)
snap.solve(ps[0], x)
u, exact = np.concatenate(comm.allgather(x.array_r)), solve_in_full(ps[0])
error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
PETSc.Sys.Print(f"{snap.getSolveCount()} full solves, then {1e3 * seconds:.2f} ms a point")
PETSc.Sys.Print(f"{np.count_nonzero(sweep.reasons > 0)} of {len(ps)} converged; true error {error:.1e}")
corners = mesh.t.T[mine]
draw(options.getString("plot", "plate.png"), comm, mesh.p.T[corners], u[corners], f"u at p = {ps[0]:.2f}")
snap.destroy()
x.destroy()
