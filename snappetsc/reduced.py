"""ReducedModel: sweeps of a split form with NumPy and SciPy alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .online.parameters import as_parameters
from .online.results import Sweep
from .online.sensitivity import Sensitivities, sensitivities
from .online.split import SplitModel
from .online.tolerances import ErrorTolerances
from .storage.container import FilePath
from .storage.functions import CoefficientFingerprint
from .storage.online_model import read_reduced, write_reduced


class ReducedModel:
    """All that a sweep of a split form needs. Get one from ``SNAP.getReducedModel`` or from `load`."""

    def __init__(self, model: SplitModel) -> None:
        self._model = replace(model)
        self._fingerprints: tuple[CoefficientFingerprint, CoefficientFingerprint] | None = None
        #: The JSON data that the model was saved with.
        self.metadata: dict[str, Any] = {}

    def __copy__(self) -> "ReducedModel":
        """With tolerances and functions of its own."""
        twin = type(self)(self._model)
        twin._fingerprints, twin.metadata = self._fingerprints, dict(self.metadata)
        return twin

    def save(self, path: FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write the model atomically, with some JSON data (by default its ``metadata``). Not collective."""
        model = self._model
        centres = np.concatenate([piece.centres for piece in model.pieces])
        fingerprints = self._fingerprints or (
            CoefficientFingerprint.of(model.theta, model.space, centres),
            CoefficientFingerprint.of(model.phi, model.space, centres),
        )
        write_reduced(path, model, fingerprints, self.metadata if metadata is None else metadata)

    @classmethod
    def load(cls, path: FilePath) -> "ReducedModel":
        """Read a file from `save`, or the small part of one from ``SNAP.save``.

        Then call `setFunctions`, unless the split form was learnt.
        """
        arguments, fingerprints, metadata = read_reduced(path)
        theta, phi = (
            (None, None)
            if fingerprints is None
            else (fingerprints[0].placeholder("theta"), fingerprints[1].placeholder("rhs_theta"))
        )
        if (learnt := arguments["learnt"]) is not None:
            theta, phi = learnt.coefficients(theta)
        assert theta is not None and phi is not None
        loaded = cls(SplitModel(**arguments, theta=theta, phi=phi))
        loaded._fingerprints, loaded.metadata = fingerprints, metadata
        return loaded

    def sweep(self, ps: Any, coefficients: bool = True) -> Sweep:
        """Solve at each parameter, as ``SNAP.sweep`` does, but with no full solve to fall back on."""
        return self._model.solve(as_parameters(ps, "ps", self._model.shape), coefficients)

    def sensitivities(
        self,
        ps: Any,
        dtheta: Callable[..., Any] | None = None,
        rhs_dtheta: Callable[..., Any] | None = None,
        direction: complex = 1,
    ) -> Sensitivities:
        """Solve at each parameter, and differentiate coefficients and outputs by each entry of it.

        ``dtheta(p)`` returns the derivatives of theta at one parameter, one row a term, and ``rhs_dtheta``
        those of a split right-hand side. Either, if left out, comes from differences of that function alone.
        A complex p moves along ``direction``: 1j gives d/d omega at p = i omega.
        """
        checked = as_parameters(ps, "ps", self._model.shape)
        return sensitivities(self._model, checked, dtheta, rhs_dtheta, direction)

    def getBasisSize(self) -> int:
        return self._model.size

    def getZeroOutputs(self) -> np.ndarray | None:
        """Which of a point's outputs were zero to rounding in all full solves, if errors are estimated."""
        model = self._model
        if model.calibration is None or model.pieces[0].outputs is None:
            return None
        return (
            model.calibration.zero[model.pieces[0].quantities.fields :].reshape(-1, *model.rhs_shape).copy()
        )

    def getOutputPeaks(self) -> np.ndarray | None:
        """The largest size that training saw of each of a point's outputs, if errors are estimated."""
        zero, calibration = self.getZeroOutputs(), self._model.calibration
        if zero is None or calibration is None:
            return None
        return np.where(zero, 0.0, calibration.peaks[-len(zero) :].reshape(zero.shape))

    def getErrorTolerances(self) -> tuple[float | None, float | None, float | None]:
        """Those in force, in the order of `setErrorTolerances`."""
        limits = self._model.limits
        return (None, None, None) if limits is None else (limits.solution, limits.outputs, limits.floor)

    def setTolerances(self, rtol: float | None = None) -> None:
        """Set the relative residual that a point must meet to be marked converged."""
        if rtol is None:
            return
        if not 0 < rtol < np.inf:
            raise ValueError(f"rtol must be a positive number, not {rtol!r}")
        if self._model.residual_type == "none":
            raise ValueError("this model has no residuals to hold to a tolerance: set it up with one")
        self._model.rtol, limits = float(rtol), self._model.limits
        if limits is not None and limits.default:
            self._model.limits = ErrorTolerances(None, None, limits.floor)

    def setErrorTolerances(
        self, solution: float | None = None, outputs: float | None = None, output_floor: float | None = None
    ) -> None:
        """As ``SNAP.setErrorTolerances``, for a model that was set up to estimate its errors."""
        given = {"solution": solution, "outputs": outputs, "output_floor": output_floor}
        for name, value in given.items():
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"{name} must be a positive number, not {value!r}")
        model, limits = self._model, self._model.limits
        if limits is None:
            raise ValueError("this model has no error estimates: set it up with an error tolerance")
        if limits.default and (solution or outputs):
            model.rtol, limits = None, ErrorTolerances(None, None, limits.floor)
        model.limits = replace(
            limits,
            solution=solution or limits.solution,
            outputs=outputs or limits.outputs,
            floor=output_floor or limits.floor,
        )

    def setFunctions(
        self, theta: Callable[..., Any], rhs_theta: Callable[..., Any] | None = None, vectorized: bool = False
    ) -> None:
        """Attach the coefficients of the split operator and, if it is split, of the right-hand side.

        A loaded model refuses functions whose values differ from those that it was saved with.
        """
        if not callable(theta) or not (rhs_theta is None or callable(rhs_theta)):
            name, given = ("rhs_theta", rhs_theta) if callable(theta) else ("theta", theta)
            raise TypeError(f"{name} must be callable, not {type(given).__name__}")
        model = self._model
        if model.learnt is not None and (model.learnt.theta is not None or rhs_theta is not None):
            raise ValueError("this model holds the functions that it learnt, and takes none in their place")
        functions = (
            replace(model.theta, function=theta, vectorized=vectorized),
            model.phi if rhs_theta is None else replace(model.phi, function=rhs_theta, vectorized=vectorized),
        )
        for fingerprint, coefficients in zip(self._fingerprints or (), functions):
            fingerprint.require(coefficients)
        model.theta, model.phi = functions
