"""Fits of coefficients to their samples: first a basis for each axis, then a few products of those.

Nothing here communicates. ``values`` are real, (samples, functions), and an error in one counts relative
to its entry of ``sizes``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial

from ...online.fits import AxisBasis

_MOST_POLES = 6
# A function that is rational shows it within this many samples.
_FEW_SAMPLES = 12
_MOST_POWERS, _MOST_ATOMS = 12, 48
# The search along an axis looks at this many functions, the most independent ones.
_WATCHED = 8
_ROUNDING = 2e-14
# A product that adds less than this share of itself to those chosen is left out.
_DEPENDENT = 1e-9
# A product must gain this much more for each degree, or few samples would choose by chance.
_DECAY = 0.8


@dataclass(frozen=True)
class Interval:
    """The range of one real coordinate."""

    low: float
    high: float
    #: 0, or the s for which asinh(x / s) is a natural coordinate, since the range spans decades.
    knee: float

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Points at fractions of the way, which over decades lie between even and logarithmic spacing."""
        if not self.knee:
            return (self.low * (1 - fractions) + self.high * fractions).clip(self.low, self.high)
        warped = np.linspace(np.arcsinh(self.low / self.knee), np.arcsinh(self.high / self.knee), 4097)
        table = self.knee * np.sinh(warped)
        table[[0, -1]] = self.low, self.high
        blend = (np.linspace(0, 1, len(table)) + (table - self.low) / (self.high - self.low)) / 2
        return np.interp(fractions, blend, table)

    def bases(self) -> Iterator[AxisBasis]:
        """The kinds of polynomial to try, the preferred one first."""
        one = np.ones(1)
        if self.knee:
            yield AxisBasis(0.0, 0.0, max(-self.low, self.high), True, one, one)
        for knee in (0.0, self.knee)[: 1 + bool(self.knee)]:
            low, high = (float(np.arcsinh(x / knee)) if knee else x for x in (self.low, self.high))
            yield AxisBasis(knee, (low + high) / 2, (high - low) / 2, False, one, one)


@dataclass(frozen=True, eq=False)
class AxisFit:
    basis: AxisBasis
    #: How many leading functions of the basis the samples along the axis needed.
    needed: int


