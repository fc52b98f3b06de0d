"""A small real state-space model and a list of poles, and their files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .atomic import atomic_path


@dataclass(frozen=True, eq=False)
class BandPoles:
    """Poles by rising frequency. Of a conjugate pair, only the one above the real axis is listed."""

    values: np.ndarray  #: complex, in rad/s
    failure: str | None = None  #: why some may be missing

    @property
    def omega(self) -> np.ndarray:
        """The natural frequencies, in rad/s."""
        return abs(self.values)

    @property
    def damping(self) -> np.ndarray:
        """The damping ratios: 1 for a stable real pole, and negative for an unstable one."""
        return -np.cos(np.angle(self.values))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv file with a row for each, whole or not at all. Call it on one rank."""
        check_poles(path)
        columns = [self.omega, self.omega / (2 * np.pi), self.damping, self.values.real, self.values.imag]
        with atomic_path(path) as temporary:
            header = "omega,hertz,damping_ratio,real,imaginary"
            np.savetxt(temporary, np.column_stack(columns), "%.12g", ",", header=header, comments="")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u, y = C x + D u. It unpacks into the four matrices: ``control.ss(*model)``."""

    A: np.ndarray  #: block diagonal: a real pole, or [[a, b], [-b, a]] for the poles a +- ib
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    error: float = np.nan  #: the largest that the check found, relative as the tolerance is
    poles: BandPoles = BandPoles(np.empty(0, complex))  #: those of the system in the band; A has others too
    failure: str | None = None  #: why the model is not what was asked for

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.A, self.B, self.C, self.D))

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def stable(self) -> bool:
        return bool((self.A.diagonal() < 0).all())

    def eigenvalues(self) -> np.ndarray:
        """Those of A, in the order of its states."""
        return self.A.diagonal() + 1j * _couplings(self.A)[1]

    def response(self, omega: Any) -> np.ndarray:
        """H(i omega), points x outputs x inputs."""
        columns = [states @ self.C.T for states in modal_states(self.A, self.B, np.ravel(omega))]
        return np.stack(columns, axis=2) + self.D

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write A, B, C and D to a .mat or .npz file, whole or not at all. Call it on one rank."""
        check_export(path)
        matrices: dict[str, Any] = dict(zip("ABCD", self))
        with atomic_path(path) as temporary, open(temporary, "wb") as stream:
            if Path(path).suffix.lower() == ".mat":
                scipy.io.savemat(stream, matrices)
            else:
                np.savez(stream, **matrices)


def modal_states(A: np.ndarray, B: np.ndarray, omega: np.ndarray) -> Iterator[np.ndarray]:
    """(i omega - A)^-1 b, points x states, for each column b of B. A has blocks as in `StateSpace`."""
    partners, couplings = _couplings(A)
    gaps = 1j * omega[:, None] - A.diagonal()
    with np.errstate(divide="ignore", invalid="ignore"):
        inverses = 1 / ((gaps - 1j * couplings) * (gaps + 1j * couplings))
    for b in B.T:
        yield (gaps * b + couplings * b[partners]) * inverses


def _couplings(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The other state of each state's block, and the entry of A that joins them. A real pole has 0."""
    own = np.arange(len(A))
    partners = own.copy()
    partners[:-1] += A.diagonal(1) != 0
    partners[1:] -= A.diagonal(-1) != 0
    return partners, np.where(partners == own, 0, A[own, partners])


def check_export(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".mat", ".npz"):
        raise ValueError(f"cannot export to {path}: the name must end in .mat or .npz")


def check_poles(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".csv":
        raise ValueError(f"cannot write the poles to {path}: the name must end in .csv")
