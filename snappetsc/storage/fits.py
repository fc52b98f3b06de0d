"""Learnt coefficient functions as the plain data of a saved file. The keys here are the format's."""

from typing import Any

import numpy as np

from ..online.fits import AxisBasis, FittedFunctions, LearntFunctions
from ..online.space import ParameterSpace

Node = dict[str, Any]


def _encode_fit(fit: FittedFunctions) -> Node:
    return {
        "range": np.array([fit.space.low, fit.space.high, fit.space.knees]),
        "axes": [
            {
                "map": np.array([basis.knee, basis.shift, basis.scale], float),
                "powers": basis.powers,
                "denominator": basis.denominator,
                "mixing": basis.mixing,
            }
            for basis in fit.bases
        ],
        "indices": fit.indices,
        "weights": fit.weights,
        "misses": fit.misses,
        "floors": fit.floors,
    }


def _decode_axis(node: Node) -> AxisBasis:
    knee, shift, scale = node["map"].tolist()
    return AxisBasis(knee, shift, scale, bool(node["powers"]), node["denominator"], node["mixing"])


def _decode_fit(node: Node) -> FittedFunctions:
    space, bases = ParameterSpace(*node["range"]), tuple(map(_decode_axis, node["axes"]))
    indices, weights = node["indices"], node["weights"]
    products, count = weights.shape
    if (
        indices.shape != (products, len(bases))
        or len(bases) != np.count_nonzero(space.high > space.low)
        or ((indices < 0) | (indices >= [basis.mixing.shape[1] for basis in bases])).any()
    ):
        raise ValueError("the learnt functions do not match their axes")
    return FittedFunctions(
        space, bases, indices, weights, node["misses"].reshape(count), node["floors"].reshape(count)
    )


def encode_learnt(learnt: LearntFunctions | None) -> Node | None:
    if learnt is None:
        return None
    return {
        "operator": None if learnt.theta is None else _encode_fit(learnt.theta),
        "rhs": _encode_fit(learnt.phi),
        "left_out": np.array([learnt.roundings, learnt.error]),
    }


def decode_learnt(node: Node | None) -> LearntFunctions | None:
    if node is None:
        return None
    theta = None if node["operator"] is None else _decode_fit(node["operator"])
    return LearntFunctions(theta, _decode_fit(node["rhs"]), *node["left_out"].tolist())
