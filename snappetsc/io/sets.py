"""Sets of files with one matrix each, found by their names."""

import re
from pathlib import Path
from typing import NamedTuple

from ..errors import FileFormatError
from .exports.triplets import job_member

_SUFFIXES = re.compile(
    r"(\.(mtx|mm|npz|npy|petsc|bin|dat|rb|[rcip][surhz]a|hb))?(\.(gz|bz2|xz))?$", re.IGNORECASE
)
_MEMBER = re.compile(r"(?:(?P<stem>.+)[._-])?(?P<letter>[A-EKM])", re.IGNORECASE)
_MOST_LISTED = 20


class SetMember(NamedTuple):
    stem: str  # the set's name
    matrix: str


def bare_name(path: Path) -> str:
    """The file's name without the suffixes of formats."""
    return _SUFFIXES.sub("", path.name, count=1) or path.name


def member(path: Path) -> SetMember | None:
    """What a file name such as ``rail.A``, ``rail_A.mtx``, ``A.npz`` or ``beam.sti`` stands for."""
    if not path.is_file():
        return None
    if job := job_member(path.name):
        return SetMember(*job)
    match = _MEMBER.fullmatch(bare_name(path))
    return SetMember(match["stem"] or "", match["letter"].upper()) if match else None


def members(path: Path) -> dict[str, Path]:
    """The files of the set that ``path`` names, by matrix; empty if it names none."""
    own = member(path)
    stem = own.stem if own and path.name.startswith(f"{own.stem}.") else None
    if path.suffix.lower() == ".dof" or not path.is_file():
        stem = path.stem if path.is_file() else path.name
    folder = path if path.is_dir() else path.parent
    if stem is None or not folder.is_dir():
        return {}
    sets: dict[str, list[tuple[str, Path]]] = {}
    files = sorted(folder.iterdir())
    for file in files:
        # Beside name.A a file name.m is a MATLAB script, and name.c is C source.
        if (found := member(file)) and (file.suffix not in (".m", ".c") or _is_matrix_market(file)):
            sets.setdefault(found.stem, []).append((found.matrix, file))
    if path.is_dir():
        stem = _only_set(path, sets, files)
    chosen: dict[str, Path] = {}
    for matrix, file in sets.get(stem, []):
        other = chosen.setdefault(matrix, file)
        if other != file and other.name != file.stem:  # name.A.gz beside name.A is the same matrix
            raise FileFormatError(
                f"both {other} and {file} could be the matrix {matrix}; give the files one by one"
            )
    return chosen


def _only_set(folder: Path, sets: dict[str, list[tuple[str, Path]]], files: list[Path]) -> str:
    if not sets:
        raise FileFormatError(
            f"the folder {folder} holds no set such as name.A, name.B; name the model's files. "
            f"It holds: {_some([file.name for file in files]) or 'nothing'}"
        )
    if len(sets) > 1:
        advice = f"name one of: {_some([stem for stem in sets if stem])}"
        if "" in sets:
            advice += f"; or give these files one by one: {_some([file.name for _, file in sets['']])}"
        raise FileFormatError(f"{folder} holds several sets of matrices; {advice}")
    return next(iter(sets))


def _some(names: list[str]) -> str:
    more = [f"and {len(names) - _MOST_LISTED} more"] if len(names) > _MOST_LISTED else []
    return ", ".join([*names[:_MOST_LISTED], *more])


def _is_matrix_market(path: Path) -> bool:
    with path.open("rb") as stream:
        return b"matrixmarket" in stream.read(32).lower()
