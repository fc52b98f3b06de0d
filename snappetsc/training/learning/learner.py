"""Where to assemble so as to learn a split form, and when to trust it or give up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...online.fits import FittedFunctions
from ...online.parameters import describe
from ...online.space import ParameterSpace, flatten
from ...parallel.collectives import anywhere, from_first, on_first
from ...parallel.random import uniform
from ...problems.petsc_data import read_rows
from ...problems.protocol import Action, LinearSystem, Problem
from ...problems.split import SplitProblem
from ...runtime import PETSc
from .regression import AxisFit, Interval, fit_axis, fit_products
from .terms import RANK_TOLERANCE, Interpolation, SystemTerms

# Limits on the search. Those on terms and on all assemblies grow by the second number for each axis.
_MOST_ALONG_AXIS = 40
_MOST_TERMS = 48, 2
# So many terms of A are kept whatever memory they take.
_FEW_TERMS = 12
_MOST_ASSEMBLIES = 180, 10
# So many fresh assemblies in a row must be foretold, and one more for each axis, up to the second number.
_TESTS = 6, 16
# A range is treated as one of decades from this ratio of its ends.
_DECADES = 30.0
_POOL = 2048
# A sample whose leverage is this close to 1 is tested again, this far to its side.
_LONE, _BESIDE = 1e-8, 1e-3
# The miss that a fit is charged with, over the worst that its tests saw.
_SAFETY = 4.0
# The fit of b may be this much looser than that of A, whose terms cancel in the residual.
_RHS_SLACK = 20.0
# A coefficient need not be relatively exact below this share of its median.
_LEAST_FLOOR = 1e-3


class NoSplitForm(Exception):
    """Raised on all ranks, with the reason why none was learnt."""


class Undefined(NoSplitForm):
    """The problem could not be evaluated at a point of the range."""


@dataclass(frozen=True, eq=False)
class LearntForm:
    #: This rank's rows of the terms of A, and of those of b, each (rows, nb).
    matrices: list[sp.csr_matrix]
    vectors: list[np.ndarray]
    theta: FittedFunctions
    phi: FittedFunctions
    #: The user's matrix, for its block size and null spaces.
    like: PETSc.Mat | None
    #: The parameters that were assembled, first those where the terms leave out most.
    samples: np.ndarray


def learn_split(
    problem: Problem,
    space: ParameterSpace,
    example: Any,
    goal: float,
    memory: float,
    matrix: sp.csr_matrix | None = None,
) -> LearntForm:
    """A split form whose coefficients are right to ``goal`` over the space's box. Collective.

    The problem is sampled along each axis through one point, until a polynomial or rational function of
    that axis foretells the next samples. Then it is sampled all over the box, corners first, and fitted by
    products of those functions, until a run of fresh samples is foretold. ``example`` is any one parameter,
    and many terms may take ``memory`` bytes on each rank. A ``matrix`` stands in for a split operator.
    """
    return _Learner(problem, space, np.asarray(example), max(goal, 10 * RANK_TOLERANCE), memory, matrix).run()


def _interval(low: float, high: float, knee: float) -> Interval:
    near, far = sorted((abs(low), abs(high)))
    if low > 0 or high < 0:
        knee = 1e-3 * near if far > _DECADES * near else 0.0
    return Interval(low, high, knee)


def _leja(start: float) -> Iterator[float]:
    """Fractions of an axis after the first: its ends, then each where interpolation is least sure."""
    grid = (1 - np.cos(np.linspace(0, np.pi, 1025))) / 2
    distances = np.abs(grid - start)
    for end in (0, -1, *[None] * _MOST_ALONG_AXIS):
        chosen = float(grid[np.argmax(distances) if end is None else end])
        yield chosen
        distances *= 4 * np.abs(grid - chosen)


def _samples(terms: Interpolation) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their floors. Collective."""
    values = terms.coefficients
    return values, np.maximum(terms.floors, _LEAST_FLOOR * np.median(np.abs(values), axis=0)).clip(1e-300)


