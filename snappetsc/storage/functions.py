"""Functions cannot be saved, so a file holds some of their values, by which to know them again."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..errors import SNAPError
from ..online.parameters import Coefficients, describe
from ..online.space import ParameterSpace

#: The relative difference up to which a function or a matrix counts as the saved one.
TOLERANCE = 1e-10
_INNER_POINTS = 6


def _points(space: ParameterSpace, known: np.ndarray) -> np.ndarray:
    """A few of the known parameters, two corners of the parameter space, and points off its diagonal."""
    axes = len(space.low) // 2
    low, high = (
        corner[:axes] + 1j * corner[axes:] if np.iscomplexobj(known) else corner[:axes]
        for corner in (space.low, space.high)
    )
    inner = np.outer(np.arange(1, _INNER_POINTS + 1), np.sqrt(np.arange(axes) + 0.382)) % 1
    fractions = np.vstack([np.zeros(axes), np.ones(axes), inner])
    points = [np.diag(space.between(np.tile(low, (axes, 1)), np.tile(high, (axes, 1)), f)) for f in fractions]
    return np.concatenate([known[:: 1 + len(known) // 4], np.reshape(points, (-1, *known.shape[1:]))])


def _unattached(ps: np.ndarray) -> NoReturn:
    raise SNAPError("a loaded model has no coefficient functions: attach them with setFunctions")


@dataclass(frozen=True, eq=False)
class CoefficientFingerprint:
    """The values (m, count) of a split form's coefficients at m parameters."""

    parameters: np.ndarray
    values: np.ndarray
    #: Whether there was no function, but the constant 1.
    constant: bool

    @classmethod
    def of(
        cls, coefficients: Coefficients, space: ParameterSpace, known: np.ndarray
    ) -> "CoefficientFingerprint":
        ps = _points(space, known)
        found = {}
        for k in range(len(ps)):
            # The user never asked for most of these points, and the function may be undefined there.
            with suppress(Exception), np.errstate(all="ignore"):
                found[k] = coefficients(ps[k : k + 1])[0]
        found = found or {0: coefficients(ps[:1])[0]}
        return cls(ps[list(found)], np.array(list(found.values())), coefficients.function is None)

    def encode(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "values": self.values, "constant": self.constant}

    @classmethod
    def decode(cls, node: dict[str, Any]) -> "CoefficientFingerprint":
        if node["values"].ndim != 2 or len(node["values"]) != len(node["parameters"]):
            raise ValueError("the coefficients do not match their parameters")
        return cls(node["parameters"], node["values"], bool(node["constant"]))

    def placeholder(self, name: str) -> Coefficients:
        """Coefficients that refuse to be evaluated, unless they are constant."""
        return Coefficients(None if self.constant else _unattached, self.values.shape[1], True, name)

    def require(self, coefficients: Coefficients) -> None:
        """Raise unless these are the coefficients that were saved."""
        name, count = coefficients.name, self.values.shape[1]
        if coefficients.count != count:
            raise ValueError(f"{name} has {coefficients.count} terms, but the saved model's has {count}")
        if coefficients.function is _unattached:
            raise ValueError("the saved model has a split right-hand side: pass its function as rhs_theta")
        values, sizes = coefficients(self.parameters), np.abs(self.values)
        allowed = TOLERANCE * (sizes + 1e-4 * sizes.max(axis=0))
        wrong = np.flatnonzero((np.abs(values - self.values) > allowed).any(axis=1))
        if len(wrong):
            k = wrong[0]
            raise ValueError(
                f"{name} is not the function that the model was saved with: at p = "
                f"{describe(self.parameters[k])} it gives {describe(values[k])}, "
                f"not {describe(self.values[k])}"
            )
