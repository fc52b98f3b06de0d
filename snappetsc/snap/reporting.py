"""The text of -snap_view and -snap_converged_reason, and the progress bar."""

import os
import sys
from contextlib import suppress

import numpy as np

from ..kernel.lstsq import kernel_name
from ..online.reasons import Reason
from ..online.results import Sweep
from ..online.split import SplitModel
from ..options import shown
from ..problems.definition import Definition
from ..training.history import Training
from ..training.settings import Settings
from ..training.workspace import Workspace

_FORMS = {"rows": "row function", "elements": "element function", "assembled": "assembly function"}


def view_lines(settings: Settings, definition: Definition, workspace: Workspace | None) -> list[str]:
    lines = [f"type: {settings.type}"]
    lines.append(
        f"  oversampling: {settings.oversampling:g}, anchors: {settings.anchor_type}, seed: {settings.seed}"
    )
    operator = definition.operator
    if operator is not None and operator.rows is not None and operator.columns is not None:
        form = _FORMS.get(operator.form) or f"split form with {len(operator.objects)} terms"
        lines.append(f"operator: {form}, {operator.rows.size} x {operator.columns.size}")
    lines.append(f"kernel: {kernel_name(settings.kernel)}")
    if (groups := min(settings.partitions, definition.comm.size)) > 1:
        lines.append(f"partitions: {groups}, each with its own copy of the KSP for the snapshots")
    if workspace is None or workspace.sweeper is None:
        return [*lines, f"tolerance: {shown(settings.rtol)}, fallback: {settings.fallback}", "not set up yet"]
    store, model = workspace.store, workspace.sweeper.model
    if isinstance(model, SplitModel) and model.learnt is not None:
        source = f", from {workspace.route.assemblies} assemblies" if workspace.route.assemblies else ""
        lines.append(f"learnt split form: {model.theta.count} terms in A and {model.phi.count} in b{source}")
    elif workspace.route.reason is not None:
        lines.append(workspace.route.reason)
    samples = [cell.sample for piece in model.pieces for cell in piece.cells]
    lines.append(f"tolerance: {shown(model.rtol)}, fallback: {settings.fallback}")
    if (limits := model.limits) is not None:
        lines.append(
            f"error tolerances: solution {shown(limits.solution)}, outputs {shown(limits.outputs)}, "
            f"output floor {shown(limits.floor)}; fields: {store.units.fields.count}"
        )
    lines.append(f"snapshots: {store.count}, full solves: {store.full.solves}")
    if store.full.substitutions or store.full.reuses:
        lines.append(
            f"cheaper steps: {store.full.substitutions} substitutions, "
            f"{store.full.reuses} solves with a kept preconditioner"
        )
    pieces = f" in {len(model.pieces)} pieces" if len(model.pieces) > 1 else ""
    lines.append(f"basis: {settings.basis_type}, size {model.size}{pieces}")
    corrected = any(piece.dual is not None for piece in model.pieces)
    lines.append(
        f"projection: {'galerkin' if workspace.sweeper.galerkin else 'minres'}"
        + ", outputs corrected by a dual basis" * corrected
    )
    if settings.type == "apsnap" or (model.size and not any(len(sample.rows) for sample in samples)):
        lines.append("sampled rows: all")
    else:
        largest = max(samples, key=lambda sample: len(sample.rows))
        checks = np.count_nonzero(largest.weights == 0)
        lines.append(
            f"sampled rows: {len(largest.rows)}"
            + (f", of which {checks} only check the residual" if checks else "")
            + (f" (the largest of {len(samples)} sets)" if len(samples) > 1 else "")
        )
    lines.append(f"residual type: {workspace.sweeper.residual_type}")
    if store.scale is not None:
        lines.append("fields in other units, and penalty or Dirichlet rows are scaled")
    if (training := workspace.training) is not None:
        worst = f"worst residual {training.residual:.2e}{_error(training.error)}"
        lines.append(f"training: {training.reason.name}, {worst}")
    return lines


def _error(value: float | None) -> str:
    return "" if value is None else f", error {value:.2e}"


def outcome(training: Training, snapshots: int) -> str:
    verb = "converged" if training.reason > 0 else "did not converge"
    text = f"{verb} due to {training.reason.name} with {snapshots} snapshots"
    return f"{text}, residual {training.residual:.2e}{_error(training.error)}"


def summary(result: Sweep) -> str:
    """How many points have each reason."""
    values, counts = np.unique(result.reasons, return_counts=True)
    error = _error(None if result.errors is None or not len(values) else np.fmax.reduce(result.errors))
    if len(result.reasons) == 1:
        verb = "converged" if values[0] > 0 else "did not converge"
        return f"{verb} due to {Reason(values[0]).name}, residual {result.residuals[0]:.2e}{error}"
    tally = ", ".join(f"{count} {Reason(value).name}" for value, count in zip(values, counts))
    worst = np.fmax.reduce(result.residuals) if len(values) else np.nan
    return f"of {len(result.reasons)} points: {tally or 'nothing to do'}; worst residual {worst:.2e}{error}"


def _on_terminal() -> bool:
    if sys.stderr is None or sys.stderr.isatty():
        return sys.stderr is not None
    # mpiexec gives its ranks a pipe, so what counts is where its own error stream goes.
    with suppress(OSError):
        if sys.stderr is sys.__stderr__ and os.readlink("/proc/self/fd/2").startswith("pipe:"):
            parent = f"/proc/{os.getppid()}"
            launcher = os.path.basename(os.readlink(f"{parent}/exe")).startswith(
                ("mpiexec", "mpirun", "orte", "prte")
            )
            return launcher and os.readlink(f"{parent}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


class ProgressBar:
    """One line on a terminal's error stream, erased when the work ends."""

    _WIDTH = 24

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._done = 0.0
        self._length = 0

    def update(self, done: float, text: str) -> None:
        self._wanted = self._wanted and (self._length > 0 or _on_terminal())
        if self._wanted:
            self._done = max(self._done, done)
            self._draw(f"SNAP [{'#' * round(self._done * self._WIDTH):<{self._WIDTH}}] {text}")

    def close(self) -> None:
        if self._length:
            self._draw("")
            self._draw("")

    def _draw(self, line: str) -> None:
        print("\r" + line.ljust(self._length), end="", file=sys.stderr, flush=True)
        self._length = len(line)
