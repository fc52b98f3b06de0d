"""SNAP.save and SNAP.load: a whole model to a file, and from a file to a workspace. All is collective."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import FileFormatError, SNAPError
from ..io.atomic import check_writable
from ..online.model import Model
from ..online.reasons import Reason
from ..online.sampled import SampledCell, SampledModel
from ..online.split import SplitModel
from ..parallel.collectives import Comm, anywhere, from_first, together
from ..problems.definition import Definition
from ..problems.fields import field_products
from ..problems.split import SplitProblem
from ..solvers.defaults import ManagedKSP
from ..training.basis import Basis
from ..training.history import Training
from ..training.plan import GivenSnapshot, Plan
from ..training.projections.all_rows import all_rows
from ..training.settings import Settings, updated
from ..training.store import SnapshotStore
from ..training.workspace import Workspace
from . import distributed, online_model
from .container import FilePath, decoding
from .fingerprint import split_functions
from .online_model import Node
from .outputs import SavedOutputs, encode_outputs
from .snapshots import SavedSnapshots, encode_problem, encode_snapshots, in_scalars, parameter_table

# The settings that a file holds, under the names of their options. The others belong to a run.
_SHAPING = (
    "oversampling",
    "seed",
    "pivot_rhs",
    "anchor_type",
    "basis_type",
    "basis_tol",
    "residual_type",
    "projection",
    "learn_split",
)
# These do not shape the saved model, so that a value that was set before `load` can stand.
_ADJUSTABLE = (
    "rtol",
    "error_rtol",
    "output_rtol",
    "output_floor",
    "max_snapshots",
    "max_basis_size",
    "fallback",
    "error_if_not_converged",
)
_SAVED = ("type", "type_named", "residual_only", *_SHAPING, *_ADJUSTABLE)
_ADVICE = "Attach the operator and right-hand side that it was saved with"


def agreed_path(comm: Comm, path: Any, writable: bool = False) -> str:
    """The first rank's path, made absolute if there are other ranks, whose working folders may differ."""
    with together(comm):
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"path must be text or a Path, not {type(path).__name__}")
        if writable and comm.rank == 0:
            check_writable(path)
    return os.fspath(path) if comm.size == 1 else comm.bcast(os.path.abspath(path))


def require_apart(comm: Comm, path: str, checkpoint: str | None) -> None:
    with together(comm):
        if checkpoint is not None and os.path.realpath(path) == os.path.realpath(checkpoint):
            raise ValueError(f"{path} is the checkpoint: save the model under another name")


def save(
    path: FilePath, workspace: Workspace, definition: Definition, plan: Plan, settings: Settings
) -> None:
    assert workspace.sweeper is not None
    content = {
        "kind": "whole",
        "metadata": "{}",
        "model": online_model.encode_model(workspace.sweeper.model),
        **encode_problem(workspace, plan),
        **encode_snapshots(workspace, plan),
        "mixings": workspace.sweeper.basis.mixings,
        "outputs": encode_outputs(definition.outputs),
        "settings": {name: getattr(settings, name) for name in _SAVED},
        "snapshot_parameters": plan.fixed,
        "training_parameters": plan.training,
        "training": _encode_training(workspace.training, workspace.shape),
    }
    distributed.write(definition.comm, path, content)


def _encode_training(training: Training | None, shape: tuple[int, ...]) -> Node | None:
    if training is None:
        return None
    return {
        "reason": int(training.reason),
        "residual": np.array([training.residual], float),
        "errors": None
        if training.error is None
        else np.array([training.error, training.output_error], float),
        "steps": len(training.history),
        "failed_parameters": parameter_table([p for p, _ in training.failures], shape),
        "failure_messages": [message for _, message in training.failures],
    }


