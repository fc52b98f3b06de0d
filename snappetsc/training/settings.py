"""The settings of a SNAP, and the table of their options."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

from ..kernel.lstsq import kernel_name
from ..options import COUNT, FILE_NAME, FLAG, VIEWER, Option, checked, choice, help_lines, number, typed
from ..parallel.collectives import Comm, from_first, same_everywhere, together
from ..runtime import PETSc
from ..sampling.registry import SAMPLERS
from ..sampling.selection import ANCHOR_TYPES
from .basis import BASIS_TYPES

_POSITIVE = number("a positive number", lambda x: x > 0)
#: These may differ between ranks. The checkpoint's name has a check of its own.
_LOCAL = {"kernel", "assembly_memory", "checkpoint", "view", "monitor", "progress", "converged_reason"}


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
    projection: str = "auto"
    error_rtol: float | None = None
    output_rtol: float | None = None
    output_floor: float | None = None
    rtol: float | None = None
    max_snapshots: int = 500
    max_basis_size: int = 300
    learn_split: bool = False
    assemblies_per_solve: float = 5.0
    assembly_memory: float = 2048.0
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
    #: Not an option: whether the default of training is on the residual alone, as in version 1 files.
    residual_only: bool = False


# fmt: off
TABLE = (
    Option("type", "setType", choice(SAMPLERS), "The sampler"),
    Option("oversampling", "setOversampling", number("a number, at least 1", lambda x: x >= 1),
           "Rows a basis vector, for the samplers that oversample"),
    Option("seed", "setSeed", number("an integer, at least 0", lambda x: x >= 0, whole=True),
           "The seed of all random choices"),
    Option("pivot_rhs", "setPivotRHS", FLAG, "Pivot on [A(p)X b], not on A(p)X"),
    Option("anchor_type", "setAnchorType", choice(ANCHOR_TYPES), "The parameters at which rows are chosen"),
    Option("basis_type", "setBasisType", choice(BASIS_TYPES), "How snapshots become a basis"),
    Option("basis_tol", "setBasisType", number("a number in [0, 1)", lambda x: 0 <= x < 1),
           "Drop directions below this relative size (else below 1e-14)"),
    Option("residual_type", "setResidualType", choice(("auto", "exact", "estimate")),
           "The residual to report; auto is exact for split forms"),
    Option("projection", "setProjection", choice(("auto", "minres", "galerkin")),
           "How the small problem is formed; auto is galerkin for definite problems with an error tolerance"),
    Option("error_rtol", "setErrorTolerances", _POSITIVE,
           "The relative error in each field of x (1e-4 in training with no tolerance named)"),
    Option("output_rtol", "setErrorTolerances", _POSITIVE,
           "The relative error in each output (1e-4 in training with no tolerance named)"),
    Option("output_floor", "setErrorTolerances", number("a number in (0, 1]", lambda x: 0 < x <= 1),
           "An output's error is relative to at least this share of its peak (else 1e-3)"),
    Option("rtol", "setTolerances", _POSITIVE,
           "The relative residual that a point must meet (1e-6 in training with no tolerance named)"),
    Option("max_snapshots", "setTolerances", COUNT, "Training and enrichment stop at this many snapshots"),
    Option("max_basis_size", "setMaxBasisSize", COUNT, "Training halves a range with this many vectors"),
    Option("learn_split", "setLearnSplit", FLAG, "Learn a split form from the systems that a callback gives"),
    Option("assemblies_per_solve", "setAssemblyLimits", number("a number, at least 3", lambda x: x >= 3),
           "Training evaluates a whole callback about this often for each full solve"),
    Option("assembly_memory", "setAssemblyLimits", number("a number, at least 0", lambda x: x >= 0),
           "The megabytes on each host in which set-up keeps assembled systems"),
    Option("fallback", "setFallback", choice(("none", "ksp", "enrich")), "What to do at a point that fails"),
    Option("kernel", "setKernel", choice(("auto", "compiled", "numpy")), "The code for the small problems"),
    Option("error_if_not_converged", "setErrorIfNotConverged", FLAG, "Raise an error for a negative reason"),
    Option("partitions", "setPartitions", COUNT, "Groups of ranks that solve for snapshots side by side"),
    Option("checkpoint", "setCheckpoint", FILE_NAME,
           "Keep each snapshot in this file, and resume from it"),
    Option("view", "setReporting", VIEWER, "View the object once set up"),
    Option("monitor", "setReporting", FLAG, "Print a line for each snapshot"),
    Option("progress", "setReporting", FLAG, "Draw a progress bar on a terminal"),
    Option("converged_reason", "setReporting", FLAG, "Print the reason after training, solves and sweeps"),
)
# fmt: on


def updated(settings: Settings, prefix: str, values: dict[str, Any]) -> Settings:
    """The settings with some values changed, or a ValueError that names the option."""
    changes = checked(TABLE, prefix, values)
    if "type" in changes:
        changes["type_named"] = True
    if "kernel" in changes:
        kernel_name(changes["kernel"])
    return replace(settings, **changes)


def require_same(comm: Comm, settings: Settings, prefix: str) -> None:
    """Ranks with different settings would take different branches, and hang. As a rule one call."""
    if comm.size == 1:
        return
    values = {name: value for name, value in vars(settings).items() if name not in _LOCAL}
    mine = {name: f"{each:.6g}" if isinstance(each, float) else str(each) for name, each in values.items()}
    if same_everywhere(comm, zlib.crc32(" ".join(mine.values()).encode())):
        return
    first = from_first(comm, mine)
    with together(comm):
        for name in mine:
            if mine[name] != first[name]:
                option = f"-{prefix}snap_{name.removesuffix('_named')}"
                detail = f"is {first[name]} on rank 0 and {mine[name]} on rank {comm.rank}"
                problem = "is set only on some" if name == "type_named" else detail
                raise ValueError(f"{option} must be the same on all ranks, but {problem}")


def from_database(settings: Settings, prefix: str) -> Settings:
    return updated(settings, prefix, typed(TABLE, PETSc.Options(prefix + "snap_")))


def help_text(settings: Settings, prefix: str) -> str:
    return "\n".join(["SubApSnap (SNAP) options " + "-" * 50, *help_lines(TABLE, settings, prefix)])
