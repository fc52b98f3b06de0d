"""DOLFINx: Navier-Stokes in a driven cavity by pressure correction: 3 solves a step. -n 40, -steps 100."""

import sys

import petsc4py

petsc4py.init(sys.argv)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad, inner

options = PETSc.Options()
n, steps, dt, viscosity = options.getInt("n", 40), options.getInt("steps", 100), 4e-3, 1e-2
square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V, Q = fem.VectorFunctionSpace(square, ("Lagrange", 2)), fem.FunctionSpace(square, ("Lagrange", 1))
lid = fem.Function(V)
lid.interpolate(lambda x: np.stack([16 * (x[0] * (1 - x[0])) ** 2 * (x[1] > 0.999), 0 * x[0]]))
rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0] + x[1], 0))


class Stage:
    """One of the three linear problems. Its matrix is assembled once."""

    def __init__(self, a: ufl.Form, L: ufl.Form, fixed: list, unknown: fem.Function, solver: str) -> None:
        self.a, self.L, self.fixed, self.unknown = fem.form(a), fem.form(L), fixed, unknown
        matrix = petsc.assemble_matrix(self.a, fixed)
        matrix.assemble()
        self.ksp = PETSc.KSP().create(square.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType(solver.split()[0])
        self.ksp.getPC().setType(solver.split()[1])
        self.ksp.setTolerances(rtol=1e-8)
        self.ksp.setFromOptions()

    def solve(self) -> None:
        b = petsc.assemble_vector(self.L)
        petsc.apply_lifting(b, [self.a], [self.fixed])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, self.fixed)
        self.ksp.solve(b, self.unknown.vector)
        self.unknown.x.scatter_forward()
        b.destroy()


u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
velocity, tentative, pressure, change = fem.Function(V), fem.Function(V), fem.Function(Q), fem.Function(Q)
stages = [
    Stage(
        (inner(u, v) + dt * viscosity * inner(grad(u), grad(v))) * dx,
        inner(velocity - dt * (grad(velocity) * velocity + grad(pressure)), v) * dx,
        [fem.dirichletbc(lid, rim)],
        tentative,
        "bcgs jacobi",
    ),
    Stage(
        inner(grad(p), grad(q)) * dx,
        inner(-div(tentative) / dt, q) * dx,
        [fem.dirichletbc(PETSc.ScalarType(0), corner, Q)],
        change,
        "cg hypre",
    ),
    Stage(inner(u, v) * dx, inner(tentative - dt * grad(change), v) * dx, [], velocity, "cg sor"),
]
for _ in range(steps):
    for stage in stages:
        stage.solve()
    pressure.x.array[:] += change.x.array
PETSc.Sys.Print("answer", velocity.vector.norm())
