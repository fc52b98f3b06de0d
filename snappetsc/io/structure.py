"""From exported matrices to a system: inputs and outputs at nodes, damping, triangles and constraints."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .exports import dofs
from .exports.matrix import ExportedMatrix, aligned, completed, is_one_triangle

_OPERATORS = ("K", "M", "damping", "A", "E")
_PENALTY = 1e36  # what Abaqus puts on the diagonal of K for a boundary condition


@dataclass(frozen=True)
class Structure:
    """What the user adds to a model's files. Each field is a flag of the command."""

    force: Sequence[str] = ()  #: NODE:DOF, or an equation's number, for each input
    probe: Sequence[str] = ()  #: the same for each output
    dofs: str | None = None  #: a file that says which node and DOF each equation is
    rayleigh: tuple[float, float] | None = None
    loss_factor: float | None = None
    symmetric: bool = False


def build_matrices(chosen: dict[str, Any], structure: Structure) -> tuple[dict[str, Any], list[str]]:
    """Plain matrices by role, with all that ``structure`` adds, and warnings about them."""
    exported = [chosen[role] for role in _OPERATORS if isinstance(chosen.get(role), ExportedMatrix)]
    warnings = list(dict.fromkeys(matrix.doubt for matrix in exported if matrix.doubt))
    operators = [role for role in _OPERATORS if role in chosen]
    matrices, labels = aligned({role: chosen[role] for role in operators} | chosen)
    first = matrices[operators[0]]
    size = first.shape[0] if first.ndim else 1
    if structure.dofs is not None:
        labels = dofs.read_dofs(structure.dofs)
        if len(labels) != size:
            raise ValueError(f"--dofs {structure.dofs} lists {len(labels)} equations, but there are {size}")
    if structure.symmetric:
        matrices |= {role: completed(matrices[role]) for role in operators}
    else:
        warnings += _triangles(matrices)
    fits = all(matrices[role].shape == (size, size) for role in operators)
    fixed = _fixed(matrices, operators) if exported and fits else np.zeros(size, bool)
    if structure.force:
        matrices["B"] = _selection("--force", structure.force, labels, fixed)
    if structure.probe:
        matrices["C"] = _selection("--probe", structure.probe, labels, fixed).T.tocsr()
    warnings += _expanded([*structure.force, *structure.probe], dofs.unpack(labels))
    if fixed.any():
        matrices = _without(fixed, matrices)
    return _damped(matrices, structure), warnings


def _triangles(matrices: dict[str, Any]) -> Iterator[str]:
    """A triangular A is common enough, so it is suspect only beside a triangular E."""
    roles: list[str] = [
        role for role in ("K", "M", "damping", "E") if role in matrices and is_one_triangle(matrices[role])
    ]
    if "E" in roles and is_one_triangle(matrices["A"]):
        roles.insert(0, "A")
    if roles:
        yield (
            f"{' and '.join(roles)} {'is' if len(roles) == 1 else 'are'} triangular, and used as written. "
            "If the file holds one triangle of a symmetric matrix, H is wrong: add --symmetric"
        )


def _fixed(matrices: dict[str, Any], operators: list[str]) -> np.ndarray:
    """Equations that a code keeps for a constrained DOF: empty in every matrix, or held by a penalty."""
    sizes = [abs(scipy.sparse.csr_matrix(matrices[role])) for role in operators]
    empty = np.sum([np.ravel(size.sum(axis=axis)) for size in sizes for axis in (0, 1)], axis=0) == 0
    return empty | (abs(matrices[operators[0]].diagonal()) >= _PENALTY * (1 - 1e-6))


