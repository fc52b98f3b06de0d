"""Derivatives of a split form's coefficients by extrapolated central differences."""

from dataclasses import replace

import numpy as np

from .parameters import Coefficients, describe
from .space import ParameterSpace

_EPS = float(np.finfo(np.float64).eps)
# Steps fall by this ratio, which is no simple fraction, so that a periodic function cannot mislead them.
_FIRST_STEP, _RATIO, _STEPS = 2e-3, 3.7, 20
# Relative errors at which the steps stop, and above which the result is refused.
_GOOD, _ACCEPTABLE = 1e-11, 1e-6


def parameter_scales(ps: np.ndarray, space: ParameterSpace) -> np.ndarray:
    """(m, d): the length over which a function may change. Near p = 0 only the parameter space can tell."""
    widths = np.where(space.knees > 0, space.knees, space.high - space.low).reshape(2, -1).max(axis=0)
    scales = np.maximum(np.abs(ps.reshape(len(ps), -1)), widths)
    return np.where(scales > 0, scales, 1.0)


def differenced(
    coefficients: Coefficients, ps: np.ndarray, space: ParameterSpace, direction: complex, name: str
) -> np.ndarray:
    """(m, count, d). ``name`` is the argument by which the user could give the derivatives instead."""
    scales = parameter_scales(ps, space)
    unchecked = replace(coefficients, finite=False)  # a long step may leave the function's domain
    slopes = []
    for axis, unit in enumerate(np.eye(scales.shape[1])):
        offset = (unit * direction / abs(direction)).reshape(ps.shape[1:])
        with np.errstate(all="ignore"):
            values, errors = _extrapolated(unchecked, ps, offset, scales[:, axis])
        if len(bad := np.flatnonzero(~(errors <= _ACCEPTABLE).all(axis=1))):
            raise ValueError(
                f"differences of {coefficients.name} do not settle at p = {describe(ps[bad[0]])}: "
                f"if it has a derivative there, pass it as {name}"
            )
        slopes.append(abs(direction) * values)
    return np.stack(slopes, axis=2)


def _extrapolated(
    coefficients: Coefficients, ps: np.ndarray, offset: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the fourth-order differences at ever shorter steps, the one that agrees best with the one before.

    Returns the derivatives and their estimated errors, relative to |theta'| + |theta| / scale.
    """
    shape = (len(ps), coefficients.count)
    best, errors = np.zeros(shape), np.full(shape, np.inf)
    active = np.arange(len(ps))
    second = fourth = np.full(shape, np.nan)
    peaks = np.zeros(shape)
    for level in range(_STEPS):
        steps = scales[active, np.newaxis] * (_FIRST_STEP / _RATIO**level)
        shifts = steps.reshape(-1, *[1] * offset.ndim) * offset
        ahead, behind = coefficients(ps[active] + shifts), coefficients(ps[active] - shifts)
        central, sizes = (ahead - behind) / (2 * steps), np.abs(ahead) + np.abs(behind)
        extrapolated = central + (central - second) / (_RATIO**2 - 1)
        peaks = np.where(peaks > 0, peaks, np.nan_to_num(sizes, posinf=0.0))  # theta may vanish at p
        reference = np.abs(extrapolated) + peaks / scales[active, np.newaxis] + np.finfo(float).tiny
        rounding = _EPS * (sizes + np.abs(central) * scales[active, np.newaxis]) / steps / reference
        estimate = np.abs(extrapolated - fourth) / reference + rounding
        better = estimate < errors[active]
        best = best.astype(np.result_type(best, central), copy=False)
        best[active] = np.where(better, extrapolated, best[active])
        errors[active] = np.where(better, estimate, errors[active])
        going = ~(errors[active] <= np.fmax(_GOOD, _RATIO * rounding)).all(axis=1) | (level < 2)
        going |= ~(errors[active] <= _ACCEPTABLE).all(axis=1)
        active, second, fourth, peaks = active[going], central[going], extrapolated[going], peaks[going]
        if len(active) == 0:
            break
    return best, errors
