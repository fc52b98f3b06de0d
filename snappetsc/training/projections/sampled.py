"""The least residual on a few sampled rows: the paper's SubApSnap."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...kernel.pencil import Pencil
from ...online.cells import ResidualPencil, SplitCell
from ...online.levels import Level
from ...online.sampled import SampledCell
from ...online.space import ParameterSpace
from ...parallel.collectives import on_first, together
from ...problems.protocol import Problem
from ...problems.rhs import SplitRHS
from ...problems.rounding import magnification
from ...problems.split import SplitProblem
from ...sampling.registry import SAMPLERS
from ...sampling.scoring import RowScorer
from ...sampling.selection import Selection, Selector
from ..events import logged
from ..settings import Settings
from .residual_terms import FactoredTerms, both_scales


def small_systems(problem: SplitProblem, pencil: Pencil, ps: np.ndarray) -> Iterator[np.ndarray]:
    """A pencil's matrix and right-hand sides at each parameter, for one collective in all."""
    assert isinstance(problem.rhs, SplitRHS)
    with together(problem.rows.comm):
        thetas, phis = problem.theta(ps), problem.rhs.phi(ps)
    for theta, phi in zip(thetas, phis):
        yield np.hstack([np.tensordot(theta, pencil.terms, 1), np.tensordot(phi, pencil.rhs, 1)])


class SampledRows:
    """For a problem whose rows are evaluated at each parameter."""

    def __init__(
        self,
        problem: Problem,
        scale: np.ndarray | None,
        space: ParameterSpace,
        settings: Settings,
        estimate: str,
    ) -> None:
        """``estimate`` is as in `Selector.select`."""
        if settings.type not in SAMPLERS:
            raise ValueError(f"the loaded model's sampler {settings.type!r} is unknown: register it again")
        self.problem, self._scale, self._space = problem, scale, space
        self._settings, self._estimate = settings, estimate

    def _scorer_for(self, basis: np.ndarray) -> RowScorer:
        return RowScorer(self.problem, basis, self._scale, None)

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        settings, self._basis, self._scorer = self._settings, basis, self._scorer_for(basis)
        sampler, count = SAMPLERS[settings.type], math.ceil(settings.oversampling * basis.shape[1])
        assert sampler is not None
        with logged("SNAPSample"):
            selector = Selector(
                self._scorer, self._space, parameters, count, settings.seed, settings.pivot_rhs
            )
            return selector.select(sampler, settings.anchor_type, self._estimate)

    def _row_weights(self, selection: Selection) -> tuple[np.ndarray, list[np.ndarray]]:
        """The weights of the rows in the fit, and in the estimates of the plain and the scaled residual."""
        scales, checks = self._scorer.row_scales(selection.sample.rows), selection.check_weights
        check_weights = [] if checks is None else [checks, checks * scales]
        return selection.sample.weights * scales, check_weights[: 1 if self._scale is None else 2]

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> Any:
        evaluate = self.problem.restrict(selection.sample.rows, self._basis, selection.centre)
        weights = self._row_weights(selection)
        return SampledCell(
            selection.sample, selection.spread, evaluate, *weights, self._basis.shape[1], levels
        )


class SampledSplitRows(SampledRows):
    """For a split form, whose sampled terms are gathered once."""

    problem: SplitProblem

    def _scorer_for(self, basis: np.ndarray) -> RowScorer:
        problem, small = self.problem, None
        self._exact, self._normal = (
            FactoredTerms(problem, self._scale).of(basis) if self._estimate == "never" else ((), None)
        )
        self._noise = [each.noise for each in self._exact] or [
            magnification(problem, basis, each) for each in both_scales(self._scale)
        ]
        if self._exact:
            small = partial(small_systems, problem, self._exact[-1].pencil)
        return RowScorer(problem, basis, self._scale, small, partial(_noise_at, problem, self._noise[-1]))

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> SplitCell:
        terms = self.problem.sampled_terms(selection.sample.rows, self._basis)
        weights, check_weights = self._row_weights(selection)

        def pencils() -> list[Pencil]:
            weighted = ((terms * each[:, np.newaxis])[each > 0] for each in (weights, *check_weights))
            return [self.problem.pencil(each).compressed() for each in weighted]

        fit, *estimates = on_first(self.problem.rows.comm, pencils)
        measures = self._exact or tuple(map(ResidualPencil, estimates, self._noise))
        return SplitCell(selection.sample, selection.spread, fit, measures, self._normal, levels)


def _noise_at(problem: SplitProblem, noise: np.ndarray, ps: np.ndarray) -> np.ndarray:
    with together(problem.rows.comm):
        return np.abs(problem.theta(ps)) @ noise
