"""The operator, right-hand side and outputs as the user gave them: checked, and held until set-up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import SNAPError
from ..online.parameters import Coefficients
from ..parallel.collectives import Comm, concatenate, together, total
from ..parallel.layout import Layout
from ..runtime import PETSc
from . import petsc_data as data
from .assembled import AssembledProblem
from .elements import Discretisation, ElementProblem
from .hints import checked_fields, checked_weights, unit_hints
from .protocol import Problem
from .rhs import AssembledRHS, RowRHS, SplitRHS
from .rows import RowProblem
from .split import SplitProblem
from .units import UnitHints


@dataclass(frozen=True, eq=False)
class Input:
    """``form`` is "split", "rows", "elements", "assembled" or, for outputs, "matrix" or "saved"."""

    form: str
    objects: list[Any] = field(default_factory=list)
    function: Any = None
    rows: Layout | None = None
    columns: Layout | None = None
    #: What lets an operator evaluate a few cells: its Discretisation, or its maker of patches.
    cells: Any = None
    #: Whether the user asked for a split form to be learnt.
    learn: bool = False


def _require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}")


def _private(p: Any) -> Any:
    """A parameter that a user's function may change or keep."""
    return p.copy() if isinstance(p, np.ndarray) else p


def _as_list(objects: Any, name: str) -> list[Any]:
    if isinstance(objects, PETSc.Object) or not hasattr(objects, "__iter__") or not (items := list(objects)):
        raise ValueError(f"{name} must be a list with at least one term")
    return items


def _layout_from_size(comm: Comm, size: Any) -> Layout:
    """From N or (n, N), either of which may be None or PETSc.DECIDE."""
    with together(comm):
        pair = tuple(size) if isinstance(size, (tuple, list)) else (None, size)
        if len(pair) != 2 or not all(
            n is None or (isinstance(n, (int, np.integer)) and n >= -1) for n in pair
        ):
            raise ValueError(f"size must be N, (n, N) or a pair of those for rows and columns, not {size!r}")
        local, whole = (None if n == PETSc.DECIDE else n for n in pair)
        if local is None:
            if whole is None:
                raise ValueError("size must give the local or the global size")
            local = whole // comm.size + (comm.rank < whole % comm.size)
    layout = Layout.from_local(comm, local)
    with together(comm):
        if layout.size == 0 or whole not in (None, layout.size):
            raise ValueError(f"size is {size!r}, but the local sizes add up to {layout.size}")
    return layout


