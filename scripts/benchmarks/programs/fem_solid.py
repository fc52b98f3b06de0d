"""DOLFINx: a neo-Hookean beam that sags under a growing load, by Newton's method. -n 6, -steps 20."""

import sys

import petsc4py

petsc4py.init(sys.argv)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from mpi4py import MPI
from petsc4py import PETSc

options = PETSc.Options()
n, steps = options.getInt("n", 6), options.getInt("steps", 20)
beam = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([4.0, 1, 1])], [4 * n, n, n])
space = fem.VectorFunctionSpace(beam, ("Lagrange", 1))
end = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
clamped = [fem.dirichletbc(np.zeros(3, PETSc.ScalarType), end, space)]

u, load = fem.Function(space), fem.Constant(beam, PETSc.ScalarType(0))
F = ufl.Identity(3) + ufl.grad(u)
energy = (ufl.tr(F.T * F) - 3) / 2 - ufl.ln(ufl.det(F)) + 0.75 * ufl.ln(ufl.det(F)) ** 2 + load * u[2]
residual = ufl.derivative(energy * ufl.dx, u, ufl.TestFunction(space))

newton = NewtonSolver(beam.comm, petsc.NonlinearProblem(residual, u, clamped))
ksp = newton.krylov_solver
own = PETSc.Options(ksp.getOptionsPrefix())
given = {name: value for name, value in options.getAll().items() if name.startswith(("ksp_", "snap_"))}
for name, value in ({"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8} | given).items():
    own[name] = value
ksp.setFromOptions()
for load.value in np.linspace(0, 0.02, steps + 1)[1:]:
    newton.solve(u)
PETSc.Sys.Print("answer", u.vector.norm())
