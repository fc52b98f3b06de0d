"""The online model as the plain data of a saved file, and back. The keys here are the format's: keep them."""

import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from ..errors import FileFormatError
from ..kernel.pencil import Pencil
from ..online.cells import ResidualPencil, Sample, SplitCell
from ..online.errors import Calibration, DualCorrection
from ..online.levels import Level
from ..online.model import Model, Piece
from ..online.sampled import SampledCell
from ..online.space import ParameterSpace
from ..online.split import SplitModel
from ..online.tolerances import ErrorTolerances
from .container import FilePath, decoding, read_records, write_record
from .fits import decode_learnt, encode_learnt
from .functions import CoefficientFingerprint

Node = dict[str, Any]
#: Makes the cell of a piece (by index) from its saved form and its centre.
CellReader = Callable[[int, Node, np.ndarray], Any]
NOT_A_MODEL = "{} is a checkpoint, not a finished model: resume from it with -snap_checkpoint"


def encode_model(model: Model[Any]) -> Node:
    space = model.space
    return {
        "chart": {"low": space.low, "high": space.high, "knees": space.knees},
        "rhs_shape": model.rhs_shape,
        "residual_type": model.residual_type,
        "orthonormal": model.orthonormal,
        "rtol": model.rtol,
        "least_squares": model.least_squares,
        "learnt": encode_learnt(model.learnt) if isinstance(model, SplitModel) else None,
        "error_tolerances": model.limits and vars(model.limits),
        "calibration": model.calibration
        and {each.name: getattr(model.calibration, each.name) for each in fields(Calibration)}
        | {"zero": model.calibration.zero.astype(np.int64)},
        "pieces": [
            {
                "box": piece.box,
                "size": piece.size,
                "outputs": piece.outputs,
                "centres": piece.centres,
                "grams": piece.grams,
                "dual": piece.dual and _encode_pencil(piece.dual.pencil) | {"outputs": piece.dual.outputs},
                "cells": [_encode_cell(cell) for cell in piece.cells],
            }
            for piece in model.pieces
        ],
    }


def _encode_cell(cell: SplitCell | SampledCell) -> Node:
    node = {"rows": cell.sample.rows, "weights": cell.sample.weights, "spread": cell.spread}
    node["levels"] = list(cell.levels)
    if isinstance(cell, SampledCell):
        return node | {"fit_weights": cell.fit, "gauge_weights": cell.check_weights}
    if cell.normal is not None:
        node["normal"] = _encode_residual_pencil(cell.normal)
    residual_pencils = list(map(_encode_residual_pencil, cell.residual_pencils))
    kind = {"galerkin": cell.galerkin, "hermitian": cell.hermitian}
    return node | kind | {"fit": _encode_pencil(cell.fit), "gauges": residual_pencils}


def _encode_pencil(pencil: Pencil) -> Node:
    return {"terms": pencil.terms, "rhs": pencil.rhs}


def _encode_residual_pencil(residual_pencil: ResidualPencil) -> Node:
    return _encode_pencil(residual_pencil.pencil) | {"noise": residual_pencil.noise}


def decode_model(node: Node, read_cell: CellReader) -> Node:
    """The arguments that all kinds of Model take."""
    pieces = []
    for index, piece in enumerate(node["pieces"]):
        size, outputs, centres = int(piece["size"]), piece["outputs"], piece["centres"]
        if outputs is not None and outputs.shape[1:] != (size,):
            raise ValueError("the outputs do not match the basis")
        cells = tuple(read_cell(index, *pair) for pair in zip(piece["cells"], centres, strict=True))
        grams, dual = piece.get("grams"), piece.get("dual")
        grams = None if grams is None else grams.reshape(len(grams), size, size)
        dual = dual and DualCorrection(Pencil(dual["terms"], dual["rhs"]), dual["outputs"])
        if dual and dual.outputs.shape != (len(outputs), max(size, dual.pencil.terms.shape[2])):
            raise ValueError("the dual basis does not match the outputs")
        pieces.append(
            Piece(piece["box"].reshape(2, 2 * centres[0].size), size, outputs, cells, centres, grams, dual)
        )
    if node["residual_type"] not in ("exact", "estimate", "none"):
        raise ValueError(f"the residual type {node['residual_type']!r} is unknown")
    axes = pieces[0].box.shape[1]
    return {
        "space": ParameterSpace(*(node["chart"][key].reshape(axes) for key in ("low", "high", "knees"))),
        "pieces": tuple(pieces),
        "rhs_shape": tuple(map(int, node["rhs_shape"])),
        "residual_type": node["residual_type"],
        "orthonormal": bool(node["orthonormal"]),
        "rtol": None if node["rtol"] is None else float(node["rtol"]),
        "kernel": "auto",
        "least_squares": bool(node.get("least_squares")),
        **_decode_estimation(node, pieces[0]),
    }


