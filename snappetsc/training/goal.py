"""The tolerances in force: those that the user named, or the defaults of training."""

from dataclasses import dataclass

from ..online.tolerances import DEFAULT_ERROR, DEFAULT_RTOL, ErrorTolerances
from .settings import Settings


@dataclass(frozen=True)
class Goal:
    rtol: float | None
    #: None if errors are not estimated.
    limits: ErrorTolerances | None

    @classmethod
    def of(cls, settings: Settings, trains: bool) -> "Goal":
        floor = settings.output_floor or ErrorTolerances.floor
        if settings.error_rtol or settings.output_rtol:
            return cls(settings.rtol, ErrorTolerances(settings.error_rtol, settings.output_rtol, floor))
        if settings.rtol or not trains:
            return cls(settings.rtol, ErrorTolerances(None, None, floor) if settings.output_floor else None)
        if settings.residual_only:
            return cls(DEFAULT_RTOL, None)
        return cls(DEFAULT_RTOL, ErrorTolerances(DEFAULT_ERROR, DEFAULT_ERROR, floor, default=True))

    @property
    def holds_errors(self) -> bool:
        return self.limits is not None and (self.limits.solution or self.limits.outputs) is not None

    @property
    def names_errors(self) -> bool:
        return self.holds_errors and self.limits is not None and not self.limits.default

    @property
    def corrects_outputs(self) -> bool:
        """Only on request, since the outputs then differ from C x."""
        return self.names_errors and self.limits is not None and self.limits.outputs is not None

    @property
    def checks(self) -> bool:
        """Whether points are held to anything."""
        return self.rtol is not None or self.holds_errors
