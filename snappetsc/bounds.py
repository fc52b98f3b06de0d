"""How much sampling can cost: the bounds of section 5 of the paper, for a SNAP of any problem form.

Each bound is a factor C in  (residual with the sampled rows) <= C (least residual in the basis).
Below, Q is an orthonormal basis of the range of X, U(p) one of the range of A(p) Q, and S the sampled rows
with their weights. Where the solver scales penalty or Dirichlet rows, A and b are the scaled ones, and the
residuals are a sweep's ``scaled_residuals``. No bound allows for rounding errors.

All functions are collective, take parameters one a row, and return the same on all ranks.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .errors import SNAPError
from .online.parameters import as_numbers, as_parameter, as_parameters
from .online.space import flatten
from .parallel.collectives import agreed
from .snap import SNAP
from .training.embedding import Embedding

__all__ = [
    "Bound",
    "Hypothesis",
    "Pointwise",
    "nearest",
    "perturbed",
    "pointwise",
    "split_lipschitz",
    "uniform",
]

# A user's constant is refuted only by more than the rounding error of the check.
_SLACK = 1 + 1e-8


class Hypothesis(IntEnum):
    """Whether a bound applies at a point (positive) and, if not, why."""

    HOLDS = 1
    #: A(p) X is rank deficient or not finite, at the point or the one that it is compared with.
    SINGULAR_IMAGE = -1
    #: S U is rank deficient: there are too few rows, or they miss a direction.
    SINGULAR_SAMPLE = -2
    #: b lies in the range of A(p) X to rounding, so that [A(p) X, b] has no (r + 1)-th direction.
    ZERO_RESIDUAL = -3
    #: A(p) may have changed so much that the bound's denominator is not positive.
    TOO_FAR = -4
    #: The given delta, Lipschitz constant or h is provably too small.
    REFUTED = -5


@dataclass(frozen=True, eq=False)
class Bound:
    parameters: np.ndarray
    #: (m,): the factor C; infinity where the hypothesis fails.
    factors: np.ndarray
    #: (m,): values of `Hypothesis`.
    hypotheses: np.ndarray

    @property
    def applies(self) -> np.ndarray:
        return self.hypotheses > 0


@dataclass(frozen=True, eq=False)
class Pointwise:
    #: (m,): the least ||A X c - b|| / ||b||, which is `apsnap`'s; the largest over the right-hand sides.
    best_residuals: np.ndarray
    #: ||S|| / sigma_min(S U), which holds for every b.
    any_rhs: Bound
    #: The condition number of S times an orthonormal basis of [A(p) X, b(p)]. It needs more than r rows.
    this_rhs: Bound


def pointwise(snap: SNAP, ps: Any) -> Pointwise:
    """Lemma 5.1. Unless A and b are both split, each point costs an evaluation of the whole problem."""
    points = _points(snap, ps)
    best, any_rhs, this_rhs = np.empty(len(points)), _blank(points), _blank(points)
    for embedding, members in snap.getEmbeddings(points):
        for k in members:
            spectrum = embedding.at(points[k])
            best[k] = spectrum.best_residual
            if spectrum.image == 0:
                continue
            _enter(any_rhs, k, _factor(embedding.norm, spectrum.image, spectrum.sampled, 0.0))
            if spectrum.condition is None:
                this_rhs.hypotheses[k] = Hypothesis.ZERO_RESIDUAL
            else:
                finite = np.isfinite(spectrum.condition)
                _enter(
                    this_rhs,
                    k,
                    (spectrum.condition, Hypothesis.HOLDS if finite else Hypothesis.SINGULAR_SAMPLE),
                )
    return Pointwise(best, any_rhs, this_rhs)


def perturbed(snap: SNAP, ps: Any, p0: Any, delta: Any = None) -> Bound:
    """Theorem 5.2: ||S|| / (sigma_min(S U(p0)) - 3 ||S|| delta / sigma_min(A(p0) Q)).

    ``delta`` (one number, or one a point) bounds ||A(p) - A(p0)||. The proof needs only a bound on
    ||(A(p) - A(p0)) Q||: for a split operator, leave ``delta`` out and that norm is computed.
    """
    points = _points(snap, ps)
    (origin,) = agreed(snap.getComm().tompi4py(), lambda: as_parameter(p0, points.shape[1:]), "p0")
    deltas = None if delta is None else _constants(snap, delta, "delta", len(points))
    bound = _blank(points)
    for embedding, members in snap.getEmbeddings(points):
        for k in members:
            _enter(
                bound, k, _moved(embedding, origin, points[k], None if deltas is None else deltas[k], "delta")
            )
    return bound


def nearest(snap: SNAP, ps: Any, lipschitz: float | None = None) -> Bound:
    """The first bound of Corollary 5.3: `perturbed`, from the nearest snapshot with delta = L |p - p_i|.

    ``lipschitz`` is an L with ||A(p) - A(q)|| <= L |p - q|. A split operator needs none.
    """
    points = _points(snap, ps)
    constant = None if lipschitz is None else _constants(snap, lipschitz, "lipschitz", 1)[0]
    bound = _blank(points)
    for embedding, members in snap.getEmbeddings(points):
        for k, origin, distance in zip(members, *_closest(embedding, points[members])):
            delta = None if constant is None else constant * distance
            _enter(bound, k, _moved(embedding, origin, points[k], delta, "lipschitz"))
    return bound


def uniform(snap: SNAP, ps: Any, lipschitz: float, h: float | None = None) -> Bound:
    """The second bound of Corollary 5.3: one factor for all parameters within ``h`` of a snapshot.

    It takes the least singular values over the snapshots, and delta = L h. By default h is the largest
    distance from one of the points to a snapshot. Points with different rows or bases get different factors.
    """
    points = _points(snap, ps)
    constant = _constants(snap, lipschitz, "lipschitz", 1)[0]
    given = None if h is None else _constants(snap, h, "h", 1)[0]
    bound = _blank(points)
    for embedding, members in snap.getEmbeddings(points):
        origins, distances = _closest(embedding, points[members])
        reach = distances.max() if given is None else given
        spectra = [embedding.at(p) for p in embedding.snapshots]
        image, sampled = (
            min(spectrum.image for spectrum in spectra),
            min(spectrum.sampled for spectrum in spectra),
        )
        factor = _factor(embedding.norm, image, sampled, embedding.magnification * constant * reach)
        for k, origin, distance in zip(members, origins, distances):
            refuted = distance > _SLACK * reach or _refuted(embedding, origin, points[k], constant * distance)
            _enter(bound, k, (np.inf, Hypothesis.REFUTED) if refuted else factor)
    return bound


def split_lipschitz(snap: SNAP, slopes: Any) -> float:
    """A rigorous L for a split operator: the sum of ``slopes[k]`` ||A_k Q||.

    ``slopes[k]`` is a Lipschitz constant of theta_k, as in (0, 1) for A0 + p A1. The result is at most the
    sum of ``slopes[k]`` ||A_k||, and holds for the present basis only.
    """
    result = 0.0
    for embedding, _ in snap.getEmbeddings():
        if embedding.terms is None:
            raise SNAPError("split_lipschitz needs a split operator: call setSplitOperator, or work L out")
        constants = _constants(snap, slopes, "slopes", len(embedding.terms))
        norms = [np.linalg.norm(term, 2) if term.size else 0.0 for term in embedding.terms]
        result = max(result, float(constants @ norms) / embedding.magnification)
    return result


def _factor(norm: float, image: float, sampled: float, delta: float) -> tuple[float, Hypothesis]:
    """From ||S||, sigma_min(A(p0) Q) and sigma_min(S U(p0)). Equality, which the paper allows, fails."""
    if image == 0:
        return np.inf, Hypothesis.SINGULAR_IMAGE
    if sampled == 0:
        return np.inf, Hypothesis.SINGULAR_SAMPLE
    margin = sampled - 3 * norm * (delta / image)
    return (norm / margin, Hypothesis.HOLDS) if margin > 0 else (np.inf, Hypothesis.TOO_FAR)


def _moved(embedding: Embedding, p0: Any, p: Any, delta: float | None, name: str) -> tuple[float, Hypothesis]:
    if delta is None and embedding.terms is None:
        raise ValueError(f"{name} is needed, since the operator is not split")
    if delta is not None and _refuted(embedding, p0, p, delta):
        return np.inf, Hypothesis.REFUTED
    spectrum = embedding.at(p0)
    change = embedding.change(p0, p) if delta is None else embedding.magnification * delta
    return _factor(embedding.norm, spectrum.image, spectrum.sampled, change)


def _refuted(embedding: Embedding, p0: Any, p: Any, delta: float) -> bool:
    if embedding.terms is None:
        return False
    return embedding.change(p0, p, lower=True) > _SLACK * embedding.magnification * delta


def _closest(embedding: Embedding, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nearest snapshot and the Euclidean distance to it."""
    distances = cdist(flatten(points), flatten(embedding.snapshots))
    return embedding.snapshots[distances.argmin(axis=1)], distances.min(axis=1)