def _without(fixed: np.ndarray, matrices: dict[str, Any]) -> dict[str, Any]:
    free = np.flatnonzero(~fixed)
    kept = dict(matrices)
    for role in matrices.keys() - {"D"}:
        matrix = scipy.sparse.csr_matrix(matrices[role])
        rows, columns = (size == len(fixed) for size in matrix.shape)  # a vector may lie either way
        if rows and columns:
            rows, columns = role != "C", role != "B"
        matrix = matrix[free] if rows else matrix
        kept[role] = matrix[:, free] if columns else matrix
    if kept["B"].count_nonzero() < scipy.sparse.csr_matrix(matrices["B"]).count_nonzero():
        raise ValueError("B acts on a constrained DOF; give other inputs with --B or --force")
    return kept


def _selection(flag: str, places: Sequence[str], labels: np.ndarray | None, fixed: np.ndarray) -> Any:
    """A column for each place, which shares 1 evenly among its equations."""
    rows = []
    for place in places:
        try:
            rows.append(_equations(place, dofs.unpack(labels), len(fixed)))
            if fixed[rows[-1]].any():
                raise ValueError("this DOF is constrained")
        except ValueError as error:
            raise ValueError(f"{flag} {place}: {error}") from None
    counts = np.array(list(map(len, rows)))
    entries = np.repeat(1 / counts, counts), (np.concatenate(rows), np.repeat(np.arange(len(rows)), counts))
    return scipy.sparse.csr_matrix(entries, shape=(len(fixed), len(rows)))


def _expanded(places: Sequence[str], table: np.ndarray | None) -> Iterator[str]:
    """The mean is CalculiX's own rule, but the files do not show where a constraint has replaced a term."""
    if table is None:
        return
    nodes = dict.fromkeys(int(place.partition(":")[0]) for place in places if ":" in place)
    if found := [node for node in nodes if np.bincount(table[table[:, 0] == node, 1]).max() > 1]:
        yield (
            f"forces and probes at node {' and '.join(map(str, found))} take the mean over the section of "
            "the shell or beam. If an *EQUATION, *MPC or coupling ties such a node, H is wrong: use another"
        )


def _equations(place: str, table: np.ndarray | None, size: int) -> np.ndarray:
    match = re.fullmatch(r"\s*(-?\d{1,15})\s*(?::\s*(\w+)\s*)?", place, re.ASCII)
    if match is None:
        raise ValueError("write NODE:DOF, such as 12:3 or 12:UZ, or the number of an equation; one a flag")
    number = int(match[1])
    if match[2] is None:
        if not 1 <= number <= size:
            raise ValueError(f"the equations are numbered from 1 to {size}")
        return np.array([number - 1])
    if table is None:
        raise ValueError(
            "the files do not say which node each equation belongs to; name a .dof or .mapping file with "
            f"--dofs, or give the number of an equation, from 1 to {size}"
        )
    at_node = np.flatnonzero(table[:, 0] == number)
    if not len(at_node):
        raise ValueError(
            f"node {number} has no equation: it is constrained, or not in the model, whose nodes run from "
            f"{table[:, 0].min()} to {table[:, 0].max()}"
        )
    found = at_node[table[at_node, 1] == dofs.dof_number(match[2])]
    if not len(found):
        free = ", ".join(map(str, np.unique(table[at_node, 1])))
        raise ValueError(f"node {number} has only the free DOFs {free}")
    return found


def _damped(matrices: dict[str, Any], structure: Structure) -> dict[str, Any]:
    if structure.rayleigh is None and structure.loss_factor is None:
        return matrices
    if "K" not in matrices:
        raise ValueError("--rayleigh and --loss-factor need a second-order system: name --M and --K")
    sparse = {role: scipy.sparse.csr_matrix(matrices[role]) for role in _OPERATORS if role in matrices}
    if len({matrix.shape for matrix in sparse.values()}) > 1:
        return matrices  # building the system says which one does not fit
    added = {}
    if structure.rayleigh is not None:
        alpha, beta = structure.rayleigh
        added["damping"] = alpha * sparse["M"] + beta * sparse["K"] + sparse.get("damping", 0)
    if structure.loss_factor:
        added["K"] = (1 + 1j * structure.loss_factor) * sparse["K"]
    return matrices | added
