"""Find the matrices of a first- or second-order system among the variables of model files."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..errors import FileFormatError
from .checks import Contents
from .exports.matrix import ExportedMatrix
from .matrices import listing, main_variables, read_contents, read_file
from .structure import Structure, build_matrices

#: Each is an argument of `first_order` or `second_order`, and a flag of the command.
ROLES = ("A", "E", "M", "K", "damping", "B", "C", "D")

#: In place of a variable's name: the system has no such matrix, whatever the file holds.
NONE = "none"

# Beside a missing optional matrix, these names suggest that the file has it after all.
_LOOK_ALIKES = {
    "E": ("m", "mass", "e0", "e1"),
    "C": ("cp", "cv", "c0", "c1", "c2", "ct", "l", "output", "outputs"),
    "damping": ("damp", "dm", "d1", "c1"),
}


@dataclass(frozen=True)
class SystemMatrices:
    """The matrices by role, the name that each came from, and all that the files hold."""

    order: int
    matrices: dict[str, Any]
    sources: dict[str, str]
    contents: Contents
    #: Variables that were left out, but suggest that the file means another system.
    doubts: tuple[str, ...] = ()


def read_system(
    paths: Sequence[str],
    names: Mapping[str, str],
    petsc_scalar: str | None = None,
    structure: Structure | None = None,
) -> SystemMatrices:
    """Read the files and give each role its matrix, without guessing.

    ``names`` maps a role to a variable, a file of one matrix, ``FILE:VARIABLE`` or NONE. Any other role takes
    the variable of its own name, in either case and in any struct, or the export that says it has that role.
    """
    structure = structure or Structure()
    chooser = _Chooser(_read_all(paths, petsc_scalar), ", ".join(paths) or "the command line")
    for role, name in names.items():
        chooser.name(role, name, petsc_scalar)
    chooser.select("B", "--force", structure.force)
    chooser.select("C", "--probe", structure.probe)
    order = chooser.order()
    for role in ("A", "B") if order == 1 else ("M", "K", "B"):
        chooser.require(role)
    if order == 2:
        chooser.find_damping()
    for role in ("E", "C", "D") if order == 1 else ("C", "D"):
        chooser.find(role)
    for role in ("E", "C") if order == 1 else ("damping", "C"):
        chooser.refuse_look_alikes(role)
    found = [role for role in ROLES if chooser.matrices.get(role) is not None]
    matrices, warnings = build_matrices({role: chooser.matrices[role] for role in found}, structure)
    sources = {role: chooser.sources[role] for role in found}
    if structure.rayleigh is not None:
        sources["damping"] = " + ".join(
            [*filter(None, [sources.get("damping")]), "{:g} M + {:g} K".format(*structure.rayleigh)]
        )
    if structure.loss_factor:
        sources["K"] = f"(1 + {structure.loss_factor:g}i) {sources['K']}"
    doubts = (*chooser.doubts(order, damped="damping" in sources), *warnings)
    return SystemMatrices(order, matrices, sources, chooser.contents, doubts)


def _read_all(paths: Sequence[str], petsc_scalar: str | None) -> Contents:
    """Several files are exactly those files; a name that two of them use becomes FILE:VARIABLE."""
    if len(paths) == 1:
        return read_contents(paths[0], petsc_scalar)
    files = {path: read_contents(path, petsc_scalar, whole_set=False) for path in paths}
    names = [name for inside in files.values() for name in inside]
    return {
        name if names.count(name) == 1 else f"{path}:{name}": value
        for path, inside in files.items()
        for name, value in inside.items()
    }


def _split(name: str) -> tuple[str, str]:
    """The struct or file that a variable is in, and its own name in lower case."""
    cut = max(name.rfind("."), name.rfind(":")) + 1
    return name[:cut], name[cut:].lower()


class _Chooser:
    def __init__(self, contents: Contents, origin: str) -> None:
        self.contents = contents
        self.origin = origin
        self.matrices: dict[str, Any] = {}  # None for a role that is known to be absent
        self.sources: dict[str, str] = {}

    def fail(self, problem: str) -> NoReturn:
        holds = f". It holds: {listing(self.contents)}" if self.origin != "the command line" else ""
        raise FileFormatError(f"{self.origin}: {problem}{holds}")

    def take(self, role: str, name: str, value: Any) -> None:
        if isinstance(value, str):
            self.fail(f"{name} is {value}, not a matrix; name another with --{role}")
        self.matrices[role] = value if math.prod(value.shape) else None  # MATLAB's [] means none
        self.sources[role] = name

    def name(self, role: str, name: str, petsc_scalar: str | None) -> None:
        """Follow a flag."""
        path, _, variable = (name, "", "") if os.path.isfile(name) else name.rpartition(":")
        if name.lower() == NONE and name not in self.contents:
            self.matrices[role] = None
        elif matches := _matches(name, self.contents):
            if len(matches) > 1:
                self.fail(f"--{role} {name} could be {' or '.join(matches)}")
            self.take(role, matches[0], self.contents[matches[0]])
        elif os.path.isfile(path):
            inside = read_file(path, petsc_scalar)
            matches = _matches(variable, inside) if variable else main_variables(inside)
            if len(matches) != 1:
                raise FileFormatError(f"write --{role} {path}:VARIABLE, with one of: {listing(inside)}")
            self.take(role, name, inside[matches[0]])
        else:
            self.fail(f"--{role} {name} names neither a variable nor a file")

    def select(self, role: str, flag: str, places: Sequence[str]) -> None:
        """Hold the place of the B or C that `build_matrices` makes."""
        if places and role in self.matrices:
            raise ValueError(f"{flag} and --{role} both give {role}; leave one out")
        if places:
            self.take(role, f"[{', '.join(places)}]", np.zeros(len(places)))

    def _own_name(self, name: str) -> str:
        value = self.contents[name]
        return value.role.lower() if isinstance(value, ExportedMatrix) and value.role else _split(name)[1]

    def unused(self, *own_names: str) -> list[str]:
        """Variables with one of these names. Of several systems, the flags have chosen one."""
        homes = {_split(name)[0] for name in self.contents if _split(name)[1] in ("a", "k")}
        chosen = homes & {_split(name)[0] for name in self.sources.values() if name in self.contents}
        return [
            name
            for name in self.contents
            if self._own_name(name) in own_names
            and name not in self.sources.values()
            and (not chosen or _split(name)[0] not in homes - chosen)
        ]

    def order(self) -> int:
        first = [f"--{role}" for role in ("A", "E") if self.matrices.get(role) is not None]
        second = [f"--{role}" for role in ("M", "K", "damping") if self.matrices.get(role) is not None]
        if first and second:
            raise ValueError(
                f"{first[0]} belongs to a first-order system, but {second[0]} to a second-order one"
            )
        if first or second:
            return 1 if first else 2
        has_first, has_second = self.unused("a"), self.unused("m") and self.unused("k")
        if has_first and has_second:
            self.fail(
                f"the system may be of first order (choose it with --A {has_first[0]}) "
                f"or of second order (--K {has_second[0]})"
            )
        if not has_first and not has_second:
            if any(isinstance(self.contents[name], ExportedMatrix) for name in self.unused("m", "k")):
                return 2  # `require` says which is missing
            self.fail("found neither A and B nor M, K and B; name them with --A and --B, or --M, --K and --B")
        return 1 if has_first else 2

    def find(self, role: str) -> None:
        if role not in self.matrices and (names := self.unused(role.lower())):
            if len(names) > 1:
                self.fail(f"{role} could be {' or '.join(names)}; choose with --{role}")
            self.take(role, names[0], self.contents[names[0]])

    def require(self, role: str) -> None:
        self.find(role)
        if self.matrices.get(role) is None:
            other_way = "give the inputs with --force NODE:DOF, or " if role == "B" else ""
            self.fail(f"the matrix {role} is missing; {other_way}name it with --{role}")

    def find_damping(self) -> None:
        """Collections call it D or E and engineers C, while D is also the feed-through and C the output."""
        if "damping" in self.matrices:
            return
        square = self.matrices["K"].shape
        like_k = [
            name for name in self.unused("c", "d") if getattr(self.contents[name], "shape", 0) == square
        ]
        names = self.unused("e", "damping") or [name for name in like_k if _split(name)[1] == "d"] or like_k
        if not names:
            return
        own = _split(names[0])[1]
        feeds_through = own == "d" and "D" not in self.matrices and self.matrices["B"].shape == square
        if len(names) > 1 or (own == "c" and "C" not in self.matrices) or feeds_through:
            self.fail(
                f"{' or '.join(names)} may or may not be the damping; "
                f"say --damping {names[0]} or --damping {NONE}"
            )
        self.take("damping", names[0], self.contents[names[0]])

    def refuse_look_alikes(self, role: str) -> None:
        """Leaving out a matrix that the file has under another name would give a wrong answer in silence."""
        if role in self.matrices:
            return
        size = self.matrices["A" if self.matrices.get("A") is not None else "K"].shape[-1:]
        for name in self.unused(*_LOOK_ALIKES[role]):
            shape = getattr(self.contents[name], "shape", ())
            if shape[-1:] == size and (role == "C" or shape == size * 2):
                self.fail(f"there is no {role}, but {name} may be it; say --{role} {name} or --{role} {NONE}")

    def doubts(self, order: int, damped: bool) -> Iterator[str]:
        """What the file may say of the system that no role can take."""
        for name in self._nonzero("ts", "dt"):
            yield f"{name} is ignored: if it is a sample time, note that H is that of continuous time"
        if order == 2:
            for name in self._nonzero("cv"):
                yield f"{name} is ignored: the outputs are C times the positions, with no velocities"
            for name in self.unused("structural_damping"):
                yield f"{name} is ignored; give a uniform structural damping with --loss-factor"
            if not (damped or "damping" in self.matrices) and (names := self._nonzero("alpha", "beta")):
                yield f"there is no damping, and none is made from {' and '.join(names)}: see --rayleigh"

    def _nonzero(self, *own_names: str) -> list[str]:
        values = {name: self.contents[name] for name in self.unused(*own_names)}
        return [
            name
            for name, value in values.items()
            if not isinstance(value, str | ExportedMatrix) and np.abs(value).sum()
        ]


def _matches(name: str, contents: Contents) -> list[str]:
    """The variable of this very name, or else those that differ in case or are inside a struct."""
    if name in contents:
        return [name]
    return [other for other in contents if name.lower() in (other.lower(), _split(other)[1])]
