"""Samples of H, and the error that a model may have at each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import NotConvergedError
from ...io.results import FrequencyResponse

#: An entry's error is relative to the larger of its value and this part of its peak.
FLOOR = 1e-3
#: A pole with a smaller damping ratio is taken to lie on the axis, where H cannot be sampled.
UNDAMPED = 1e-7

_MOST_GIVEN = 4000
# A failed sample at 0 lies on a pole if it is this much larger than all others.
_TOWERING = 100


@dataclass(frozen=True, eq=False)
class Samples:
    """In the order of ``omega``. ``peaks`` stays that of the first samples, which include the user's."""

    omega: np.ndarray
    H: np.ndarray
    errors: np.ndarray  #: absolute estimates
    peaks: np.ndarray  #: outputs x inputs
    tol: float
    gap: str | None = None  #: which part of the band has no samples

    @classmethod
    def of(cls, response: FrequencyResponse, tol: float) -> "Samples":
        usable = _is_finite(response) & ~_on_pole_at_zero(response, tol)
        omega, H, errors = _taken(response, usable)
        if len(omega) < 2:
            raise NotConvergedError(
                "H is not finite on the band, so it has no state-space model and no poles"
            )
        peaks = abs(H).max(axis=0)
        # An entry that is zero is measured against the others of its row and column.
        others = np.minimum(peaks.max(axis=0), peaks.max(axis=1, keepdims=True))
        others[others == 0] = peaks.max() or 1.0
        return cls(omega, H, errors, np.where(peaks > 0, peaks, others), tol, _gap(response.omega, usable))

    def joined(self, response: FrequencyResponse) -> "Samples":
        new = _taken(response, _is_finite(response))
        omega, first = np.unique(np.concatenate([new[0], self.omega]), return_index=True)
        H, errors = (np.concatenate(pair)[first] for pair in zip(new[1:], (self.H, self.errors)))
        return replace(self, omega=omega, H=H, errors=errors)

    @cached_property
    def scale(self) -> np.ndarray:
        return np.maximum(abs(self.H), FLOOR * self.peaks)

    @cached_property
    def allowed(self) -> np.ndarray:
        """What the samples' own errors leave of the tolerance; or those errors, where they leave nothing."""
        whole = self.tol * self.scale
        return np.where(self.errors < whole, np.maximum(whole - self.errors, 0.02 * whole), self.errors)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """At each frequency, the largest ratio of a model's distance from H to what is allowed."""
        return np.nan_to_num(abs(values - self.H) / self.allowed, nan=np.inf).max(axis=(1, 2))

    def towards_zero(self) -> np.ndarray:
        """Three more decades, if the band holds 0 and H has not yet settled at its value there."""
        centre, lowest = np.argsort(abs(self.omega))[:2]
        if self.omega[centre] or (abs(self.H[lowest] - self.H[centre]) < 100 * self.allowed[centre]).all():
            return np.empty(0)
        return self.omega[lowest] * np.geomspace(1e-3, 1, 200, endpoint=False)

    @property
    def own_error(self) -> float:
        return float((self.errors / self.scale).max())

    def error(self, values: np.ndarray) -> float:
        """A model's largest relative error: its distance from the samples, and theirs from the truth."""
        return float(np.nan_to_num((abs(values - self.H) + self.errors) / self.scale, nan=np.inf).max())


def _errors(response: FrequencyResponse) -> np.ndarray:
    return np.zeros(response.H.shape) if response.errors is None else response.errors


def _counted(response: FrequencyResponse, values: np.ndarray) -> np.ndarray:
    return values if response.zero is None else np.where(response.zero, 0, values)


def _is_finite(response: FrequencyResponse) -> np.ndarray:
    return np.isfinite(response.H + _errors(response)).all(axis=(1, 2))


def _taken(response: FrequencyResponse, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    H, errors = (_counted(response, values[kept]) for values in (response.H, _errors(response)))
    return response.omega[kept], H, errors


def _on_pole_at_zero(response: FrequencyResponse, tol: float) -> np.ndarray:
    """For a free body or an insulated one, rounding makes H(0) finite, and large enough to hide all else."""
    sizes, at_zero = np.nan_to_num(abs(_counted(response, response.H)), posinf=0.0), response.omega == 0
    towering = sizes / _TOWERING > sizes[~at_zero].max(axis=0)
    unsure = (_errors(response) > tol * sizes) | ~(response.residuals <= tol)[:, None, None]
    return at_zero & (response.reasons <= 0) & (towering & unsure).any(axis=(1, 2))


def _gap(omega: np.ndarray, usable: np.ndarray) -> str | None:
    """A single sample that is lost lies on an undamped resonance, which its neighbours show."""
    if len(runs := np.flatnonzero(~usable[:-1] & ~usable[1:])):
        return (
            f"H is not known at some frequencies from {omega[runs[0]]:.6g} to {omega[runs[-1] + 1]:.6g} rad/s"
        )
    if not usable[omega == 0].all():
        return (
            f"H seems to have a pole at 0, so nothing is checked below {abs(omega[usable]).min():.6g} rad/s: "
            "start the band above zero"
        )
    return None


def across_band(omega: np.ndarray) -> np.ndarray:
    """The given frequencies, or many of them, and more all over their range, by ratio and by difference."""
    omega = np.unique(omega)
    given = omega[np.linspace(0, len(omega) - 1, min(len(omega), _MOST_GIVEN)).astype(int)]
    sizes = abs(omega[omega != 0])
    least = sizes.min() if omega[0] > 0 or omega[-1] < 0 else min(sizes.min(), 1e-3 * sizes.max())
    ratios = np.geomspace(least, sizes.max(), 1000)
    more = np.concatenate([ratios, -ratios, [0], np.linspace(omega[0], omega[-1], 300)])
    return np.union1d(given, more[(more > omega[0]) & (more < omega[-1])])


def near_poles(poles: np.ndarray, steps: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Frequencies in the range of ``omega`` that are so many half widths from each resonance."""
    poles = poles[poles.imag > 0, None]
    undamped = abs(poles.real) < UNDAMPED * abs(poles)
    points = (poles.imag + np.where(undamped, 1e-3 * abs(poles), poles.real) * steps).ravel()
    return np.unique(points[(points > omega[0]) & (points < omega[-1])])
