"""Algorithm 1 from end to end, doing only the steps that are out of date."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.model import Model
from ..online.parameters import parameter_key
from ..online.reasons import Reason
from ..online.results import Sweep
from ..online.space import ParameterSpace
from ..problems.definition import Definition
from ..problems.petsc_data import ChangeWatcher
from ..sampling.points import distinct, median
from ..solvers.defaults import ManagedKSP
from .basis import Basis
from .events import logged
from .greedy import Greedy
from .history import Training, TrainingStep
from .plan import Plan
from .reduction import build_model, fully_split
from .settings import TRAINING_RTOL, Settings
from .store import SnapshotStore
from .sweeping import Sweeper

#: Called after each snapshot with its parameter, a residual, and how much of the work is done (0 to 1).
Report = Callable[[Any, float, float], None]

# Training aims this far below the tolerance, since sampled rows do a little worse than all rows.
_MARGIN = 2.5
_MOST_ROUNDS = 6
# The settings that the choice of rows and the gathered model do not depend on.
_ONLINE = ("rtol", "max_snapshots", "max_basis_size", "fallback", "kernel", "error_if_not_converged")
_REPORTING = ("view", "monitor", "progress", "converged_reason")
_RUNNING = ("partitions", "checkpoint")


def _worst(result: Sweep, points: np.ndarray | slice = slice(None)) -> float:
    """The largest of the measures that the tolerance covers."""
    measures = (
        [result.residuals, result.scaled_residuals] if result.optimality is None else [result.optimality]
    )
    return max(float(np.fmax.reduce(each[points], initial=0.0)) for each in measures if each is not None)


class Workspace:
    """All that has been computed for one operator and right-hand side. Methods are collective."""

    def __init__(self, definition: Definition, plan: Plan, defaults: ManagedKSP) -> None:
        self._definition = definition
        problem = definition.problem()
        named = plan.parameters()
        self.watch = ChangeWatcher(definition.watched(), definition.comm)
        self.store = SnapshotStore(problem, defaults, median(ParameterSpace.fit(named), named))
        self.store.before_change = self.forget_model
        self.sweeper: Sweeper | None = None
        self.training: Training | None = None
        self.history: list[TrainingStep] = []
        #: The fixed parameters that have been solved, and how many given snapshots have been added.
        self.solved: set[bytes] = set()
        self.added = 0
        self.shape = named.shape[1:]
        self._built_for: Any = None
        self._trained_for: Any = None

    def serves(self, plan: Plan) -> bool:
        """Whether the plan still wants every snapshot that is here."""
        wanted = set(map(parameter_key, () if plan.fixed is None else plan.fixed))
        trained = self._trained_for is not None
        return (
            self.solved <= wanted
            and plan.parameters().shape[1:] == self.shape
            and not (trained and plan.training is None)
        )

    def completed(self, plan: Plan, settings: Settings) -> Settings:
        """The settings with the default sampler for this problem. Not collective.

        Sampled rows put a share of a least-squares residual into x, which no snapshot can take out. So
        least squares fits all rows wherever the residual is computed from all rows in any case.
        """
        problem = self.store.problem
        if settings.type_named or problem.rows.size == problem.columns.size:
            return settings
        exact = settings.residual_type == "exact" or (
            fully_split(problem) and settings.residual_type == "auto"
        )
        return replace(settings, type="apsnap") if exact or self._rtol(plan, settings) else settings

    def set_up(self, plan: Plan, settings: Settings, report: Report) -> bool:
        """Returns whether there was anything to do."""
        before, settings = self.sweeper, self.completed(plan, settings)
        self.store.solver.rtol = self._rtol(plan, settings)
        with self.store.divided(settings.partitions):
            self._take_snapshots(plan, report)
        if plan.training is not None:
            goal = self._goal(plan, settings)
            if goal != self._trained_for or self.training is None:
                self._trained_for, self.training = goal, None
                self.training = self._train(plan.training, True, plan, settings, report)
        return self._reduce(plan, settings) is not before

    def adopt(
        self, model: Model[Any], basis: Basis, training: Training | None, plan: Plan, settings: Settings
    ) -> None:
        """Take a saved model for the outcome of `set_up` with this plan and these settings."""
        self.solved = set(map(parameter_key, () if plan.fixed is None else plan.fixed))
        self.added = len(plan.given)
        self.training, self._trained_for = training, self._goal(plan, settings)
        self._install(model, basis, plan, settings)

    def _goal(self, plan: Plan, settings: Settings) -> Any:
        """All that training depends on."""
        if plan.training is None:
            return None
        limits = self._rtol(plan, settings), settings.max_snapshots
        return plan.training.tobytes(), limits, self._recipe(settings)

    def _model_inputs(self, plan: Plan, settings: Settings) -> Any:
        """All that the model depends on, apart from the snapshots."""
        return self._recipe(settings), self._rtol(plan, settings) is None, self._definition.outputs

    @staticmethod
    def _rtol(plan: Plan, settings: Settings) -> float | None:
        return settings.rtol or (None if plan.training is None else TRAINING_RTOL)

    @staticmethod
    def _recipe(settings: Settings) -> Settings:
        names = (*_ONLINE, *_REPORTING, *_RUNNING, "type_named")
        return replace(settings, **{name: getattr(Settings, name) for name in names})

    def _take_snapshots(self, plan: Plan, report: Report) -> None:
        store = self.store
        fixed = (
            []
            if plan.fixed is None
            else [p for p in distinct(plan.fixed) if parameter_key(p) not in self.solved]
        )
        for snapshot in plan.given[self.added :]:
            store.problem.columns.require(
                snapshot.layout, "a snapshot from addSnapshot", "the operator's rows"
            )
            store.add(
                snapshot.parameter, snapshot.values, expected=len(plan.given) - self.added - 1 + len(fixed)
            )
            self.added += 1
        for done, p in enumerate(store.ahead(fixed), 1):
            solution = store.solve(p)
            store.add(p, solution.values, expected=len(fixed) - done)
            self.solved.add(parameter_key(p))
            report(p, solution.residual, done / len(fixed))

    def _space(self, plan: Plan) -> ParameterSpace:
        named = plan.parameters()
        # The spacing is the user's, but enrichment may have gone beyond their range.
        hull = ParameterSpace.fit(np.concatenate([named, self.store.parameters.reshape(-1, *self.shape)]))
        return replace(
            hull, knees=ParameterSpace.fit(named).knees if len(distinct(named)) > 1 else hull.knees
        )

    def _reduce(self, plan: Plan, settings: Settings) -> Sweeper:
        """The basis, the rows and the online model, unless they are up to date."""
        rtol = self._rtol(plan, settings)
        if self.sweeper is None or self._model_inputs(plan, settings) != self._built_for:
            self.forget_model()
            with logged("SNAPBasis"):
                basis = Basis(self.store.regions, settings.basis_type, settings.basis_tol, settings.seed)
            try:
                outputs = self._definition.apply_outputs
                model = build_model(self.store, basis, self._space(plan), settings, rtol, outputs)
            except BaseException:
                basis.destroy()
                raise
            self._install(model, basis, plan, settings)
        assert self.sweeper is not None
        self.sweeper.model.rtol, self.sweeper.model.kernel = rtol, settings.kernel
        return self.sweeper

    def _install(self, model: Model[Any], basis: Basis, plan: Plan, settings: Settings) -> None:
        exact = settings.residual_type == "exact" or (
            settings.type == "apsnap" and model.residual_type != "exact"
        )
        self.sweeper = Sweeper(model, basis, self.store, self._definition.apply_outputs, exact)
        self._built_for = self._model_inputs(plan, settings)

    def _train(
        self, points: np.ndarray, confirm: bool, plan: Plan, settings: Settings, report: Report
    ) -> Training:
        """Search until the finished model, with its sampled rows, meets the tolerance at all points."""
        rtol = self._rtol(plan, settings) or TRAINING_RTOL

        def record(step: TrainingStep) -> None:
            self.history.append(step)
            done = np.log(max(step.residual, 1e-300)) / np.log(min(rtol, 0.5))
            report(step.parameter, step.residual, float(np.clip(done, 0, 1)))

        greedy = Greedy(self.store, self._space(plan), settings, distinct(points), confirm, record)
        target, previous = rtol / _MARGIN, np.inf
        for _ in range(_MOST_ROUNDS):
            with logged("SNAPTrain"), self.store.divided(settings.partitions):
                greedy.run(target)
            if self.store.count == 0:
                if greedy.failures:
                    raise SnapshotError(f"training found no snapshot: {greedy.failures[0][1]}")
                zero = np.zeros((self.store.problem.columns.local, 1))  # it meets the tolerance everywhere
                self.store.add(points[0], zero)
            greedy.points = np.concatenate([greedy.points, *greedy.confirmed])
            greedy.confirmed.clear()
            result = self._reduce(plan, settings).sweep(greedy.points, False)
            worst, met = _worst(result), bool((result.reasons > 0).all())
            short = (result.reasons < 0) & (result.reasons != Reason.DIVERGED_ROUNDING)
            if not short.any() or greedy.trouble is not None or _worst(result, short) > 0.9 * previous:
                break
            previous = _worst(result, short)
            target /= float(np.clip(2 * previous / rtol, 2, 1e3))
        reason = (
            Reason.CONVERGED_RTOL
            if met and not greedy.failures
            else greedy.trouble or Reason.DIVERGED_STAGNATION
        )
        return Training(reason, worst, tuple(self.history), tuple(greedy.failures))

    def enrich(self, ps: np.ndarray, plan: Plan, settings: Settings, report: Report) -> None:
        """Add snapshots at as many of these parameters as it takes for all of them to pass."""
        self._train(ps, False, plan, self.completed(plan, settings), report)

    def forget_model(self) -> None:
        if self.sweeper is not None:
            sweeper, self.sweeper = self.sweeper, None
            sweeper.basis.destroy()

    def destroy(self) -> None:
        self.store.destroy()
        self.store.before_change = lambda: None
