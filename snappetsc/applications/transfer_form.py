"""The scalar part of a transfer function's split form, as plain data that can be saved with a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.results import FrequencyResponse
from ..reduced import ReducedModel
from .transfer_errors import Judged, Standard

_KEY = "transfer_function"


@dataclass(frozen=True, eq=False)
class TransferForm:
    """With s = shift + i omega: solve (sum of factor_k s^power_k A_k) x = B, and H = C x + feed_through.

    On a real build of PETSc a complex matrix is two real ones, the second with the factor i.
    """

    factors: tuple[complex, ...]
    powers: tuple[int, ...]
    shift: float
    split_inputs: bool  # B is two terms
    stacked_outputs: bool  # C is its real rows, then its imaginary rows
    feed_through: np.ndarray  # outputs x inputs

    def theta(self, omega: np.ndarray) -> list[Any]:
        s = self.shift + 1j * omega
        return [factor * s**power if power else factor for factor, power in zip(self.factors, self.powers)]

    def rhs_theta(self, omega: np.ndarray) -> tuple[complex, complex]:
        return 1, 1j

    def _parts(self, values: np.ndarray) -> np.ndarray:
        """Values for the SNAP's outputs, as points x (1, or 2 if they are stacked) x outputs x inputs."""
        return values.reshape(-1, 1 + self.stacked_outputs, *self.feed_through.shape)

    def response(self, sweep: Any, model: ReducedModel) -> FrequencyResponse:
        parts, zero = self._parts(sweep.outputs), model.getZeroOutputs()
        H = (parts[:, 0] + 1j * parts[:, 1] if self.stacked_outputs else parts[:, 0]) + self.feed_through
        arrays = [np.array(sweep.parameters), H, sweep.residuals.copy(), sweep.reasons.copy()]
        if sweep.output_errors is not None and zero is not None:
            arrays.append(self._parts(sweep.output_errors).sum(axis=1))
            arrays.append(self._parts(zero)[0].all(axis=0) & (self.feed_through == 0))
        return FrequencyResponse(*arrays)

    def judged(self, sweep: Any, model: ReducedModel, whole_range: bool) -> Judged:
        """With the tolerance on the outputs applied to H. A sweep of the whole range shows its own peaks."""
        response, peaks = self.response(sweep, model), model.getOutputPeaks()
        _, tol, floor = model.getErrorTolerances()
        if tol is None or floor is None or peaks is None or response.errors is None:
            return Judged(response, None, np.empty(0, int), 0.0)
        known = response.peaks()
        if not whole_range:
            known = np.maximum(known, self._parts(peaks)[0].max(axis=0) - abs(self.feed_through))
        standard = Standard(tol, floor, known)
        used = np.maximum(abs(self._parts(sweep.outputs)), floor * self._parts(peaks)).sum(axis=1)
        points, needed = standard.overrated(response, used)
        response.reasons[points] = standard.verdicts(response)[points]
        return Judged(response, standard, points, needed)

    def to_metadata(self) -> dict[str, Any]:
        fields = {"factors": _pairs(self.factors), "feed_through": _pairs(self.feed_through)}
        return {_KEY: vars(self) | fields | {"powers": list(self.powers)}}

    @classmethod
    def from_metadata(cls, metadata: Any) -> "TransferForm | None":
        """None for a model that was saved with no such form."""
        try:
            saved = metadata[_KEY]
            return cls(
                tuple(complex(*pair) for pair in saved["factors"]),
                tuple(int(power) for power in saved["powers"]),
                float(saved["shift"]),
                bool(saved["split_inputs"]),
                bool(saved["stacked_outputs"]),
                np.array(saved["feed_through"], float).view(complex)[:, :, 0],
            )
        except (KeyError, IndexError, TypeError, ValueError):
            return None


def _pairs(values: Any) -> Any:
    """JSON has no complex numbers."""
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()
