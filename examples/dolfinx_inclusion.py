"""Diffusion with a moving inclusion, on a mesh that bends, in DOLFINx. No split form exists.

    -div(k grad u) = 1 in a bent square,   u = 0 on its left and right sides

k rises from 1 to 5 in an inclusion at x = p[0], and the square is bent upwards by p[1].

    mpiexec -n 2 python examples/dolfinx_inclusion.py -n 140

Options: -n 60 (cells a side), -points 200 (in the sweep), -plot inclusion.png.
"""

from itertools import product

import numpy as np

from snappetsc import SNAP
from snappetsc.runtime import PETSc

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx_releases import function_space, solve_directly
from dolfinx_report import draw_dolfinx, report

from snappetsc.adapters.dolfinx import attach

LOW, HIGH = [0.35, 0.0], [0.65, 0.3]


class Inclusion:
    """The plain finite element program."""

    def __init__(self, n: int) -> None:
        square = mesh.create_unit_square(PETSc.COMM_WORLD.tompi4py(), n, n)
        self.V = function_space(square, ("Lagrange", 1))
        self.flat = square.geometry.x.copy()
        self.centre = fem.Constant(square, np.zeros(2, PETSc.ScalarType))
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        offset = ufl.SpatialCoordinate(square) - self.centre
        k = 1 + 4 * ufl.exp(-ufl.dot(offset, offset) / 0.15**2)
        self.a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
        self.L = ufl.conj(v) * ufl.dx
        sides = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
        self.bcs = [fem.dirichletbc(PETSc.ScalarType(0), sides, self.V)]

    def update(self, p: np.ndarray) -> None:
        self.centre.value = p[0], 0.5 + p[1] * np.sin(np.pi * p[0])

    def bend(self, p: np.ndarray, x: np.ndarray) -> np.ndarray:
        x[:, 1] += p[1] * np.sin(np.pi * x[:, 0])
        return x

    def solve(self, p: np.ndarray) -> fem.Function:
        """In full. It leaves the mesh bent."""
        self.update(p)
        self.V.mesh.geometry.x[:] = self.bend(p, self.flat.copy())
        return solve_directly(self.a, self.L, self.bcs)


def reduced(model: Inclusion) -> SNAP:
    """All that snappetsc adds to it."""
    snap = SNAP().create()
    attach(snap, model.a, model.L, model.bcs, model.update, move=model.bend)
    snap.setTrainingParameters(list(product(*np.linspace(LOW, HIGH, 14).T)))
    snap.setErrorTolerances(solution=1e-3)
    snap.getKSP().setType("cg")
    snap.getKSP().getPC().setType("gamg")
    snap.setFromOptions()
    snap.setUp()
    return snap


if __name__ == "__main__":
    options = PETSc.Options()
    model = Inclusion(options.getInt("n", 60))
    ps = np.random.default_rng(1).uniform(LOW, HIGH, (options.getInt("points", 200), 2))
    with reduced(model) as snap:
        u = report(snap, model, ps)
    path, title = options.getString("plot", "inclusion.png"), f"u at p = {ps[0].round(2)}"
    draw_dolfinx(path, model.V, model.V.tabulate_dof_coordinates(), u.x.array, title)
