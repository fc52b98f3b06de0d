"""What is out of date, and why. Each stage of set-up records what it was done for."""

from dataclasses import replace
from typing import Any

from ..online.parameters import parameter_key
from ..parallel.collectives import anywhere
from ..problems.definition import Definition
from ..problems.petsc_data import ChangeWatcher
from .goal import Goal
from .plan import Plan
from .settings import Settings

# The settings that shape neither the snapshots nor the model, or only through the goal.
_NEUTRAL = (
    *(
        "rtol",
        "error_rtol",
        "output_rtol",
        "output_floor",
        "residual_only",
        "max_snapshots",
        "max_basis_size",
    ),
    *("fallback", "kernel", "error_if_not_converged", "partitions", "checkpoint", "assembly_memory"),
    *("view", "monitor", "progress", "converged_reason"),
)


def _recipe(settings: Settings, goal: Goal) -> Settings:
    neutral = (*_NEUTRAL, *(() if goal.names_errors or settings.type == "apsnap" else ["type_named"]))
    return replace(settings, **{name: getattr(Settings, name) for name in neutral})


class Validity:
    def __init__(self, definition: Definition) -> None:
        """Collective."""
        self._definition = definition
        self._problem_watch = ChangeWatcher(definition.watched(), definition.comm)
        self._outputs, self._outputs_watch = definition.outputs, self._watch_outputs()
        #: Counts the changes of the outputs.
        self.outputs_version = 0
        #: The fixed parameters that have been solved, and how many given snapshots have been added.
        self.solved: set[bytes] = set()
        self.added = 0
        #: Values of `request`, `training_inputs` and `model_inputs`, or None.
        self.served: tuple[Any, ...] | None = None
        self.trained_for: Any = None
        self.built_for: Any = None

    def _watch_outputs(self) -> ChangeWatcher | None:
        outputs = self._definition.outputs
        return None if outputs is None else ChangeWatcher(outputs.objects, self._definition.comm)

    def request(self, plan: Plan, settings: Settings) -> tuple[Any, ...]:
        """All that a user can set. Each setter puts another object here."""
        return (
            settings,
            plan.fixed,
            plan.training,
            plan.given[-1] if plan.given else None,
            self._definition.outputs,
        )

    def is_served(self, plan: Plan, settings: Settings) -> bool:
        """Quick enough for each call of ``solve``."""
        served = self.served
        return (
            served is not None
            and served[0] is settings
            and served[1] is plan.fixed
            and served[2] is plan.training
            and served[3] is (plan.given[-1] if plan.given else None)
            and served[4] is self._definition.outputs
        )

    def touched(self, scanned: Any) -> bool:
        """Whether a matrix or vector may have changed. ``scanned`` are read in full. Collective."""
        comm, outputs = (
            self._definition.comm,
            self._outputs_watch if self._outputs is self._definition.outputs else None,
        )
        touched = self._problem_watch.touched(scanned) | (outputs is not None and outputs.touched(scanned))
        return touched if comm.size == 1 else anywhere(comm, touched)

    def problem_changed(self) -> bool:
        """Collective."""
        return self._problem_watch.changed()

    def outputs_changed(self) -> bool:
        """Since the last call. Collective."""
        if self._outputs is self._definition.outputs and not (
            self._outputs_watch and self._outputs_watch.changed()
        ):
            return False
        self._outputs, self._outputs_watch = self._definition.outputs, self._watch_outputs()
        self.outputs_version += 1
        return True

    def keeps_snapshots(self, plan: Plan, shape: tuple[int, ...]) -> bool:
        """Whether the plan still wants every snapshot that has been taken."""
        wanted = set(map(parameter_key, () if plan.fixed is None else plan.fixed))
        untrained = self.trained_for is not None and plan.training is None
        return self.solved <= wanted and plan.parameters().shape[1:] == shape and not untrained

    def training_inputs(self, plan: Plan, settings: Settings, goal: Goal) -> Any:
        if plan.training is None:
            return None
        outputs = self.outputs_version if goal.limits is not None else None
        return (
            plan.training.tobytes(),
            plan.planned,
            goal,
            outputs,
            settings.max_snapshots,
            _recipe(settings, goal),
        )

    def is_built(self, plan: Plan, settings: Settings, goal: Goal) -> bool:
        """Whether the model, if there is one, has all the snapshots that the user asked for."""
        wanted = set(map(parameter_key, () if plan.fixed is None else plan.fixed))
        complete = wanted <= self.solved and self.added == len(plan.given)
        return complete and self.built_for == self.model_inputs(settings, goal)

    def model_inputs(self, settings: Settings, goal: Goal) -> Any:
        """Apart from the snapshots, whose change drops the model at once."""
        kinds = goal.rtol is None, goal.limits is None, goal.names_errors, goal.corrects_outputs
        return _recipe(settings, goal), kinds, self.outputs_version
