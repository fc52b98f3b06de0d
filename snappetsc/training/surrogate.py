"""The model of one region's basis so far, which steers the greedy search."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernel.thin import product
from ..online.errors import ErrorEstimate
from ..online.model import Examination, Model
from ..online.parameters import parameter_key
from ..online.space import ParameterSpace
from ..online.split import SplitModel
from ..parallel.collectives import from_first, together
from .projections.choice import Projections
from .reduction import Outputs, gather_piece, grams_of, levels_of, model_of
from .snapshots import Snapshots
from .store import SnapshotStore


@dataclass(frozen=True, eq=False)
class Answer:
    """The reduced solution at one parameter."""

    #: (r, nb)
    coefficients: np.ndarray
    residual: float
    estimate: ErrorEstimate | None


class Surrogate:
    """Methods are collective, and give the same bits on all ranks."""

    def __init__(
        self,
        store: SnapshotStore,
        projections: Projections,
        box: np.ndarray,
        space: ParameterSpace,
        outputs: Outputs,
        kernel: str,
    ) -> None:
        self.store, self.projections, self.box, self.space = store, projections, box, space
        self._outputs, self._kernel = outputs, kernel
        self._state: tuple[Any, ...] = ()
        self._model: Model[Any] | None = None
        self._seen: dict[bytes, tuple[tuple[Examination, int], np.ndarray]] = {}

    @property
    def region(self) -> Snapshots:
        """A change of units puts another object in its place."""
        return next(region for region in self.store.regions if region.box is self.box)

    @property
    def model(self) -> Model[Any]:
        assert self._model is not None
        return self._model

    @property
    def cheap(self) -> bool:
        """Whether a point costs no work of size n."""
        return isinstance(self._model, SplitModel)

    @property
    def galerkin(self) -> bool:
        return isinstance(self._model, SplitModel) and self._model.pieces[0].cells[0].galerkin

    @property
    def batch(self) -> int:
        """How many points are worth measuring for one step."""
        size = self.region.q.count + 1
        return (
            int(
                np.clip(
                    (2e7 + 10 * size * self.store.problem.rows.size) / size**3,
                    8,
                    256 if self.store.goal.limits is None else 48,
                )
            )
            if self.cheap
            else 6
        )

    def refresh(self, near: Any) -> None:
        """Catch up with the basis. ``near`` is any parameter at which the problem can be evaluated."""
        store, region = self.store, self.region
        state = (region, store.units, region.q.count, store.full.solves)
        if state == self._state:
            return
        basis, known = (
            region.q.array,
            self._model.pieces[0] if self._model and state[:2] == self._state[:2] else None,
        )
        projection = self.projections.for_training(region)
        selections = projection.choose_rows(basis, np.array([near]))
        outputs = grams = None
        levels = levels_of(region, basis.shape[1], False) if store.goal.limits is not None else ()
        if levels:
            outputs = self._outputs(basis[:, 0 if known is None else known.size :])
            if known is not None and known.outputs is not None and outputs is not None:
                outputs = np.hstack([known.outputs, outputs])
            grams = grams_of(store, basis, True, known.grams if known else None)
        piece = gather_piece(region, basis, projection, selections, levels, outputs, grams=grams)
        self._model = model_of(store, self.space, [piece], "exact", True, self._kernel, True)
        self._state, self._seen = state, {}

    def examine(self, ps: np.ndarray, named: np.ndarray, errors: bool = False) -> Examination:
        """``named`` marks the user's own parameters, over which peaks are taken.

        Errors that are only reported, and not held to a tolerance, are estimated on request.
        """
        self.refresh(ps[0])
        store, model, comm = self.store, self.model, self.store.problem.rows.comm
        with together(comm) if self.cheap else nullcontext():
            piece = model.pieces[0]
            solution, estimate = model.examine(piece, piece.cells[0], ps, errors or store.goal.holds_errors)
        solution, estimate = from_first(comm, (replace(solution, hierarchy=None), estimate))
        if model.least_squares and not self.cheap:
            xs = map(self.expand, solution.fit.coefficients)
            solution = replace(solution, optimality=np.array(list(map(store.full.solver.optimality, ps, xs))))
        if estimate is not None and model.calibration is not None:
            store.calibrator.note_peaks(estimate, named)
            model.calibration = store.calibrator.with_peaks(model.calibration)
        self._seen |= {parameter_key(p): (((solution, estimate), k), ps) for k, p in enumerate(ps)}
        return solution, estimate

    def recall(self, p: Any) -> tuple[tuple[Examination, int], np.ndarray]:
        """An examination in the present basis that holds p, its index there, and all its parameters."""
        self.refresh(p)
        if parameter_key(p) not in self._seen:
            self.examine(np.array([p]), np.zeros(1, bool))
        return self._seen[parameter_key(p)]

    def residual(self, p: Any) -> float:
        (solution, _), k = self.recall(p)[0]
        return float(solution.measures[-1][k])

    def answer(self, p: Any, errors: bool = False) -> Answer:
        if errors and self.store.goal.limits is not None and not self.store.goal.holds_errors:
            self.examine(np.array([p]), np.ones(1, bool), True)
        (solution, estimate), k = self.recall(p)[0]
        one = estimate and ErrorEstimate(*(values[k : k + 1] for values in vars(estimate).values()))
        return Answer(solution.fit.coefficients[k], self.residual(p), one)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        return product(self.region.q.array, coefficients)
