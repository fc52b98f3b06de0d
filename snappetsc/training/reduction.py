"""From a basis and its chosen rows to the online model, with all that estimates its errors."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..online.cells import SplitCell
from ..online.errors import DualCorrection
from ..online.levels import Level
from ..online.model import Model, Piece
from ..online.sampled import SampledModel
from ..online.space import ParameterSpace, inside
from ..online.split import SplitModel
from ..parallel import gram_schmidt
from ..parallel.collectives import from_first, on_first, together
from ..problems.fields import field_products
from ..problems.rhs import SplitRHS
from ..problems.split import SplitProblem
from ..problems.tall import real_if_possible
from ..sampling.points import distinct, median, spread_out
from ..sampling.selection import Selection
from .basis import Basis
from .plan import Plan
from .projections.choice import Projections, wants_exact_residuals
from .projections.galerkin import Galerkin, GalerkinTerms
from .projections.protocol import Projection
from .settings import Settings
from .snapshots import Snapshots
from .store import SnapshotStore

Outputs = Callable[[np.ndarray], np.ndarray | None]

# The shares of the basis that the two smaller bases lack.
_LEFT_OUT = (0.15, 0.4)
# A dual vector adds a direction if this much of it lies outside the basis.
_DUAL_TOLERANCE = 1e-9
_PEAK_PARAMETERS = 32
# With more vectors than this, primal and dual, the correction would take most of a sweep's time.
_LARGEST_DUAL = 160


@dataclass(frozen=True, eq=False)
class ChosenRows:
    """The outcome of step 3 for one region."""

    region: Snapshots
    basis: np.ndarray
    #: Whether the basis is not the region's own Q, and whether the terms are known to be Hermitian.
    mixed: bool
    hermitian: bool
    projection: Projection
    selections: list[Selection]


def choose_rows(
    store: SnapshotStore, projections: Projections, basis: Basis, space: ParameterSpace
) -> list[ChosenRows]:
    """Collective."""
    choices, hermitian = [], store.goal.corrects_outputs and projections.symmetry is not None
    for index, (region, mixing) in enumerate(zip(store.regions, basis.mixings)):
        columns = basis.piece(index)
        projection = projections.for_model(region, columns, mixing is not None, space)
        selections = projection.choose_rows(columns, np.array(region.parameters + region.landmarks))
        choices.append(ChosenRows(region, columns, mixing is not None, hermitian, projection, selections))
    return choices


def small_model(
    store: SnapshotStore,
    choices: list[ChosenRows],
    space: ParameterSpace,
    settings: Settings,
    outputs: Outputs,
    plan: Plan,
) -> Model[Any]:
    """Collective."""
    orthonormal, pieces = settings.basis_type != "none", []
    for each in choices:
        region, basis = each.region, each.basis
        levels = () if store.goal.limits is None else levels_of(region, basis.shape[1], each.mixed)
        grams, dual = (
            grams_of(store, basis, orthonormal),
            _dual_correction(store, region, basis, outputs, each.hermitian),
        )
        pieces.append(
            gather_piece(
                region,
                basis,
                each.projection,
                each.selections,
                levels,
                outputs(basis),
                grams=grams,
                dual=dual,
            )
        )
    # An exact residual without a split form is added after the model has run.
    estimated = all(selection.check_weights is not None for each in choices for selection in each.selections)
    residual_type = "estimate" if estimated else "none"
    if any(isinstance(each.projection, Galerkin) and not each.projection.residual.exact for each in choices):
        residual_type = "estimate"
    elif isinstance(pieces[0].cells[0], SplitCell) and wants_exact_residuals(store.problem, settings):
        residual_type = "exact"
    model = model_of(
        store, space, pieces, residual_type, orthonormal, settings.kernel, plan.training is not None
    )
    if plan.training is None or not (store.calibrator.has_peaks and store.goal.holds_errors):
        _find_peaks(store, model, plan.parameters())
    return model


def levels_of(region: Snapshots, size: int, mixed: bool) -> tuple[Level, ...]:
    """The vectors that training chose first; or, of the user's snapshots, the leading singular vectors."""
    width = max(1, min(np.bincount(region.owners).tolist(), default=1))  # what one snapshot adds
    width = min(width, max(1, size // 8))
    sizes = [max(0, size - max(k * width, round(share * size))) for k, share in enumerate(_LEFT_OUT, 1)]
    if mixed or 2 * region.unordered <= size:
        return tuple(sizes)

    def leading() -> np.ndarray:
        columns = region.r / np.abs(region.r).max(axis=0, initial=np.finfo(float).tiny)
        return scipy.linalg.svd(columns, full_matrices=False)[0]

    vectors = on_first(region.q.layout.comm, leading)
    return tuple(vectors[:, :each] for each in sizes)


def grams_of(
    store: SnapshotStore, basis: np.ndarray, orthonormal: bool, known: np.ndarray | None = None
) -> np.ndarray | None:
    """As `Quantities` holds them. ``known`` are those of some leading columns."""
    fields, inner = store.units.fields, store.hints.inner_product
    if store.goal.limits is None or (
        orthonormal and fields.count == 1 and inner is None and store.units.columns is None
    ):
        return None
    first = 0 if known is None else known.shape[1]
    new = field_products(fields, inner, basis, basis[:, first:])
    if known is None:
        return new
    return np.concatenate(
        [np.concatenate([known, new[:, :first].conj().swapaxes(1, 2)], axis=1), new], axis=2
    )


def _dual_correction(
    store: SnapshotStore, region: Snapshots, basis: np.ndarray, outputs: Outputs, hermitian: bool
) -> DualCorrection | None:
    """None if there are no dual solutions, if the basis holds them already, or if they are too many."""
    problem, comm = store.problem, store.problem.rows.comm
    duals = [each.conj() for p, each in store.duals if inside(region.box, np.array([p]))[0]]
    if not (
        duals
        and store.goal.corrects_outputs
        and isinstance(problem, SplitProblem)
        and isinstance(problem.rhs, SplitRHS)
    ):
        return None
    block = real_if_possible(comm, np.hstack(duals))
    terms = GalerkinTerms(problem, store.units, hermitian)
    block = block if terms.scale is None else block / terms.scale[:, np.newaxis]
    if np.iscomplexobj(block) and not np.iscomplexobj(basis):
        block = np.hstack([block.real, block.imag])
    extra = gram_schmidt.extend(comm, basis, block, _DUAL_TOLERANCE, region.weights)[0]
    whole = np.asfortranarray(np.hstack([basis, extra]))
    if not basis.shape[1] < whole.shape[1] <= _LARGEST_DUAL or (images := outputs(whole)) is None:
        return None
    return DualCorrection(terms.of(whole), images)


def gather_piece(
    region: Snapshots,
    basis: np.ndarray,
    projection: Projection,
    selections: list[Selection],
    levels: tuple[Level, ...],
    outputs: np.ndarray | None,
    **estimation: Any,
) -> Piece[Any]:
    cells = tuple(projection.cell(selection, levels) for selection in selections)
    centres = np.array([selection.centre for selection in selections])
    return Piece(region.box, basis.shape[1], outputs, cells, centres, **estimation)


def model_of(
    store: SnapshotStore,
    space: ParameterSpace,
    pieces: list[Piece[Any]],
    residual_type: str,
    orthonormal: bool,
    kernel: str,
    trained: bool,
) -> Model[Any]:
    """Collective. The model is valid for as long as the basis is."""
    problem, goal = store.problem, store.goal
    shared = (space, tuple(pieces), problem.rhs_shape, residual_type, orthonormal, goal.rtol, kernel)
    model: Model[Any] = SampledModel(*shared, agree=partial(from_first, problem.rows.comm))
    if isinstance(pieces[0].cells[0], SplitCell):
        assert isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS)
        model = SplitModel(*shared, problem.theta, problem.rhs.phi)
    model.limits, model.least_squares = goal.limits, problem.rows.size > problem.columns.size
    if goal.limits is not None:
        model.calibration = store.calibrator.calibration(model, trained, store.parameters)
    return model


def _find_peaks(store: SnapshotStore, model: Model[Any], named: np.ndarray) -> None:
    """Add to what training has seen of each quantity's size that at some of the user's parameters."""
    if model.calibration is None:
        return
    comm, space = store.problem.rows.comm, model.space
    ps = on_first(comm, lambda: spread_out(space, distinct(named), median(space, named), _PEAK_PARAMETERS))
    ps = store.problem.defined(ps) if isinstance(store.problem, SplitProblem) else ps
    for _, piece, cell, members in model.route(ps):
        if len(members := from_first(comm, members)):
            with together(comm) if isinstance(model, SplitModel) else nullcontext():
                estimate = model.examine(piece, cell, ps[members])[1]
            assert estimate is not None
            store.calibrator.note_peaks(from_first(comm, estimate))
    model.calibration = store.calibrator.with_peaks(model.calibration)
