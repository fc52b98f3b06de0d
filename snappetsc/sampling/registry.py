"""The samplers by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import concatenate, together
from . import arp, bss, dpp, lev, lu, osinsky, qr, random
from .request import RowRequest, SamplingRequest

#: None stands for all rows.
SAMPLERS: dict[str, Callable[[RowRequest], Sample] | None] = {
    "lev": lev.sample,
    "lu": lu.sample,
    "qr": qr.sample,
    "arp": arp.sample,
    "dpp": dpp.sample,
    "osinsky": osinsky.sample,
    "bss": bss.sample,
    "random": random.sample,
    "apsnap": None,
}
_BUILT_IN = frozenset(SAMPLERS)


def register(name: str, sampler: Callable[[SamplingRequest], Any]) -> None:
    if not isinstance(name, str) or name.split() != [name] or name.lower() in _BUILT_IN:
        raise ValueError(f"name must be one word, and not that of a built-in sampler, but is {name!r}")
    if not callable(sampler):
        raise TypeError(f"sampler must be callable, not {type(sampler).__name__}")

    def sample(request: RowRequest) -> Sample:
        public = request.public()
        with together(request.comm, collective=True):
            rows, weights = _checked(sampler(public), name, request.size)
        rows, first = np.unique(concatenate(request.comm, rows), return_index=True)
        if len(rows) < min(request.basis_size, request.size):
            raise ValueError(
                f"sampler {name!r} chose {len(rows)} distinct rows for {request.basis_size} basis vectors"
            )
        return Sample(rows, concatenate(request.comm, weights)[first])

    SAMPLERS[name] = sample


def _checked(result: Any, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows and their weights. A row that one rank returns twice counts twice."""
    paired = isinstance(result, tuple) and len(result) == 2 and _array(result[0]).ndim == 1
    rows = _array(result[0] if paired else result)
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= size)
    ):
        raise ValueError(f"sampler {name!r} must return integer rows in 0..{size - 1}, not {result!r:.80}")
    weights = _array(result[1]) if paired and result[1] is not None else np.ones(len(rows))
    if (
        weights.shape != rows.shape
        or weights.dtype.kind not in "iuf"
        or not (np.isfinite(weights) & (weights > 0)).all()
    ):
        raise ValueError(f"sampler {name!r} must return one positive weight a row, not {result[1]!r:.80}")
    rows, places = np.unique(rows.astype(np.int64), return_inverse=True)
    return rows, np.sqrt(np.bincount(places, weights.astype(float) ** 2, len(rows)))


def _array(values: Any) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:  # ragged
        return np.array(None)
