"""Frequency responses of first- and second-order systems, with all inputs sharing one basis.

PETSc is imported only when a system is built, so `load` works where there is none.
"""

import os
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import FileFormatError, NotConvergedError, SNAPError
from ..io.results import FrequencyResponse
from ..online.reasons import Reason
from ..reduced import ReducedModel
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


class TransferFunction:
    """A system from `first_order` or `second_order`. Its methods are collective; it is a context manager.

    ``snap`` is the SNAP that does the work, with omega as its parameter: set the tolerance (by default
    1e-6), the solver and all else on it, or call its ``setFromOptions``.
    """

    def __init__(self, snap: Any, form: TransferForm, cleanup: ExitStack) -> None:
        self.snap = snap
        self._form = form
        self._cleanup = cleanup
        self._trained = np.empty(0)

    def train(self, omega: Any) -> None:
        """Add snapshots until the tolerance holds at and between these frequencies and all earlier ones."""
        points = np.unique(self._agreed(omega))
        spread = np.linspace(0, len(points) - 1, min(len(points), _MOST_TRAINING_POINTS)).round().astype(int)
        self._train(points[spread])

    def _train(self, points: np.ndarray) -> None:
        points = np.union1d(self._trained, points)
        self.snap.setTrainingParameters(points)
        self.snap.setUp()
        self._trained = points

    def sweep(self, omega: Any) -> FrequencyResponse:
        """H at each frequency, in rad/s. Trains first wherever the model is not yet good enough."""
        omega = self._agreed(omega)
        if not len(self._trained) or omega.min() < self._trained[0] or omega.max() > self._trained[-1]:
            self.train(omega)
        try:
            sweep = self.snap.sweep(omega, coefficients=False)
            if self._is_settled(omega[(sweep.reasons <= 0) & (sweep.reasons != Reason.DIVERGED_ROUNDING)]):
                return self._form.response(sweep)
        except NotConvergedError:
            if self._is_settled(omega):
                raise
        self._train(omega)
        return self._form.response(self.snap.sweep(omega, coefficients=False))

    def _is_settled(self, missed: np.ndarray) -> bool:
        """Whether training has already done what it can for these points."""
        spent = len(self.snap.getSnapshotParameters()) >= self.snap.getTolerances()[1]
        return spent or bool(np.isin(missed, self._trained).all())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trained reduced model, for `load` and for the command."""
        from ..parallel.collectives import together

        if not len(self._trained):
            raise SNAPError("there is no model to save yet: call train or sweep first")
        model = self.snap.getReducedModel()
        comm = self.snap.getComm().tompi4py()
        with together(comm):
            if comm.rank == 0:
                model.save(path, metadata=self._form.to_metadata())

    def destroy(self) -> None:
        """Free the SNAP and the copies of the matrices. PETSc objects that the user gave are left alone."""
        self._cleanup.close()

    def __enter__(self) -> "TransferFunction":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _agreed(self, omega: Any) -> np.ndarray:
        from ..parallel.collectives import together

        with together(self.snap.getComm().tompi4py()):
            return _frequencies(omega)


class ReducedTransferFunction:
    """A saved transfer function, from `load`. ``model`` is its ReducedModel, which holds the tolerance."""

    def __init__(self, model: Any, form: TransferForm) -> None:
        self.model = model
        self._form = form

    def sweep(self, omega: Any) -> FrequencyResponse:
        """H at each frequency, in rad/s. Where the model is not good enough, the reason is negative."""
        return self._form.response(self.model.sweep(_frequencies(omega), coefficients=False))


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