def _decode_estimation(node: Node, piece: Piece[Any]) -> Node:
    """Version 1 has none of it."""
    limits, saved = node.get("error_tolerances"), node.get("calibration")
    if limits is None or saved is None:
        return {}
    shape = (piece.quantities.fields + len(piece.quantities.outputs), *(node["rhs_shape"] or [1]))
    count = len(saved["residuals"])
    calibration = Calibration(
        saved["safety"].reshape(2),
        saved["peaks"].reshape(shape),
        saved["zero"].reshape(shape) > 0,
        saved["parameters"].reshape(count, *piece.centres.shape[1:]),
        saved["residuals"].reshape(count),
        saved["noise"].reshape(count, *shape),
    )
    solution, outputs = (limits[name] and float(limits[name]) for name in ("solution", "outputs"))
    return {
        "limits": ErrorTolerances(solution, outputs, float(limits["floor"]), bool(limits["default"])),
        "calibration": calibration,
    }


def decode_levels(cell: Node, size: int) -> tuple[Level, ...]:
    levels = tuple(each if isinstance(each, np.ndarray) else int(each) for each in cell.get("levels", ()))
    if not all(
        each.shape[:-1] == (size,) if isinstance(each, np.ndarray) else 0 <= each <= size for each in levels
    ):
        raise ValueError("the smaller bases do not match the basis")
    return levels


def decode_sample(cell: Node) -> Sample:
    return Sample(cell["rows"], cell["weights"].reshape(cell["rows"].shape))


def decode_split_model(node: Node) -> Node:
    """`decode_model` for a split form."""
    pencils: dict[tuple[int, int], Pencil] = {}

    def pencil(part: Node, piece: int) -> Pencil:
        key = id(part["terms"]), id(part["rhs"])  # cells share their exact residual's pencil
        if key not in pencils:
            pencils[key] = Pencil(part["terms"], part["rhs"])
        sizes = pencils[key].terms.shape[2], pencils[key].rhs.shape[2]
        if sizes != (node["pieces"][piece]["size"], *(node["rhs_shape"] or [1])):
            raise ValueError("the small problem does not match the basis")
        return pencils[key]

    def read_cell(piece: int, cell: Node, centre: np.ndarray) -> SplitCell:
        residual_pencils = tuple(
            ResidualPencil(pencil(each, piece), each["noise"]) for each in cell["gauges"]
        )
        normal = (
            ResidualPencil(pencil(cell["normal"], piece), cell["normal"]["noise"])
            if "normal" in cell
            else None
        )
        fit = pencil(cell["fit"], piece)
        kind = (
            decode_levels(cell, fit.terms.shape[2]),
            bool(cell.get("galerkin")),
            bool(cell.get("hermitian")),
        )
        return SplitCell(decode_sample(cell), float(cell["spread"]), fit, residual_pencils, normal, *kind)

    return decode_model(node, read_cell) | {"learnt": decode_learnt(node.get("learnt"))}


def encode_metadata(metadata: Any) -> str:
    """As text, so that no key of the user's can be taken for one of the format's."""

    def plain(value: Any) -> Any:
        if isinstance(value, (np.ndarray, np.generic)):
            return value.tolist()
        raise TypeError(f"it holds a {type(value).__name__}")

    if not isinstance(metadata, dict):
        raise TypeError(f"metadata must be a dict, not {type(metadata).__name__}")
    try:
        return json.dumps(metadata, default=plain, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"metadata must be JSON data: {error}") from None


def encode_fingerprints(fingerprints: tuple[CoefficientFingerprint, CoefficientFingerprint]) -> Node:
    return {"operator": fingerprints[0].encode(), "rhs": fingerprints[1].encode()}


def decode_fingerprints(node: Node) -> tuple[CoefficientFingerprint, CoefficientFingerprint]:
    return CoefficientFingerprint.decode(node["operator"]), CoefficientFingerprint.decode(node["rhs"])


def write_reduced(
    path: FilePath,
    model: Model[SplitCell],
    fingerprints: tuple[CoefficientFingerprint, CoefficientFingerprint],
    metadata: Any,
) -> None:
    content = {
        "kind": "reduced",
        "metadata": encode_metadata(metadata),
        "coefficients": encode_fingerprints(fingerprints),
        "model": encode_model(model),
    }
    write_record(path, content)


def read_reduced(
    path: FilePath,
) -> tuple[Node, tuple[CoefficientFingerprint, CoefficientFingerprint] | None, Node]:
    """The model's arguments, its two functions' fingerprints unless both are learnt, and the metadata."""
    content = read_records(path)[0]
    with decoding(path):
        if content["kind"] == "checkpoint":
            raise FileFormatError(NOT_A_MODEL.format(path))
        learnt = (content["model"].get("learnt") or {}).get("operator") is not None
        if content["coefficients"] is None and not learnt:
            raise FileFormatError(
                f"{path} holds a model whose rows come from a callback, which has no reduced model: "
                "use SNAP.load"
            )
        fingerprints = None if learnt else decode_fingerprints(content["coefficients"])
        return decode_split_model(content["model"]), fingerprints, json.loads(content["metadata"])
