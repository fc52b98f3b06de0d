"""The samplers by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import concatenate, together
from . import lev, lu, random
from .request import Request, SamplingRequest

#: None stands for all rows.
SAMPLERS: dict[str, Callable[[Request], Sample] | None] = {
    "lev": lev.sample,
    "lu": lu.sample,
    "random": random.sample,
    "apsnap": None,
}
_BUILT_IN = frozenset(SAMPLERS)


def register(name: str, sampler: Callable[[SamplingRequest], Any]) -> None:
    if not isinstance(name, str) or name.split() != [name] or name in _BUILT_IN:
        raise ValueError(f"name must be one word, and not that of a built-in sampler, but is {name!r}")
    if not callable(sampler):
        raise TypeError(f"sampler must be callable, not {type(sampler).__name__}")

    def sample(request: Request) -> Sample:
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
    paired = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) == 1
    rows = np.asarray(result[0] if paired else result)
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= size)
    ):
        raise ValueError(f"sampler {name!r} must return integer rows in 0..{size - 1}, not {rows!r:.80}")
    weights = np.asarray(result[1], float) if paired and result[1] is not None else np.ones(len(rows))
    if weights.shape != rows.shape or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"sampler {name!r} must return one positive weight a row, not {weights!r:.80}")
    rows, places = np.unique(rows.astype(np.int64), return_inverse=True)
    return rows, np.sqrt(np.bincount(places, weights**2, len(rows)))
