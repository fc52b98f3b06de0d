"""Checks on what users say of their fields, norms and row weights. All is collective."""

from typing import Any

import numpy as np

from ..parallel.collectives import Comm, together
from ..parallel.halo import accumulate
from ..parallel.layout import Layout
from ..runtime import PETSc
from . import petsc_data as data
from .fields import Fields
from .units import UnitHints


def checked_fields(comm: Comm, index_sets: Any) -> list[np.ndarray]:
    """The sorted global indices that this rank gave for each field."""
    with together(comm):
        if isinstance(index_sets, (PETSc.IS, str)) or not hasattr(index_sets, "__iter__"):
            raise TypeError(f"index_sets must be a list of PETSc.IS, not {type(index_sets).__name__}")
        found = [each.getIndices() if isinstance(each, PETSc.IS) else np.asarray(each) for each in index_sets]
        for k, indices in enumerate(found):
            if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
                raise TypeError(f"index_sets[{k}] must be a PETSc.IS or a list of global indices")
    if len(set(comm.allgather(len(found)))) > 1:
        raise ValueError("index_sets must hold the same number of fields on all ranks")
    return [np.unique(indices).astype(np.int64) for indices in found]


def checked_weights(comm: Comm, weights: Any) -> tuple[Layout, np.ndarray]:
    with together(comm):
        data.require_object(weights, (PETSc.Vec,), "v", comm)
        values = data.read_vectors(weights)[:, 0]
        if values.imag.any() or not (np.isfinite(values) & (values.real > 0)).all():
            raise ValueError("the row weights v must be positive and finite")
    return data.row_layout(weights, comm), values.real.copy()


def _fields(layout: Layout, index_sets: list[np.ndarray]) -> Fields:
    comm, labels = layout.comm, np.zeros(layout.local, np.int32)
    for number, indices in enumerate(index_sets, 1):
        with together(comm):
            if len(indices) and not 0 <= indices[0] <= indices[-1] < layout.size:
                raise ValueError(f"index_sets[{number - 1}] holds an index outside 0..{layout.size - 1}")
        members = accumulate(layout, indices, np.ones(len(indices))) > 0
        with together(comm):
            if labels[members].any():
                raise ValueError(f"index_sets[{number - 1}] overlaps index_sets[{labels[members].max() - 1}]")
        labels[members] = number
    return Fields.of(comm, labels)


def unit_hints(
    rows: Layout,
    columns: Layout,
    index_sets: list[np.ndarray] | None,
    inner: PETSc.Mat | None,
    weights: tuple[Layout, np.ndarray] | None,
) -> UnitHints:
    """The hints, which must fit an operator of these layouts."""
    if inner is not None:
        with together(rows.comm):
            data.require_assembled(inner, "M")
        for layout in (data.row_layout, data.column_layout):
            columns.require(layout(inner, rows.comm), "the inner product M", "the operator's rows")
    if weights is not None:
        rows.require(weights[0], "the row weights v", "the operator's columns")
        if rows.size != columns.size:
            raise ValueError("row weights would change a least-squares problem: scale its rows yourself")
    return UnitHints(_fields(columns, index_sets) if index_sets else None, inner, weights and weights[1])
