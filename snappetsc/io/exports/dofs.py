"""Which node and degree of freedom each equation is. One integer, a label, holds both."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FileFormatError
from ..text import read_lines

_SPAN = 64
#: In place of a degree of freedom: the label's node is only the number of an equation.
EQUATION = _SPAN - 1

# ANSYS's names in the order of its numbers. All four codes agree on the first six numbers.
_ANSYS = (
    "UX UY UZ ROTX ROTY ROTZ AX AY AZ VX VY VZ GFV1 GFV2 GFV3 WARP CONC HDSP PRES TEMP VOLT MAG ENKE ENDS "
    "EMF CURR SP01 SP02 SP03 SP04 SP05 SP06"
).split()
_NUMBERS = {
    name: number
    for names in (
        _ANSYS,
        "X Y Z RX RY RZ".split(),
        "U1 U2 U3 UR1 UR2 UR3".split(),
        "FX FY FZ MX MY MZ".split(),
        "T1 T2 T3 R1 R2 R3".split(),
    )
    for number, name in enumerate(names, 1)
}
_CALCULIX_LINE = re.compile(r"\s*(\d{1,10})\.(\d\d?)\s*", re.ASCII)
_MAPPING_LINE = re.compile(r"\s*(\d{1,10})\s+(\d{1,10})\s+(\w{1,8})\s*", re.ASCII)


def pack(nodes: Any, dofs: Any) -> np.ndarray:
    """Labels that sort by node and then by degree of freedom."""
    nodes, dofs = np.asarray(nodes), np.asarray(dofs)
    for what, values, low, high in (("node", nodes, -(10**12), 10**12), ("DOF", dofs, 0, EQUATION)):
        wrong = ~((values >= low) & (values <= high) & (values == np.rint(values)))
        if wrong.any():
            raise FileFormatError(f"{values[wrong].flat[0]} is not the number of a {what}")
    return nodes.astype(np.int64) * _SPAN + dofs.astype(np.int64)


def unpack(labels: np.ndarray | None) -> np.ndarray | None:
    """A row of node and degree of freedom for each label; None if the nodes are not known."""
    if labels is None or (labels % _SPAN == EQUATION).any():
        return None
    return np.stack(np.divmod(labels, _SPAN), axis=1)


def dof_number(word: str) -> int:
    """From a number, or a name such as UY."""
    if re.fullmatch(r"\d\d?", word, re.ASCII) and int(word) < EQUATION:
        return int(word)
    if word.upper() not in _NUMBERS:
        raise FileFormatError(f"{word!r} is not a DOF: give its number, or a name such as UX or ROTZ")
    return _NUMBERS[word.upper()]


def read_dofs(path: str | os.PathLike[str]) -> np.ndarray:
    """The labels in the order of the equations, from CalculiX's .dof or ANSYS's .mapping file.

    CalculiX's may repeat: it expands a node of a shell or beam into several, and gives them all its number.
    """
    pairs: list[tuple[int, int]] = []
    may_repeat = True
    try:
        for position, (number, line) in enumerate(read_lines(path)):
            if match := _CALCULIX_LINE.fullmatch(line):
                pairs.append((int(match[1]), dof_number(match[2])))
            elif match := _MAPPING_LINE.fullmatch(line):
                if int(match[1]) != len(pairs) + 1:
                    raise FileFormatError(f"line {number} has equation {match[1]}, not {len(pairs) + 1}")
                pairs.append((int(match[2]), dof_number(match[3])))
                may_repeat = False
            elif position or re.search(r"\d", line):
                raise FileFormatError(
                    f"line {number} is neither NODE.DOF nor EQUATION NODE DOF: {line.strip()[:40]!r}"
                )
        labels = pack(*np.array(pairs, np.int64).reshape(-1, 2).T)
        distinct, counts = np.unique(labels, return_counts=True)
        if not may_repeat and (counts > 1).any():
            raise FileFormatError("it lists {}:{} twice".format(*divmod(distinct[counts.argmax()], _SPAN)))
    except (FileFormatError, UnicodeError) as error:
        raise FileFormatError(f"{path}: {error}") from None
    return labels


def beside(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix, in either case."""
    stem = re.sub(r"(\.[^.]*)?(\.(gz|bz2|xz))?$", "", path.name, count=1)
    files = (path.with_name(stem + ending) for ending in (suffix, suffix.upper()))
    return next((file for file in files if file.is_file()), None)
