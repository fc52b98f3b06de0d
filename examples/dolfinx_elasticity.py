"""A cantilever of two materials under its own weight, in DOLFINx, with a split form that is learnt.

p holds Young's modulus (in Pa) and Poisson's ratio of the core, then those of the skins.

    mpiexec -n 2 python examples/dolfinx_elasticity.py -n 40 -snap_view

Options: -n 12 (cells across, a multiple of 4), -points 2000 (in the sweep), -plot cantilever.png.
"""

import numpy as np

from snappetsc import SNAP
from snappetsc.runtime import PETSc

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx_releases import function_space, petsc_vec, solve_directly
from dolfinx_report import draw_dolfinx, report

from snappetsc.adapters.dolfinx import attach

LOW, HIGH = [5e9, 0.2, 5e10, 0.25], [5e10, 0.45, 2e11, 0.35]


class Cantilever:
    """The plain finite element program."""

    def __init__(self, n: int) -> None:
        beam = mesh.create_rectangle(PETSc.COMM_WORLD.tompi4py(), [[0.0, -0.5], [4.0, 0.5]], [4 * n, n])
        self.V = function_space(beam, ("Lagrange", 2), vector=True)
        self.materials = m = fem.Constant(beam, np.ones(4, PETSc.ScalarType))
        in_core = ufl.lt(abs(ufl.SpatialCoordinate(beam)[1]), 0.25)
        E, nu = ufl.conditional(in_core, m[0], m[2]), ufl.conditional(in_core, m[1], m[3])
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        strain = ufl.sym(ufl.grad(u))
        stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))
        self.a = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2)
        self.L = -5e4 * ufl.conj(v[1]) * ufl.dx
        wall = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(np.zeros(2, PETSc.ScalarType), wall, self.V)]

    def update(self, p: np.ndarray) -> None:
        self.materials.value = p

    def solve(self, p: np.ndarray) -> fem.Function:
        """In full."""
        self.update(p)
        return solve_directly(self.a, self.L, self.bcs)


def reduced(model: Cantilever) -> SNAP:
    """All that snappetsc adds to it."""
    snap = SNAP().create()
    attach(snap, model.a, model.L, model.bcs, model.update, learn=True)
    snap.setTrainingParameters(np.random.default_rng(0).uniform(LOW, HIGH, (500, 4)))
    snap.setErrorTolerances(solution=1e-4)
    snap.setFromOptions()
    snap.setUp()
    return snap


if __name__ == "__main__":
    options = PETSc.Options()
    model = Cantilever(options.getInt("n", 12))
    ps = np.random.default_rng(1).uniform(LOW, HIGH, (options.getInt("points", 2000), 4))
    with reduced(model) as snap:
        u = report(snap, model, ps)
    moves = u.x.array.real.reshape(-1, 2)
    largest = petsc_vec(u).norm(PETSc.NormType.INFINITY)
    nodes = model.V.tabulate_dof_coordinates()[:, :2] + 0.5 * moves / largest
    path = options.getString("plot", "cantilever.png")
    draw_dolfinx(path, model.V, nodes, np.hypot(*moves.T), "displacement in m, drawn magnified")
