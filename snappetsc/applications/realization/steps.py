"""The loops that sample, fit and check."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...io.results import FrequencyResponse
from ...io.state_space import BandPoles, StateSpace
from . import vector_fitting
from .samples import UNDAMPED, Samples, across_band, near_poles
from .truncation import truncate
from .vector_fitting import RationalFit

_EVIDENT = 10  # times the samples' error, for a pole to count as the system's
_VAGUE = 1e-2  # samples with a larger error may hide a pole
_ROUNDS = 4  # of checking at new frequencies


@dataclass(frozen=True)
class Sampler:
    """A transfer function's ``sweep``. ``once`` runs a function on one rank and shares its value."""

    sweep: Callable[[np.ndarray], FrequencyResponse]
    once: Callable[[Callable[[], Any]], Any] = lambda compute: compute()


def realize(sampler: Sampler, omega: np.ndarray, tol: float) -> StateSpace:
    """A model for the range of ``omega``, with its error, and in ``failure`` what it lacks, if anything."""
    fit, samples = _checked_fit(sampler, omega, tol)
    genuine = sampler.once(partial(_genuine, fit, samples))
    poles = sampler.once(partial(_in_band, genuine, fit, samples))
    may_be_stable = sampler.once(lambda: not (genuine.real > UNDAMPED * abs(genuine)).any())
    if may_be_stable and (fit.poles.real >= 0).any():
        steady = sampler.once(partial(vector_fitting.fit, samples, True, fit, spare=20 + len(fit.poles)))
        fit = steady if steady.excess <= max(1, 2 * fit.excess) else fit
    for turn in range(_ROUNDS):
        model = sampler.once(partial(truncate, fit, samples))
        samples = samples.joined(sampler.sweep(sampler.once(partial(_unseen, model, samples.omega, turn))))
        error, worst = sampler.once(partial(_verdict, model, samples))
        if error <= tol or fit.excess > 1 or not len(worst):
            break
        fit = sampler.once(partial(_refit, fit, samples, worst))
    failure = sampler.once(partial(_failure, error, samples, may_be_stable and not model.stable))
    return replace(model, error=error, poles=poles, failure=failure)


def find_poles(sampler: Sampler, omega: np.ndarray, tol: float) -> BandPoles:
    """The poles that show in H, and whose natural frequency is in the range of ``omega``."""
    fit, samples = _checked_fit(sampler, omega, tol)
    return sampler.once(lambda: _in_band(_genuine(fit, samples), fit, samples))


def _in_band(values: np.ndarray, fit: RationalFit, samples: Samples) -> BandPoles:
    omega = samples.omega
    low = 0 if omega[0] <= 0 <= omega[-1] else abs(omega).min()
    values = values[(abs(values) >= low) & (abs(values) <= abs(omega).max())]
    cause = samples.gap
    if samples.own_error > max(_VAGUE, samples.tol):
        cause = cause or f"H itself is known only to {samples.own_error:.1e}"
    if fit.excess > 1:
        cause = cause or "no fit of H met the tolerance"
    return BandPoles(values[np.argsort(abs(values))], cause and f"some poles may be missing: {cause}")


def _checked_fit(sampler: Sampler, omega: np.ndarray, tol: float) -> tuple[RationalFit, Samples]:
    """A fit whose poles may lie anywhere, and that holds on samples taken across each of its resonances."""
    if omega.min() == omega.max():
        raise ValueError("a state-space model and poles need a band: give at least two frequencies")
    samples = Samples.of(sampler.sweep(sampler.once(lambda: across_band(omega))), tol)
    for _ in range(_ROUNDS):
        if len(points := sampler.once(samples.towards_zero)):
            samples = samples.joined(sampler.sweep(points))
    fit = sampler.once(lambda: vector_fitting.fit(samples, stable=False))
    for _ in range(_ROUNDS):
        points = sampler.once(
            partial(near_poles, fit.poles, np.array([-3, -1, -0.3, 0.3, 1, 3]), samples.omega)
        )
        if fit.excess > 1 or not len(points):
            break
        samples = samples.joined(sampler.sweep(points))
        excess = sampler.once(partial(_excess, fit, samples))
        if excess.max() <= max(0.5, fit.excess):
            break
        fit = sampler.once(partial(_refit, fit, samples, samples.omega[excess > 0.5], False))
    return fit, samples


