"""Minimise f(x, p) for many p by Newton's method, with each Newton equation solved by SubApSnap.

The equation is written for the new iterate, H(x) x+ = H(x) x - g(x), because that lies near the minimisers
where the step does not. With x = Q c it is a linear system whose parameter is (p, c).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SNAPError
from ..online.parameters import as_parameter, as_parameters, describe
from ..online.reasons import Reason
from ..online.results import Sweep
from ..online.space import ParameterSpace
from ..parallel import gram_schmidt
from ..parallel.collectives import agreed, from_first, together, total
from ..parallel.ownership import Collective
from ..problems import petsc_data
from ..runtime import PETSc
from ..snap import SNAP
from .energy import Energy
from .support import basis_rows, positive, whole

__all__ = ["Minima", "Minimizer"]

_RANK_TOLERANCE = 1e-13
# A snapshot with a larger relative gradient is taken for a mistake.
_WORST_SNAPSHOT = 1e-2
# Newton's method stops at a relative step of the tolerance, but within these limits.
_STEP_LIMITS = (1e-9, 1e-4)
# An estimate counts only if its interval stays within this factor of the tolerance.
_TRUSTED_FACTOR = 10.0
_POINTS_AT_ONCE = 512

_MESSAGES = {
    Reason.DIVERGED_ITS: "Newton's method did not settle: f may have no minimum near the snapshots",
    Reason.DIVERGED_RTOL: "the gradient stays above the tolerance: add a snapshot there",
    Reason.DIVERGED_INDEFINITE: "the Hessian is indefinite, so this is a saddle: add a snapshot there",
    Reason.DIVERGED_NAN: "the Hessian or the gradient holds NaN or infinity",
}


@dataclass(frozen=True, eq=False)
class Minima:
    """The minimisers at m parameters; the same on all ranks."""

    parameters: np.ndarray
    #: (m, r), for `Minimizer.expand`.
    coefficients: np.ndarray
    #: (m, q): C x, or None with no outputs set.
    outputs: np.ndarray | None
    #: (m,): ||g|| / ||H x - g||, estimated from sampled rows unless ``checked``.
    residuals: np.ndarray
    #: (m,): whether the point was in doubt, and so was checked at a cost that grows with n.
    checked: np.ndarray
    #: (m,): the Newton steps taken, and values of `Reason`.
    steps: np.ndarray
    reasons: np.ndarray

    @property
    def message(self) -> str:
        """Why the first point that failed did so."""
        failed = np.flatnonzero(self.reasons < 0)
        if len(failed) == 0:
            return f"all {len(self.reasons)} points converged"
        where, why = describe(self.parameters[failed[0]]), _MESSAGES[Reason(self.reasons[failed[0]])]
        return f"{len(failed)} of {len(self.reasons)} points failed, the first at p = {where}: {why}"


class Minimizer(Collective):
    """Local minimisers of a real f(x, p), on the branch of some that are known. Methods are collective.

    ``derivatives(p, idx, x)`` returns ``(H[idx, :], g[idx])`` for global rows that this rank owns, as a row
    function does. It reads the entries that it needs as ``x[indices]``. ``pattern`` is an assembled Mat
    with the layout and nonzeros of H. The SNAP that samples the rows reads its options under ``prefix``.
    """

    def __init__(
        self, derivatives: Callable[..., Any], pattern: PETSc.Mat, prefix: str | None = None
    ) -> None:
        if not callable(derivatives):
            raise TypeError(f"derivatives must be callable, not {type(derivatives).__name__}")
        if not isinstance(pattern, PETSc.Mat) or not pattern.handle or not pattern.isAssembled():
            raise TypeError("pattern must be an assembled PETSc.Mat with the nonzeros of the Hessian")
        self._derivatives, self._comm = derivatives, pattern.getComm().tompi4py()
        layout = self._layout = petsc_data.row_layout(pattern, self._comm)
        layout.require(petsc_data.column_layout(pattern, self._comm), "each row of pattern", "its columns")
        rows = petsc_data.read_rows(pattern)
        if rows is None:
            raise TypeError(f"pattern must be a matrix with entries, not of type {pattern.getType()}")
        columns = np.arange(layout.size) if isinstance(rows, np.ndarray) else rows.indices.astype(np.int64)
        self._ghosts = np.unique(columns[(columns < layout.start) | (columns >= layout.stop)])
        self._basis = np.empty((layout.local, 0))
        self._parameters: list[np.ndarray] = []
        #: (snapshots, r): the coordinates of each snapshot in Q.
        self._coordinates = np.empty((0, 0))
        self._energy: Energy | None = None
        #: The coordinates in Q of the SNAP's basis vectors.
        self._change = np.empty((0, 0))
        self._snap = SNAP().create(self._comm)
        try:
            self._snap.setOptionsPrefix(prefix)
            self._snap.setFromOptions()
            self._snap.setFallback("none")  # the solution of one Newton equation is no minimiser
            self._snap.setRowFunction(self._newton_rows, (layout.local, layout.size))
        except BaseException:
            self._snap.destroy()
            raise
        self._outputs: Any = None

    def __enter__(self) -> "Minimizer":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        self._snap.destroy()
        if self._outputs is not None:
            self._outputs.destroy()
        self._energy = self._outputs = None

    @property
    def _shape(self) -> tuple[int, ...] | None:
        return self._parameters[0].shape if self._parameters else None

    def _real(self, convert: Callable[[], np.ndarray], name: str) -> np.ndarray:
        ps = agreed(self._comm, convert, name)
        if np.iscomplexobj(ps):
            raise ValueError(f"{name} must be real: give a complex parameter as two entries")
        return ps

    def setOutputs(self, C: PETSc.Mat | PETSc.Vec | None) -> None:
        """Have sweeps return C x, as ``SNAP.setOutputs`` does."""
        self._snap.setOutputs(C)
        old, self._outputs = self._outputs, None if C is None else petsc_data.reference(C)
        if old is not None:
            old.destroy()

    def addSnapshot(self, p: Any, x: PETSc.Vec) -> None:
        """Take a copy of the minimiser at p, as TAO or SNES found it. One that is none is refused."""
        parameter = self._real(lambda: as_parameter(p, self._shape), "p")[0]
        with together(self._comm):
            petsc_data.require_object(x, (PETSc.Vec,), "x", self._comm)
            values = petsc_data.read_vectors(x)
            if not np.isfinite(values).all() or values.imag.any():
                raise ValueError(f"the snapshot at p = {describe(parameter)} must be real and finite")
        self._layout.require(petsc_data.row_layout(x, self._comm), "x", "the pattern's rows")
        new, coordinates = gram_schmidt.extend(self._comm, self._basis, values.real, _RANK_TOLERANCE)
        basis, coordinates = np.hstack([self._basis, new]), from_first(self._comm, coordinates)
        energy = Energy(self._derivatives, self._layout, self._ghosts, basis)
        gradient, saddle = energy.in_full(parameter, coordinates[:, 0])
        if saddle or not gradient <= _WORST_SNAPSHOT:
            fault = "the Hessian is indefinite" if saddle else f"the relative gradient is {gradient:.1e}"
            raise ValueError(
                f"x is not a minimiser at p = {describe(parameter)}: {fault}. "
                "Check the solver that found it, and the derivatives function"
            )
        self._basis, self._energy = basis, None
        self._coordinates = np.vstack([np.pad(self._coordinates, ((0, 0), (0, new.shape[1]))), coordinates.T])
        self._parameters.append(parameter)

    def _newton_rows(self, snap: SNAP, extended: np.ndarray, rows: np.ndarray) -> tuple[Any, np.ndarray]:
        assert self._energy is not None
        entries, c = np.split(extended, [self._parameters[0].size])
        hessian, image, gradient = self._energy.evaluate(entries if self._shape else entries[0], c, rows)
        return hessian, image @ c - gradient

    def setUp(self) -> None:
        """Choose the rows. The first sweep does this if need be."""
        self._ready()

    def _ready(self) -> Energy:
        if not self._parameters:
            raise SNAPError("no snapshots are set: call addSnapshot")
        if self._energy is not None:
            return self._energy
        snap, sizes = self._snap, (self._layout.local, self._layout.size)
        snap.reset()
        snap.setRowFunction(self._newton_rows, sizes)
        snap.setOutputs(self._outputs)
        x = PETSc.Vec().createMPI(sizes, comm=snap.getComm())
        self._energy = Energy(self._derivatives, self._layout, self._ghosts, self._basis)
        try:
            for p, c in zip(self._parameters, self._coordinates):
                petsc_data.write_vectors(x, self._basis @ c)
                snap.addSnapshot(np.append(p, c), x)
            self._change = total(self._comm, self._basis.T @ basis_rows(snap))
        except BaseException:
            self._energy = None
            raise
        finally:
            x.destroy()
        return self._energy

    def getSampledRows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that each step evaluates, and their weights, as ``SNAP.getSampledRows`` gives them."""
        self._ready()
        return self._snap.getSampledRows()

    def expand(self, c: Any, x: PETSc.Vec) -> None:
        """Form x from one point's coefficients."""
        self._ready()
        self._snap.expand(c, x)

    def sweep(self, ps: Any, rtol: float = 1e-6, max_steps: int = 20) -> Minima:
        """Minimise at each parameter, from the nearest snapshot. ``rtol`` is for the relative gradient."""
        checked = self._real(lambda: as_parameters(ps, "ps", self._shape), "ps")
        rtol, max_steps = positive(rtol, "rtol"), whole(max_steps, "max_steps")
        energy = self._ready()
        runs = np.array_split(checked, 1 + len(checked) // _POINTS_AT_ONCE)
        parts = [vars(self._minimize(energy, run, rtol, max_steps)) for run in runs]
        joined: dict[str, Any] = {
            name: None if first is None else np.concatenate([part[name] for part in parts])
            for name, first in parts[0].items()
        }
        return Minima(**joined)

    def _minimize(self, energy: Energy, ps: np.ndarray, rtol: float, max_steps: int) -> Minima:
        known = np.array(self._parameters)
        space = ParameterSpace.fit(known)
        distances = np.linalg.norm(space.coordinates(ps)[:, np.newaxis] - space.coordinates(known), axis=2)
        cs = self._coordinates[from_first(self._comm, np.argmin(distances, axis=1))]
        last, steps, reasons = self._newton(ps, cs, float(np.clip(rtol, *_STEP_LIMITS)), max_steps)
        assert last.coefficients is not None

        residuals, settled = last.residuals, reasons > 0
        upper = np.full(len(ps), np.inf) if last.intervals is None else last.intervals[:, 1]
        # Beyond the snapshots, the rows that matter may be ones that no anchor showed.
        doubtful = settled & ~(residuals > rtol) & ~(space.contains(ps) & (upper <= _TRUSTED_FACTOR * rtol))
        reasons[settled & (residuals > rtol)] = Reason.DIVERGED_RTOL
        if len(passing := np.flatnonzero((reasons > 0) & ~doubtful)):
            doubtful[passing] = energy.suspect(ps[passing], cs[passing], *self._snap.getSampledRows())
        for k in np.flatnonzero(doubtful):
            residuals[k], saddle = energy.in_full(ps[k], cs[k])
            verdict = Reason.DIVERGED_INDEFINITE if saddle else Reason.CONVERGED_RTOL
            reasons[k] = verdict if residuals[k] <= rtol else Reason.DIVERGED_RTOL
        return Minima(ps, last.coefficients, last.outputs, residuals, doubtful, steps, reasons)

    def _newton(
        self, ps: np.ndarray, cs: np.ndarray, step_tol: float, max_steps: int
    ) -> tuple[Sweep, np.ndarray, np.ndarray]:
        """Iterate on ``cs`` in place, with one sweep a step. Returns each point's last linear solve too."""
        table = ps.reshape(len(ps), self._parameters[0].size)
        steps, reasons = np.zeros(len(ps), int), np.full(len(ps), Reason.DIVERGED_ITS.value, np.int32)
        floor = 1e-6 * np.linalg.norm(self._coordinates, axis=1).max()  # for a minimiser at x = 0
        active = np.arange(len(ps))
        for step in range(1, max_steps + 1):
            with np.errstate(all="ignore"):
                sweep = self._snap.sweep(np.hstack([table[active], cs[active]]))
                assert sweep.coefficients is not None
                new = (sweep.coefficients @ self._change.T).real
                sizes = np.maximum(np.linalg.norm(new, axis=1), floor)
                small = np.linalg.norm(new - cs[active], axis=1) <= step_tol * sizes
            if step == 1:
                last = sweep
            for name in ("coefficients", "outputs", "residuals", "intervals"):
                if (values := getattr(last, name)) is not None:
                    values[active] = getattr(sweep, name)
            new, small, broken = from_first(self._comm, (new, small, ~np.isfinite(sizes)))
            cs[active], steps[active] = new, step
            reasons[active[small]] = Reason.CONVERGED_ESTIMATE
            reasons[active[broken]] = Reason.DIVERGED_NAN
            if len(active := active[~(small | broken)]) == 0:
                break
        return last, steps, reasons
