"""A workspace's snapshots in a file: as Q R, region by region, whole or as what is new since a mark."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import FileFormatError
from ..parallel.collectives import Comm, anywhere
from ..problems.fields import Fields
from ..problems.petsc_data import IS_COMPLEX
from ..problems.protocol import Problem
from ..problems.units import Units
from ..training.history import TrainingStep
from ..training.plan import Plan
from ..training.snapshots import Snapshots
from ..training.workspace import Workspace
from . import fingerprint
from .container import FilePath, decoding
from .distributed import Distributed
from .online_model import Node


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a workspace had come."""

    regions: list[Snapshots]
    units: Units
    #: For each region, the numbers of parameters, of columns of Q, and of columns of R.
    counts: list[tuple[int, int, int]]
    steps: int

    @classmethod
    def of(cls, workspace: Workspace) -> "Progress":
        regions = list(workspace.store.regions)
        counts = [(len(each.parameters), each.q.count, len(each.owners)) for each in regions]
        return cls(regions, workspace.store.found, counts, len(workspace.history))


def parameter_table(ps: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(ps).reshape(len(ps), *shape)


def encode_steps(steps: list[TrainingStep], shape: tuple[int, ...]) -> Node:
    return {
        "parameters": parameter_table([step.parameter for step in steps], shape),
        "residuals": np.array([step.residual for step in steps], float),
        "basis_sizes": np.array([step.basis_size for step in steps], np.int64),
    }


def encode_problem(workspace: Workspace, plan: Plan) -> Node:
    """What only the first record holds. Collective."""
    store, problem = workspace.store, workspace.store.given
    fields, columns = store.found.fields, store.found.columns
    return fingerprint.take(problem, store.found, plan.parameters()) | {
        "row_scales": None if store.scale is None else Distributed(problem.rows, store.scale[:, np.newaxis]),
        "column_weights": None if columns is None else Distributed(problem.columns, columns[:, np.newaxis]),
        "weighted": store.units.columns is not None,
        "fields": None
        if fields.count == 1
        else Distributed(problem.columns, fields.labels.astype(np.int64)[:, np.newaxis]),
    }


def encode_snapshots(workspace: Workspace, plan: Plan, since: Progress | None = None) -> Node:
    """The entries that every record holds. With a mark the regions must be the same as then."""
    regions, shape = workspace.store.regions, workspace.shape
    counts = [(0, 0, 0)] * len(regions) if since is None else since.counts
    return {
        "regions": [
            {
                "box": region.box,
                "parameters": parameter_table(region.parameters[parameters:], shape),
                "q": Distributed(region.q.layout, region.q.array[:, vectors:]),
                "r": region.r[:, columns:],
                "owners": np.array(region.owners[columns:], np.int64),
                "landmarks": parameter_table(region.landmarks, shape),
                "unordered": region.unordered,
                "real": region.real,
            }
            for region, (parameters, vectors, columns) in zip(regions, counts)
        ],
        "given": parameter_table([each.parameter for each in plan.given[: workspace.validity.added]], shape),
        "units_settled": not workspace.store.finder.looking,
        "history": encode_steps(workspace.history[0 if since is None else since.steps :], shape),
    }


@dataclass(frozen=True, eq=False)
class _Region:
    box: np.ndarray
    parameters: list[Any]
    q: list[Distributed]
    r: np.ndarray
    owners: list[int]
    #: Its entry in the last record.
    last: Node


def _joined(parts: list[Node], size: int) -> _Region:
    """One region from its entries in successive records."""
    height = sum(part["q"].values.shape[1] for part in parts)
    region = _Region(
        parts[0]["box"],
        [p for part in parts for p in part["parameters"]],
        [part["q"] for part in parts],
        np.hstack([np.pad(part["r"], ((0, height - len(part["r"])), (0, 0))) for part in parts]),
        [owner for part in parts for owner in part["owners"].tolist()],
        parts[-1],
    )
    if any(block.layout.size != size for block in region.q) or len(region.owners) != region.r.shape[1]:
        raise ValueError("the factors of the snapshots do not match")
    return region


def in_scalars(values: np.ndarray) -> np.ndarray:
    """For arrays that `SavedSnapshots` has found to fit this build."""
    return values if IS_COMPLEX else values.real


class SavedSnapshots:
    """The snapshots of some records whose tall arrays have been read. Methods are collective."""

    def __init__(self, comm: Comm, path: FilePath, records: list[Node]) -> None:
        self.path, self._first = path, records[0]
        with decoding(path):
            self._scales: Distributed | None = self._first["row_scales"]
            self._regions = [
                _joined(list(parts), self._first["problem"]["columns"])
                for parts in zip(*(record["regions"] for record in records), strict=True)
            ]
            self.given: np.ndarray = records[-1]["given"]
            self._settled = bool(records[-1].get("units_settled"))
            self.history = [
                TrainingStep(p, float(residual), int(size))
                for steps in (record["history"] for record in records)
                for p, residual, size in zip(steps["parameters"], steps["residuals"], steps["basis_sizes"])
            ]
            self.parameters = np.array([p for region in self._regions for p in region.parameters])
        arrays = (a for region in self._regions for a in (region.r, *(block.values for block in region.q)))
        if not IS_COMPLEX and anywhere(comm, any(np.iscomplexobj(a) and a.imag.any() for a in arrays)):
            raise FileFormatError(
                f"{path} holds a complex basis, but this PETSc has real scalars: use a complex build"
            )

    def require(self, problem: Problem, advice: str) -> Units:
        """Raise unless these are snapshots of the problem. Returns its saved units."""
        try:
            fingerprint.require_size(problem, self._first)
            units = self._units(problem)
            fingerprint.require(problem, units, self._first)
        except FileFormatError:
            raise
        except ValueError as error:
            raise ValueError(f"{self.path} is for another problem: {error}. {advice}") from None
        return units

    def _units(self, problem: Problem) -> Units:
        layout = problem.columns
        with decoding(self.path):
            rows = None if self._scales is None else self._scales.moved(problem.rows)[:, 0]
            labels, columns = (
                each and each.moved(layout)[:, 0]
                for each in map(self._first.get, ("fields", "column_weights"))
            )
            labels = np.zeros(layout.local, int) if labels is None else labels
            if anywhere(layout.comm, ((labels < 0) | (labels > layout.size)).any()):
                raise ValueError("the fields are not numbered from 0")
        return Units(Fields.of(layout.comm, labels), rows, columns)

    def restore(self, workspace: Workspace, found: Units) -> None:
        """Put them in the place of the workspace's own."""
        layout, regions = workspace.store.problem.columns, []
        units = found if self._first.get("weighted") else replace(found, columns=None)
        for saved in self._regions:
            region = Snapshots(layout, saved.box, units.columns)
            region.q.reserve(len(saved.r))
            for block in saved.q:
                region.q.append(in_scalars(block.moved(layout)))
            region.r, region.parameters = in_scalars(saved.r), list(saved.parameters)
            region.owners, region.landmarks = list(saved.owners), list(saved.last.get("landmarks", ()))
            region.unordered = int(saved.last.get("unordered", 0 if self.history else len(saved.r)))
            region.real |= bool(saved.last.get("real"))
            regions.append(region)
        workspace.store.replace(regions, units, found, self._settled)
        workspace.history, workspace.training = list(self.history), None
