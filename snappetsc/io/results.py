"""Write a frequency response as .npz, .csv, .mat or Touchstone, whole or not at all."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from . import touchstone as _touchstone
from .atomic import atomic_path


@dataclass(frozen=True)
class FrequencyResponse:
    """H(i omega) at m frequencies, the same on every rank."""

    omega: np.ndarray  #: m, in rad/s
    H: np.ndarray  #: m x outputs x inputs, complex
    residuals: np.ndarray  #: m; the relative residual of the state, for the worst input
    reasons: np.ndarray  #: m; values of snappetsc.Reason, positive where the point met the tolerance
    errors: np.ndarray | None = None  #: in the shape of H; the estimate of each value's absolute error
    zero: np.ndarray | None = None  #: outputs x inputs; true for the entries that are zero to rounding

    def peaks(self) -> np.ndarray:
        """The largest size of each entry, over the points that met the tolerance if any did."""
        met = self.reasons > 0
        return np.nan_to_num(abs(self.H[met] if met.any() else self.H), posinf=0.0).max(axis=0)

    def write(
        self, path: str | os.PathLike[str], *, touchstone: str | None = None, reference: float = 50.0
    ) -> None:
        """Write a .npz, .csv, .mat or Touchstone file, by the suffix. Not collective: call it on one rank.

        For .s1p, .s2p and so on, ``touchstone`` says whether H is "Z", "Y" or "S", and ``reference`` is the
        resistance in ohms that S refers to.
        """
        check_output(path, self.H.shape[1:], self.omega, touchstone)
        with atomic_path(path) as temporary, open(temporary, "wb") as stream:
            if touchstone and _touchstone.ports_of(path):
                _touchstone.write(stream, self.omega, self.H, self.reasons > 0, touchstone, reference)
            else:
                _WRITERS[Path(path).suffix.lower()](self, stream)

    def plot(self, path: str | os.PathLike[str], *, title: str = "", hertz: bool = False) -> None:
        """Draw a Bode plot with Matplotlib, in the format of the suffix. Not collective."""
        from .plot import write_bode

        write_bode(self, path, title, hertz)


def check_output(
    path: str | os.PathLike[str], shape: tuple[int, ...], omega: np.ndarray, touchstone: str | None
) -> None:
    """Raise now what `FrequencyResponse.write` would for this name, if H at each frequency has this shape."""
    suffix = Path(path).suffix.lower()
    if _touchstone.ports_of(path):
        _touchstone.check(path, shape, omega, touchstone)
    elif suffix not in _WRITERS:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(_WRITERS)}, .sNp")
    elif suffix == ".mat" and 16 * len(omega) * math.prod(shape) >= 2**31:
        raise ValueError("H is past the limit of 2 GiB for a variable of a .mat file; write .npz")


def name_entries(chosen: np.ndarray, most: int = 8) -> str:
    """The entries of H that are marked in an array of outputs x inputs, for a message."""
    names = [f"H({row + 1},{column + 1})" for row, column in np.argwhere(chosen)]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _arrays(response: FrequencyResponse) -> dict[str, Any]:
    return {name: array for name, array in vars(response).items() if array is not None}


def _write_npz(response: FrequencyResponse, stream: BinaryIO) -> None:
    np.savez(stream, **_arrays(response))


def _write_mat(response: FrequencyResponse, stream: BinaryIO) -> None:
    scipy.io.savemat(stream, _arrays(response), oned_as="column")


def _write_csv(response: FrequencyResponse, stream: BinaryIO) -> None:
    points, outputs, inputs = response.H.shape
    entries = [f"H_{i + 1}_{j + 1}" for i, j in np.ndindex(outputs, inputs)]
    header = [
        "omega",
        *(f"{entry}_{part}" for entry in entries for part in ("re", "im")),
        "residual",
        "reason",
    ]
    parts = np.ascontiguousarray(response.H, dtype=complex).view(float)
    groups = [response.omega, parts, response.residuals, response.reasons]
    if response.errors is not None:
        header += [f"{entry}_error" for entry in entries]
        groups.append(response.errors)
    stream.write((",".join(header) + "\n").encode())
    for row in zip(*(group.reshape(points, -1) for group in groups), strict=True):
        # repr gives the shortest text that reads back to the same number
        stream.write((",".join(repr(value) for cells in row for value in cells.tolist()) + "\n").encode())


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".mat": _write_mat}
