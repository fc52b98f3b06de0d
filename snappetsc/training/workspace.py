"""Algorithm 1 from end to end, doing only the steps that are out of date."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..online.model import Model
from ..online.parameters import parameter_key
from ..online.reasons import Reason
from ..online.space import ParameterSpace
from ..online.split import SplitModel
from ..online.tolerances import DEFAULT_RTOL
from ..parallel.collectives import on_first
from ..problems.definition import Definition
from ..problems.split import SplitProblem
from ..sampling.points import distinct
from ..solvers.defaults import ManagedKSP
from .acceptance import Rounds
from .basis import Basis
from .budget import Budget
from .events import logged
from .goal import Goal
from .greedy import Greedy
from .history import Training, TrainingStep
from .learning.route import Route
from .plan import Plan
from .projections.choice import Projections, fully_split, wants_exact_residuals
from .reduction import choose_rows, small_model
from .settings import Settings
from .sparing import room_for_systems
from .store import SnapshotStore
from .sweeping import Sweeper
from .validity import Validity

#: Called after each snapshot with its parameter, a residual, and how much of the work is done (0 to 1).
Report = Callable[[Any, float, float], None]


class Workspace:
    """All that has been computed for one operator and right-hand side. Methods are collective."""

    def __init__(self, definition: Definition, plan: Plan, defaults: ManagedKSP) -> None:
        self._outputs = definition.apply_outputs
        self.shape = plan.parameters().shape[1:] if definition.complete else ()
        self.store = SnapshotStore(definition, defaults, int(np.prod(self.shape)))
        self.store.before_change = self.forget_model
        self.validity = Validity(definition)
        self.sweeper: Sweeper | None = None
        self.training: Training | None = None
        #: That of the last training, if its points were planned.
        self.budget: Budget | None = None
        self.history: list[TrainingStep] = []
        self._projections = Projections(self.store)
        self.route, self._learns = Route(self.store), definition.learns
        #: The training points that were not looked at, to spare assemblies.
        self.skipped: set[bytes] = set()

    def completed(self, plan: Plan, settings: Settings) -> Settings:
        """The settings with the default sampler for this problem. Not collective.

        Sampled rows put a share of a least-squares residual into x, which no snapshot can take out. So
        least squares fits all rows wherever the residual is computed from all rows in any case. So does
        a planned sweep with few terms: the R factor of its residuals is no larger than a sample would be.
        """
        problem = self.store.problem
        if settings.type_named:
            return settings
        exact = wants_exact_residuals(problem, settings)
        if problem.rows.size != problem.columns.size:
            all_rows = exact or Goal.of(settings, plan.training is not None).checks
        else:
            few_terms = isinstance(problem, SplitProblem) and problem.theta.count <= settings.oversampling
            all_rows = plan.planned is not None and exact and fully_split(problem) and few_terms
        return replace(settings, type="apsnap") if all_rows else settings

    def set_up(self, plan: Plan, settings: Settings, report: Report) -> bool:
        """Returns whether there was anything to do."""
        validity, before = self.validity, self.sweeper
        request, validity.served = validity.request(plan, settings), None
        plan, settings = (
            replace(plan, given=list(plan.given)),
            self.completed(plan, settings),
        )  # monitors may edit
        self.store.aim_at(Goal.of(settings, plan.training is not None))
        if validity.outputs_changed():
            self.store.calibrator.remeasure(self.store.units)
        inputs = validity.training_inputs(plan, settings, self.store.goal)
        if inputs is not None and (inputs != validity.trained_for or self.training is None):
            validity.trained_for, self.training = inputs, None
            self.training = self._run(plan, settings, report, plan.training, confirm=True)
        elif self.sweeper is None or not validity.is_built(plan, settings, self.store.goal):
            self._run(plan, settings, report)
        self._apply(settings)
        validity.served = request
        return self.sweeper is not before

    def _run(
        self,
        plan: Plan,
        settings: Settings,
        report: Report,
        points: np.ndarray | None = None,
        confirm: bool = False,
    ) -> Training | None:
        """`_algorithm` on a learnt split form, if one is wanted and found; else with assemblies kept."""
        store, named = self.store, plan.parameters()
        room = room_for_systems(store.given.rows.comm, settings.assembly_memory)
        before = store.problem
        self.route.choose(self._learns or settings.learn_split, self._space(plan), named, room)
        if points is not None:
            self.route.leave_for(points)
        if store.problem is not before:
            self._projections = Projections(store)
        with store.problem.kept.keeping(room):
            return self._algorithm(plan, settings, report, points, confirm)

    def _algorithm(
        self,
        plan: Plan,
        settings: Settings,
        report: Report,
        points: np.ndarray | None = None,
        confirm: bool = False,
    ) -> Training | None:
        """Algorithm 1 of the paper. With ``points`` to train on, it repeats until the model passes at all."""
        store, space = self.store, self._space(plan, points)
        self._projections.prepare(settings, space, plan.parameters())
        # Step 1: snapshots, where the user asked for them, and then where a greedy search finds the need.
        self._take_snapshots(plan, settings, report)
        if plan.training is None:
            store.sample_rounding(space)
        rounds = (
            None
            if points is None
            else self._rounds(points, confirm, plan.planned if confirm else None, space, settings, report)
        )
        while True:
            if rounds is not None:
                try:
                    rounds.search()
                finally:
                    self._projections.release()
            if (
                self.sweeper is None
                or self.validity.model_inputs(settings, store.goal) != self.validity.built_for
            ):
                self.forget_model()
                space = self._space(plan)
                # Step 2: the basis X.
                with logged("SNAPBasis"):
                    basis = Basis(store.regions, settings.basis_type, settings.basis_tol, settings.seed)
                # Step 3: the rows S.
                choices = choose_rows(store, self._projections, basis, space)
                # Step 4: the small problem, min |S (A(p) X c - b(p))|, which a sweep solves at each p.
                model = small_model(store, choices, space, settings, self._outputs, plan)
                if isinstance(model, SplitModel):
                    model.learnt = self.route.functions
                self._install(model, basis, settings)
            assert self.sweeper is not None
            self._apply(settings)
            if rounds is None or rounds.accept(self.sweeper):
                if rounds is not None and confirm:
                    self.skipped = set(map(parameter_key, rounds.skipped))
                return rounds.outcome(self.history) if rounds else None

    def _apply(self, settings: Settings) -> None:
        """The settings that a finished model can take as they come."""
        assert self.sweeper is not None
        model, goal = self.sweeper.model, self.store.goal
        model.rtol, model.limits, model.kernel = goal.rtol, goal.limits, settings.kernel
        self.sweeper.unfinished = (
            self.training is not None and self.training.reason == Reason.DIVERGED_SNAPSHOT_LIMIT
        )

    def overlooked(self, ps: np.ndarray) -> np.ndarray:
        """Those of some failed points that training was given and skipped. It returns each only once."""
        found = ps[[parameter_key(p) in self.skipped for p in ps]]
        self.skipped -= set(map(parameter_key, found))
        return found

    def enrich(self, ps: np.ndarray, plan: Plan, settings: Settings, report: Report) -> None:
        """Add snapshots at as many of these parameters as it takes for all of them to pass."""
        self._run(plan, self.completed(plan, settings), report, ps)

    def adopt(
        self, model: Model[Any], basis: Basis, training: Training | None, plan: Plan, settings: Settings
    ) -> None:
        """Take a saved model for the outcome of `set_up` with this plan and these settings."""
        validity, self.training = self.validity, training
        self.store.goal = Goal.of(settings, plan.training is not None)
        validity.solved = set(map(parameter_key, () if plan.fixed is None else plan.fixed))
        validity.added = len(plan.given)
        validity.trained_for = validity.training_inputs(plan, settings, self.store.goal)
        self._install(model, basis, settings)

    def _take_snapshots(self, plan: Plan, settings: Settings, report: Report) -> None:
        store, validity = self.store, self.validity
        fixed = (
            []
            if plan.fixed is None
            else [p for p in distinct(plan.fixed) if parameter_key(p) not in validity.solved]
        )

        def add(p: Any, values: np.ndarray, expected: int, exact: bool) -> None:
            size = store.size
            store.add(p, values, expected=expected, exact=exact).unordered += store.size - size

        for snapshot in plan.given[validity.added :]:
            store.problem.columns.require(
                snapshot.layout, "a snapshot from addSnapshot", "the operator's rows"
            )
            store.look(snapshot.parameter, snapshot.values)
            add(snapshot.parameter, snapshot.values, len(plan.given) - validity.added - 1 + len(fixed), False)
            validity.added += 1
        with store.full.divided(settings.partitions):
            for done, p in enumerate(store.full.ahead(fixed), 1):
                solution = store.full.solve(p)
                store.study(p, solution)
                add(p, solution.values, len(fixed) - done, True)
                validity.solved.add(parameter_key(p))
                report(p, solution.residual, done / len(fixed))

    def _rounds(
        self,
        points: np.ndarray,
        confirm: bool,
        planned: int | None,
        space: ParameterSpace,
        settings: Settings,
        report: Report,
    ) -> Rounds:
        store, goal = self.store, self.store.goal
        aim = min(
            0.5, goal.rtol or (goal.limits.pair.min() if goal.limits and goal.holds_errors else DEFAULT_RTOL)
        )

        def record(step: TrainingStep) -> None:
            self.history.append(step)
            report(
                step.parameter,
                step.residual,
                float(np.clip(np.log(max(step.residual, 1e-300)) / np.log(aim), 0, 1)),
            )

        greedy = Greedy(
            store, self._projections, space, settings, self._outputs, points, confirm, record, planned
        )
        self.budget = greedy.budget if confirm else self.budget
        return Rounds(greedy, settings.partitions)

    def _space(self, plan: Plan, more: np.ndarray | None = None) -> ParameterSpace:
        def fit() -> ParameterSpace:
            # The spacing is the user's, but enrichment may have gone beyond their range.
            hull = ParameterSpace.fit(
                np.concatenate(
                    [named, self.store.parameters.reshape(-1, *self.shape), named if more is None else more]
                )
            )
            return replace(
                hull, knees=ParameterSpace.fit(named).knees if len(distinct(named)) > 1 else hull.knees
            )

        named = plan.parameters()
        return on_first(self.store.problem.rows.comm, fit)

    def _install(self, model: Model[Any], basis: Basis, settings: Settings) -> None:
        exact = settings.residual_type == "exact" or (
            settings.type == "apsnap" and model.residual_type != "exact"
        )
        self.sweeper = Sweeper(model, basis, self.store, self._outputs, exact)
        self.validity.built_for = self.validity.model_inputs(settings, self.store.goal)

    def forget_model(self) -> None:
        if self.sweeper is not None:
            sweeper, self.sweeper = self.sweeper, None
            sweeper.basis.destroy()

    def destroy(self) -> None:
        self.store.destroy()
        self.route.destroy()
        self.store.before_change = lambda: None
