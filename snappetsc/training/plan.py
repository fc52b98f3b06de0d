"""Which snapshots the user asked for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import SNAPError
from ..parallel.layout import Layout


@dataclass(frozen=True, eq=False)
class GivenSnapshot:
    parameter: Any
    #: A copy of the local rows, which outlasts a change of operator.
    values: np.ndarray
    layout: Layout


@dataclass(eq=False)
class Plan:
    """Snapshots at fixed parameters, snapshots that the user supplies, and a set to train on, in any mix."""

    fixed: np.ndarray | None = None
    given: list[GivenSnapshot] = field(default_factory=list)
    training: np.ndarray | None = None
    #: How many points the user will sweep, if they have said so and need no model for others.
    planned: int | None = None

    def shape(self) -> tuple[int, ...] | None:
        """That of one parameter, if any is named."""
        for ps in (self.fixed, self.training):
            if ps is not None:
                return ps.shape[1:]
        return np.shape(self.given[0].parameter) if self.given else None

    def parameters(self) -> np.ndarray:
        """All that are named."""
        sets = [ps for ps in (self.fixed, self.training) if ps is not None]
        sets += [np.array([snapshot.parameter]) for snapshot in self.given]
        if not sets:
            raise SNAPError(
                "no snapshots are set: call setSnapshotParameters, setTrainingParameters or addSnapshot"
            )
        if len(shapes := {ps.shape[1:] for ps in sets}) > 1:
            raise ValueError(
                f"the snapshot and training parameters must all have one shape, not {sorted(shapes)}"
            )
        return np.concatenate(sets)
