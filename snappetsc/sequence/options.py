"""The options of the KSP type: one table for the database, ``setParameters``, ``-help`` and the manual."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from .capi import PETSc

_TRUTH = dict.fromkeys(("", "1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)


@dataclass(frozen=True)
class Kind:
    """The values that an option may take."""

    wanted: str
    parse: Callable[[str], Any]
    allows: Callable[[Any], bool]


def _whole(low: int, high: int) -> Kind:
    return Kind(
        f"a whole number from {low} to {high}",
        int,
        lambda v: isinstance(v, Integral) and low <= int(v) <= high,
    )


def _between(low: float, high: float) -> Kind:
    return Kind(
        f"a number from {low:g} to {high:g}", float, lambda v: isinstance(v, Real) and low <= float(v) <= high
    )


def _one_of(*names: str) -> Kind:
    return Kind(f"one of {', '.join(names)}", str, lambda v: v in names)


def _destination(text: str) -> str | None:
    """The file of a viewer written ``[ascii][:file]``, as PETSc writes them."""
    if text.lower() in _TRUTH:
        return "stdout" if _TRUTH[text.lower()] else None
    kind, _, rest = text.partition(":")
    if kind not in ("", "ascii"):
        raise ValueError(text)
    return rest.partition(":")[0] or "stdout"


_FLAG = Kind("true or false", lambda text: _TRUTH[text.lower()], lambda v: isinstance(v, bool))
_VIEWER = Kind("empty or ascii:FILE", _destination, lambda v: v is None or isinstance(v, str))


def _option(default: Any, kind: Kind, meaning: str) -> Any:
    return field(default=default, metadata={"kind": kind, "meaning": meaning})


@dataclass(frozen=True)
class Settings:
    """Each field is the option ``-snap_<name>``."""

    max_snapshots: int = _option(40, _whole(1, 1000), "Largest size of the basis")
    oversampling: float = _option(4.0, _between(1, 1000), "Sampled rows for each basis vector")
    seed: int = _option(0, _whole(0, 2**63 - 1), "Seed of the choice of rows")
    margin: float = _option(1e-4, _between(1e-16, 1), "How far below the tolerance a solve that teaches goes")
    backoff: bool = _option(True, _FLAG, "Stop guessing while guesses do not pay")
    pc_setup: str = _option("auto", _one_of("auto", "lazy", "eager"), "When the preconditioner is set up")
    monitor: bool = _option(False, _FLAG, "Print a line for each solve")
    view: str | None = _option(None, _VIEWER, "Report at the end what was done")

    def changed(self, **values: Any) -> "Settings":
        """A copy with these values, which are checked."""
        kinds = {item.name: item.metadata["kind"] for item in fields(self)}
        for name, value in values.items():
            if name not in kinds:
                raise TypeError(f"there is no parameter {name!r}; choose from {', '.join(kinds)}")
            if not kinds[name].allows(value):
                raise ValueError(f"{name} is {value!r}, but must be {kinds[name].wanted}")
        return replace(self, **values)

    def from_options(self, prefix: str) -> "Settings":
        """A copy with the values that the options database has under the KSP's prefix."""
        database, settings = PETSc.Options(f"{prefix}snap_"), self
        for item in fields(self):
            if database.hasName(item.name):
                kind, text = item.metadata["kind"], database.getString(item.name, "") or ""
                try:
                    settings = settings.changed(**{item.name: kind.parse(text)})
                except (KeyError, ValueError):
                    raise ValueError(
                        f"-{prefix}snap_{item.name} is {text!r}, but must be {kind.wanted}"
                    ) from None
        return settings

    def help(self, prefix: str) -> str:
        lines = ["Options of snappetsc.KSP:"]
        for item in fields(self):
            meaning, wanted = item.metadata["meaning"], item.metadata["kind"].wanted
            lines.append(f"  -{prefix}snap_{item.name} <{getattr(self, item.name)}>: {meaning} ({wanted})")
        return "\n".join(lines)
