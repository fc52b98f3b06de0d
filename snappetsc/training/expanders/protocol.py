"""What the greedy search asks of an expander."""

from typing import Protocol

from ..survey import Survey


class Expander(Protocol):
    def expand(self, survey: Survey, worst: int) -> bool:
        """Enlarge the basis, for the candidate ``worst`` above all; or return False to pass. Collective."""
