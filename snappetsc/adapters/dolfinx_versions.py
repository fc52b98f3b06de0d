"""All that the adapter uses of DOLFINx and that differs between its releases."""

from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx import fem


def cell_dofs(space: Any) -> np.ndarray:
    """(cells, blocks a cell), ghost cells included. Before 0.7 this is a method that gives a graph."""
    dofs = space.dofmap.list if hasattr(space.dofmap, "list") else space.dofmap.map  # of a compiled form
    return _table(dofs() if callable(dofs) else dofs)


def cell_nodes(mesh: Any) -> np.ndarray:
    """(cells, nodes a cell): rows of ``mesh.geometry.x``."""
    return _table(mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap)


def cell_facets(mesh: Any) -> np.ndarray:
    """(cells, facets a cell). Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    return _table(mesh.topology.connectivity(dim, dim - 1))


def _table(graph: Any) -> np.ndarray:
    if isinstance(graph, np.ndarray):
        return graph
    return graph.array.reshape(graph.num_nodes, -1 if graph.num_nodes else 0)


def is_tags(data: Any) -> bool:
    """Whether subdomain data are mesh tags. Later releases also take lists of entities."""
    return hasattr(data, "indices") and hasattr(data, "values")


def tags(mesh: Any, dim: int, entities: np.ndarray, values: np.ndarray) -> Any:
    return dolfinx.mesh.meshtags(mesh, dim, entities.astype(np.int32), values.astype(np.int32))


def subdomain_data(form: Any, kind: str) -> Any:
    """Those of one kind of integral. From UFL 2023 on there is a list, with an entry for each integral."""
    (domain,) = form.subdomain_data().values()
    data = domain.get(kind)
    return next((each for each in data if each is not None), None) if isinstance(data, list) else data


def set_dirichlet(array: np.ndarray, bcs: list[Any]) -> None:
    """Write the Dirichlet values, ghosts included. A condition does so itself from 0.9 on."""
    for bc in bcs:
        if hasattr(bc, "set"):
            bc.set(array)
        else:
            fem.set_bc(array, [bc])


def dirichlet_dofs(bc: Any) -> np.ndarray:
    """Local and unrolled, ghosts included. In 0.7 and 0.8 only the wrapped object has the method."""
    return np.array(unwrapped(bc).dof_indices()[0])


def unwrapped(item: Any) -> Any:
    """The C++ object, which some releases hand out as it is."""
    return getattr(item, "_cpp_object", item)


def constrains(bc: Any, space: Any) -> bool:
    """Whether a Dirichlet condition is on this space or on a part of it."""
    return bool(unwrapped(space).contains(unwrapped(unwrapped(bc).function_space)))
