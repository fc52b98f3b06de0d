"""SubApSnap for PETSc: solve A(p) x = b(p) for many p from a few snapshots and a few rows."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that a reduced model runs where there is no PETSc.
_HOMES = {
    "SNAP": "snap",
    "KSP": "ksp",
    "ReducedModel": "online.reduced",
    "Sweep": "online.results",
    "Sensitivities": "online.sensitivity",
    "Reason": "online.reasons",
    "Training": "offline.greedy",
    "TrainingStep": "offline.greedy",
    "SamplingRequest": "sampling.request",
    "SNAPError": "errors",
    "SnapshotError": "errors",
    "NotConvergedError": "errors",
    "FileFormatError": "errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