def _decode_settings(node: Node, trained: bool) -> Settings:
    """Version 1 trained by the residual alone, and a model of that version keeps to that."""
    values = {name: node[name] for name in _SHAPING + _ADJUSTABLE if node.get(name) is not None}
    # The sampler is not checked: it may be one that the user has yet to register.
    sampler, named = str(node["type"]), bool(node["type_named"])
    return replace(
        updated(Settings(), "", values),
        type=sampler,
        type_named=named,
        residual_only=bool(node.get("residual_only", trained)),
    )


class LoadedModel:
    """A file that has been read and checked, and waits for its problem."""

    def __init__(self, comm: Comm, path: FilePath) -> None:
        (content, *_) = records = distributed.read_index(comm, path)
        if content["kind"] == "reduced":
            raise FileFormatError(
                f"{path} holds only a reduced model, with no basis: open it with ReducedModel.load"
            )
        if content["kind"] == "checkpoint":
            raise FileFormatError(online_model.NOT_A_MODEL.format(path))
        distributed.read_tall(comm, path, records)
        self._comm, self._content = comm, content
        self.snapshots = SavedSnapshots(comm, path, records)
        with decoding(path):
            self._settings = _decode_settings(content["settings"], content["training"] is not None)
            self.outputs = None if content["outputs"] is None else SavedOutputs(content["outputs"])
            self.size: int = sum(piece["size"] for piece in content["model"]["pieces"])
            self.training = self._training(content["training"])
            self._plan = self.plan()

    def _training(self, node: Node | None) -> Training | None:
        if node is None:
            return None
        history = tuple(self.snapshots.history[: node["steps"]])
        failures = tuple(zip(node["failed_parameters"], node["failure_messages"]))
        errors = () if node.get("errors") is None else node["errors"].reshape(2).tolist()
        return Training(Reason(node["reason"]), float(node["residual"][0]), history, failures, *errors)

    def plan(self) -> Plan:
        """The values of its given snapshots are filled in by `workspace`."""
        layout = self._content["regions"][0]["q"].layout
        given = [GivenSnapshot(p, np.empty((0, 0)), layout) for p in self.snapshots.given]
        return Plan(self._content["snapshot_parameters"], given, self._content["training_parameters"])

    def settings(self, present: Settings) -> Settings:
        kept = [name for name in _ADJUSTABLE if getattr(present, name) != getattr(Settings, name)]
        return replace(
            present, **{name: getattr(self._settings, name) for name in _SAVED if name not in kept}
        )

    def check(self, definition: Definition) -> None:
        """Raise if a whole problem is attached, and is not the saved one."""
        if definition.complete:
            self.snapshots.require(definition.problem(), f"{_ADVICE}, or call reset() first")

    def workspace(self, definition: Definition, plan: Plan, defaults: ManagedKSP) -> Workspace:
        """The saved state on the attached problem. ``plan`` is the object's, which began as `plan`'s."""
        if not definition.complete:
            missing = "operator" if definition.operator is None else "right-hand side"
            raise SNAPError(f"the model from {self.snapshots.path} has no {missing}. {_ADVICE}")
        workspace = Workspace(definition, self._plan, defaults)
        try:
            store = workspace.store
            self.snapshots.restore(workspace, self.snapshots.require(store.problem, _ADVICE))
            mixings = [None if each is None else in_scalars(each) for each in self._content["mixings"]]
            basis = Basis(store.regions, self._settings.basis_type, None, 0, mixings)
            model = self._model(store, basis)
            same = _apply_outputs(model, basis, definition)
            workspace.adopt(model, basis, self.training, self._plan, self._settings)
            if model.calibration is not None:
                store.calibrator.resume(model.calibration)
            if not _follow_hints(store, model, basis) or (not same and model.calibration is not None):
                # Other fields and outputs need their own estimates and tests, and perhaps more training.
                workspace.validity.outputs_version += 1
                store.calibrator.remeasure(store.units)
            elif model.calibration is not None:
                for region in store.regions:
                    region.tested = region.q.count
        except BaseException:
            workspace.destroy()
            raise
        plan.given[: len(self._plan.given)] = _recovered(store, self.snapshots.given)
        return workspace

    def _model(self, store: SnapshotStore, basis: Basis) -> Model[Any]:
        def read_cell(piece: int, cell: Node, centre: np.ndarray) -> SampledCell:
            sample, columns = online_model.decode_sample(cell), basis.piece(piece)
            if self._settings.type == "apsnap":
                evaluate = all_rows(store.problem, columns, store.scale)
            else:
                evaluate = store.problem.restrict(sample.rows, columns, centre)
            weights = cell["fit_weights"], cell["gauge_weights"]
            return SampledCell(
                sample,
                cell["spread"],
                evaluate,
                *weights,
                columns.shape[1],
                online_model.decode_levels(cell, columns.shape[1]),
            )

        problem, functions = store.given, split_functions(store.given)
        if functions is None and self._content["model"].get("learnt") is None:
            return SampledModel(
                **online_model.decode_model(self._content["model"], read_cell),
                agree=partial(from_first, self._comm),
            )
        with decoding(self.snapshots.path):
            arguments = online_model.decode_split_model(self._content["model"])
        if functions is None:
            functions = arguments["learnt"].coefficients(
                problem.theta if isinstance(problem, SplitProblem) else None
            )
        return SplitModel(**arguments, theta=functions[0], phi=functions[1])


