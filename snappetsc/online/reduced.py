"""The reduced model of a split form: small, and free of PETSc and MPI."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..io.saved import FilePath
from ..io.saved_functions import Witness
from ..io.saved_model import read_reduced, write_reduced
from .cells import SplitCell, Trial
from .model import Model, Piece
from .parameters import Coefficients, as_parameters
from .results import Sweep
from .sensitivity import Sensitivities, sensitivities
from .single import SinglePoint

_CHUNK_ENTRIES = 1 << 16  # coefficients a chunk: they stay in cache between the solve and the residual


@dataclass(eq=False)
class SplitModel(Model[SplitCell]):
    theta: Coefficients
    phi: Coefficients

    @cached_property
    def _single(self) -> SinglePoint | None:
        plain = len(self.pieces) == 1 and not self.rhs_shape and self.residual_type == "exact"
        return SinglePoint(self.pieces[0]) if plain and SinglePoint.serves(self.pieces[0]) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_single"}  # it is for this CPU

    def solve(self, ps: np.ndarray, keep: bool) -> Sweep:
        if len(ps) == 1 and self.kernel != "numpy" and self._single is not None:
            result = self._single.solve(ps, self.theta(ps), self.phi(ps), self.rtol, keep)
            if result is not None:
                return result
        return super().solve(ps, keep)

    def _attempt(self, cell: SplitCell, ps: np.ndarray) -> Trial:
        return cell.solve(self.theta(ps), self.phi(ps), self.kernel, self.rtol is not None)

    def _chunk(self, piece: Piece[SplitCell], cell: SplitCell) -> int:
        return max(256, _CHUNK_ENTRIES // (piece.size * cell.fit.rhs.shape[2] + 1) // 64 * 64)


class ReducedModel:
    """All that a sweep of a split form needs. Get one from ``SNAP.getReducedModel`` or from `load`."""

    def __init__(self, model: SplitModel) -> None:
        self._model = replace(model)
        self._witnesses: tuple[Witness, Witness] | None = None
        #: The JSON data that the model was saved with.
        self.metadata: dict[str, Any] = {}

    def save(self, path: FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write the model atomically, with some JSON data (by default its ``metadata``). Not collective."""
        model = self._model
        centres = np.concatenate([piece.centres for piece in model.pieces])
        witnesses = self._witnesses or (
            Witness.of(model.theta, model.chart, centres),
            Witness.of(model.phi, model.chart, centres),
        )
        write_reduced(path, model, witnesses, self.metadata if metadata is None else metadata)

    @classmethod
    def load(cls, path: FilePath) -> "ReducedModel":
        """Read a file from `save`, or the small part of one from ``SNAP.save``. Then call `setFunctions`."""
        arguments, witnesses, metadata = read_reduced(path)
        theta, phi = witnesses[0].placeholder("theta"), witnesses[1].placeholder("rhs_theta")
        loaded = cls(SplitModel(**arguments, theta=theta, phi=phi))
        loaded._witnesses, loaded.metadata = witnesses, metadata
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

    def setTolerances(self, rtol: float | None = None) -> None:
        """Set the relative residual that a point must meet to be marked converged."""
        if rtol is None:
            return
        if not 0 < rtol < np.inf:
            raise ValueError(f"rtol must be a positive number, not {rtol!r}")
        if self._model.residual_type == "none":
            raise ValueError("this model has no residuals to hold to a tolerance: set it up with one")
        self._model.rtol = float(rtol)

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
        functions = (
            replace(model.theta, function=theta, vectorized=vectorized),
            model.phi if rhs_theta is None else replace(model.phi, function=rhs_theta, vectorized=vectorized),
        )
        for witness, coefficients in zip(self._witnesses or (), functions):
            witness.require(coefficients)
        model.theta, model.phi = functions
