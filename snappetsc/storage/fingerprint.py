"""A few numbers by which a file knows its problem again, on any number of ranks. All is collective."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from ..online.parameters import Coefficients, NotFinite, describe
from ..online.space import ParameterSpace
from ..parallel.collectives import concatenate, from_first, together
from ..parallel.layout import Layout
from ..parallel.random import uniform
from ..problems.protocol import Problem
from ..problems.rhs import SplitRHS
from ..problems.split import SplitProblem
from ..problems.tall import Tall, scaled
from ..problems.units import Units
from ..sampling import points
from .functions import TOLERANCE, CoefficientFingerprint
from .online_model import Node, decode_fingerprints, encode_fingerprints

# The streams of the hash, which are part of the format.
_RIGHT, _LEFT = (100,), (101, 102)
_PARAMETERS = 4
_NUMBERING = (
    "or its unknowns are numbered otherwise (a DM's global numbering changes with the number of ranks)"
)


def split_functions(problem: Problem) -> tuple[Coefficients, Coefficients] | None:
    """Those of the operator and of the right-hand side, if both are split."""
    if isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS):
        return problem.theta, problem.rhs.phi
    return None


def _probes(layout: Layout, streams: tuple[int, ...]) -> np.ndarray:
    """Entries of size 1 to 2, so that no entry of a matrix goes unseen."""
    draws = np.array([2 * uniform(0, k, np.arange(layout.start, layout.stop)) - 1 for k in streams]).T
    return draws + np.sign(draws)


def _sketch(problem: Problem, p: Any, units: Units) -> np.ndarray:
    """U^T D T, and in a last row the norms of D T's columns: T is [A(p) v, b(p)], or all split terms."""
    right, left = _probes(problem.columns, _RIGHT), _probes(problem.rows, _LEFT)
    right = right if units.columns is None else right / units.columns[:, np.newaxis]
    image: Tall
    with np.errstate(all="ignore"):
        if p is None:
            assert isinstance(problem, SplitProblem)
            image = problem.terms_image(right, with_rhs=True)
        else:
            image = problem.image(p, right)
        sums, norms = np.zeros((len(_LEFT), image.shape[1]), complex), np.zeros(image.shape[1])
        with together(problem.rows.comm):
            for rows, block in scaled(image, units.rows).blocks():
                sums += left[rows].T @ block
                norms = np.hypot(norms, [scipy.linalg.norm(column, check_finite=False) for column in block.T])
        parts = concatenate(problem.rows.comm, np.vstack([sums, norms])[np.newaxis])
        return np.vstack([parts[:, :-1].sum(axis=0), np.hypot.reduce(parts[:, -1].real, axis=0)])


def take(problem: Problem, units: Units, named: np.ndarray) -> Node:
    """The record's entries "problem" and "coefficients". ``named`` are the user's parameters."""
    space, named = ParameterSpace.fit(named), points.distinct(named)
    coefficients, parameters = None, None
    if (functions := split_functions(problem)) is not None:
        with together(problem.rows.comm):
            theta, phi = (CoefficientFingerprint.of(function, space, named) for function in functions)
        coefficients, sketches = encode_fingerprints((theta, phi)), [_sketch(problem, None, units)]
    else:
        ps = points.spread_out(space, named, points.median(space, named), _PARAMETERS)
        if len(ps) < _PARAMETERS:  # such as only 0 and 1, where many functions agree
            ps = np.concatenate([ps, points.gaps(space, ps, (0.382,))])
        ps, found = from_first(problem.rows.comm, ps), {}
        for k, p in enumerate(ps):
            with suppress(NotFinite):
                found[k] = _sketch(problem, p, units)
        parameters, sketches = ps[list(found)], list(found.values())
    sizes = {"rows": problem.rows.size, "columns": problem.columns.size, "rhs_shape": problem.rhs_shape}
    return {
        "problem": sizes | {"parameters": parameters, "sketches": np.array(sketches)},
        "coefficients": coefficients,
    }


def require_size(problem: Problem, record: Node) -> None:
    found, saved = (problem.rows.size, problem.columns.size), record["problem"]
    if found != (saved["rows"], saved["columns"]):
        raise ValueError(
            f"the operator is {found[0]} x {found[1]}, but the saved one {saved['rows']} x {saved['columns']}"
        )


def require(problem: Problem, units: Units, record: Node) -> None:
    """Raise a ValueError unless the problem, of the right size, is that of the record."""
    saved, functions = record["problem"], split_functions(problem)
    if (functions is None) != (record["coefficients"] is None):
        forms = ("a split form", "a callback")[:: 1 if functions else -1]
        raise ValueError(f"the problem is given by {forms[0]}, but the saved one by {forms[1]}")
    names = ["the operator"]
    if functions is not None:
        with together(problem.rows.comm):
            for fingerprint, function in zip(decode_fingerprints(record["coefficients"]), functions):
                fingerprint.require(function)
        names = [f"mats[{k}] of the operator" for k in range(functions[0].count)]
    for p, expected in zip([None] if functions else saved["parameters"], saved["sketches"]):
        sketch = _sketch(problem, p, units)
        if list(problem.rhs_shape) != saved["rhs_shape"]:
            raise ValueError(
                f"the right-hand side has shape {(problem.rows.size, *problem.rhs_shape)}, "
                f"but the saved one {(problem.rows.size, *saved['rhs_shape'])}"
            )
        with np.errstate(all="ignore"):
            close = (np.abs(sketch - expected) <= TOLERANCE * expected[-1].real).all(axis=0)
        close |= ~np.isfinite(sketch).all(axis=0) & ~np.isfinite(expected).all(axis=0)
        if not close.all():
            name = [*names, "the right-hand side"][min(int(np.argmin(close)), len(names))]
            where = "" if p is None else f" at p = {describe(p)}"
            raise ValueError(f"{name} differs from the saved one{where}, {_NUMBERING}")
