"""The online model as the plain data of a saved file, and back. The keys here are the format's: keep them."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import FileFormatError
from ..online.cells import Gauge, Sample, SplitCell
from ..online.chart import Chart
from ..online.model import Model, Piece
from ..online.pencil import Pencil
from ..online.sampled import SampledCell
from .saved import FilePath, decoding, read_records, write_record
from .saved_functions import Witness

Node = dict[str, Any]
#: Makes the cell of a piece (by index) from its saved form and its centre.
CellReader = Callable[[int, Node, np.ndarray], Any]
NOT_A_MODEL = "{} is a checkpoint, not a finished model: resume from it with -snap_checkpoint"


def encode_model(model: Model[Any]) -> Node:
    chart = model.chart
    return {
        "chart": {"low": chart.low, "high": chart.high, "knees": chart.knees},
        "rhs_shape": model.rhs_shape,
        "residual_type": model.residual_type,
        "orthonormal": model.orthonormal,
        "rtol": model.rtol,
        "pieces": [
            {
                "box": piece.box,
                "size": piece.size,
                "outputs": piece.outputs,
                "centres": piece.centres,
                "cells": [_encode_cell(cell) for cell in piece.cells],
            }
            for piece in model.pieces
        ],
    }


def _encode_cell(cell: SplitCell | SampledCell) -> Node:
    node = {"rows": cell.sample.rows, "weights": cell.sample.weights, "spread": cell.spread}
    if isinstance(cell, SampledCell):
        return node | {"fit_weights": cell.fit, "gauge_weights": cell.gauges}
    if cell.normal is not None:
        node["normal"] = _encode_gauge(cell.normal)
    gauges = list(map(_encode_gauge, cell.gauges))
    return node | {"fit": {"terms": cell.fit.terms, "rhs": cell.fit.rhs}, "gauges": gauges}


def _encode_gauge(gauge: Gauge) -> Node:
    return {"terms": gauge.pencil.terms, "rhs": gauge.pencil.rhs, "noise": gauge.noise}


def decode_model(node: Node, read_cell: CellReader) -> Node:
    """The arguments that all kinds of Model take."""
    pieces = []
    for index, piece in enumerate(node["pieces"]):
        size, outputs, centres = int(piece["size"]), piece["outputs"], piece["centres"]
        if outputs is not None and outputs.shape[1:] != (size,):
            raise ValueError("the outputs do not match the basis")
        cells = tuple(read_cell(index, *pair) for pair in zip(piece["cells"], centres, strict=True))
        pieces.append(Piece(piece["box"].reshape(2, 2 * centres[0].size), size, outputs, cells, centres))
    if node["residual_type"] not in ("exact", "estimate", "none"):
        raise ValueError(f"the residual type {node['residual_type']!r} is unknown")
    axes = pieces[0].box.shape[1]
    return {
        "chart": Chart(*(node["chart"][key].reshape(axes) for key in ("low", "high", "knees"))),
        "pieces": tuple(pieces),
        "rhs_shape": tuple(map(int, node["rhs_shape"])),
        "residual_type": node["residual_type"],
        "orthonormal": bool(node["orthonormal"]),
        "rtol": None if node["rtol"] is None else float(node["rtol"]),
        "kernel": "auto",
    }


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
        gauges = tuple(Gauge(pencil(gauge, piece), gauge["noise"]) for gauge in cell["gauges"])
        normal = Gauge(pencil(cell["normal"], piece), cell["normal"]["noise"]) if "normal" in cell else None
        fit = pencil(cell["fit"], piece)
        return SplitCell(decode_sample(cell), float(cell["spread"]), fit, gauges, normal)

    return decode_model(node, read_cell)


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


def encode_witnesses(witnesses: tuple[Witness, Witness]) -> Node:
    return {"operator": witnesses[0].encode(), "rhs": witnesses[1].encode()}


def decode_witnesses(node: Node) -> tuple[Witness, Witness]:
    return Witness.decode(node["operator"]), Witness.decode(node["rhs"])


def write_reduced(
    path: FilePath, model: Model[SplitCell], witnesses: tuple[Witness, Witness], metadata: Any
) -> None:
    content = {
        "kind": "reduced",
        "metadata": encode_metadata(metadata),
        "coefficients": encode_witnesses(witnesses),
        "model": encode_model(model),
    }
    write_record(path, content)


def read_reduced(path: FilePath) -> tuple[Node, tuple[Witness, Witness], Node]:
    """The model's arguments, the witnesses of its two functions, and the metadata."""
    content = read_records(path)[0]
    with decoding(path):
        if content["kind"] == "checkpoint":
            raise FileFormatError(NOT_A_MODEL.format(path))
        if content["coefficients"] is None:
            raise FileFormatError(
                f"{path} holds a model whose rows come from a callback, which has no reduced model: "
                "use SNAP.load"
            )
        witnesses = decode_witnesses(content["coefficients"])
        return decode_split_model(content["model"]), witnesses, json.loads(content["metadata"])
