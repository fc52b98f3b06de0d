"""Frequency responses of first- and second-order systems, with all inputs sharing one basis.

PETSc is imported only when a system is built, so `load` works where there is none.
"""

import copy
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from ..errors import FileFormatError, NotConvergedError, SNAPError
from ..io.results import FrequencyResponse
from ..online.reasons import Reason
from ..online.tolerances import DEFAULT_ERROR
from ..parallel.ownership import Collective
from ..reduced import ReducedModel
from .realization import Realizable, Sampler
from .transfer_errors import Judged, Standard
from .transfer_form import TransferForm

__all__ = [
    "FrequencyResponse",
    "ReducedTransferFunction",
    "TransferFunction",
    "first_order",
    "load",
    "second_order",
]

# A longer sweep is trained on this many of its points, and then on any of the others that miss. With many
# inputs a point is dear, and training measures each of its points several times.
_MOST_TRAINING_POINTS = 600
# Of a state-space model's tolerance, the share that the samples of H may use; and about how many it takes.
_SAMPLED_SHARE, _SAMPLES = 0.03, 5000


def first_order(
    A: Any, B: Any, C: Any = None, D: Any = None, E: Any = None, *, shift: float = 0.0, comm: Any = None
) -> "TransferFunction":
    """H(s) = C (s E - A)^-1 B + D, at s = shift + i omega. Collective.

    Each matrix is a PETSc Mat (B and C may be Vecs), or a SciPy or NumPy matrix that is the same on all
    ranks. E defaults to the identity, C to the transpose of B, and D to zero. ``comm`` defaults to that of
    the PETSc matrices, or else to PETSc.COMM_WORLD.
    """
    from .transfer_system import IDENTITY, build

    terms = [("A", A, -1, 0), ("E", IDENTITY if E is None else E, 1, 1)]
    return TransferFunction(*build(terms, B, C, D, shift, comm))


def second_order(
    M: Any,
    K: Any,
    B: Any,
    C: Any = None,
    D: Any = None,
    *,
    damping: Any = None,
    shift: float = 0.0,
    comm: Any = None,
) -> "TransferFunction":
    """H(s) = C (s^2 M + s damping + K)^-1 B + D, with arguments as for `first_order`. Collective."""
    from .transfer_system import build

    terms = [("K", K, 1, 0), *([] if damping is None else [("damping", damping, 1, 1)]), ("M", M, 1, 2)]
    return TransferFunction(*build(terms, B, C, D, shift, comm))


def load(path: str | os.PathLike[str]) -> "ReducedTransferFunction":
    """Read what `TransferFunction.save` or ``--save-model`` wrote. Needs only NumPy and SciPy."""
    model = ReducedModel.load(path)
    form = TransferForm.from_metadata(model.metadata)
    if form is None:
        raise FileFormatError(
            f"{path} is a saved model, but not of a transfer function: load it with ReducedModel.load, "
            "or write one with TransferFunction.save or --save-model"
        )
    model.setFunctions(form.theta, form.rhs_theta if form.split_inputs else None, vectorized=True)
    return ReducedTransferFunction(model, form)


