"""The DOLFINx adapter, against DOLFINx's own LinearProblem."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from mpi4py import MPI

from snappetsc.runtime import PETSc

pytest.importorskip("dolfinx")

import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from dolfinx_releases import function_space, petsc_vec, solve_directly  # noqa: E402
from ufl import div, dx, grad, inner  # noqa: E402

from snappetsc.adapters.dolfinx import attach  # noqa: E402

pytestmark = pytest.mark.mpi
SNAPSHOTS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 9))


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    """Optimised kernels take several times as long to compile."""
    from dolfinx import jit

    defaults = getattr(jit, "DOLFINX_DEFAULT_JIT_OPTIONS", None) or jit.DOLFINX_DEFAULT_JIT_PARAMETERS
    monkeypatch.setitem(defaults, "cffi_extra_compile_args", (["-O0"], ""))


def square(cells):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, ghost_mode=mesh.GhostMode.shared_facet)


def constant(domain):
    return fem.Constant(domain, PETSc.ScalarType(0))


def left_facets(domain):
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))


def bend(p, x):
    return x + np.outer(0.2 * p * np.sin(3 * x[:, 0]), [0, 1, 0])


def scalar_case():
    """Cubic elements; tagged cells and facets, interior facets, a coefficient, driven Dirichlet data."""
    domain = square(9)
    V, k = function_space(domain, ("Lagrange", 3)), fem.Function(function_space(domain, ("DG", 0)))
    u, v, c, g = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain), fem.Function(V)
    lower = mesh.locate_entities(domain, 2, lambda x: x[1] < 0.5)
    right = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1)))
    inside = dx(subdomain_data=mesh.meshtags(domain, 2, lower, np.full(len(lower), 1, np.int32)))
    edge = ufl.ds(subdomain_data=mesh.meshtags(domain, 1, right, np.full(len(right), 7, np.int32)))
    a = k * inner(grad(u), grad(v)) * inside + c * inner(u, v) * inside(1) + c * inner(u, v) * edge(7)
    a += c * inner(u("+"), v("-")) * ufl.dS + c * inner(u("-"), v("+")) * ufl.dS
    L = inner(k, v) * inside(1) + inner(c, v) * ufl.ds

    def update(p):
        c.value = 0.1 * p
        k.interpolate(lambda x: 1 + p * x[0])
        g.interpolate(lambda x: np.sin(p + x[1]))

    return V, a, L, [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, left_facets(domain)))], update


def vector_case():
    """Dirichlet data on one component only, and an update that moves the whole mesh."""
    domain = square(12)
    V, flat = function_space(domain, ("Lagrange", 1), vector=True), domain.geometry.x.copy()
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain)
    a = (inner(grad(u), grad(v)) + c * inner(div(u), div(v)) + inner(u, v)) * dx
    dofs = fem.locate_dofs_topological(V.sub(1), 1, left_facets(domain))

    def update(p):
        c.value = p
        domain.geometry.x[:] = bend(p, flat)

    return V, a, inner(ufl.SpatialCoordinate(domain), v) * dx, [fem.dirichletbc(c, dofs, V.sub(1))], update


def mixed_case():
    """Raviart-Thomas elements, whose unknowns depend on the orientation of the cells."""
    domain = square(8)
    V = function_space(domain, ("RT", 2), ("DG", 1))
    (flux, u), (w, v), c = ufl.TrialFunctions(V), ufl.TestFunctions(V), constant(domain)
    x = ufl.SpatialCoordinate(domain)
    a = ((1 + c * x[0]) * inner(flux, w) + inner(u, div(w)) + inner(div(flux), v)) * dx
    g = fem.Function(V.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((V.sub(0), g.function_space), 1, left_facets(domain))

    def update(p):
        c.value = p
        g.interpolate(lambda x: np.array([p + x[1], 0 * x[1]]))

    return V, a, inner(x[1], v) * dx, [fem.dirichletbc(g, dofs, V.sub(0))], update


def error(snap, p, V, a, L, bcs, update):
    """Over owned and ghost values."""
    found = fem.Function(V)
    snap.solve(p, petsc_vec(found))
    update(p)
    exact = solve_directly(a, L, bcs).x.array.copy()
    return MPI.COMM_WORLD.allreduce(np.abs(found.x.array - exact).max() / np.abs(exact).max(), MPI.MAX)


@pytest.mark.parametrize("case", [scalar_case, vector_case, mixed_case])
def test_restricted_forms_give_the_solution(bench, options, case):
    V, *problem = case()
    snap = bench.snap(snapshots=SNAPSHOTS)
    attach(snap, *problem)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "snappetsc")
        snap.setUp()
    assert len(snap.getSampledRows()[0]) < V.dofmap.index_map.size_global * V.dofmap.bs / 2
    assert error(snap, 0.37, V, *problem) < 1e-6


def test_move_sees_few_nodes_and_leaves_the_mesh(bench, options):
    V, a, L, bcs, update = vector_case()
    (c,), flat, counts = a.constants(), V.mesh.geometry.x.copy(), []
    snap = bench.snap(snapshots=SNAPSHOTS, Type="lu")
    attach(
        snap,
        a,
        L,
        bcs,
        lambda p: setattr(c, "value", p),
        move=lambda p, x: counts.append(len(x)) or bend(p, x),
    )
    snap.setUp()
    counts.clear()
    snap.sweep([0.6])
    assert 0 < bench.mpi.allreduce(sum(counts)) < 13**2 / 2
    assert np.array_equal(V.mesh.geometry.x, flat)
    assert error(snap, 0.6, V, a, L, bcs, update) < 1e-5


def test_compiled_forms_are_assembled_whole_with_a_message(bench, options):
    V, a, L, bcs, update = vector_case()
    snap = bench.snap(snapshots=SNAPSHOTS)
    attach(snap, fem.form(a), fem.form(L), bcs, update)
    with pytest.warns(RuntimeWarning, match="compiled already") if bench.mpi.rank == 0 else nullcontext():
        snap.setUp()
    assert error(snap, 0.37, V, a, L, bcs, update) < 1e-6


def test_bad_arguments(bench):
    _, a, L, bcs, update = vector_case()
    snap = bench.snap()
    with pytest.raises(ValueError, match="a must be a bilinear form"):
        attach(snap, L, a, bcs, update)
    with pytest.raises(TypeError, match="mixed element"):
        attach(snap, [[a]], [L], bcs, update)
    with pytest.raises(TypeError, match="nothing depends on p"):
        attach(snap, a, L, bcs)
    attach(snap, a, L, bcs, move=lambda p, x: x[:, :2])
    snap.setSnapshotParameters([0.5])
    with pytest.raises(ValueError, match="move must return coordinates of shape"):
        snap.setUp()


def test_spaces_and_conditions_must_belong_to_the_form(bench):
    V, a, L, bcs, update = vector_case()
    snap, other = bench.snap(snapshots=[0.5]), function_space(V.mesh, ("Lagrange", 2))
    foreign = fem.dirichletbc(fem.Function(other), np.zeros(1, np.int32))
    with pytest.raises(ValueError, match="same function space"):
        attach(snap, a, ufl.conj(ufl.TestFunction(other)) * dx, bcs, update)
    with pytest.raises(ValueError, match=r"bcs\[1\] is on another function space"):
        attach(snap, a, L, [*bcs, foreign], update)
    with pytest.raises(TypeError, match=r"bcs\[0\] must be a Dirichlet condition"):
        attach(snap, a, L, [0.0], update)
    with pytest.raises(TypeError, match="pass that as update="):
        attach(snap, a, L, update)
    attach(snap, a, L, bcs[0], update)
    attach(snap, a, L, bcs, lambda p: bcs.clear())
    with pytest.raises(ValueError, match="bcs has changed"):
        snap.setUp()


def test_an_update_that_raises_on_one_rank_raises_on_all(bench):
    _, a, L, bcs, _ = vector_case()
    snap = bench.snap(snapshots=[0.5])
    attach(snap, a, L, bcs, lambda p: 1 // bench.mpi.rank)
    with pytest.raises(ZeroDivisionError):
        snap.setUp()
