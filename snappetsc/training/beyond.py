"""Points outside the range of a learnt split form: the user's function assembles them, for the same basis."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ..online.errors import Calibration
from ..online.model import Model
from ..online.results import POINT_FIELDS, Sweep
from ..online.sampled import SampledModel
from ..online.split import SplitModel
from ..parallel.collectives import from_first, on_first
from .basis import Basis
from .calibration import UNTESTED_SAFETY
from .projections.all_rows import AllEvaluatedRows
from .store import SnapshotStore


def assembling_model(model: SplitModel, basis: Basis, store: SnapshotStore) -> SampledModel:
    """It fits all rows, since no sample of them was chosen with these points in mind. Collective."""
    comm, pieces = store.given.rows.comm, []
    for index, piece in enumerate(model.pieces):
        projection = AllEvaluatedRows(store.given, store.scale, True)
        (selection,) = projection.choose_rows(basis.piece(index), piece.centres)
        cell: Any = projection.cell(selection, piece.cells[0].levels)
        pieces.append(replace(piece, cells=(cell,), centres=piece.centres[:1], dual=None))
    shared: dict[str, Any] = {each.name: getattr(model, each.name) for each in fields(Model)}
    shared |= {"pieces": tuple(pieces), "residual_type": "none", "agree": partial(from_first, comm)}
    if model.calibration is not None:
        shared["calibration"] = on_first(comm, partial(_without_terms, model, model.calibration))
    return SampledModel(**shared)


def _without_terms(model: SplitModel, calibration: Calibration) -> Calibration:
    """A split model's noise is a multiple of the rounding that its terms show, and the other's is not."""
    noise, ps = calibration.noise.copy(), calibration.parameters
    for _, piece, cell, members in model.route(ps):
        if len(members := members[model.learnt.covers(ps[members])] if model.learnt else members):
            hierarchy = model.examine(piece, cell, ps[members])[0].hierarchy
            assert hierarchy is not None and hierarchy.rounding is not None
            noise[members] *= hierarchy.rounding[:, np.newaxis]
    return replace(calibration, noise=noise, safety=np.maximum(calibration.safety, UNTESTED_SAFETY))


def merged(result: Sweep, index: np.ndarray, part: Sweep) -> Sweep:
    """With the points at ``index`` taken from ``part``."""
    arrays = {}
    for name in POINT_FIELDS:
        values, others = getattr(result, name), getattr(part, name)
        if values is not None and others is not None:
            arrays[name] = values.astype(np.result_type(values, others), copy=False)
            arrays[name][index] = others
    if result.intervals is not None and part.intervals is None:
        result.intervals[index] = part.residuals[:, np.newaxis]
    return replace(result, **arrays)
