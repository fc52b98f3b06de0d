"""DOLFINx: the heat equation by backward Euler, with one matrix.

-n 160, -steps 100; -moving lets the source travel; -fresh makes a new LinearProblem at each step.
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

options = PETSc.Options()
n, steps, dt = options.getInt("n", 160), options.getInt("steps", 100), 2e-3
square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
space = fem.FunctionSpace(square, ("Lagrange", 1))
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
walls = [fem.dirichletbc(PETSc.ScalarType(0), edge, space)]

time, now = fem.Constant(square, PETSc.ScalarType(0)), fem.Function(space)
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
centre = 0.3 + 2 * time * float(options.getBool("moving", False))
source = (1 + ufl.sin(30 * time)) * ufl.exp(-400 * ((x[0] - centre) ** 2 + (x[1] - 0.4) ** 2))
dx = ufl.dx(metadata={"quadrature_degree": 2})
a = ufl.inner(u, v) * dx + dt * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
L = ufl.inner(now + dt * source, v) * dx
solver = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-8}

if options.getBool("fresh", False):
    solver |= {name: value for name, value in options.getAll().items() if name.startswith(("ksp_", "snap_"))}
    for time.value in dt * np.arange(1, steps + 1):
        now.x.array[:] = petsc.LinearProblem(a, L, walls, petsc_options=solver).solve().x.array
else:
    a, L = fem.form(a), fem.form(L)
    matrix = petsc.assemble_matrix(a, walls)
    matrix.assemble()
    ksp = PETSc.KSP().create(square.comm)
    ksp.setOperators(matrix)
    ksp.setType(solver["ksp_type"])
    ksp.getPC().setType(solver["pc_type"])
    ksp.setTolerances(rtol=solver["ksp_rtol"])
    ksp.setFromOptions()
    for time.value in dt * np.arange(1, steps + 1):
        b = petsc.assemble_vector(L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, walls)
        ksp.solve(b, now.vector)
        now.x.scatter_forward()
        b.destroy()
PETSc.Sys.Print("answer", now.vector.norm())
