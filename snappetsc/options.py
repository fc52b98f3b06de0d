"""The one table of options. It feeds the setters' checks, setFromOptions, -help and the reference page."""

import math
import numbers
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from .offline.basis import BASIS_TYPES
from .online.lstsq import kernel_name
from .runtime import PETSc
from .sampling.registry import SAMPLERS
from .sampling.selection import ANCHOR_TYPES

#: The tolerance that training aims for when none is set.
TRAINING_RTOL = 1e-6


@dataclass(frozen=True)
class Settings:
    """One field an option, under the option's name."""

    type: str = "lev"
    oversampling: float = 4.0
    seed: int = 0
    pivot_rhs: bool = False
    anchor_type: str = "spread"
    basis_type: str = "qr"
    basis_tol: float | None = None
    residual_type: str = "auto"
    rtol: float | None = None
    max_snapshots: int = 500
    max_basis_size: int = 300
    fallback: str = "none"
    kernel: str = "auto"
    error_if_not_converged: bool = False
    partitions: int = 1
    checkpoint: str | None = None
    view: str | None = None
    monitor: bool = False
    progress: bool = True
    converged_reason: bool = False
    #: Not an option: whether the user chose the type.
    type_named: bool = False


@dataclass(frozen=True)
class Kind:
    """A kind of value. ``check`` takes text or a Python value, and raises ValueError if it will not do."""

    describe: Callable[[], str]
    check: Callable[[Any], Any]


def _choice(names: Collection[str]) -> Kind:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in map(str.lower, names):
            raise ValueError
        return value if value in names else next(name for name in names if name.lower() == value.lower())

    return Kind(lambda: "one of " + ", ".join(names), check)


def _number(text: str, allowed: Callable[[float], bool], whole: bool = False) -> Kind:
    def check(value: Any) -> float | int:
        if getattr(value, "shape", None) == ():  # a NumPy scalar or 0-d array
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, (str, numbers.Real)):
            raise ValueError
        number = float(value)
        if not math.isfinite(number) or not allowed(number) or (whole and not number.is_integer()):
            raise ValueError
        if not whole:
            return number
        return int(str(value)) if str(value).isdigit() else int(number)

    return Kind(lambda: text, check)


def _flag(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("", "1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError
    return word in ("", "1", "true", "yes", "on")


def _viewer(value: Any) -> str | None:
    """The file to view to: "" for standard output, None for no viewing."""
    try:
        return "" if _flag(value) else None
    except ValueError:
        kind, name, *_ = [*str(value).split(":"), ""]
        if kind not in ("", "ascii"):
            raise
        return "" if name == "stdout" else name


def _file_name(value: Any) -> str | None:
    if value is not None and not (isinstance(value, (str, os.PathLike)) and os.fspath(value)):
        raise ValueError
    return None if value is None else os.fspath(value)


_FLAG = Kind(lambda: "true or false", _flag)
_COUNT = _number("a positive integer", lambda x: x >= 1, whole=True)


@dataclass(frozen=True)
class Option:
    name: str
    setter: str
    kind: Kind
    text: str


# fmt: off
TABLE = (
    Option("type", "setType", _choice(SAMPLERS), "The sampler"),
    Option("oversampling", "setOversampling", _number("a number, at least 1", lambda x: x >= 1),
           "Rows a basis vector, for the samplers that oversample"),
    Option("seed", "setSeed", _number("an integer, at least 0", lambda x: x >= 0, whole=True),
           "The seed of all random choices"),
    Option("pivot_rhs", "setPivotRHS", _FLAG, "Pivot on [A(p)X b], not on A(p)X"),
    Option("anchor_type", "setAnchorType", _choice(ANCHOR_TYPES), "The parameters at which rows are chosen"),
    Option("basis_type", "setBasisType", _choice(BASIS_TYPES), "How snapshots become a basis"),
    Option("basis_tol", "setBasisType", _number("a number in [0, 1)", lambda x: 0 <= x < 1),
           "Drop directions below this relative size (else below 1e-14)"),
    Option("residual_type", "setResidualType", _choice(("auto", "exact", "estimate")),
           "The residual to report; auto is exact for split forms"),
    Option("rtol", "setTolerances", _number("a positive number", lambda x: x > 0),
           "The relative residual that a point must meet (else none, or 1e-6 with training)"),
    Option("max_snapshots", "setTolerances", _COUNT, "Training and enrichment stop at this many snapshots"),
    Option("max_basis_size", "setMaxBasisSize", _COUNT, "Training halves a range with this many vectors"),
    Option("fallback", "setFallback", _choice(("none", "ksp", "enrich")), "What to do at a point that fails"),
    Option("kernel", "setKernel", _choice(("auto", "compiled", "numpy")), "The code for the small problems"),
    Option("error_if_not_converged", "setErrorIfNotConverged", _FLAG, "Raise an error for a negative reason"),
    Option("partitions", "setPartitions", _COUNT, "Groups of ranks that solve for snapshots side by side"),
    Option("checkpoint", "setCheckpoint", Kind(lambda: "a file name", _file_name),
           "Keep each snapshot in this file, and resume from it"),
    Option("view", "setReporting", Kind(lambda: "nothing, or :FILE", _viewer), "View the object once set up"),
    Option("monitor", "setReporting", _FLAG, "Print a line for each snapshot"),
    Option("progress", "setReporting", _FLAG, "Draw a progress bar on a terminal"),
    Option("converged_reason", "setReporting", _FLAG, "Print the reason after training, solves and sweeps"),
)
# fmt: on
_BY_NAME = {option.name: option for option in TABLE}


def updated(settings: Settings, prefix: str, values: dict[str, Any]) -> Settings:
    """The settings with some values changed, or a ValueError that names the option."""
    changes = {}
    for name, value in values.items():
        kind = _BY_NAME[name].kind
        try:
            changes[name] = kind.check(value)
        except ValueError:
            raise ValueError(f"-{prefix}snap_{name} must be {kind.describe()}, not {value!r}") from None
    if "type" in changes:
        changes["type_named"] = True
    if "kernel" in changes:
        kernel_name(changes["kernel"])
    return replace(settings, **changes)


def from_database(settings: Settings, prefix: str) -> Settings:
    database = PETSc.Options(prefix + "snap_")
    present = [option.name for option in TABLE if database.hasName(option.name)]
    return updated(settings, prefix, {name: database.getString(name, "") or "" for name in present})


def shown(value: Any) -> str:
    """A setting as it is typed."""
    if isinstance(value, str):
        return value
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value).lower()


def help_text(settings: Settings, prefix: str) -> str:
    """The section for -help, in PETSc's format."""
    lines = ["SubApSnap (SNAP) options " + "-" * 50]
    for option in TABLE:
        value = shown(getattr(settings, option.name))
        lines.append(
            f"  -{prefix}snap_{option.name} <{value}>: {option.text}; "
            f"{option.kind.describe()} ({option.setter})"
        )
    return "\n".join(lines)
