"""Touchstone files (.s1p, .s2p, ...), in version 1 of the format, which every circuit simulator reads."""

import os
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

KINDS = ("Z", "Y", "S")
_PAIRS_A_LINE = 4


def ports_of(path: str | os.PathLike[str]) -> int | None:
    """The number of ports that the name stands for; None if it is not a Touchstone file's."""
    match = re.fullmatch(r"\.s([1-9][0-9]{0,5})p", Path(path).suffix, re.IGNORECASE)
    return int(match[1]) if match else None


def check(path: str | os.PathLike[str], shape: tuple[int, ...], omega: np.ndarray, kind: str | None) -> None:
    """Refuse what the format cannot hold. ``shape`` is that of H at one frequency."""
    if kind not in KINDS:
        problem = "say whether H is Z, Y or S, with --touchstone or, in Python, touchstone="
    elif shape[0] != shape[1]:
        problem = f"Touchstone needs a square H, but there are {shape[0]} outputs and {shape[1]} inputs"
    elif shape[0] != ports_of(path):
        problem = f"H is {shape[0]}x{shape[0]}, so the name must end in .s{shape[0]}p"
    elif omega.min() < 0:
        problem = "Touchstone has no negative frequencies"
    else:
        return
    raise ValueError(f"cannot write {path}: {problem}")


def write(
    stream: BinaryIO, omega: np.ndarray, H: np.ndarray, met: np.ndarray, kind: str, ohms: float
) -> None:
    """Frequencies rise, and each comes once: in a two-port file, one that does not would start noise data."""
    if not 0 < ohms < np.inf:
        raise ValueError(f"the reference resistance must be a positive number, not {ohms!r}")
    # Z and Y are stored relative to R. Readers differ on how to undo that for Y, but agree if R is 1.
    lines = ["! Written by snappetsc", f"# Hz {kind} RI R {ohms if kind == 'S' else 1:.17g}"]
    stream.write("".join(f"{line}\n" for line in lines).encode())
    hertz, places = np.unique(omega / (2 * np.pi), return_index=True)
    for frequency, values, passed in zip(hertz.tolist(), H[places], met[places]):
        if not np.isfinite(values).all():
            lines = [f"! H is not finite at {frequency!r} Hz"]
        else:
            rows = [values.T.ravel()] if len(values) == 2 else values  # only a two-port goes by columns
            lines = [
                " ".join(f"{value.real!r} {value.imag!r}" for value in row[k : k + _PAIRS_A_LINE].tolist())
                for row in rows
                for k in range(0, len(row), _PAIRS_A_LINE)
            ]
            lines[0] = f"{frequency!r} {lines[0]}" + ("" if passed else " ! missed the tolerance")
        stream.write(("\n  ".join(lines) + "\n").encode())
