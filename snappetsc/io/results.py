"""Write a frequency response as .npz, .csv or .mat, whole or not at all."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from .atomic import atomic_path, check_writable


@dataclass(frozen=True)
class FrequencyResponse:
    """H(i omega) at m frequencies, the same on every rank."""

    omega: np.ndarray  #: m, in rad/s
    H: np.ndarray  #: m x outputs x inputs, complex
    residuals: np.ndarray  #: m; the relative residual of the state, for the worst input
    reasons: np.ndarray  #: m; values of snappetsc.Reason, positive where the point met the tolerance

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz, .csv or .mat file, by the suffix. Not collective: call it on one rank."""
        writer = _writer(path)
        with atomic_path(path) as temporary, open(temporary, "wb") as stream:
            writer(self, stream)

    def plot(self, path: str | os.PathLike[str], *, title: str = "", hertz: bool = False) -> None:
        """Draw a Bode plot with Matplotlib, in the format of the suffix. Not collective."""
        from .plot import write_bode

        write_bode(self, path, title, hertz)


def check_output(path: str | os.PathLike[str]) -> None:
    """Raise now what `FrequencyResponse.write` would raise for this path."""
    _writer(path)
    check_writable(path)


def _write_npz(response: FrequencyResponse, stream: BinaryIO) -> None:
    np.savez(stream, **vars(response))


def _write_mat(response: FrequencyResponse, stream: BinaryIO) -> None:
    if response.H.nbytes >= 2**31:
        raise ValueError("H is past the limit of 2 GiB for a variable of a .mat file; write .npz")
    scipy.io.savemat(stream, vars(response), oned_as="column")


def _write_csv(response: FrequencyResponse, stream: BinaryIO) -> None:
    points, outputs, inputs = response.H.shape
    entries = [f"H_{i + 1}_{j + 1}_{part}" for i, j in np.ndindex(outputs, inputs) for part in ("re", "im")]
    stream.write((",".join(["omega", *entries, "residual", "reason"]) + "\n").encode())
    parts = np.ascontiguousarray(response.H, dtype=complex).view(float).reshape(points, len(entries))
    for omega, row, residual, reason in zip(
        response.omega.tolist(), parts, response.residuals.tolist(), response.reasons.tolist(), strict=True
    ):
        # repr gives the shortest text that reads back to the same number
        stream.write((",".join(map(repr, [omega, *row.tolist(), residual, reason])) + "\n").encode())


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".mat": _write_mat}


def _writer(path: str | os.PathLike[str]) -> Callable[[FrequencyResponse, BinaryIO], None]:
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(_WRITERS)}")
    return _WRITERS[suffix]
