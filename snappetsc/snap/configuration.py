"""The SNAP object's settings: its setters, prefix, KSP and monitors."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import SNAPError
from ..parallel.collectives import Comm, together
from ..problems.petsc_data import reference
from ..runtime import PETSc
from ..sampling import registry
from ..sampling.request import SamplingRequest
from ..solvers.defaults import ManagedKSP, create_ksp
from ..training.settings import Settings, from_database, help_text, updated


class Configuration:
    """Setters are logically collective: call them with the same values on all ranks."""

    def __init__(self) -> None:
        self._settings = Settings()
        self._prefix = ""
        self._mpi: Comm | None = None
        self._solver: ManagedKSP | None = None
        self._monitors: list[Callable[..., None]] = []

    @property
    def _comm(self) -> Comm:
        if self._mpi is None:
            raise SNAPError("this SNAP has not been created, or has been destroyed: call create() first")
        return self._mpi

    @property
    def _defaults(self) -> ManagedKSP:
        if self._solver is None:
            self._solver = ManagedKSP(create_ksp(PETSc.Comm(self._comm), self._prefix + "snap_"))
        return self._solver

    def _set(self, **values: Any) -> None:
        self._settings = updated(self._settings, self._prefix, values)

    def _set_given(self, **values: Any) -> None:
        self._set(**{name: value for name, value in values.items() if value is not None})

    @staticmethod
    def register(name: str, sampler: Callable[[SamplingRequest], Any]) -> None:
        """Add a sampler under a name for ``setType`` and ``-snap_type``. See `SamplingRequest`."""
        registry.register(name, sampler)

    def getComm(self) -> PETSc.Comm:
        return PETSc.Comm(self._comm)

    def getKSP(self) -> PETSc.KSP:
        """The solver for snapshots and fallbacks. Its options start with ``-snap_ksp_`` and ``-snap_pc_``."""
        defaults = self._defaults
        defaults.revision, defaults.lent = defaults.revision + 1, True
        defaults.hand_over()
        return reference(defaults.ksp)

    def setOptionsPrefix(self, prefix: str | None) -> None:
        if not isinstance(prefix or "", str) or (prefix or "").startswith("-") or " " in (prefix or ""):
            raise ValueError(f"prefix must be text with no leading hyphen and no space, not {prefix!r}")
        self._prefix = prefix or ""
        if self._solver is not None:
            self._solver.ksp.setOptionsPrefix(self._prefix + "snap_")

    def appendOptionsPrefix(self, prefix: str | None) -> None:
        self.setOptionsPrefix(self._prefix + (prefix or ""))

    def getOptionsPrefix(self) -> str | None:
        return self._prefix or None

    def setFromOptions(self) -> None:
        """Read the options database, for this object and its KSP. Collective."""
        with together(self._comm):
            settings = from_database(self._settings, self._prefix)
        if PETSc.Options().hasName("help") or PETSc.Options().hasName("h"):
            PETSc.Sys.Print(help_text(settings, self._prefix), comm=self.getComm())
        defaults = self._defaults
        if defaults.factors:
            defaults.restore()  # PETSc cannot change the package of a factorisation that exists
        defaults.ksp.setFromOptions()
        defaults.revision += 1
        defaults.preonly_wanted = PETSc.Options(self._prefix + "snap_").getString("ksp_type", "") == "preonly"
        tuning = tuple(f"{self._prefix}snap_{name}_" for name in ("pc", "mat"))
        defaults.pc_tuned = any(name.startswith(tuning) for name in PETSc.Options().getAll())
        self._settings = settings

    def setType(self, name: str) -> None:
        """Choose the sampler."""
        self._set(type=name)

    def _default_to(self, name: str) -> None:
        """For applications: a sampler that is not the user's choice, and so leaves the projection open."""
        self._settings = replace(self._settings, type=name)

    def getType(self) -> str:
        return self._settings.type

    def setOversampling(self, factor: float) -> None:
        """Ask for this many rows a basis vector from the samplers that oversample."""
        self._set(oversampling=factor)

    def setSeed(self, seed: int) -> None:
        self._set(seed=seed)

    def setPivotRHS(self, flag: bool = True) -> None:
        """Choose rows from [A(p) X, b(p)], not from A(p) X."""
        self._set(pivot_rhs=flag)

    def setAnchorType(self, name: str) -> None:
        self._set(anchor_type=name)

    def setBasisType(self, name: str | None = None, tol: float | None = None) -> None:
        """Choose how snapshots become a basis, and the relative size below which a direction is dropped."""
        self._set_given(basis_type=name, basis_tol=tol)

    def setResidualType(self, name: str) -> None:
        self._set(residual_type=name)

    def setTolerances(self, rtol: float | None = None, max_snapshots: int | None = None) -> None:
        """Set the relative residual that a point must meet, and a limit for training. None keeps a value."""
        self._set_given(rtol=rtol, max_snapshots=max_snapshots)

    def getTolerances(self) -> tuple[float | None, int]:
        return self._settings.rtol, self._settings.max_snapshots

    def setErrorTolerances(
        self, solution: float | None = None, outputs: float | None = None, output_floor: float | None = None
    ) -> None:
        """Set the relative error that each field of x, and each output, must meet. None keeps a value.

        An output's error is relative to the larger of its value and ``output_floor`` (1e-3) times its peak.
        """
        self._set_given(error_rtol=solution, output_rtol=outputs, output_floor=output_floor)

    def getErrorTolerances(self) -> tuple[float | None, float | None, float | None]:
        """As they were set."""
        return self._settings.error_rtol, self._settings.output_rtol, self._settings.output_floor

    def setProjection(self, kind: str) -> None:
        """Choose "minres", "galerkin" or "auto"."""
        self._set(projection=kind)

    def setMaxBasisSize(self, size: int) -> None:
        """Have training halve a range of parameters whose basis reaches this size."""
        self._set(max_basis_size=size)

    def setFallback(self, name: str) -> None:
        """Choose what happens at a point that fails: "none", "ksp" or "enrich"."""
        self._set(fallback=name)

    def setKernel(self, name: str) -> None:
        self._set(kernel=name)

    def setErrorIfNotConverged(self, flag: bool = True) -> None:
        self._set(error_if_not_converged=flag)

    def setLearnSplit(self, flag: bool = True) -> None:
        """As ``learn`` in `setFunction`, for a callback of any form."""
        self._set(learn_split=flag)

    def setAssemblyLimits(self, per_solve: float | None = None, memory: float | None = None) -> None:
        """For callbacks: training's assemblies for each full solve, and megabytes a host to keep them."""
        self._set_given(assemblies_per_solve=per_solve, assembly_memory=memory)

    def setPartitions(self, count: int) -> None:
        """Solve for this many snapshots at once, each on a group of ranks; at most one group a rank."""
        self._set(partitions=count)

    def setCheckpoint(self, path: str | os.PathLike[str] | None) -> None:
        """Add each snapshot to this file at once, and start from those that it holds. None ends that."""
        self._set(checkpoint=path)

    def setReporting(
        self,
        view: bool | str | None = None,
        monitor: bool | None = None,
        progress: bool | None = None,
        converged_reason: bool | None = None,
    ) -> None:
        """Switch the printed output of the options of these names. None keeps a value."""
        self._set_given(view=view, monitor=monitor, progress=progress, converged_reason=converged_reason)

    def setMonitor(self, monitor: Callable[..., None] | None, args: Any = None, kargs: Any = None) -> None:
        """Add ``monitor(snap, snapshots, residual, *args, **kargs)``; all ranks call it after a snapshot.

        In training the residual is the one that the snapshot was chosen for; else it is the full solve's.
        """
        if monitor is None:
            return
        if not callable(monitor):
            raise TypeError(f"monitor must be callable, not {type(monitor).__name__}")
        self._monitors.append(lambda *given: monitor(*given, *(args or ()), **(kargs or {})))

    def monitorCancel(self) -> None:
        self._monitors.clear()
        self._set(monitor=False)