class TransferFunction(Realizable, Collective):
    """A system from `first_order` or `second_order`. Its methods are collective; it is a context manager.

    ``snap`` is the SNAP that does the work, with omega as its parameter: set the tolerances (by default an
    error of 1e-4 and a residual of 1e-6), the solver and all else on it, or call its ``setFromOptions``.
    """

    _instead_of_copy = "use save() and load()"

    def __init__(self, snap: Any, form: TransferForm, cleanup: ExitStack) -> None:
        self.snap = snap
        #: The number of outputs and of inputs.
        self.shape = form.feed_through.shape
        self._form = form
        self._cleanup = cleanup
        self._trained = np.empty(0)
        # How many points training weighs against direct solves. None once a model of the range is wanted.
        self._planned: int | None = 0
        self._swept = 0
        self._default_limit = snap.getTolerances()[1]

    def train(self, omega: Any, planned: bool = False) -> None:
        """Add snapshots until the tolerance holds at and between these frequencies and all earlier ones.

        With ``planned``, only prepare for one sweep of them, as `sweep` itself does.
        """
        points = np.unique(self._agreed(omega))
        # Direct solves do not count against max_snapshots, so one that the user has set rules them out.
        limit = self.snap.getTolerances()[1]
        planned = planned and (limit == self._default_limit or limit >= 2 * len(points))
        self._planned = self._swept + len(points) if planned else None
        spread = np.linspace(0, len(points) - 1, min(len(points), _MOST_TRAINING_POINTS)).round().astype(int)
        self._train(points[spread])

    def _train(self, points: np.ndarray) -> None:
        points = np.union1d(self._trained, points)
        self.snap.setTrainingParameters(points, self._planned)
        self.snap.setUp()
        self._trained = points

    def sweep(self, omega: Any) -> FrequencyResponse:
        """H at each frequency, in rad/s. Trains first wherever the model is not yet good enough.

        Unless `train` or `save` has asked for a model, points are solved directly where that is cheaper.
        """
        omega = self._agreed(omega)
        judged = self._sweep(omega)
        if judged.standard is not None and len(judged.points):
            with self._lenient(judged.needed):
                better = self._sweep(omega[judged.points]).response
            better.reasons[:] = judged.standard.verdicts(better)
            _enter(better, judged.points, judged.response)
        return judged.response

    def _sweep(self, omega: np.ndarray) -> Judged:
        inside = len(self._trained) and self._trained[0] <= omega.min() and omega.max() <= self._trained[-1]
        count = len(np.unique(omega))
        if not inside or (self._planned is not None and self._swept + count > 2 * self._planned):
            self.train(omega, planned=self._planned is not None)
        self._swept += count
        try:
            sweep = self.snap.sweep(omega, coefficients=False)
        except NotConvergedError:
            if self._is_settled(omega):
                raise
            self._train(omega)
            sweep = self.snap.sweep(omega, coefficients=False)
        missed = np.flatnonzero((sweep.reasons <= 0) & (sweep.reasons != Reason.DIVERGED_ROUNDING))
        if not self._is_settled(omega[missed]):
            self._train(omega[missed])
            _enter(self.snap.sweep(omega[missed], coefficients=False), missed, sweep)
        whole_range = omega.min() <= self._trained[0] and omega.max() >= self._trained[-1]
        judged = self._form.judged(sweep, self.snap.getReducedModel(), whole_range)
        if judged.standard is not None and self.snap.getTraining().reason != Reason.DIVERGED_COST:
            self._measure_rounding(judged.response, judged.standard, sweep.errors)
        return judged

    def _measure_rounding(self, response: FrequencyResponse, standard: Standard, in_x: np.ndarray) -> None:
        """Where only the estimate of rounding fails points, let a few direct solves decide."""
        snap, probes = self.snap, standard.probes(response)
        rtol, limit = snap.getTolerances()
        if not 0 < len(probes) <= limit - snap.getSolveCount():
            return
        with self._lenient():
            snap.setFallback("ksp")
            model = snap.getReducedModel()
            direct = self._form.response(snap.sweep(response.omega[probes], coefficients=False), model)
        standard.measure(response, probes, direct)
        others = (in_x <= (model.getErrorTolerances()[0] or np.inf)) & (
            response.residuals <= (rtol or np.inf)
        )
        points = others & (response.reasons == Reason.DIVERGED_ROUNDING)
        response.reasons[points] = standard.verdicts(response)[points]

    @contextmanager
    def _lenient(self, tol: float | None = None) -> Iterator[None]:
        """For a while a miss is no error and has no fallback, and the outputs are trained to ``tol``."""
        snap, settings = self.snap, self.snap._settings  # no setter takes a tolerance back
        try:
            snap.setErrorTolerances(outputs=tol and min(tol, snap.getErrorTolerances()[1] or tol))
            snap.setErrorIfNotConverged(False)
            snap.setFallback("none")
            yield
        finally:
            snap._settings = settings

    @contextmanager
    def _sampling(self, omega: np.ndarray, tol: float) -> Iterator[Sampler]:
        from ..parallel.collectives import on_first

        training = self.snap.getTraining()
        if self._planned is not None and training is not None and training.reason == Reason.DIVERGED_COST:
            self._swept += _SAMPLES  # direct solves may stay the cheaper
        else:
            self._planned = None
        with self._lenient(_SAMPLED_SHARE * tol):
            self.train(omega, planned=self._planned is not None)
            yield Sampler(self.sweep, partial(on_first, self.snap.getComm().tompi4py()))

    def _own_tolerance(self) -> float:
        return self.snap.getErrorTolerances()[1] or DEFAULT_ERROR

    def _band(self, omega: Any) -> np.ndarray:
        if omega is None and not len(self._trained):
            raise SNAPError("there is no band yet: give omega, or call train or sweep first")
        return self._trained if omega is None else self._agreed(omega)

    def _is_settled(self, missed: np.ndarray) -> bool:
        """Whether training has already done what it can for these points."""
        spent = len(self.snap.getSnapshotParameters()) >= self.snap.getTolerances()[1]
        return spent or self._planned is not None or bool(np.isin(missed, self._trained).all())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trained reduced model, for `load` and for the command."""
        from ..parallel.collectives import together

        if not len(self._trained):
            raise SNAPError("there is no model to save yet: call train or sweep first")
        if self._planned is not None:
            self.train(self._trained)
        model = self.snap.getReducedModel()
        comm = self.snap.getComm().tompi4py()
        with together(comm):
            if comm.rank == 0:
                model.save(path, metadata=self._form.to_metadata() | {"band": self._trained[[0, -1]]})

    def destroy(self) -> None:
        """Free the SNAP and the copies of the matrices. PETSc objects that the user gave are left alone."""
        self._cleanup.close()

    def __enter__(self) -> "TransferFunction":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _agreed(self, omega: Any) -> np.ndarray:
        from ..parallel.collectives import agreed

        return agreed(self.snap.getComm().tompi4py(), lambda: _frequencies(omega), "omega")


class ReducedTransferFunction(Realizable):
    """A saved transfer function, from `load`. ``model`` is its ReducedModel, which holds the tolerance."""

    def __init__(self, model: Any, form: TransferForm) -> None:
        self.model = model
        #: The number of outputs and of inputs.
        self.shape = form.feed_through.shape
        self._form = form

    def __copy__(self) -> "ReducedTransferFunction":
        return type(self)(copy.copy(self.model), self._form)

    def sweep(self, omega: Any) -> FrequencyResponse:
        """H at each frequency, in rad/s. Where the model is not good enough, the reason is negative."""
        sweep = self.model.sweep(_frequencies(omega), coefficients=False)
        return self._form.judged(sweep, self.model, whole_range=False).response

    def _sampling(self, omega: np.ndarray, tol: float) -> AbstractContextManager[Sampler]:
        if self.model.getOutputPeaks() is None:
            raise ValueError(
                "this saved model has no error estimates, so nothing made from it can be checked: train it "
                "again, with no tolerance named or with one on the error"
            )
        return nullcontext(Sampler(self.sweep))

    def _own_tolerance(self) -> float:
        return self.model.getErrorTolerances()[1] or DEFAULT_ERROR

    def _band(self, omega: Any) -> np.ndarray:
        if omega is None and "band" not in self.model.metadata:
            raise SNAPError("this saved model does not hold its band: give omega")
        return _frequencies(self.model.metadata["band"] if omega is None else omega)


def _enter(part: Any, points: np.ndarray, whole: Any) -> None:
    """Put a later sweep or response, of some points, in their places."""
    for name in ("outputs", "output_errors", "H", "errors", "residuals", "reasons"):
        if getattr(whole, name, None) is not None:
            getattr(whole, name)[points] = getattr(part, name)


def _frequencies(omega: Any) -> np.ndarray:
    values = np.asarray(omega)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"omega must hold real frequencies in rad/s (not s = i omega), but holds {values.dtype}"
        )
    if values.squeeze().ndim > 1 or not values.size:
        raise ValueError(f"omega must be a vector of at least one frequency, not of the shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError("omega holds NaN or infinity")
    return values.astype(float).ravel()
