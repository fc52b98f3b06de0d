"""What a transfer function, trained or saved, offers on top of its sweeps."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...errors import NotConvergedError
from ...io.state_space import BandPoles, StateSpace
from .steps import Sampler, find_poles, realize


class Realizable(ABC):
    def to_state_space(self, omega: Any = None, tol: float | None = None, check: bool = True) -> StateSpace:
        """Real A, B, C and D of low order whose H meets ``tol`` from the least to the largest ``omega``.

        The defaults are the band and the tolerance of the training. The model is stable if the system is.
        Failing that, this raises NotConvergedError or, without ``check``, sets the model's ``failure``.
        """
        omega, tol = self._band(omega), self._tolerance(tol)
        with self._sampling(omega, tol) as sampler:
            model = realize(sampler, omega, tol)
        if check and model.failure:
            raise NotConvergedError(model.failure)
        return model

    def poles(self, omega: Any = None, tol: float | None = None, check: bool = True) -> BandPoles:
        """The poles in the band that H resolves, with arguments as for `to_state_space`."""
        omega, tol = self._band(omega), self._tolerance(tol)
        with self._sampling(omega, tol) as sampler:
            poles = find_poles(sampler, omega, tol)
        if check and poles.failure:
            raise NotConvergedError(poles.failure)
        return poles

    def _tolerance(self, tol: float | None) -> float:
        if tol is not None and not 0 < tol < np.inf:
            raise ValueError(f"tol must be a positive number, not {tol!r}")
        return tol or self._own_tolerance()

    @abstractmethod
    def _own_tolerance(self) -> float: ...

    @abstractmethod
    def _band(self, omega: Any) -> np.ndarray:
        """The checked frequencies, or for None those of the training."""

    @abstractmethod
    def _sampling(self, omega: np.ndarray, tol: float) -> AbstractContextManager[Sampler]:
        """Sweeps that leave as much of this tolerance to a fit as they can."""
