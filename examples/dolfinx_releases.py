"""The calls of the plain DOLFINx programs whose spelling differs between its releases."""

from typing import Any

import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))


def function_space(mesh: Any, *elements: tuple[str, int], vector: bool = False) -> Any:
    """From one (family, degree), or from several for a mixed space."""
    if RELEASE < (0, 7):
        kind = ufl.VectorElement if vector else ufl.FiniteElement
        parts = [kind(family, mesh.ufl_cell(), degree) for family, degree in elements]
        return fem.FunctionSpace(mesh, ufl.MixedElement(parts) if parts[1:] else parts[0])
    from basix.ufl import element, mixed_element

    shape = (mesh.geometry.dim,) if vector else None
    parts = [element(family, mesh.basix_cell(), degree, shape=shape) for family, degree in elements]
    return fem.functionspace(mesh, mixed_element(parts) if parts[1:] else parts[0])


def petsc_vec(u: fem.Function) -> Any:
    """The ghosted Vec that shares a function's memory."""
    return u.vector if RELEASE < (0, 8) else u.x.petsc_vec


def solve_directly(a: Any, L: Any, bcs: list[Any]) -> fem.Function:
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    prefix = {} if RELEASE < (0, 10) else {"petsc_options_prefix": "direct_"}
    return LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix).solve()
