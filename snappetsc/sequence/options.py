"""The options of the KSP type. They are checked here, which needs no compiler, and handed on as text."""

from dataclasses import dataclass, replace
from typing import Any

from ..options import FLAG, VIEWER, Kind, Option, checked, choice, help_lines, number, typed
from .capi import PETSc


def _name(value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.encode()) < 128:
        raise ValueError
    return value


_SIZE = number("a whole number from 1 to 1000", lambda x: 1 <= x <= 1000, whole=True)
_FACTOR = number("a number from 1 to 1000", lambda x: 1 <= x <= 1000)
_SEED = number("a whole number from 0 to 2^63 - 1", lambda x: 0 <= x <= 2**63, whole=True)
_MARGIN = number("a number from 1e-16 to 1", lambda x: 1e-16 <= x <= 1)
_NAME = Kind(lambda: "a name of at most 127 bytes", _name)

TABLE = [
    Option(name, "setParameters", kind, text)
    for name, kind, text in [
        ("max_snapshots", _SIZE, "Largest size of the basis"),
        ("oversampling", _FACTOR, "Sampled rows for each basis vector"),
        ("seed", _SEED, "Seed of the choice of rows"),
        ("margin", _MARGIN, "How far below the tolerance a full solve goes"),
        ("backoff", FLAG, "Stop guessing while guesses do not pay"),
        ("pc_setup", choice(("auto", "lazy", "eager")), "When the preconditioner is set up"),
        ("keep", _NAME, "Share what is learnt with later KSPs of this name"),
        ("monitor", FLAG, "Print a line for each solve"),
        ("view", VIEWER, "Report at the end what was done"),
    ]
]


@dataclass(frozen=True)
class GuessSettings:
    """Each field is the option ``-snap_<name>``."""

    max_snapshots: int = 40
    oversampling: float = 4.0
    seed: int = 0
    margin: float | None = None
    backoff: bool = True
    pc_setup: str = "auto"
    keep: str | None = None
    monitor: bool = False
    view: str | None = None  # a file, or "" for standard output

    def changed(self, **values: Any) -> "GuessSettings":
        """A copy with these values, which are checked. ``view`` may be a plain file name, or None."""
        for name in values.keys() - vars(self).keys():
            raise TypeError(f"there is no parameter {name!r}; choose from {', '.join(vars(self))}")
        if "view" in values and not isinstance(values["view"], bool):
            values["view"] = values["view"] is not None and f":{values['view']}"
        return replace(self, **checked(TABLE, "", values))

    def from_options(self, prefix: str) -> "GuessSettings":
        """A copy with the values that the options database has under the KSP's prefix."""
        return replace(self, **checked(TABLE, prefix, typed(TABLE, PETSc.Options(f"{prefix}snap_"))))

    def help(self, prefix: str) -> str:
        return "\n".join(["Options of snappetsc.KSP:", *help_lines(TABLE, self, prefix)])

    def texts(self) -> dict[str, str]:
        """As they would be typed."""
        given = {name: str(value) for name, value in vars(self).items() if value is not None}
        return given | {"view": "false" if self.view is None else f":{self.view}"}
