"""Poles and residues of a matrix function inside an ellipse, from its values on it. No PETSc, no MPI.

This is the block Hankel method of Asakura, Sakurai, Tadano, Ikegami and Kimura (2009) and Beyn (2012).
The trapezoidal rule need not have converged: its error only brings in poles from outside, with small weights.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

_MOST_BLOCKS = 32
_ANALYTIC_NODES = 1 << 14
# The nearly parallel vectors of a defective eigenvalue give their span to little more than half the digits.
_SPAN_ERROR = 1e-9


@dataclass(frozen=True)
class Ellipse:
    """Half axes ``radius`` along the real axis and ``radius * vscale`` across it, as in SLEPc's RGELLIPSE."""

    centre: complex
    radius: float
    vscale: float

    @property
    def size(self) -> float:
        return self.radius * max(1.0, self.vscale)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, none level with the centre, and weights for the integral over 2 pi i, in units of `size`."""
        angles = 2 * np.pi * (np.arange(count) + 0.5) / count
        nodes = self.centre + self.radius * (np.cos(angles) + 1j * self.vscale * np.sin(angles))
        return nodes, (self.vscale * np.cos(angles) + 1j * np.sin(angles)) * self.radius / (self.size * count)

    def scaled(self, z: np.ndarray) -> np.ndarray:
        return (z - self.centre) / self.size

    def level(self, z: np.ndarray) -> np.ndarray:
        """0 at the centre and 1 on the ellipse."""
        offset = (z - self.centre) / self.radius
        return np.hypot(offset.real, offset.imag / self.vscale)

    def moments(self, values: np.ndarray, count: int) -> np.ndarray:
        """The integrals of scaled(z)^j F(z) for j < count, from F at the nodes along the first axis."""
        nodes, weights = self.rule(len(values))
        return np.tensordot(weights * self.scaled(nodes) ** np.arange(count)[:, np.newaxis], values, 1)


@dataclass(frozen=True, eq=False)
class Poles:
    """The poles that show above the noise, inside the ellipse or not."""

    values: np.ndarray
    #: (r, poles): the range of each residue.
    vectors: np.ndarray
    #: The first block column of the Hankel matrix, and the size below which its content is noise.
    column: np.ndarray
    noise: float


def _hankel(moments: np.ndarray, blocks: int, shift: int) -> np.ndarray:
    return np.block([[moments[i + j + shift] for j in range(blocks)] for i in range(blocks)])


def find_poles(ellipse: Ellipse, samples: np.ndarray, errors: np.ndarray) -> Poles:
    """From samples (nodes, r, probes) with those relative errors. Blocks are added until the rank settles."""
    moments = ellipse.moments(samples, 2 * _MOST_BLOCKS)
    noise = float(np.abs(ellipse.rule(len(samples))[1]) @ (errors * np.linalg.norm(samples, axis=(1, 2))))
    for blocks in (4, 8, 16, _MOST_BLOCKS):
        hankel = _hankel(moments, blocks, 0)
        left, sizes, right = scipy.linalg.svd(hankel, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(sizes > noise * blocks**0.5)
        if 2 * rank <= len(sizes):
            break
    left, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
    values, mixing = np.linalg.eig(left.conj().T @ _hankel(moments, blocks, 1) @ right.conj().T / sizes)
    vectors = left[: samples.shape[1]] @ mixing
    vectors /= np.linalg.norm(vectors, axis=0) + np.finfo(float).tiny
    return Poles(ellipse.centre + ellipse.size * values, vectors, hankel[:, : samples.shape[2]], noise)


def unexplained(ellipse: Ellipse, poles: Poles, values: np.ndarray, vectors: np.ndarray) -> float:
    """The part of the contour integrals that these poles cannot account for, over the noise."""
    blocks = len(poles.column) // max(1, len(vectors))
    remainder = poles.column
    if len(values):
        scaled = ellipse.scaled(values)
        outer = np.maximum(1.0, np.abs(scaled))  # so that no power of a distant pole overflows
        stack = np.vstack(
            [vectors * (scaled / outer) ** j * outer ** (j + 1.0 - blocks) for j in range(blocks)]
        )
        span = scipy.linalg.orth(stack, 1e-11)
        remainder = remainder - span @ (span.conj().T @ remainder)
    floor = _SPAN_ERROR * float(np.linalg.norm(poles.column))
    return float(np.linalg.norm(remainder)) / max(poles.noise, floor)


def analytic_nodes(ellipse: Ellipse) -> np.ndarray:
    return ellipse.rule(_ANALYTIC_NODES)[0]


def is_analytic(ellipse: Ellipse, values: np.ndarray) -> bool:
    """Whether scalar functions, given at `analytic_nodes` one a column, obey Cauchy's theorem."""
    return bool((np.abs(ellipse.moments(values, 8)) <= 1e-8 * np.abs(values).max(axis=0)).all())