class Definition:
    """All methods are collective. One that raises does so on all ranks, and changes nothing."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.operator: Input | None = None
        self.rhs: Input | None = None
        self.outputs: Input | None = None
        #: What the user knows of units: see `hints`.
        self.fields: Input | None = None
        self.inner_product: Input | None = None
        self.row_weights: Input | None = None
        self._pins: dict[str, PETSc.Object] = {}

    def _keep(self, slot: str, part: Input | None) -> None:
        old = getattr(self, slot)
        released = [*old.objects, self._pins.pop(slot)] if old is not None and old.objects else []
        if part is not None and part.objects:
            part.objects[:] = map(data.reference, part.objects)
            self._pins[slot] = data.pin(part.objects)
        setattr(self, slot, part)
        for obj in released:
            obj.destroy()

    def clear(self) -> None:
        for slot in ("operator", "rhs", "outputs", "fields", "inner_product", "row_weights"):
            self._keep(slot, None)

    def set_split_operator(
        self, mats: Sequence[PETSc.Mat], theta: Callable[..., Any], vectorized: bool
    ) -> None:
        with together(self.comm):
            terms = _as_list(mats, "mats")
            _require_callable(theta, "theta")
            for k, mat in enumerate(terms):
                data.require_object(mat, (PETSc.Mat,), f"mats[{k}]", self.comm)
        rows, columns = self._matrix_layouts(terms[0], "mats[0]")
        for k, mat in enumerate(terms[1:], 1):
            rows.require(
                data.row_layout(mat, self.comm), f"each column of mats[{k}]", "the columns of mats[0]"
            )
            columns.require(
                data.column_layout(mat, self.comm), f"each row of mats[{k}]", "the rows of mats[0]"
            )
        self._keep(
            "operator", Input("split", terms, Coefficients(theta, len(terms), vectorized), rows, columns)
        )

    def _matrix_layouts(self, mat: PETSc.Mat, name: str) -> tuple[Layout, Layout]:
        return self._usable(data.row_layout(mat, self.comm), data.column_layout(mat, self.comm), name)

    @staticmethod
    def _usable(rows: Layout, columns: Layout, name: str) -> tuple[Layout, Layout]:
        if not rows.size >= columns.size > 0:
            raise ValueError(
                f"{name} is {rows.size} x {columns.size}, but must be square or have more rows than columns"
            )
        if rows.size == columns.size:
            rows.require(columns, f"each row of {name}", "its columns")
        return rows, columns

    def set_split_rhs(self, vectors: Sequence[Any], phi: Callable[..., Any] | None, vectorized: bool) -> None:
        """No ``phi`` stands for one constant term."""
        with together(self.comm):
            terms = _as_list(vectors, "vecs")
            names = ["b"] if phi is None else [f"vecs[{k}]" for k in range(len(terms))]
            for name, vector in zip(names, terms):
                data.require_vectors(vector, name, self.comm)
                if data.trailing_shape(vector) != data.trailing_shape(terms[0]):
                    raise ValueError(f"{name} has another number of columns than vecs[0]")
            if phi is not None:
                _require_callable(phi, "theta")
        rows = data.row_layout(terms[0], self.comm)
        for name, vector in zip(names[1:], terms[1:]):
            rows.require(data.row_layout(vector, self.comm), name, "the entries of vecs[0]")
        part = Input(
            "split", terms, Coefficients(phi, len(terms), vectorized, "the right-hand side's theta"), rows
        )
        self._match(part, None)
        self._keep("rhs", part)

    def set_rhs_function(self, function: Callable[..., Any], owner: Any) -> None:
        with together(self.comm):
            _require_callable(function, "rhs")
        self._keep("rhs", Input("rows", function=lambda p, rows: function(owner(), _private(p), rows)))

    def set_function(
        self,
        assemble: Callable[..., Any],
        mat: PETSc.Mat | None,
        rhs: Any,
        learn: bool,
        patch: Any,
        owner: Any,
    ) -> None:
        """With no matrix, the function gives the right-hand side of a split operator."""
        with together(self.comm):
            _require_callable(assemble, "assemble")
            data.require_vectors(rhs, "b", self.comm)
            if mat is not None:
                data.require_object(mat, (PETSc.Mat,), "A", self.comm)
        rhs_rows = data.row_layout(rhs, self.comm)
        if mat is None:
            vectors = [rhs]
            part = Input(
                "assembled",
                vectors,
                lambda p: assemble(owner(), _private(p), None, vectors[0]),
                rhs_rows,
                learn=learn,
            )
            self._match(part, None)
            self._keep("rhs", part)
            return
        rows, columns = self._matrix_layouts(mat, "A")
        rows.require(rhs_rows, "b", "the columns of A")
        objects = [mat, rhs]
        self._keep(
            "operator",
            Input(
                "assembled",
                objects,
                lambda p: assemble(owner(), _private(p), *objects),
                rows,
                columns,
                patch and (lambda some: patch(owner(), some)),
                learn,
            ),
        )
        self._keep("rhs", None)

    def set_row_function(self, function: Callable[..., Any], size: Any, owner: Any) -> None:
        with together(self.comm):
            _require_callable(function, "rows")
        pair = isinstance(size, (tuple, list)) and len(size) == 2
        nested = pair and any(isinstance(each, (tuple, list)) for each in size)
        rows = _layout_from_size(self.comm, size[0] if nested else size)
        columns = _layout_from_size(self.comm, size[1]) if nested else rows
        layouts = self._usable(rows, columns, "the operator")
        self._keep(
            "operator", Input("rows", [], lambda p, idx: function(owner(), _private(p), idx), *layouts)
        )
        self._keep("rhs", None)

    def set_element_function(
        self,
        function: Callable[..., Any],
        cell_dofs: Any,
        size: Any,
        fixed: Any,
        values: Any,
        learn: bool,
        owner: Any,
    ) -> None:
        with together(self.comm):
            _require_callable(function, "elements")
        layout = _layout_from_size(self.comm, size)
        given = (lambda p, dofs: values(owner(), _private(p), dofs)) if callable(values) else values
        mesh = Discretisation.checked(self.comm, layout.size, cell_dofs, fixed, given)
        self._keep(
            "operator",
            Input(
                "elements",
                [],
                lambda p, cells: function(owner(), _private(p), cells),
                layout,
                layout,
                mesh,
                learn,
            ),
        )
        self._keep("rhs", None)

    def set_outputs(self, outputs: Any) -> None:
        if outputs is None:
            self._keep("outputs", None)
            return
        with together(self.comm):
            data.require_object(outputs, (PETSc.Mat, PETSc.Vec), "C", self.comm)
        layout = data.column_layout if isinstance(outputs, PETSc.Mat) else data.row_layout
        part = Input("matrix", [outputs], columns=layout(outputs, self.comm))
        self._match(None, part)
        self._keep("outputs", part)

    def set_fields(self, index_sets: Any) -> None:
        self._keep_hint(
            "fields",
            None if index_sets is None else Input("hint", function=checked_fields(self.comm, index_sets)),
        )

    def set_inner_product(self, mat: Any) -> None:
        if mat is not None:
            with together(self.comm):
                data.require_object(mat, (PETSc.Mat,), "M", self.comm)
        self._keep_hint("inner_product", None if mat is None else Input("hint", [mat]))

    def set_row_weights(self, weights: Any) -> None:
        self._keep_hint(
            "row_weights",
            None if weights is None else Input("hint", function=checked_weights(self.comm, weights)),
        )

    def _keep_hint(self, slot: str, part: Input | None) -> None:
        if self.operator is not None:
            self.hints(**{slot: part})
        self._keep(slot, part)

    def hints(self, **changed: Input | None) -> UnitHints:
        """Checked against the operator, which must be set."""
        assert (
            self.operator is not None and self.operator.rows is not None and self.operator.columns is not None
        )
        fields, inner, weights = (
            changed.get(slot, getattr(self, slot)) for slot in ("fields", "inner_product", "row_weights")
        )
        return unit_hints(
            self.operator.rows,
            self.operator.columns,
            fields.function if fields else None,
            inner.objects[0] if inner else None,
            weights.function if weights else None,
        )

    def output_rows(self, most: int) -> np.ndarray | None:
        """The local rows of C^T, if C has at most so many rows and they can be had."""
        if self.outputs is None or self.outputs.form == "saved":
            return None
        (outputs,) = self.outputs.objects
        if isinstance(outputs, PETSc.Vec):
            return data.read_vectors(outputs)
        count, layout = outputs.getSize()[0], data.row_layout(outputs, self.comm)
        if count > most or outputs.getType() in ("python", "shell"):
            return None
        return data.multiply(outputs, np.eye(count)[layout.start : layout.stop], adjoint=True).conj()

    def set_saved_outputs(self, apply: Callable[[Layout, np.ndarray], np.ndarray] | None) -> None:
        """Outputs from a file. They give way to a C of the user's."""
        if self.outputs is None or self.outputs.form == "saved":
            self._keep("outputs", None if apply is None else Input("saved", function=apply))

    @property
    def learns(self) -> bool:
        return any(part is not None and part.learn for part in (self.operator, self.rhs))

    @property
    def complete(self) -> bool:
        """Whether both A(p) and b(p) are given."""
        return self.operator is not None and (self.operator.form != "split" or self.rhs is not None)

    def _match(self, rhs: Input | None, outputs: Input | None) -> None:
        operator = self.operator
        if operator is None or operator.rows is None or operator.columns is None:
            return
        if rhs is not None and rhs.rows is not None:
            operator.rows.require(rhs.rows, "the right-hand side", "the operator's columns")
        if outputs is not None and outputs.columns is not None:
            operator.columns.require(outputs.columns, "each row of the outputs C", "the operator's rows")

    def watched(self) -> list[Any]:
        """The objects whose values define the problem."""
        parts = (self.operator, self.rhs, self.inner_product)
        return [obj for part in parts if part and part.form in ("split", "hint") for obj in part.objects]

    def problem(self) -> Problem:
        operator, rhs = self.operator, self.rhs
        if operator is None or operator.rows is None or operator.columns is None:
            raise SNAPError(
                "no operator is set: call setSplitOperator, setElementFunction, setRowFunction or setFunction"
            )
        self._match(rhs, self.outputs)
        rows, columns = operator.rows, operator.columns
        if operator.form != "split":
            if rhs is not None:
                raise SNAPError(
                    "two right-hand sides are set: the operator's function gives b, so set no other"
                )
            if operator.form == "rows":
                return RowProblem(operator.function, rows, columns)
            if operator.form == "elements":
                return ElementProblem(operator.function, operator.cells, rows)
            mat, vectors = operator.objects
            return AssembledProblem(operator.function, mat, vectors, rows, columns, operator.cells)
        if rhs is None:
            raise SNAPError("no right-hand side is set: call setRHS, setSplitRHS or setRHSFunction")
        with together(self.comm):
            for k, mat in enumerate(operator.objects):
                data.require_assembled(mat, f"mats[{k}]")
        source: SplitRHS | RowRHS | AssembledRHS
        if rhs.form == "split":
            source = SplitRHS(rhs.objects, rhs.function, rows)
        elif rhs.form == "rows":
            source = RowRHS(rhs.function, rows)
        else:
            source = AssembledRHS(rhs.function, rhs.objects[0], rows)
        return SplitProblem(operator.objects, operator.function, source, rows, columns)

    def apply_outputs(self, block: np.ndarray) -> np.ndarray | None:
        """C times a block of local rows, on all ranks; None with no outputs."""
        if self.outputs is None:
            return None
        with np.errstate(all="ignore"):
            result = self._output_product(self.outputs, block)
        if not np.isfinite(result).all():
            raise ValueError("the outputs C hold NaN or infinity: call setOutputs with a finite C")
        return result

    def _output_product(self, part: Input, block: np.ndarray) -> np.ndarray:
        if part.form == "saved" and self.operator is not None:
            return part.function(self.operator.columns, block)
        (outputs,) = part.objects
        if isinstance(outputs, PETSc.Vec):
            return total(self.comm, data.read_vectors(outputs).T @ block)
        with together(self.comm):
            data.require_assembled(outputs, "C")
        return concatenate(self.comm, data.multiply(outputs, block))
