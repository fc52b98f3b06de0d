"""A small real state-space model and a list of poles, and their files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io

from .atomic import atomic_path, check_writable


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u, y = C x + D u. It unpacks into the four matrices: ``control.ss(*model)``."""

    A: np.ndarray  #: block diagonal: a real pole, or [[a, b], [-b, a]] for the poles a +- ib
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    error: float = np.nan  #: the largest that the check found, relative as the tolerance is
    failure: str | None = None  #: why the model is not what was asked for

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.A, self.B, self.C, self.D))

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def stable(self) -> bool:
        return bool((self.A.diagonal() < 0).all())

    def poles(self) -> np.ndarray:
        """The eigenvalues of A, in the order of its states."""
        imaginary = np.zeros(self.order)
        imaginary[:-1] += self.A.diagonal(1)
        imaginary[1:] += self.A.diagonal(-1)
        return self.A.diagonal() + 1j * imaginary

    def response(self, omega: np.ndarray) -> np.ndarray:
        """H(i omega), points x outputs x inputs."""
        poles = self.poles()
        # Each block is diagonal in the basis (1, i) and (1, -i).
        sign = np.sign(poles.imag)
        partner = np.arange(self.order) + sign.astype(int)
        inputs = self.B - 1j * sign[:, None] * self.B[partner]
        outputs = (self.C + 1j * sign * self.C[:, partner]) / (1 + abs(sign))
        with np.errstate(divide="ignore", invalid="ignore"):
            fractions = 1 / (1j * np.asarray(omega, float).reshape(-1, 1) - poles)
        return np.stack([(fractions * column) @ outputs.T for column in inputs.T], axis=2) + self.D

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write A, B, C and D to a .mat or .npz file, whole or not at all. Call it on one rank."""
        matrices = dict(zip("ABCD", self))
        as_matlab = _suffix(path) == ".mat"
        with atomic_path(path) as temporary, open(temporary, "wb") as stream:
            if as_matlab:
                scipy.io.savemat(stream, matrices)
            else:
                np.savez(stream, **matrices)


@dataclass(frozen=True, eq=False)
class Poles:
    """Poles by rising frequency. Of a conjugate pair, only the one above the real axis is listed."""

    values: np.ndarray  #: complex, in rad/s
    complete: bool = True  #: False if no fit of H met the tolerance, so that some may be missing

    @property
    def omega(self) -> np.ndarray:
        """The natural frequencies, in rad/s."""
        return abs(self.values)

    @property
    def damping(self) -> np.ndarray:
        """The damping ratios: 1 for a stable real pole, and negative for an unstable one."""
        return -np.cos(np.angle(self.values))


def check_export(path: str | os.PathLike[str]) -> None:
    """Raise now what `StateSpace.write` would raise for this path."""
    _suffix(path)
    check_writable(path)


def _suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise ValueError(f"cannot export to {path}: the name must end in .mat or .npz")
    return suffix