def _excess(fit: RationalFit, samples: Samples) -> np.ndarray:
    return samples.excess(fit.values(samples.omega))


def _refit(fit: RationalFit, samples: Samples, more: np.ndarray, stable: bool | None = None) -> RationalFit:
    stable = bool((fit.poles.real < 0).all()) if stable is None else stable
    return vector_fitting.fit(
        samples, stable, replace(fit, used=np.union1d(fit.used, more[:: 1 + len(more) // 200]))
    )


def _unseen(model: StateSpace, omega: np.ndarray, turn: int) -> np.ndarray:
    """Frequencies between the samples and across the model's resonances, new at each turn."""
    generator = np.random.default_rng(turn)
    between = omega[:-1] + np.diff(omega) * generator.uniform(0.3, 0.7, len(omega) - 1)
    steps = np.array([-8, -4, -2, -0.8, -0.15, 0.15, 0.8, 2, 4, 8]) * generator.uniform(0.7, 1.3, 10)
    return np.union1d(between[:: 1 + len(between) // 2000], near_poles(model.eigenvalues(), steps, omega))


def _verdict(model: StateSpace, samples: Samples) -> tuple[float, np.ndarray]:
    """The model's error, and the frequencies at which it is too far from the samples."""
    values = model.response(samples.omega)
    return samples.error(values), samples.omega[samples.excess(values) > 1]


def _genuine(fit: RationalFit, samples: Samples) -> np.ndarray:
    """The poles that are the system's: they matter to H, and stay put when the fit is given more poles.

    The others move. They stand in for what lies outside the band, or for a cluster too dense to resolve.
    """
    richer = vector_fitting.enriched(fit, samples)
    first, paired = vector_fitting.pairs(fit.poles)
    residues = fit.coefficients[first] + 1j * paired[:, None, None] * fit.coefficients[first + paired]
    distances = abs(1j * samples.omega[:, None] - fit.poles)
    # A least-squares model has the mirror image of each pole too, at the level of its error.
    evident = samples.allowed + _EVIDENT * samples.errors
    matters = [(abs(R) / d[:, None, None] > evident).any() for R, d in zip(residues, distances.T)]
    # Where H is not known, a fit has pairs that nearly cancel, though each alone would show from afar.
    nearest = np.abs(residues) / distances.min(axis=0)[:, None, None]
    known = (nearest > _EVIDENT * samples.errors[distances.argmin(axis=0)]).any(axis=(1, 2))
    moves = abs(fit.poles[:, None] - richer).min(axis=1)
    sizes = abs(fit.poles)
    # Stand-ins lie thickest on the negative real axis, where one may stay within 1e-3 by chance.
    widths = np.where(paired, abs(fit.poles.real), fit.poles.real)
    steady = moves <= np.clip(0.05 * widths, 1e-5 * sizes, 1e-3 * sizes)
    return fit.poles[np.array(matters) & known & steady & (sizes < 100 * abs(samples.omega).max())]


def _failure(error: float, samples: Samples, lost_stability: bool) -> str | None:
    own = samples.own_error
    if samples.gap:
        return f"the state-space model does not cover the band: {samples.gap}"
    if error > samples.tol:
        cause = (
            f"H itself is known only to {own:.1e}"
            if own > 0.9 * samples.tol
            else "no real model was found that follows H so closely"
        )
        return (
            f"the state-space model has the error {error:.1e}, above the tolerance {samples.tol:g}: {cause}"
        )
    if lost_stability:
        return "no stable state-space model was found that meets the tolerance; this one is unstable"
    return None
