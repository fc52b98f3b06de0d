"""The error in H, which is more than that in C x where D, or the parts of a complex C, cancel it."""

from dataclasses import dataclass

import numpy as np

from ..io.results import FrequencyResponse
from ..online.reasons import Reason

_PROBES, _FAR = 5, 3.0


@dataclass(frozen=True, eq=False)
class Standard:
    """What the error in H is held to."""

    tol: float
    floor: float
    #: outputs x inputs: the largest that each entry of H is known to get.
    peaks: np.ndarray

    def scale(self, response: FrequencyResponse) -> np.ndarray:
        return np.maximum(abs(response.H), self.floor * self.peaks)

    def missed(self, response: FrequencyResponse) -> np.ndarray:
        """In the shape of H."""
        assert response.errors is not None and response.zero is not None
        return ~(response.errors <= self.tol * self.scale(response)) & ~response.zero

    def overrated(self, response: FrequencyResponse, judged_by: np.ndarray) -> tuple[np.ndarray, float]:
        """The points that passed only since their errors were compared with ``judged_by`` and not with H.

        Also returns the tolerance on that measure under which they would pass on this one.
        """
        scale = self.scale(response)
        where = self.missed(response) & (judged_by > 1.1 * scale) & (response.reasons > 0)[:, None, None]
        ratio = (scale[where] / judged_by[where]).min(initial=1.0)
        return np.flatnonzero(where.any(axis=(1, 2))), max(self.tol * float(ratio), 1e-14)

    def relative(self, errors: np.ndarray, response: FrequencyResponse) -> np.ndarray:
        """At each point, the worst over the entries."""
        with np.errstate(all="ignore"):
            ratios = np.where(response.zero | (errors == 0), 0, errors / self.scale(response))
        return ratios.max(axis=(1, 2))

    def probes(self, response: FrequencyResponse) -> np.ndarray:
        """A few of the points that rounding is said to put far above the tolerance, the worst among them."""
        assert response.errors is not None
        relative = self.relative(response.errors, response)
        points = np.flatnonzero((response.reasons == Reason.DIVERGED_ROUNDING) & (relative > _FAR * self.tol))
        points = points[np.argsort(-relative[points])]
        return (
            points[np.unique(np.geomspace(1, len(points), _PROBES).astype(int)) - 1]
            if len(points)
            else points
        )

    def measure(self, response: FrequencyResponse, probes: np.ndarray, direct: FrequencyResponse) -> None:
        """Lower the estimates of rounding to what direct solves at the probes show, with a margin.

        They grow with the size of x, and so are far too high in an entry that takes no part in a resonance.
        """
        assert response.errors is not None and direct.errors is not None
        found = self.relative(abs(response.H[probes] - direct.H) + direct.errors, direct).max()
        points = response.reasons == Reason.DIVERGED_ROUNDING
        most = max(_FAR * found, self.tol / 2) * self.scale(response)[points]
        response.errors[points] = np.fmin(response.errors[points], most)

    def verdicts(self, response: FrequencyResponse) -> np.ndarray:
        """Reasons by the error in H alone."""
        failed = np.where(response.reasons > 0, Reason.DIVERGED_OUTPUT_ERROR, response.reasons)
        failed[response.reasons == Reason.CONVERGED_FULL_SOLVE] = Reason.DIVERGED_ROUNDING
        passed = np.where(response.reasons > 0, response.reasons, Reason.CONVERGED_ERROR)
        return np.where(self.missed(response).any(axis=(1, 2)), failed, passed)


@dataclass(frozen=True, eq=False)
class Judged:
    response: FrequencyResponse
    #: None if no tolerance on the outputs is in force.
    standard: Standard | None
    #: The points that fail in H alone, and the tolerance on the outputs that would mend them.
    points: np.ndarray
    needed: float