def _apply_outputs(model: Model[Any], basis: Basis, definition: Definition) -> bool:
    """Follow the user if they have set or removed the outputs. Returns whether those are the saved ones."""
    if definition.outputs is not None and definition.outputs.form == "saved":
        return True

    def agree(old: np.ndarray | None, new: np.ndarray | None) -> bool:
        if old is None or new is None or old.shape != new.shape:
            return old is new
        return bool(
            (np.abs(old - new).max(axis=1, initial=0) <= 1e-9 * np.abs(old).max(axis=1, initial=0)).all()
        )

    outputs = [definition.apply_outputs(basis.piece(k)) for k in range(len(model.pieces))]
    same = from_first(
        definition.comm, all(agree(piece.outputs, new) for piece, new in zip(model.pieces, outputs))
    )
    model.pieces = tuple(
        replace(piece, outputs=new, dual=piece.dual if same else None)
        for piece, new in zip(model.pieces, outputs)
    )
    return same


def _follow_hints(store: SnapshotStore, model: Model[Any], basis: Basis) -> bool:
    """Take the fields, weights and inner product that the user names. Returns whether they are as saved."""
    hints, saved = store.hints, store.found
    named: dict[str, Any] = {
        "fields": hints.fields or saved.fields,
        "rows": saved.rows if hints.row_weights is None else hints.row_weights,
    }
    found = replace(saved, **named)
    differ = not np.array_equal(found.fields.labels, saved.fields.labels) or not np.array_equal(
        np.asarray(found.rows), np.asarray(saved.rows)
    )
    if anywhere(store.problem.rows.comm, differ):
        store.replace(store.regions, replace(store.units, **named), found, True)
        return False
    if hints.inner_product is None or model.calibration is None:
        return True
    old, new = (
        model.pieces[0].grams,
        field_products(saved.fields, hints.inner_product, basis.piece(0), basis.piece(0)),
    )
    return old is not None and from_first(
        store.problem.rows.comm, bool(np.abs(old - new).max(initial=0) <= 1e-9 * np.abs(new).max(initial=0))
    )


def _recovered(store: SnapshotStore, ps: np.ndarray) -> list[GivenSnapshot]:
    """The snapshots that came from addSnapshot, for a later set-up from scratch."""
    unused = [(region, k) for region in store.regions for k in range(len(region.parameters))]
    given = []
    for p in ps:
        region, k = next(pair for pair in unused if np.array_equal(pair[0].parameters[pair[1]], p))
        unused.remove((region, k))
        given.append(GivenSnapshot(p, region.solution(k), store.problem.columns))
    return given
