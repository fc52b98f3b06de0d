"""The box of parameters over which a split form is learnt."""

from dataclasses import replace

import numpy as np

from ...online.space import ParameterSpace, flatten

# Of m uniform draws, the last is farther than this many mean gaps from its end once in 20,000 times.
_GAPS, _MOST_SHARE = 10.0, 0.1


def _is_round(value: float) -> bool:
    return abs(float(f"{value:.6g}") - value) <= 1e-13 * abs(value)


def _ends(values: np.ndarray, knee: float) -> tuple[float, float]:
    warped = np.sort(np.arcsinh(values / knee) if knee else values)
    width = warped[-1] - warped[0]
    ends = [values.min(), values.max()]
    if np.ptp(warped + warped[::-1]) <= 1e-4 * width:  # a grid
        return ends[0], ends[1]
    wider = warped[[0, -1]] + np.array([-1, 1]) * width * min(_GAPS / len(values), _MOST_SHARE)
    for k, end in enumerate(knee * np.sinh(wider) if knee else wider):
        if not _is_round(ends[k]) and np.count_nonzero(values == ends[k]) == 1:
            # Zero is where a material law is most likely to break down.
            ends[k] = end if end / ends[k] > 0.5 else ends[k] / 2
    return ends[0], ends[1]


def drawn_from(space: ParameterSpace, ps: np.ndarray) -> ParameterSpace:
    """The box that random parameters were probably drawn from, which is a little wider than their own.

    An end that the user chose stays: that of a grid, a round number, or one that several parameters share.
    """
    low, high = np.array([_ends(values, knee) for values, knee in zip(flatten(ps).T, space.knees)]).T
    return replace(space, low=np.minimum(low, space.low), high=np.maximum(high, space.high))
