"""SubApSnap for PETSc: solve A(p) x = b(p) for many p from a few snapshots and a few rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that a reduced model runs where there is no PETSc.
_HOMES = {
    "SNAP": "snap",
    "KSP": "ksp",
    "ReducedModel": "reduced",
    "Sweep": "online.results",
    "Sensitivities": "online.sensitivity",
    "Reason": "online.reasons",
    "Training": "training.history",
    "TrainingStep": "training.history",
    "SamplingRequest": "sampling.request",
    "SNAPError": "errors",
    "SnapshotError": "errors",
    "NotConvergedError": "errors",
    "FileFormatError": "errors",
}

__all__ = [
    "KSP",
    "SNAP",
    "FileFormatError",
    "NotConvergedError",
    "Reason",
    "ReducedModel",
    "SNAPError",
    "SamplingRequest",
    "Sensitivities",
    "SnapshotError",
    "Sweep",
    "Training",
    "TrainingStep",
]
_MODULES = ("applications", "bounds", "grids", "interop", "io")

if TYPE_CHECKING:
    from .errors import FileFormatError, NotConvergedError, SNAPError, SnapshotError
    from .ksp import KSP
    from .online.reasons import Reason
    from .online.results import Sweep
    from .online.sensitivity import Sensitivities
    from .reduced import ReducedModel
    from .sampling.request import SamplingRequest
    from .snap import SNAP
    from .training.history import Training, TrainingStep
else:  # hidden from type checkers, which would take any misspelt name for a lazy one

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
