"""The SNAP object: its life cycle, and the checks on what users pass. The numerics live elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import NotConvergedError, SNAPError
from ..online.parameters import as_parameter, as_parameters, describe
from ..online.reasons import Reason
from ..online.results import Sweep
from ..online.sensitivity import Sensitivities
from ..online.space import ParameterSpace
from ..online.split import SplitModel
from ..parallel.collectives import agreed, from_first, together
from ..parallel.ownership import Collective
from ..problems import petsc_data
from ..problems.definition import Definition
from ..reduced import ReducedModel
from ..runtime import PETSc, SLEPc
from ..storage import whole_model
from ..storage.checkpoint import Checkpoint
from ..storage.container import FilePath
from ..training.basis import singular_values
from ..training.embedding import Embedding, embeddings
from ..training.events import logged
from ..training.fallback import Fallback
from ..training.hermite import hermite_columns
from ..training.history import Training
from ..training.plan import GivenSnapshot, Plan
from ..training.settings import Settings, require_same
from ..training.sweeping import Sweeper
from ..training.workspace import Report, Workspace
from . import reporting, solutions
from .forms import ProblemForms
from .interrupts import deferred_interrupt


class SNAP(ProblemForms, Collective):
    """Solves A(p) x = b(p) for many p by SubApSnap (Jones and Nakatsukasa).

    Methods are collective unless they only get or set a setting. An error is raised on all ranks, and
    leaves the object usable. Set-up happens on first use, and again for whatever has changed since.
    """

    _instead_of_copy = "use save() and load(), or copy its getReducedModel()"

    def __init__(self) -> None:
        super().__init__()
        self._inputs: Definition | None = None
        self._plan = Plan()
        self._workspace: Workspace | None = None
        self._last: Sweep | Training | None = None
        self._busy = False
        #: The sweeps in progress, whose callbacks may read the object but not change its problem.
        self._sweeping = 0
        #: What `load` has read, until its first use.
        self._loaded: whole_model.LoadedModel | None = None
        self._checkpoint: Checkpoint | None = None

    # Life cycle

    def create(self, comm: Any = None) -> "SNAP":
        """On a PETSc or mpi4py communicator, by default PETSc.COMM_WORLD. It must outlive the object."""
        if self._mpi is not None:
            self.destroy()
        self._mpi = PETSc.Comm(PETSc.COMM_WORLD if comm is None else comm).tompi4py()
        self._inputs = Definition(self._mpi)
        return self

    def reset(self) -> None:
        """Drop the operator, right-hand side, outputs and snapshots. Settings and parameters stay."""
        self._require_unused("reset or destroy it")
        self._discard()
        if self._inputs is not None:
            self._inputs.clear()
        if self._solver is not None:
            self._solver.restore()
        self._plan.given.clear()
        self._loaded = None

    def destroy(self) -> "SNAP":
        self.reset()
        if self._solver is not None:
            self._solver.destroy()
        SNAP.__init__(self)
        return self

    def __enter__(self) -> "SNAP":
        return self if self._mpi is not None else self.create()

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    @property
    def _definition(self) -> Definition:
        assert self._comm is not None and self._inputs is not None
        return self._inputs

    def _require_idle(self, action: str) -> None:
        if self._busy:
            raise SNAPError(f"the model is being built: a monitor or callback cannot {action}")

    def _require_unused(self, action: str) -> None:
        self._require_idle(action)
        if self._sweeping:
            raise SNAPError(f"the model is in use: a callback cannot {action}")

    @property
    def _editable(self) -> Definition:
        """The definition, for a change. That frees memory which a set-up in progress would still use."""
        self._require_unused("change the problem")
        return self._definition

    def _discard(self) -> None:
        workspace, self._workspace, self._last = self._workspace, None, None
        self._checkpoint = None
        if workspace is not None:
            workspace.destroy()

    # Outputs

    def setOutputs(self, C: PETSc.Mat | PETSc.Vec | None) -> None:
        """Have sweeps return C x, with no conjugation. C is a q x n Mat or a Vec; None removes it."""
        self._editable.set_outputs(C)

    # Snapshots

    def _parameter_set(self, ps: Any) -> np.ndarray | None:
        if ps is None:
            return None
        checked = agreed(self._comm, lambda: as_parameters(ps, "ps"), "ps")
        if len(checked) == 0:
            raise ValueError("ps must hold at least one parameter")
        return checked

    def setSnapshotParameters(self, ps: Any) -> None:
        """Solve in full at these parameters, one a row. With training, they are where it starts."""
        self._plan.fixed = self._parameter_set(ps)

    def setTrainingParameters(self, ps: Any, planned: int | None = None) -> None:
        """Let a greedy search choose snapshots, until the tolerance holds at and between these parameters.

        ``planned`` is the number of points that you will sweep, if you want no model for others. Training a
        split form then stops where direct solves are cheaper, and a sweep solves its failed points in full.
        """
        if planned is not None and (
            isinstance(planned, bool) or not isinstance(planned, Integral) or planned < 1
        ):
            raise ValueError(f"planned must be a positive integer or None, not {planned!r}")
        self._plan.training, self._plan.planned = self._parameter_set(ps), planned and int(planned)

    def addSnapshot(self, p: Any, x: PETSc.Vec | PETSc.Mat) -> None:
        """Take a copy of a solution at p (a dense Mat for several) into the basis."""
        given = self._plan.given
        ps = agreed(self._comm, lambda: as_parameter(p, np.shape(given[0].parameter) if given else None), "p")
        with together(self._comm):
            petsc_data.require_vectors(x, "x", self._comm)
            values = petsc_data.read_vectors(x)
            if not np.isfinite(values).all():
                raise ValueError(f"the snapshot at p = {describe(ps[0])} holds NaN or infinity")
        layout = petsc_data.row_layout(x, self._comm)
        operator = self._definition.operator
        if operator is not None and operator.columns is not None:
            operator.columns.require(layout, "x", "the operator's rows")
        given.append(GivenSnapshot(ps[0], values, layout))

    def addHermiteSnapshot(
        self, p: Any, dtheta: Callable[..., Any] | None = None, rhs_dtheta: Callable[..., Any] | None = None
    ) -> None:
        """Solve a split form at p now, and take x and dx/dp into the basis. See `sensitivities`.

        With a direct solver the derivatives share the factorisation. Otherwise each counts as a full solve.
        """
        self._require_idle("solve for a snapshot")
        shape = self._plan.shape()
        ps = agreed(self._comm, lambda: as_parameter(p, shape), "p")
        if shape is None:
            self._discard()
            self._workspace = Workspace(self._definition, Plan(ps), self._defaults)
            store, space = self._workspace.store, ParameterSpace.fit(ps)
        else:
            workspace, sweeper = self._ready()
            store, space = workspace.store, sweeper.model.space
        values = hermite_columns(store, space, ps, dtheta, rhs_dtheta)
        self._defaults.hand_over()
        self._plan.given.append(GivenSnapshot(ps[0], values, store.problem.columns))

    # Set-up

    def setUp(self) -> None:
        """Do the part of the offline phase that is out of date. After an error it resumes."""
        self._ready(self._watched())

    def _watched(self) -> list[Any]:
        outputs = self._definition.outputs
        return self._definition.watched() + ([] if outputs is None else outputs.objects)

    def _ready(self, scanned: Sequence[Any] = ()) -> tuple[Workspace, Sweeper]:
        """``scanned`` are the objects that the caller can afford to have read in full for a change."""
        self._require_idle("use it yet")
        workspace = self._workspace
        if workspace is not None:
            if not workspace.validity.touched(scanned):
                if workspace.sweeper is not None and workspace.validity.is_served(self._plan, self._settings):
                    return workspace, workspace.sweeper
            elif workspace.validity.problem_changed():
                self._discard()
        with logged("SNAPSetUp"):
            ready = self._set_up()
            while not ready[0].validity.is_served(self._plan, self._settings):  # a monitor has set something
                ready = self._set_up()
            return ready

    def _set_up(self) -> tuple[Workspace, Sweeper]:
        require_same(self._comm, self._settings, self._prefix)
        loaded = self._loaded
        if loaded is not None:
            self._workspace = loaded.workspace(self._definition, self._plan, self._defaults)
            self._loaded, self._last = None, loaded.training
        if self._workspace and not self._workspace.validity.keeps_snapshots(
            self._plan, self._workspace.shape
        ):
            self._discard()
        if self._workspace is None:
            self._workspace = Workspace(self._definition, self._plan, self._defaults)
        self._resume(self._workspace)
        workspace, trained = self._workspace, self._workspace.training
        with self._reporting(workspace) as report:
            fresh = workspace.set_up(self._plan, self._settings, report)
        if (fresh or loaded) and self._settings.view is not None:
            self._view_to(self._settings.view)
        self._defaults.hand_over()
        if (training := workspace.training) is not None and training is not trained:
            self._last, failed = training, training.reason < 0 and training.reason != Reason.DIVERGED_COST
            self._conclude("training", failed, lambda: reporting.outcome(training, workspace.store.count))
        assert workspace.sweeper is not None
        return workspace, workspace.sweeper

    def _resume(self, workspace: Workspace) -> None:
        name = self._settings.checkpoint
        if self._checkpoint is None or self._checkpoint.name != name:
            self._checkpoint = None if name is None else Checkpoint(self._comm, name, workspace, self._plan)
        if self._checkpoint is not None:
            self._checkpoint.credit(self._plan)

    @contextmanager
    def _reporting(self, workspace: Workspace) -> Iterator[Report]:
        """What happens after each snapshot: monitors, the progress bar, and a look for Ctrl-C."""
        settings = self._settings
        bar = reporting.ProgressBar(self._comm.rank == 0 and settings.progress and not settings.monitor)

        def report(p: Any, residual: float, done: float) -> None:
            if self._checkpoint is not None:
                self._checkpoint.update(self._plan)
            count, size = workspace.store.count, workspace.store.size
            if settings.monitor:
                self._print(f"{count:3d} SNAP residual {residual:.6e}, basis size {size}, p = {describe(p)}")
            bar.update(done, f"{count} snapshots, residual {residual:.1e}")
            with together(self._comm, collective=True):  # also with no monitor, as another rank may have one
                for monitor in self._monitors:
                    monitor(self, count, residual)
                check_interrupt()

        self._busy = True
        try:
            with deferred_interrupt(self._comm) as check_interrupt:
                yield report
        finally:
            self._busy = False
            bar.close()

    def _print(self, text: str) -> None:
        PETSc.Sys.Print(text, comm=self.getComm())

    def _conclude(self, what: str, failed: bool, text: Callable[[], str]) -> None:
        name = f"{self._prefix} SNAP {what}".strip()
        if self._settings.converged_reason:
            self._print(f"{name} {text()}")
        if failed and self._settings.error_if_not_converged:
            raise NotConvergedError(f"{name} {text()}")

    # Solving

    def _sweep(self, workspace: Workspace, ps: np.ndarray, keep: bool) -> tuple[Sweep, np.ndarray | None]:
        """Also returns the last full solution, if there was one."""
        self._sweeping += 1
        try:
            return self._sweep_with_fallback(workspace, ps, keep)
        finally:
            self._sweeping -= 1

    def _sweep_with_fallback(
        self, workspace: Workspace, ps: np.ndarray, keep: bool
    ) -> tuple[Sweep, np.ndarray | None]:
        assert workspace.sweeper is not None
        kind = self._settings.fallback
        if workspace.budget is not None and workspace.training is not None and kind == "none":
            stopped = workspace.training.reason == Reason.DIVERGED_COST
            fallback = workspace.budget.sweep(workspace.sweeper, ps, keep, stopped)
        else:
            result = workspace.sweeper.sweep(ps, keep)
            if workspace.skipped and len(missed := workspace.overlooked(ps[result.reasons < 0])):
                with self._reporting(workspace) as report:
                    workspace.enrich(missed, self._plan, self._settings, report)
                result = workspace.sweeper.sweep(ps, keep)
            if kind == "none" or (result.reasons > 0).all():
                return result, None
            if kind == "enrich" and workspace.store.count < self._settings.max_snapshots:
                with self._reporting(workspace) as report:
                    workspace.enrich(ps[result.reasons < 0], self._plan, self._settings, report)
                result = workspace.sweeper.sweep(ps, keep)
            fallback = Fallback(workspace.sweeper, result)
            fallback.solve(np.flatnonzero(result.reasons < 0))
        self._defaults.hand_over()
        return fallback.result, fallback.solution

    def _finish(self, what: str, result: Sweep) -> None:
        # Not the coefficients, which may be large: the getters need only residuals and reasons.
        self._last = (
            result
            if len(result.reasons) == 1
            else replace(result, coefficients=None, outputs=None, output_errors=None)
        )
        if self._settings.converged_reason or self._settings.error_if_not_converged:
            failed = np.flatnonzero(result.reasons < 0)
            where = (
                f"; the first to fail is p = {describe(result.parameters[failed[0]])}" if len(failed) else ""
            )
            self._conclude(what, len(failed) > 0, lambda: reporting.summary(result) + where)

    def sweep(self, ps: Any, coefficients: bool = True) -> Sweep:
        """Solve at each parameter, one a row. The result is the same on all ranks.

        With ``coefficients`` false they are not stored, which saves memory if only outputs are wanted.
        """
        self._last = None  # a call that raises must not leave the verdict of the one before
        shape = self._plan.shape()
        checked = agreed(self._comm, lambda: as_parameters(ps, "ps", shape), "ps")
        workspace, _ = self._ready()
        with logged("SNAPSweep"):
            self._last = None  # nor that of a training just done
            result, _ = self._sweep(workspace, checked, coefficients)
        self._finish("sweep", result)
        return result

    def solve(self, p: Any, x: PETSc.Vec | PETSc.Mat, xi: PETSc.Vec | PETSc.Mat | None = None) -> None:
        """Put the solution at p into x: a Vec, or a dense Mat for several right-hand sides.

        On a real build, ``xi`` takes the imaginary part of a complex solution.
        """
        self._last = None  # a call that raises must not leave the verdict of the one before
        shape = self._plan.shape()
        checked = agreed(self._comm, lambda: as_parameter(p, shape), "p")
        rhs = self._definition.rhs
        workspace, sweeper = self._ready(() if rhs is None else rhs.objects)
        with logged("SNAPSolve"):
            self._last = None  # nor that of a training just done
            solutions.require_targets(sweeper.basis.layout, sweeper.model.rhs_shape, x, xi)
            result, full = self._sweep(workspace, checked, True)
            assert workspace.sweeper is not None and result.coefficients is not None
            if full is None:
                solutions.expand(workspace.sweeper.basis, result.coefficients[0], x, xi)
            else:
                solutions.write(self._comm, full, x, xi)
        self._finish("solve", result)

    def sensitivities(
        self,
        ps: Any,
        dtheta: Callable[..., Any] | None = None,
        rhs_dtheta: Callable[..., Any] | None = None,
        direction: complex = 1,
    ) -> Sensitivities:
        """`ReducedModel.sensitivities` of a split form, the same on all ranks. No point falls back."""
        shape = self._plan.shape()
        checked = agreed(self._comm, lambda: as_parameters(ps, "ps", shape), "ps")
        model = self.getReducedModel()
        with together(self._comm):
            result = model.sensitivities(checked, dtheta, rhs_dtheta, direction)
        result = from_first(self._comm, result)
        self._finish("sensitivities", result.sweep)
        return result

    def expand(self, c: Any, x: PETSc.Vec | PETSc.Mat, xi: PETSc.Vec | PETSc.Mat | None = None) -> None:
        """Form x = X c from one point's coefficients. ``xi`` is as in `solve`."""
        basis = self._ready()[1].basis
        coefficients = agreed(self._comm, lambda: solutions.checked_coefficients(c, sum(basis.sizes)), "c")
        solutions.require_targets(basis.layout, coefficients.shape[1:], x, xi)
        solutions.expand(basis, coefficients, x, xi)

    # Files

    def save(self, path: FilePath) -> None:
        """Set up, and write the whole model to one file, atomically. Only the first rank touches it."""
        path = whole_model.agreed_path(self._comm, path, writable=True)
        whole_model.require_apart(self._comm, path, self._settings.checkpoint)
        workspace = self._ready(self._watched())[0]
        whole_model.save(path, workspace, self._definition, self._plan, self._in_use())

    def load(self, path: FilePath) -> "SNAP":
        """Take the snapshots, model, outputs and settings from a file of `save`, on any number of ranks.

        Attach the operator and right-hand side with the usual setters, before or after.
        """
        self._require_unused("load another")
        loaded = whole_model.LoadedModel(self._comm, whole_model.agreed_path(self._comm, path))
        loaded.check(self._definition)
        self._discard()
        self._definition.set_saved_outputs(loaded.outputs)
        self._loaded, self._plan, self._settings = loaded, loaded.plan(), loaded.settings(self._settings)
        return self

    # Results

    def getConvergedReason(self) -> Reason:
        """That of the last solve, of the last sweep's worst point, or of the training if that came last."""
        if isinstance(self._last, Training):
            return self._last.reason
        if self._last is None or len(self._last.reasons) == 0:
            return Reason.ITERATING
        return Reason(self._last.reasons.min())

    def getResidualNorm(self) -> float:
        """The relative residual of the last solve, or the worst of the last sweep or training; else NaN."""
        if isinstance(self._last, Training):
            return self._last.residual
        return (
            np.nan
            if self._last is None or len(self._last.reasons) == 0
            else float(self._last.residuals.max())
        )

    def getErrorNorm(self) -> float:
        """The estimated relative error in x, as `getResidualNorm` gives the residual; else NaN."""
        last = self._last
        if isinstance(last, Training):
            return np.nan if last.error is None else last.error
        return (
            np.nan
            if last is None or last.errors is None or not len(last.errors)
            else float(last.errors.max())
        )

    def _in_use(self) -> Settings:
        workspace = self._workspace
        return self._settings if workspace is None else workspace.completed(self._plan, self._settings)

    def getType(self) -> str:
        """The sampler. The default for least squares is known once the object is set up. Not collective."""
        return self._in_use().type

    def getTraining(self) -> Training | None:
        """The reason and history of the finished training, if there was one. Not collective."""
        source = self._loaded or self._workspace
        return None if source is None else source.training

    def getSolveCount(self) -> int:
        """The factorisations and iterative solves for this operator, with fallbacks. Not collective."""
        return 0 if self._workspace is None else self._workspace.store.full.solves

    def getSolveTime(self) -> float:
        """The seconds that those solves took on this rank, with their assembly. Not collective."""
        return 0.0 if self._workspace is None else self._workspace.store.full.seconds

    def getSnapshotParameters(self) -> np.ndarray:
        """The parameters of the snapshots taken so far. Not collective."""
        if self._loaded is not None:
            return self._loaded.snapshots.parameters.copy()
        return np.empty(0) if self._workspace is None else self._workspace.store.parameters

    def getBasisSize(self) -> int:
        """r, as of the last set-up; during set-up, the vectors found so far. Not collective."""
        workspace = self._workspace
        if workspace is None:
            return 0 if self._loaded is None else self._loaded.size
        return workspace.store.size if workspace.sweeper is None else workspace.sweeper.model.size

    def getBV(self) -> SLEPc.BV:
        """The basis X. Do not change it."""
        return self._ready()[1].basis.bv()

    def getSampledRows(self, p: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The sorted global rows that are evaluated online, and their weights in the fit.

        Rows of weight 0 only serve the residual estimate; ``apsnap`` has none to list. Where the rows depend
        on the parameter, these are the ones for p, or with no p all of them, each with its largest weight.
        """
        model = self._ready()[1].model
        return model.sampled_rows(None if p is None else as_parameter(p, model.shape))

    def getSingularValues(self) -> np.ndarray:
        """Those of the matrix of snapshots, largest first."""
        return singular_values(self._ready()[1].store.regions)

    def getEmbeddings(self, ps: Any = None) -> Iterator[tuple[Embedding, np.ndarray]]:
        """For `snappetsc.bounds`: each set of rows that serves some of ``ps``, with their indices.

        With no parameters, one set for each basis. A developer's call: its results may gain or lose fields.
        """
        sweeper = self._ready()[1]
        if ps is not None:
            ps = agreed(self._comm, lambda: as_parameters(ps, "ps", sweeper.model.shape), "ps")
        return embeddings(sweeper, ps)

    def getReducedModel(self) -> ReducedModel:
        """The online model of a split form, which sweeps without PETSc or MPI."""
        workspace, sweeper = self._ready()
        if not isinstance(model := sweeper.model, SplitModel):
            raise SNAPError(
                "only a split operator with a constant or split right-hand side has a reduced model"
                + ("" if workspace.route.reason is None else f", and {workspace.route.reason}")
            )
        return ReducedModel(model)

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the object and its KSP on an ASCII viewer, by default standard output."""
        comm = self.getComm()
        viewer = PETSc.Viewer.STDOUT(comm) if viewer is None else viewer
        prefix = f"({self._prefix}) " if self._prefix else ""
        viewer.printfASCII(f"SNAP Object: {prefix}{comm.size} MPI process{'es' if comm.size > 1 else ''}\n")
        viewer.pushASCIITab()
        try:
            for line in reporting.view_lines(self._in_use(), self._definition, self._workspace):
                viewer.printfASCII(line + "\n")
            if self.getSolveCount():
                self._defaults.ksp.view(viewer)
        finally:
            viewer.popASCIITab()
        viewer.flush()

    def _view_to(self, path: str) -> None:
        if not path:
            self.view()
            return
        with together(self._comm):  # PETSc would open it on the first rank only, and fail only there
            if self._comm.rank == 0:
                open(path, "w").close()
        viewer = PETSc.Viewer().createASCII(path, comm=self.getComm())
        try:
            self.view(viewer)
        finally:
            viewer.destroy()
