"""The output matrix C in a file, so that a loaded model can apply it to solutions that it has yet to make."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SNAPError
from ..parallel.collectives import exchange, total
from ..parallel.layout import Layout
from ..problems import petsc_data
from ..problems.definition import Input
from ..runtime import PETSc
from .distributed import Distributed
from .online_model import Node


def encode_outputs(part: Input | None) -> Node | None:
    """C as (row, column) pairs and values. Both are None for a matrix that only multiplies. Collective."""
    if part is None or part.columns is None:
        return None if part is None else dict(part.function.node)
    (outputs,), comm = part.objects, part.columns.comm
    local: Any
    if isinstance(outputs, PETSc.Vec):
        count, local, corner = 1, petsc_data.read_vectors(outputs).T, (0, part.columns.start)
    else:
        count, local = outputs.getSize()[0], petsc_data.read_rows(outputs)
        # From the local sizes: in PETSc 3.18 a parallel SELL matrix from MatConvert reports the range (0, 0).
        corner = (petsc_data.row_layout(outputs, comm).start, 0)
    node: Node = {"shape": [count, part.columns.size], "places": None, "values": None}
    if local is not None:
        entries = sp.coo_matrix(local)
        layout = Layout.from_local(comm, entries.nnz)
        places = np.column_stack([entries.row, entries.col]).astype(np.int64) + corner
        node["places"] = Distributed(layout, places)
        node["values"] = Distributed(layout, entries.data[:, np.newaxis])
    return node


@dataclass(eq=False)
class SavedOutputs:
    """Applies a C that was read from a file. Its entries lie on any ranks until they are first needed."""

    node: Node
    _local: tuple[Layout, Any] | None = None

    def __call__(self, columns: Layout, block: np.ndarray) -> np.ndarray:
        """C times the local rows of a block, on all ranks. Collective."""
        if self.node["shape"][1] != columns.size:
            raise ValueError(
                f"the loaded outputs are for {self.node['shape'][1]} unknowns, but the operator has "
                f"{columns.size}: call setOutputs with another C, or with None"
            )
        if self.node["places"] is None:
            raise SNAPError(
                "the outputs C were matrix-free, so the file holds only their product with the saved basis: "
                "call setOutputs(C) again before a fallback or a change of the model"
            )
        if self._local is None or self._local[0] is not columns:
            self._local = columns, self._own_columns(columns)
        return total(columns.comm, self._local[1] @ block)

    def _own_columns(self, columns: Layout) -> sp.csr_matrix:
        places, values = self.node["places"].values, self.node["values"].values[:, 0]
        order = np.argsort(places[:, 1], kind="stable")
        sent = np.diff(np.searchsorted(places[order, 1], columns.ranges))
        received = np.array(columns.comm.alltoall(sent.tolist()))
        places, values = (exchange(columns.comm, each[order], sent, received) for each in (places, values))
        shape = (self.node["shape"][0], columns.local)
        return sp.csr_matrix((values, (places[:, 0], places[:, 1] - columns.start)), shape=shape)