def _points(snap: SNAP, ps: Any) -> np.ndarray:
    if not isinstance(snap, SNAP):
        raise TypeError(f"snap must be a SNAP, not {type(snap).__name__}")
    snap.setUp()
    shape = snap.getSnapshotParameters().shape[1:]
    return agreed(snap.getComm().tompi4py(), lambda: as_parameters(ps, "ps", shape), "ps")


def _constants(snap: SNAP, values: Any, name: str, count: int) -> np.ndarray:
    def checked() -> np.ndarray:
        array = as_numbers(values, name)
        if (
            array.shape not in ((), (count,))
            or np.iscomplexobj(array)
            or not np.all((0 <= array) & (array < np.inf))
        ):
            several = f", or {count} of them" if count != 1 else ""
            raise ValueError(f"{name} must be a finite number, at least 0{several}, not {values!r:.80}")
        return np.full(count, array)

    return agreed(snap.getComm().tompi4py(), checked, name)


def _blank(points: np.ndarray) -> Bound:
    return Bound(
        points, np.full(len(points), np.inf), np.full(len(points), Hypothesis.SINGULAR_IMAGE, np.int32)
    )


def _enter(bound: Bound, index: int, entry: tuple[float, Hypothesis]) -> None:
    bound.factors[index], bound.hypotheses[index] = entry
