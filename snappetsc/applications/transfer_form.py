"""The scalar part of a transfer function's split form, as plain data that can be saved with a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.results import FrequencyResponse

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

    def response(self, sweep: Any) -> FrequencyResponse:
        outputs, inputs = self.feed_through.shape
        H = sweep.outputs.reshape(len(sweep.parameters), outputs * (1 + self.stacked_outputs), inputs)
        if self.stacked_outputs:
            H = H[:, :outputs] + 1j * H[:, outputs:]
        return FrequencyResponse(sweep.parameters, H + self.feed_through, sweep.residuals, sweep.reasons)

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
