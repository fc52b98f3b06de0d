"""Tables of ``-snap_`` options. One feeds the setters' checks, setFromOptions, -help and the manual."""

import math
import numbers
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A kind of value. ``check`` takes text or a Python value, and raises ValueError if it will not do."""

    describe: Callable[[], str]
    check: Callable[[Any], Any]


def choice(names: Collection[str]) -> Kind:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in map(str.lower, names):
            raise ValueError
        return value if value in names else next(name for name in names if name.lower() == value.lower())

    return Kind(lambda: "one of " + ", ".join(names), check)


def number(text: str, allowed: Callable[[float], bool], whole: bool = False) -> Kind:
    def check(value: Any) -> float | int:
        if getattr(value, "shape", None) == ():  # a NumPy scalar or 0-d array
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, (str, numbers.Real)):
            raise ValueError
        found = float(value)
        if not math.isfinite(found) or not allowed(found) or (whole and not found.is_integer()):
            raise ValueError
        if not whole:
            return found
        return int(str(value)) if str(value).isdigit() else int(found)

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


VIEWER = Kind(lambda: "nothing, or :FILE", _viewer)
FILE_NAME = Kind(lambda: "a file name", _file_name)
FLAG = Kind(lambda: "true or false", _flag)
COUNT = number("a positive integer", lambda x: x >= 1, whole=True)


@dataclass(frozen=True)
class Option:
    name: str
    setter: str
    kind: Kind
    text: str


def checked(table: Sequence[Option], prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    """The values as their options hold them, or a ValueError that names the option."""
    kinds, results = {option.name: option.kind for option in table}, {}
    for name, value in values.items():
        try:
            results[name] = kinds[name].check(value)
        except ValueError:
            raise ValueError(
                f"-{prefix}snap_{name} must be {kinds[name].describe()}, not {value!r}"
            ) from None
    return results


def typed(table: Sequence[Option], database: Any) -> dict[str, str]:
    """The text of each option that is present in a PETSc.Options, whose prefix ends in ``snap_``."""
    present = [option.name for option in table if database.hasName(option.name)]
    return {name: database.getString(name, "") or "" for name in present}


def shown(value: Any) -> str:
    """A setting as it is typed."""
    if isinstance(value, str):
        return value
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value).lower()


def help_lines(table: Sequence[Option], settings: Any, prefix: str) -> list[str]:
    """The lines for -help, in PETSc's format."""
    return [
        f"  -{prefix}snap_{option.name} <{shown(getattr(settings, option.name))}>: {option.text}; "
        f"{option.kind.describe()} ({option.setter})"
        for option in table
    ]