def _real(values: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real functions to fit, and the sizes that their errors are relative to."""
    sizes = np.abs(values) + floors
    if np.iscomplexobj(values):
        return np.hstack([values.real, values.imag]), np.hstack([sizes, sizes])
    return values, sizes


class _Learner:
    """The first rank makes all fits and choices. Samples are placed by fractions of each axis that varies."""

    def __init__(
        self,
        problem: Problem,
        space: ParameterSpace,
        example: np.ndarray,
        goal: float,
        memory: float,
        matrix: sp.csr_matrix | None,
    ) -> None:
        self._matrix = matrix
        self._problem, self._comm, self._memory = problem, problem.rows.comm, memory
        self._goals = goal, _RHS_SLACK * goal
        self._example, self._space = example, space
        self._coordinates = np.flatnonzero(space.high > space.low)
        self._intervals = [_interval(space.low[k], space.high[k], space.knees[k]) for k in self._coordinates]
        self._fractions = np.empty((0, len(self._intervals)))
        self._parameters: list[Any] = []
        self._like: PETSc.Mat | None = None

    def run(self) -> LearntForm:
        # No symmetry of the problem is likely to hide a function on the lines through this point.
        centre = 0.3 + 0.15 * uniform(0, 0, np.arange(len(self._intervals)))
        self._assemble(centre)
        if not self._terms.matrix.terms:
            raise NoSplitForm(f"A(p) is zero at p = {describe(self._parameters[0])}")
        axes = [self._explore(axis, centre) for axis in range(len(centre))]
        theta, phi = self._cover([[pair[k] for pair in axes] for k in range(2)])
        rows, width = self._problem.rows.local, (self._problem.rhs_shape or (1,))[0]
        vectors = [term.reshape(rows, width) for term in self._terms.rhs.terms] or [np.zeros((rows, width))]
        left_out = np.maximum(self._terms.matrix.leftovers, self._terms.rhs.leftovers)
        samples = np.array(self._parameters)[np.argsort(-left_out, kind="stable")]
        return LearntForm(self._terms.matrices(), vectors, theta, phi, self._like, samples)

    @property
    def _parts(self) -> tuple[Interpolation, Interpolation]:
        return self._terms.matrix, self._terms.rhs

    def _limit(self, rule: tuple[int, int]) -> int:
        return rule[0] + rule[1] * len(self._intervals)

    def _failure(self, reason: str) -> NoSplitForm:
        return NoSplitForm("the pattern of A(p) changes with p, and " * (self._terms.growths > 1) + reason)

    def _points(self) -> np.ndarray:
        return flatten(np.array(self._parameters))[:, self._coordinates]

    def _at(self, fractions: np.ndarray) -> np.ndarray:
        """The parameters at some rows of fractions."""
        flat = np.tile(self._space.low, (len(fractions), 1))
        for coordinate, interval, x in zip(self._coordinates, self._intervals, fractions.T):
            flat[:, coordinate] = interval.at(x)
        real, imaginary = np.hsplit(flat, 2)
        entries = real + 1j * imaginary if np.iscomplexobj(self._example) else real
        return entries.reshape(len(flat), *self._example.shape)

    def _system(self, p: Any) -> LinearSystem:
        if self._matrix is not None and isinstance(self._problem, SplitProblem):
            return LinearSystem(self._matrix, self._problem.rhs.local(p))
        return self._problem.system(p)

    def _assemble(self, fractions: np.ndarray) -> None:
        p = from_first(self._comm, self._at(fractions[np.newaxis]))[0]
        try:
            system = self._system(p)
        except Exception as error:  # the user never asked for this point
            raise Undefined(f"at p = {describe(p)} the assembly raised {error!r}") from error
        rows = read_rows(system.matrix) if isinstance(system.matrix, PETSc.Mat) else system.matrix
        if rows is None or isinstance(rows, Action):
            raise NoSplitForm("the entries of A(p) cannot be read")
        matrix = sp.csr_matrix(rows)
        matrix.sum_duplicates()
        if anywhere(self._comm, not (np.isfinite(matrix.data).all() and np.isfinite(system.rhs).all())):
            raise Undefined(f"A(p) or b(p) holds NaN or infinity at p = {describe(p)}")
        if not self._parameters:
            self._terms = SystemTerms(self._problem.rows, self._problem.columns, system.rhs.shape[1])
        self._terms.add(matrix, system.rhs)
        self._parameters.append(p)
        self._fractions, self._like = np.vstack([self._fractions, fractions]), system.like
        for name, part in zip("Ab", self._parts):
            if len(part.terms) > self._limit(_MOST_TERMS):
                raise self._failure(f"{name}(p) needs more than {self._limit(_MOST_TERMS)} terms")
        terms = self._terms.matrix.terms
        if len(terms) > _FEW_TERMS and anywhere(self._comm, len(terms) * terms[0].nbytes > self._memory):
            raise self._failure("its terms need more memory than -snap_assembly_memory allows")

    def _explore(self, axis: int, centre: np.ndarray) -> list[AxisFit]:
        """The bases of one axis, for A and for b."""
        found: dict[int, AxisFit | None] = {}
        samples, fractions = [0], centre.copy()
        for fraction in _leja(centre[axis]):
            fractions[axis] = fraction
            samples.append(len(self._parameters))
            self._assemble(fractions)
            x = self._points()[samples, axis]
            for k, part in enumerate(self._parts):
                if found.get(k) is None:
                    values, sizes = (each[samples] for each in _real(*_samples(part)))
                    fit = partial(fit_axis, self._intervals[axis], x, values, sizes, self._goals[k])
                    found[k] = on_first(self._comm, fit)
            fits = [fit for fit in found.values() if fit is not None]
            if len(fits) == 2:
                return fits
            if len(samples) >= _MOST_ALONG_AXIS:
                break
        name = "p" if self._example.ndim == 0 else f"p[{self._coordinates[axis] % self._example.size}]"
        raise self._failure(
            f"{'A' if found[0] is None else 'b'}(p) has a kink, a jump or too much detail along {name}: "
            f"no polynomial or rational function fits {len(samples)} assemblies"
        )

    def _spread(self) -> Iterator[np.ndarray]:
        """Corners of the box, then each point as far as can be from all before it, in Chebyshev's measure."""
        count = len(self._intervals)
        draws = uniform(0, 1, np.arange(_POOL * count)).reshape(_POOL, count)
        corners = np.array(list(product((0.0, 1.0), repeat=count))) if count <= 3 else np.round(draws[:4])
        if count > 3:
            corners[:2] = [[0.0], [1.0]]
        yield from corners if count > 1 else ()
        angles = np.arccos(1 - 2 * self._fractions) / np.pi
        distances = np.min([np.linalg.norm(draws - each, axis=1) for each in angles], axis=0)
        while True:
            chosen = draws[from_first(self._comm, int(np.argmax(distances)))]
            yield (1 - np.cos(np.pi * chosen)) / 2
            distances = np.minimum(distances, np.linalg.norm(draws - chosen, axis=1))

    def _fit(
        self, axes: list[AxisFit], goal: float, values: np.ndarray, floors: np.ndarray
    ) -> FittedFunctions:
        count = values.shape[1]
        if count == 0:  # b is zero
            indices, weights, floors = np.zeros((1, len(axes)), np.int64), np.zeros((1, 1)), np.zeros(1)
        else:
            indices, weights = fit_products(axes, self._points(), *_real(values, floors), goal)
            weights = weights[:, :count] + 1j * weights[:, count:] if np.iscomplexobj(values) else weights
        bases, places = [], np.empty_like(indices)
        for k, axis in enumerate(axes):
            used, places[:, k] = np.unique(indices[:, k], return_inverse=True)
            mixing = axis.basis.mixing[:, used]
            bases.append(replace(axis.basis, mixing=mixing[: np.flatnonzero(mixing.any(axis=1))[-1] + 1]))
        return FittedFunctions(self._space, tuple(bases), places, weights, np.zeros(len(floors)), floors)

    def _misses(self, fit: FittedFunctions, values: np.ndarray, count: int) -> np.ndarray:
        """How a fit misses the last samples. That is infinite if they brought new terms."""
        if values.shape[1] != fit.count:
            return np.full((count, fit.count), np.inf if values.size else 0.0)
        found = fit.values(np.array(self._parameters[-count:]))
        return np.nan_to_num(
            (values[-count:] - found) / (np.abs(found) + fit.floors), nan=np.inf, posinf=np.inf
        )

    def _cover(self, axes: list[list[AxisFit]]) -> list[FittedFunctions]:
        """The fits of A's and of b's coefficients, once each has foretold enough fresh assemblies."""
        tests = min(_TESTS[0] + len(self._intervals), _TESTS[1])
        fits: dict[int, FittedFunctions] = {}
        passed, fitted_at = [0, 0], [0, 0]
        places, seconded = self._spread(), set[int]()
        while True:
            count, place = len(self._parameters), None
            if min(passed) >= tests:
                lone = on_first(self._comm, lambda: self._lone_samples(list(fits.values()))) - seconded
                if not lone:
                    break
                seconded |= {min(lone), count}
                place = self._fractions[min(lone)] + _BESIDE * np.where(
                    self._fractions[min(lone)] > 0.5, -1, 1
                )
            if count >= (self._limit(_MOST_ASSEMBLIES) if len(self._intervals) > 1 else 2 * _MOST_ALONG_AXIS):
                raise self._failure(
                    f"{'A' if passed[0] < tests else 'b'}(p) has a kink, a jump or too much detail: "
                    f"no fit foretold it after {count} assemblies"
                )
            for k, part in enumerate(self._parts):
                if passed[k] == 0 and count >= 1.04 * fitted_at[k]:
                    fits[k] = on_first(
                        self._comm, partial(self._fit, axes[k], self._goals[k], *_samples(part))
                    )
                    fitted_at[k] = count
            if place is None and min(passed) % 2:
                place = on_first(self._comm, lambda: self._least_sure(list(fits.values())))
            self._assemble(next(places) if place is None else place)
            for k, part in enumerate(self._parts):
                miss = from_first(self._comm, np.abs(self._misses(fits[k], part.coefficients, 1)).max())
                passed[k] = passed[k] + 1 if miss <= self._goals[k] else 0
        return [self._charged(fits[k], part, passed[k]) for k, part in enumerate(self._parts)]

    def _least_sure(self, fits: list[FittedFunctions]) -> np.ndarray | None:
        """The place where a fit magnifies the misses at its samples most, if it does so anywhere."""
        count = len(self._intervals)
        draws = uniform(0, 2 + len(self._parameters), np.arange(_POOL * count)).reshape(_POOL, count)
        fractions = (1 - np.cos(np.pi * draws)) / 2
        known, ps, gains = np.array(self._parameters), self._at(fractions), np.zeros(_POOL)
        for fit in fits:
            at_samples = fit.products(known)
            norms = np.linalg.norm(at_samples, axis=0).clip(1e-300)
            inverse = np.linalg.pinv(at_samples / norms, rcond=1e-15)
            gains = np.maximum(gains, np.linalg.norm(fit.products(ps) / norms @ inverse, axis=1))
        return fractions[np.argmax(gains)] if gains.max() > 1 else None

    def _lone_samples(self, fits: list[FittedFunctions]) -> set[int]:
        """Those that a fit meets by a product which no other sample bears out, as at a kink near an end."""
        ps = np.array(self._parameters)
        leverages = [(np.linalg.qr(fit.products(ps))[0] ** 2).sum(axis=1) for fit in fits]
        return set(np.flatnonzero(np.max(leverages, axis=0) > 1 - _LONE).tolist())

    def _charged(self, fit: FittedFunctions, part: Interpolation, tests: int) -> FittedFunctions:
        """With each function's worst miss at the tests."""
        misses = self._misses(fit, part.coefficients, tests)
        worst = misses[np.argmax(np.abs(misses), axis=0), np.arange(fit.count)]
        return from_first(self._comm, replace(fit, misses=_SAFETY * worst))