def _factors(design: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The QR factors of the design under each function's weights."""
    return np.linalg.qr(design / sizes.T[:, :, np.newaxis])


def weighted_fit(design: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The least-squares weights (columns of the design, functions); NaN if they are not determined."""
    q, r = _factors(design, sizes)
    weights = np.zeros((design.shape[1], values.shape[1]))
    try:
        for _ in range(2):  # the second pass mends the rows of small weight
            misfit = ((values - design @ weights) / sizes).T[:, :, np.newaxis]
            weights += np.linalg.solve(r, q.swapaxes(1, 2) @ misfit)[:, :, 0].T
    except np.linalg.LinAlgError:
        weights[:] = np.nan
    return weights


def _with_poles(
    basis: AxisBasis, x: np.ndarray, values: np.ndarray, sizes: np.ndarray, count: int, poles: int
) -> AxisBasis:
    """With the q for which q f is nearest to ``count`` polynomials, by Sanathanan-Koerner steps."""
    powers = polynomial.polyvander(basis.coordinate(x), poles)
    weights = np.ones(len(x))
    for _ in range(3):
        scaled = sizes * weights[:, np.newaxis]
        q = _factors(basis.polynomials(x, count), scaled)[0]
        products = (values / scaled).T[:, :, np.newaxis] * powers
        norms = np.linalg.norm(products, axis=(0, 1))
        misfit = (products - q @ (q.swapaxes(1, 2) @ products)).reshape(-1, poles + 1) / norms
        denominator = np.linalg.svd(misfit, full_matrices=False)[2][-1] / norms
        weights = np.abs(powers @ denominator)
        weights = np.maximum(weights, 1e-30 * weights.max())
    return replace(basis, denominator=denominator / weights.max())


def _has_pole(basis: AxisBasis, interval: Interval, x: np.ndarray) -> bool:
    """In the interval or, with many samples, so near it that they cannot tell it from a kink or a jump."""
    roots = polynomial.polyroots(basis.denominator)
    low, high = basis.coordinate(np.array([interval.low, interval.high]))
    roots, samples = roots[(roots.real >= low) & (roots.real <= high)], np.sort(basis.coordinate(x))
    gaps = np.diff(samples)[(np.searchsorted(samples, roots.real) - 1).clip(0, len(x) - 2)]
    return bool((np.abs(roots.imag) <= 2 * gaps * (len(x) > _FEW_SAMPLES)).any())


def _models(
    interval: Interval, x: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> Iterator[tuple[AxisBasis, int]]:
    """Each polynomial or rational model that these samples determine, with its number of atoms."""
    for basis in interval.bases():
        most = _MOST_POWERS if basis.powers else _MOST_ATOMS
        for count in sorted({min(most, len(x)), min(most, 1 + 2 * len(x) // 3)}):
            yield basis, count
    basis = next(interval.bases())
    for poles in range(1, min(_MOST_POLES, len(x) - 1) + 1):
        count = min(len(x) - poles, _MOST_POWERS if basis.powers else _MOST_ATOMS)
        try:
            rational = _with_poles(basis, x, values, sizes, count, poles)
            if not _has_pole(rational, interval, x):
                yield rational, max(count, poles + 1)
        except np.linalg.LinAlgError:
            continue


def fit_axis(
    interval: Interval, x: np.ndarray, values: np.ndarray, sizes: np.ndarray, goal: float
) -> AxisFit | None:
    """A basis in which the earlier samples along an axis foretell the last ones, if there is one yet."""
    changes = (values - values[0]) / sizes
    varying = np.flatnonzero(np.abs(changes).max(axis=0, initial=0.0) > goal / 100)
    if len(varying) == 0:
        return _completed(next(interval.bases()), 1, np.eye(1))
    order = scipy.linalg.qr(changes[:, varying], mode="r", pivoting=True)[1]
    values, sizes = values[:, varying[order]], sizes[:, varying[order]]
    known = slice(len(x) - (1 if len(x) <= 6 else 2))
    found = []
    with np.errstate(all="ignore"):
        watched = values[:, :_WATCHED], sizes[:, :_WATCHED]
        for basis, count in _models(interval, x[known], watched[0][known], watched[1][known]):
            atoms = basis.atoms(x, count)
            weights = weighted_fit(atoms[known], watched[0][known], watched[1][known])
            miss = np.abs((atoms @ weights - watched[0]) / watched[1]).max()
            if miss <= goal / 10:  # so that the products need not mend the axes
                found.append((miss, basis, count))
    if not found:
        return None
    best = min(miss for miss, _, _ in found)
    basis, count = next(model[1:] for model in found if model[0] <= max(10 * best, _ROUNDING))
    if best > 10 * _ROUNDING and not basis.powers:
        count += 1  # not exact, and the samples that tested it allow one more
    if basis.powers or count <= 3:
        return _completed(basis, count, np.eye(count))
    weights = weighted_fit(basis.atoms(x, count), values, sizes)[1:] / sizes.min(axis=0)
    left, singular, _ = np.linalg.svd(weights, full_matrices=False)
    principal = left[:, singular > goal / 100]
    if principal.shape[1] == count - 1 or principal.size == 0:
        return _completed(basis, count, np.eye(count))
    return _completed(basis, 1, scipy.linalg.block_diag(1.0, principal))


def _completed(basis: AxisBasis, covered: int, leading: np.ndarray) -> AxisFit:
    """The leading functions and then, for what other axes may bring out, the atoms after ``covered``."""
    count = max(len(leading), len(basis.denominator) - 1 + _MOST_POWERS if basis.powers else _MOST_ATOMS)
    mixing = np.hstack([np.pad(leading, ((0, count - len(leading)), (0, 0))), np.eye(count)[:, covered:]])
    return AxisFit(replace(basis, mixing=mixing), leading.shape[1])


class _Selection:
    """Orthogonal least squares over products of axis functions (Chen, Billings and Luo, 1989).

    The candidates are the functions of one axis, and the products one or two steps up from a chosen one: a
    function that is even or odd skips every second polynomial.
    """

    def __init__(self, tables: list[np.ndarray], weights: np.ndarray, targets: np.ndarray) -> None:
        self._tables, self._weights = tables, weights
        self.chosen: list[tuple[int, ...]] = []
        self.residual = targets.copy()
        self._q = np.empty((len(weights), 0))
        self._candidates: dict[tuple[int, ...], int] = {}
        self._remainders = np.empty((len(weights), 0))

    def product(self, index: tuple[int, ...]) -> np.ndarray:
        result = np.ones(len(self._weights))
        for table, k in zip(self._tables, index):
            result = result * table[:, k] if k else result
        return result

    def offer(self, indices: list[tuple[int, ...]]) -> None:
        new = [index for index in dict.fromkeys(indices) if index not in self._candidates]
        if new:
            columns = np.column_stack([self._weights * self.product(index) for index in new])
            columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
            for _ in range(2):
                columns -= self._q @ (self._q.T @ columns)
            self._candidates.update({index: k for k, index in enumerate(new, len(self._candidates))})
            self._remainders = np.hstack([self._remainders, columns])

    def take(self, index: tuple[int, ...]) -> None:
        self.offer([index])
        column = self._remainders[:, self._candidates[index]]
        if np.linalg.norm(column) > _DEPENDENT:
            column = column - self._q @ (self._q.T @ column)
            column /= np.linalg.norm(column)
            self._q = np.column_stack([self._q, column])
            self._remainders -= np.outer(column, column @ self._remainders)
            self.residual -= np.outer(column, column @ self.residual)
            self.chosen.append(index)
        self.offer(
            [
                (*index[:axis], k, *index[axis + 1 :])
                for axis, table in enumerate(self._tables)
                for k in range(index[axis] + 1, min(index[axis] + 3, table.shape[1]))
            ]
        )

    def best(self) -> tuple[int, ...] | None:
        """The candidate that takes most from the residual; of equals, the one that was offered first."""
        norms = np.linalg.norm(self._remainders, axis=0)
        gains = np.linalg.norm(self.residual.T @ self._remainders, axis=0)
        gains /= np.where(norms > _DEPENDENT, norms, np.inf)
        gains *= _DECAY ** np.array([sum(index) for index in self._candidates])
        return (
            list(self._candidates)[int(np.argmax(gains >= (1 - 1e-9) * gains.max()))] if gains.any() else None
        )


def fit_products(
    axes: list[AxisFit], points: np.ndarray, values: np.ndarray, sizes: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of few products that fit the samples at ``points`` (samples, axes), and their weights."""
    tables = [axis.basis(x) for axis, x in zip(axes, points.T)]
    typical = np.median(sizes, axis=0)
    weights = 1 / (sizes / typical).max(axis=1)
    shares = weights[:, np.newaxis] * sizes / typical
    selection = _Selection(tables, weights, shares * values / sizes)

    def along(axis: int, count: int) -> list[tuple[int, ...]]:
        return [tuple(k * (other == axis) for other in range(len(axes))) for k in range(1, count)]

    selection.take((0,) * len(axes))
    for k, axis in enumerate(axes):
        for index in along(k, axis.needed):
            selection.take(index)
    selection.offer([index for k, table in enumerate(tables) for index in along(k, table.shape[1])])
    while len(selection.chosen) < len(points) - 1:
        met = np.abs(selection.residual) <= np.maximum(goal / 30 * shares, _ROUNDING)
        if met.all() or (best := selection.best()) is None:
            break
        selection.take(best)
    design = np.column_stack([selection.product(index) for index in selection.chosen])
    fitted = weighted_fit(design, values, sizes)
    # Early choices that later ones made needless would only magnify rounding.
    needless = (
        np.abs(fitted) * (np.abs(design)[:, :, np.newaxis] / sizes[:, np.newaxis]).max(axis=0) <= _ROUNDING
    )
    used = ~needless.all(axis=1)
    used[0] = True
    indices = np.array(selection.chosen, np.int64).reshape(len(used), len(axes))
    return indices[used], np.where(needless, 0.0, fitted)[used]
