"""From a basis to the online model: the chosen rows, gathered, with what measures their residuals."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..kernel.pencil import Pencil
from ..online.cells import ResidualPencil, Sample, SplitCell
from ..online.model import Model, Piece
from ..online.sampled import SampledCell, SampledModel
from ..online.space import ParameterSpace
from ..online.split import SplitModel
from ..parallel.collectives import together
from ..parallel.tsqr import tsqr
from ..problems.protocol import Problem, Restriction
from ..problems.rhs import SplitRHS
from ..problems.rounding import magnification
from ..problems.split import SplitProblem
from ..problems.tall import Tall, scaled
from ..sampling.registry import SAMPLERS
from ..sampling.scoring import RowScorer
from ..sampling.selection import Selection, Selector
from .basis import Basis
from .events import logged
from .normal import has_normal_form, normal_residual_pencil
from .settings import Settings
from .store import SnapshotStore

_NO_ROWS = Sample.unweighted([])


def fully_split(problem: Problem) -> bool:
    return isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS)


def r_factor(problem: Problem, matrix: Tall) -> np.ndarray:
    return tsqr(problem.rows.comm, (block for _, block in matrix.blocks()), matrix.shape[1], matrix.dtype)


def small_systems(problem: SplitProblem, pencil: Pencil, ps: np.ndarray) -> Iterator[np.ndarray]:
    """A pencil's matrix and right-hand sides at each parameter, for one collective in all."""
    assert isinstance(problem.rhs, SplitRHS)
    with together(problem.rows.comm):
        thetas, phis = problem.theta(ps), problem.rhs.phi(ps)
    for theta, phi in zip(thetas, phis):
        yield np.hstack([np.tensordot(theta, pencil.terms, 1), np.tensordot(phi, pencil.rhs, 1)])


def all_rows(problem: Problem, basis: np.ndarray, scale: np.ndarray | None) -> Restriction:
    """What stands for the sampled rows where none are left out: R factors of the scaled [A(p) X, b(p)]."""
    return lambda ps: np.array([r_factor(problem, scaled(problem.image(p, basis), scale)) for p in ps])


def build_model(
    store: SnapshotStore,
    basis: Basis,
    space: ParameterSpace,
    settings: Settings,
    rtol: float | None,
    apply_outputs: Callable[[np.ndarray], np.ndarray | None],
) -> Model[Any]:
    """Collective. The model is valid for as long as the basis is."""
    problem = store.problem
    split = fully_split(problem)
    exact = (
        settings.type == "apsnap"
        or settings.residual_type == "exact"
        or (split and settings.residual_type == "auto")
    )
    estimate = "never" if exact else "oversampled" if rtol is None else "always"
    pieces: list[Piece[Any]] = []
    estimated = True
    for index, region in enumerate(store.regions):
        columns = basis.piece(index)
        reducer = (_SplitReducer if split else _Reducer)(store, columns, exact)
        with logged("SNAPSample"):
            selections = reducer.select(space, np.array(region.parameters), settings, estimate)
        estimated &= all(selection.check_weights is not None for selection in selections)
        centres = np.array([selection.centre for selection in selections])
        pieces.append(
            Piece(
                region.box,
                columns.shape[1],
                apply_outputs(columns),
                tuple(map(reducer.cell, selections)),
                centres,
            )
        )
    # An exact residual without a split form is added after the model has run.
    residual_type = "exact" if exact and split else "estimate" if estimated else "none"
    shared = (
        space,
        tuple(pieces),
        problem.rhs_shape,
        residual_type,
        settings.basis_type != "none",
        rtol,
        settings.kernel,
    )
    if isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS):
        return SplitModel(*shared, problem.theta, problem.rhs.phi)
    return SampledModel(*shared)


class _Reducer:
    """Builds the cells of one piece, for a problem whose rows are evaluated at each parameter."""

    def __init__(self, store: SnapshotStore, basis: np.ndarray, exact: bool) -> None:
        self.problem, self.scale, self.basis = store.problem, store.scale, basis
        self.scorer = RowScorer(self.problem, basis, self.scale, None)
        self.all_rows = False

    def select(
        self, space: ParameterSpace, snapshots: np.ndarray, settings: Settings, estimate: str
    ) -> list[Selection]:
        if settings.type not in SAMPLERS:
            raise ValueError(f"the loaded model's sampler {settings.type!r} is unknown: register it again")
        sampler = SAMPLERS[settings.type]
        if sampler is None:
            self.all_rows = True
            return [Selection(snapshots[0], _NO_ROWS)]
        count = math.ceil(settings.oversampling * self.basis.shape[1])
        selector = Selector(self.scorer, space, snapshots, count, settings.seed, settings.pivot_rhs)
        return selector.select(sampler, settings.anchor_type, estimate)

    def row_weights(self, selection: Selection) -> tuple[np.ndarray, list[np.ndarray]]:
        """The weights of the rows in the fit, and in the estimates of the plain and the scaled residual."""
        scales = self.scorer.row_scales(selection.sample.rows)
        check_weights = (
            []
            if selection.check_weights is None
            else [selection.check_weights, selection.check_weights * scales]
        )
        return selection.sample.weights * scales, check_weights[: 1 if self.scale is None else 2]

    def cell(self, selection: Selection) -> Any:
        problem, basis, scale, size = self.problem, self.basis, self.scale, self.basis.shape[1]
        if self.all_rows:
            factors = all_rows(problem, basis, scale)
            return SampledCell(
                _NO_ROWS, 1.0, factors, np.ones(size + (problem.rhs_shape or (1,))[0]), [], size
            )
        evaluate = problem.restrict(selection.sample.rows, basis, selection.centre)
        return SampledCell(selection.sample, selection.spread, evaluate, *self.row_weights(selection), size)


class _SplitReducer(_Reducer):
    """The same for a split form, whose sampled terms are gathered once."""

    problem: SplitProblem

    def __init__(self, store: SnapshotStore, basis: np.ndarray, exact: bool) -> None:
        super().__init__(store, basis, exact)
        scales = [None] if self.scale is None else [None, self.scale]
        self.noise = [magnification(self.problem, basis, scale) for scale in scales]
        self.exact: list[Pencil] = []
        self.normal = (
            normal_residual_pencil(self.problem, basis) if exact and has_normal_form(self.problem) else None
        )
        if exact:
            # The R factor of [A_1 X ... A_Q X, b] gives the true residual of any c, at a cost free of n.
            with logged("SNAPTSQR"):
                terms = self.problem.terms_image(basis, with_rhs=True)
                self.exact = [self.problem.pencil(r_factor(self.problem, scaled(terms, d))) for d in scales]
        small = partial(small_systems, self.problem, self.exact[-1]) if exact else None
        self.scorer = RowScorer(self.problem, basis, self.scale, small, self._noise)

    def _noise(self, ps: np.ndarray) -> np.ndarray:
        with together(self.problem.rows.comm):
            return np.abs(self.problem.theta(ps)) @ self.noise[-1]

    def cell(self, selection: Selection) -> SplitCell:
        pencils = self.exact
        if self.all_rows:
            fit = pencils[-1]
        else:
            terms = self.problem.sampled_terms(selection.sample.rows, self.basis)
            weights, check_weights = self.row_weights(selection)
            fit, *estimates = (
                self.problem.pencil((terms * each[:, np.newaxis])[each > 0]).compressed()
                for each in (weights, *check_weights)
            )
            pencils = pencils or estimates
        measures = tuple(map(ResidualPencil, pencils, self.noise))
        return SplitCell(selection.sample, selection.spread, fit, measures, self.normal)
