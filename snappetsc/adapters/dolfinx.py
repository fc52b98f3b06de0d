"""UFL forms of DOLFINx as a SNAP problem that assembles, online, only the cells at the sampled rows.

DOLFINx does all of the assembly. Each integral is restricted by mesh tags, and assembled into a
sequential matrix whose local-to-global map drops the rows that are not wanted.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc

from ..parallel.collectives import anywhere, together
from ..problems.patches import CannotRestrict, Patch
from ..runtime import PETSc
from ..snap import SNAP
from . import dolfinx_versions as versions

__all__ = ["attach"]

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}


def attach(
    snap: SNAP,
    a: Any,
    L: Any,
    bcs: Sequence[Any] | None = None,
    update: Callable[[Any], None] | None = None,
    *,
    move: Callable[[Any, np.ndarray], Any] | None = None,
    learn: bool = False,
) -> None:
    """Have ``snap`` solve a(u, v) = L(v) with Dirichlet conditions ``bcs``. Collective.

    ``update(p)`` runs on all ranks before each assembly, and may set constants, coefficient functions,
    Dirichlet values or the mesh's coordinates. ``move(p, x)`` returns where some nodes, with coordinates x
    of shape (nodes, 3), lie at p. Unlike ``update`` it is asked only for the nodes in use, and the mesh is
    put back afterwards. ``learn`` is as in ``SNAP.setFunction``.
    """
    if callable(bcs):
        raise TypeError("bcs must be a list of Dirichlet conditions, not a function: pass that as update=")
    if update is None and move is None:
        raise TypeError("nothing depends on p: pass update(p), move(p, x) or both")
    for name, function in (("update", update), ("move", move)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    problem = _VariationalProblem(a, L, bcs, update, move)
    A = fem_petsc.create_matrix(problem.compiled[0])
    b = problem.ghosted_vector()
    try:
        snap.setFunction(problem.assemble, A, b, learn, patch=problem.patch)
    finally:
        A.destroy()
        b.destroy()


def _compiled(form: Any, name: str, rank: int) -> Any:
    if isinstance(form, ufl.Form):
        found = len(form.arguments())
    elif hasattr(form, "function_spaces"):
        found = form.rank
    else:
        hint = ": write a block system on a mixed element" if isinstance(form, (list, tuple)) else ""
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}{hint}")
    if found != rank:
        raise ValueError(
            f"{name} must be a {('linear', 'bilinear')[rank - 1]} form, but has {found} arguments"
        )
    return fem.form(form)


def _require_same_test_space(a: Any, L: Any) -> None:
    """DOLFINx checks no sizes, and would write beyond the end of b. Collective."""
    first, second = a.function_spaces[0], L.function_spaces[0]
    same = np.array_equal(versions.cell_dofs(first), versions.cell_dofs(second))
    if anywhere(a.mesh.comm, not same or first.dofmap.bs != second.dofmap.bs):
        raise ValueError("a and L must have their test functions in the same function space")


def _conditions(bcs: Any, a: Any) -> list[Any]:
    """A condition on another space would be left out of A, and still be written into b."""
    found = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for k, bc in enumerate(found):
        if not hasattr(versions.unwrapped(bc), "dof_indices"):
            raise TypeError(f"bcs[{k}] must be a Dirichlet condition, not {type(bc).__name__}")
        if not any(versions.constrains(bc, space) for space in a.function_spaces):
            raise ValueError(
                f"bcs[{k}] is on another function space than a: make it on that space or on its sub(i), "
                "not on a copy or a collapsed space"
            )
    return found


class _VariationalProblem:
    def __init__(self, a: Any, L: Any, bcs: Any, update: Any, move: Any) -> None:
        self._forms, self._update, self._move = (a, L), update, move
        self.compiled = _compiled(a, "a", 2), _compiled(L, "L", 1)
        _require_same_test_space(*self.compiled)
        self._bcs = _conditions(bcs, self.compiled[0])
        self._given_bcs = bcs if isinstance(bcs, list) else self._bcs
        self._dofmap = self.compiled[0].function_spaces[0].dofmap
        self._geometry = self.compiled[0].mesh.geometry

    def ghosted_vector(self) -> PETSc.Vec:
        blocks, width = self._dofmap.index_map, self._dofmap.index_map_bs
        sizes = blocks.size_local * width, blocks.size_global * width
        ghosts = np.asarray(blocks.ghosts, PETSc.IntType)
        return PETSc.Vec().createGhost(ghosts, sizes, width, comm=self.compiled[0].mesh.comm)

    @contextmanager
    def _at(self, p: Any, nodes: np.ndarray | slice) -> Iterator[None]:
        """Within the block the forms stand at p, on the cells of these nodes."""
        if self._update is not None:
            self._update(p)
        if self._given_bcs != self._bcs:
            raise ValueError(
                "the list bcs has changed since attach: keep its conditions, and have update set the "
                "Constant or Function that holds their values"
            )
        if self._move is None:
            yield
            return
        x = self._geometry.x
        before = x[nodes].copy()
        moved = np.asarray(self._move(p, before.copy())) if len(before) else before
        if moved.shape != before.shape:
            raise ValueError(f"move must return coordinates of shape {before.shape}, not {moved.shape}")
        try:
            x[nodes] = moved
            yield
        finally:
            x[nodes] = before

    def assemble(self, snap: SNAP, p: Any, A: PETSc.Mat, b: PETSc.Vec) -> None:
        a, L = self.compiled
        with ExitStack() as stack:
            # The assembly communicates, so no rank may enter it if the user's functions raised on another.
            with together(a.mesh.comm, collective=True):
                stack.enter_context(self._at(p, slice(None)))
            A.zeroEntries()
            fem_petsc.assemble_matrix(A, a, bcs=self._bcs)
            with b.localForm() as local:
                local.set(0)
            fem_petsc.assemble_vector(b, L)
            if self._bcs:
                fem_petsc.apply_lifting(b, [a], [self._bcs])
        b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
        with b.localForm() as local:
            versions.set_dirichlet(local.array, self._bcs)

    def _space(self) -> Any:
        """The one function space of forms that can be restricted."""
        if not all(isinstance(form, ufl.Form) for form in self._forms):
            raise CannotRestrict("a or L is compiled already: pass the UFL forms, not the result of fem.form")
        spaces = [argument.ufl_function_space() for form in self._forms for argument in form.arguments()]
        if any(space != spaces[0] for space in spaces) or self._dofmap.bs != self._dofmap.index_map_bs:
            raise CannotRestrict("the test and trial functions do not share one whole function space")
        for form in self._forms:
            for kind in sorted({integral.integral_type() for integral in form.integrals()}):
                if kind not in _CODIMENSIONS:
                    raise CannotRestrict(f"a form has {kind} integrals")
                data = versions.subdomain_data(form, kind)
                if data is not None and not versions.is_tags(data):
                    raise CannotRestrict(f"the subdomains of the {kind} integrals are not mesh tags")
        return spaces[0]

    def patch(self, snap: SNAP, rows: np.ndarray) -> Patch:
        """This rank's contributions to some global rows. Collective."""
        space = self._space()
        mesh, width, cell_dofs = space.mesh, self._dofmap.bs, versions.cell_dofs(space)
        blocks = self._dofmap.index_map
        numbers = np.concatenate([np.arange(*blocks.local_range), blocks.ghosts]).astype(np.int64)
        wanted = np.flatnonzero(np.isin(numbers, rows // width))
        touching = np.isin(cell_dofs, wanted).any(axis=1)
        entities = [np.flatnonzero(touching)]
        kinds = {integral.integral_type() for form in self._forms for integral in form.integrals()}
        if kinds != {"cell"}:
            facets = versions.cell_facets(mesh)
            entities.append(np.unique(facets[touching]))
            if "interior_facet" in kinds:
                touching = np.isin(facets, entities[1]).any(axis=1)
        nodes = np.unique(versions.cell_nodes(mesh)[touching])
        bilinear, linear = (_restricted(form, mesh, entities) for form in self._forms)

        def unrolled(indices: np.ndarray) -> np.ndarray:
            return (width * indices[:, np.newaxis] + np.arange(width)).ravel()

        matrix = _small_matrix(wanted, len(numbers), width, cell_dofs[touching])

        def entries() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            matrix.zeroEntries()
            for form in bilinear:
                fem_petsc.assemble_matrix(matrix, form)
            matrix.assemble()
            return matrix.getValuesCSR()

        pointers, columns, _ = entries()
        unknowns, loaded, touched = (
            unrolled(numbers),
            unrolled(wanted),
            unrolled(np.unique(cell_dofs[touching])),
        )
        fixed = np.intersect1d(
            np.concatenate([touched[:0], *map(versions.dirichlet_dofs, self._bcs)]),
            np.append(touched, loaded),
        )
        fixed = fixed[np.argsort(unknowns[fixed])]
        loads, values = np.zeros((2, len(unknowns)), PETSc.ScalarType)

        def evaluate(p: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            loads[touched] = 0
            with self._at(p, nodes):
                contributions = entries()[2]
                for form in linear:
                    fem.assemble_vector(loads, form)
            if len(fixed):
                versions.set_dirichlet(values, self._bcs)
            return contributions, loads[loaded, np.newaxis], values[fixed, np.newaxis]

        loaded_rows = unknowns[loaded]
        entry_rows = np.repeat(loaded_rows, np.diff(pointers))
        return Patch(entry_rows, unknowns[columns], loaded_rows, unknowns[fixed], evaluate)


def _restricted(form: Any, mesh: Any, entities: list[np.ndarray]) -> list[Any]:
    """Compiled forms that add up to this one on some cells and facets. Collective.

    Integrals over everything get a form of their own: beside tagged ones they would share a quadrature rule.
    """
    parts: dict[bool, list[Any]] = {}
    made: dict[tuple[str, bool], Any] = {}
    for integral in form.integrals():
        kind, whole = integral.integral_type(), integral.subdomain_id() in ("everywhere", "otherwise")
        if (kind, whole) not in made:
            chosen = entities[_CODIMENSIONS[kind]]
            values = np.ones(len(chosen))
            if not whole:
                given = versions.subdomain_data(form, kind)
                kept = np.isin([] if given is None else given.indices, chosen)
                chosen, values = (
                    (chosen[:0],) * 2 if given is None else (given.indices[kept], given.values[kept])
                )
            made[kind, whole] = versions.tags(mesh, mesh.topology.dim - _CODIMENSIONS[kind], chosen, values)
        number = 1 if whole else integral.subdomain_id()
        parts.setdefault(whole, []).append(
            integral.reconstruct(subdomain_id=number, subdomain_data=made[kind, whole])
        )
    return [fem.form(ufl.Form(integrals)) for integrals in parts.values()]


def _small_matrix(wanted: np.ndarray, count: int, width: int, cell_dofs: np.ndarray) -> PETSc.Mat:
    """A sequential matrix for the rows of some of ``count`` local blocks, with the local columns."""
    places = np.full(count, -1, PETSc.IntType)
    places[wanted] = np.arange(len(wanted))
    # A row meets the unknowns of its cells and, through interior facets, of their few neighbours.
    cells = np.bincount(cell_dofs.ravel(), minlength=count)[wanted]
    room = np.repeat(width * np.minimum(7 * cells * cell_dofs.shape[1], count), width).astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(
        (width * len(wanted), width * count), width, nnz=room if len(room) else 0, comm=PETSc.COMM_SELF
    )
    maps = [
        PETSc.LGMap().create(indices, width, comm=PETSc.COMM_SELF)
        for indices in (places, np.arange(count, dtype=PETSc.IntType))
    ]
    matrix.setLGMap(*maps)
    return matrix
