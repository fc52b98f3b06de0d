"""A check that an assembling function overwrites its matrix and vector, and does not add to them."""

from collections.abc import Callable

import numpy as np

from ..parallel.collectives import Comm, largest

_ROUNDING = 1e-8


def require_repeatable(comm: Comm, evaluate: Callable[[], np.ndarray], names: list[str]) -> None:
    """Raise unless two evaluations agree. They give local rows, with a name for each column. Collective."""
    first, second = (np.nan_to_num(evaluate(), posinf=0, neginf=0) for _ in range(2))
    with np.errstate(over="ignore"):
        peaks = [np.abs(each).max(axis=0, initial=0.0) for each in (second - first, first)]
    changes, sizes = largest(comm, peaks)
    if len(changed := np.flatnonzero(changes > _ROUNDING * sizes)):
        name = names[changed[0]]
        raise ValueError(
            f"assemble gave another {name} when it was called again at the same parameter. "
            f"If it adds values, it must call {name}.zeroEntries() first, and "
            "if it moves a mesh, it must start from the original coordinates"
        )
