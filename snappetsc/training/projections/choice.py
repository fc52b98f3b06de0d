"""Which projection serves a problem, in training and in the finished model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...online.space import ParameterSpace
from ...parallel.collectives import on_first, smallest, together
from ...problems.protocol import Problem
from ...problems.rhs import SplitRHS
from ...problems.split import SplitProblem
from ...problems.symmetry import Symmetry
from ...problems.units import Units
from ...sampling.points import median, spread_out
from ..normal import has_normal_form
from ..settings import Settings
from ..snapshots import Snapshots
from ..store import SnapshotStore
from .all_rows import AllEvaluatedRows, AllSplitRows
from .galerkin import Galerkin, GalerkinTerms
from .protocol import Projection
from .residual_terms import FactoredTerms, GrowingTerms, ResidualTerms, SketchedTerms
from .sampled import SampledRows, SampledSplitRows

# Residuals are sketched, where nothing asks for exact ones, from this many terms and this n Q^2.
_MANY_TERMS, _SKETCH_WORK = 5, 4e5
# Definiteness is checked at this many extreme parameters.
_EXTREMES = 6
# From this many rows, the orthogonalisation of the images is a large part of training.
_LARGE = 5000


def fully_split(problem: Problem) -> bool:
    return isinstance(problem, SplitProblem) and isinstance(problem.rhs, SplitRHS)


def wants_exact_residuals(problem: Problem, settings: Settings) -> bool:
    automatic = fully_split(problem) and settings.residual_type == "auto"
    return automatic or settings.type == "apsnap" or settings.residual_type == "exact"


@dataclass(eq=False)
class _Kept:
    """What has been computed for the basis of one region, and only needs extending."""

    units: Units
    galerkin: GalerkinTerms | None = None
    sketch: SketchedTerms | None = None
    exact: GrowingTerms | None = None


class Projections:
    """Methods are collective."""

    def __init__(self, store: SnapshotStore) -> None:
        self._store = store
        self._kept: dict[Snapshots, _Kept] = {}
        self._searched = self._all_rows = False
        self._extreme_thetas: np.ndarray | None = None

    @cached_property
    def symmetry(self) -> Symmetry | None:
        problem = self._store.problem
        return Symmetry.of(problem) if isinstance(problem, SplitProblem) else None

    def prepare(self, settings: Settings, space: ParameterSpace, named: np.ndarray) -> None:
        """Call before the others, with the user's parameters."""
        problem, self._settings, self._extreme_thetas = self._store.problem, settings, None
        self._all_rows = self._all_rows and not settings.type_named
        comm, square = problem.rows.comm, problem.rows.size == problem.columns.size
        if settings.projection == "galerkin" and not (square and fully_split(problem)):
            raise ValueError(
                "-snap_projection galerkin needs a square split operator, and a constant or split b"
            )
        free = self._store.goal.names_errors or settings.type == "apsnap"
        wanted = settings.projection == "auto" and free and not settings.type_named
        symmetry = self.symmetry if wanted and fully_split(problem) else None
        if symmetry is None or not isinstance(problem, SplitProblem):
            return
        ps = problem.defined(
            on_first(comm, lambda: spread_out(space, named, median(space, named), _EXTREMES))
        )
        with together(comm):
            thetas = problem.theta(ps)
        if thetas.imag.any():
            # K + i w M is as good for Galerkin's method as K + w M, where that is definite.
            stand_ins = on_first(comm, lambda: list(map(symmetry.real_stand_in, thetas)))
            if any(each is None for each in stand_ins):
                return
            thetas = np.array(stand_ins)
        signs = [all(each) for each in zip(*map(symmetry.one_signed, thetas.real))]
        if len(ps) and smallest(comm, np.array(signs, int)).any():
            self._extreme_thetas = thetas.real

    def _kept_for(self, region: Snapshots) -> _Kept:
        store = self._store
        self._kept = {
            key: each
            for key, each in self._kept.items()
            if key in store.regions and each.units is store.units
        }
        return self._kept.setdefault(region, _Kept(store.units))

    def _galerkin(self, kept: _Kept, basis: np.ndarray, training: bool) -> Galerkin | None:
        """If the user asked for it, or left the choice to us and the problem is definite on this basis."""
        store, settings, thetas = self._store, self._settings, self._extreme_thetas
        problem = store.problem
        if not isinstance(problem, SplitProblem) or (settings.projection != "galerkin" and thetas is None):
            return None
        kept.galerkin = kept.galerkin or GalerkinTerms(problem, store.units, self.symmetry is not None)
        if thetas is not None:
            if not kept.galerkin.hermitian:
                return None
            terms = kept.galerkin.of(basis).terms
            if not on_first(problem.rows.comm, lambda: all(map(_definite, np.tensordot(thetas, terms, 1)))):
                self._extreme_thetas = None
                return None
        count, residual = problem.theta.count, settings.residual_type
        many = (
            count >= _MANY_TERMS and problem.rows.size * count**2 >= _SKETCH_WORK and store.goal.rtol is None
        )
        estimated = settings.type != "apsnap" and (residual == "estimate" or (many and residual == "auto"))
        if estimated or (training and self._rough(problem)):
            kept.sketch = kept.sketch or SketchedTerms(problem, store.scale)
            return Galerkin(kept.galerkin, kept.sketch)
        return Galerkin(kept.galerkin, self._exact(kept, problem, training))

    def _exact(self, kept: _Kept, problem: SplitProblem, training: bool) -> ResidualTerms:
        if not training:
            return FactoredTerms(problem, self._store.scale)
        kept.exact = kept.exact or GrowingTerms(problem, self._store.scale, self._rough(problem))
        return kept.exact

    def _rough(self, problem: SplitProblem) -> bool:
        """Whether a sketch steers the search. One that follows another must see all that the first missed."""
        return problem.rows.size >= _LARGE and not self._searched and not has_normal_form(problem)

    def for_training(self, region: Snapshots) -> Projection:
        """It samples no rows, so that it shows what the basis can do."""
        store, kept = self._store, self._kept_for(region)
        problem = store.problem
        if isinstance(problem, SplitProblem) and fully_split(problem):
            if problem.rows.size == problem.columns.size or has_normal_form(problem):
                return self._galerkin(kept, region.q.array, True) or AllSplitRows(
                    self._exact(kept, problem, True)
                )
        return AllEvaluatedRows(problem, store.scale, True)

    def give_up_sampling(self) -> bool:
        """Where all rows cost little more and the user has left the choice to us. Returns whether it does."""
        free = not self._settings.type_named and self._settings.residual_type != "estimate"
        if self._all_rows or not (
            free and self._store.goal.holds_errors and fully_split(self._store.problem)
        ):
            return False
        self._all_rows = True
        return True

    def release(self) -> None:
        """Free what is of size n, once a search has ended."""
        for kept in self._kept.values():
            kept.exact = None
        self._searched = True

    def for_model(
        self, region: Snapshots, basis: np.ndarray, mixed: bool, space: ParameterSpace
    ) -> Projection:
        """``mixed`` says that the basis is not the region's own Q."""
        store, settings = self._store, self._settings
        problem, kept = store.problem, _Kept(store.units) if mixed else self._kept_for(region)
        if (galerkin := self._galerkin(kept, basis, False)) is not None:
            return galerkin
        split = isinstance(problem, SplitProblem) and fully_split(problem)
        if settings.type == "apsnap" or self._all_rows:
            if split and isinstance(problem, SplitProblem):
                return AllSplitRows(FactoredTerms(problem, store.scale))
            return AllEvaluatedRows(problem, store.scale, False)
        estimate = "always" if store.goal.rtol or store.goal.limits else "oversampled"
        if wants_exact_residuals(problem, settings) and (split or store.goal.limits is None):
            estimate = "never"
        elif store.goal.names_errors and not split and problem.rows.size == problem.columns.size:
            estimate = "errors"
        return (SampledSplitRows if split else SampledRows)(problem, store.scale, space, settings, estimate)


def _definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix * np.sign(matrix.trace().real))
    except np.linalg.LinAlgError:
        return False
    return True
