"""Scales that make a problem's answer independent of the units of its equations and unknowns.

The unknowns are sorted into classes: by the structure of the matrix, then at gaps in the sizes of the
diagonal, the equations and the unknowns. Each class gets one scale for its rows and one for its columns.
Scaling every row on its own made the error on the T2DAL_BCI model 100 times worse. All is collective.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..parallel.collectives import Comm, anywhere, largest, total
from ..parallel.layout import Layout
from ..runtime import PETSc
from .fields import Fields, structural_fields
from .magnitudes import Magnitudes
from .protocol import LinearSystem
from .residuals import relative_norm

# Rows and columns are left as they are if their scales would differ by no more than this.
_EVEN_ROWS, _EVEN_COLUMNS = 2.0**6, 2.0**10
# Beside rows this much larger than most, a scaled residual is always reported.
_PENALTY = 1e8
# Scales that have been used stand until they are off by more than this.
_DRIFT = 2.0**5
# A solution that decays makes shells of any size, each with a small share of the unknowns.
_LEAST_SHARE = 0.05
# A first solution may be small where others are not, so several are looked at.
_FEWEST_LOOKS, _MOST_LOOKS = 2, 5


@dataclass(frozen=True, eq=False)
class UnitHints:
    """What the user knows."""

    fields: Fields | None = None
    inner_product: PETSc.Mat | None = None
    row_weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Units:
    """Arrays have an entry for each local row, and None stands for ones."""

    #: The fields in which errors are measured.
    fields: Fields
    #: The scales of the equations.
    rows: np.ndarray | None = None
    #: The weights of the unknowns in the inner product of the basis.
    columns: np.ndarray | None = None

    @classmethod
    def plain(cls, layout: Layout, hints: UnitHints) -> "Units":
        return cls(hints.fields or structural_fields(None, layout), hints.row_weights)

    def covering_plain(self, rhs: np.ndarray) -> "Units":
        """With row scales under which a small relative residual means a small plain one too."""
        if self.rows is None:
            return self
        ratio = relative_norm(self.fields.comm, rhs, rhs * self.rows[:, np.newaxis])
        if not 0 < ratio < np.inf:
            return self
        return replace(self, rows=np.maximum(self.rows, np.ldexp(1.0, 1 - np.frexp(ratio)[1])))

    def resembles(self, other: "Units") -> bool:
        comm = self.fields.comm
        if anywhere(comm, not np.array_equal(self.fields.labels, other.fields.labels)):
            return False
        for mine, theirs in ((self.rows, other.rows), (self.columns, other.columns)):
            ratios = (1.0 if mine is None else mine) / (np.ones(1) if theirs is None else theirs)
            if (mine is None) != (theirs is None) or spread(comm, ratios) > _DRIFT:
                return False
        return True


def spread(comm: Comm, values: np.ndarray) -> float:
    """The largest of some positive numbers over the smallest."""
    return float(largest(comm, [values.max(initial=0.0), (1 / values).max(initial=0.0)]).prod())


class UnitFinder:
    """Learns the units from the first few solutions."""

    def __init__(self, rows: Layout, columns: Layout, hints: UnitHints) -> None:
        self._layout, self._hints = columns, hints
        self._seen: Magnitudes | None = None
        # Scaling the rows would change a least-squares problem.
        self._looks = _FEWEST_LOOKS if rows.size == columns.size else 0
        self._taken = 0

    @property
    def looking(self) -> bool:
        return self._taken < self._looks

    def stop(self) -> None:
        self._looks, self._seen = 0, None

    def look(self, system: LinearSystem, x: np.ndarray) -> Units:
        hints, layout = self._hints, self._layout
        seen = Magnitudes.of(system, layout, x)
        seen = seen if self._seen is None else seen.joined(self._seen)
        classes = (hints.fields or structural_fields(system.like, layout)).refined(seen.coupled)
        classes = classes.split(seen.diagonal, 0)
        classes = classes.split(seen.equations, _LEAST_SHARE).split(seen.unknowns, _LEAST_SHARE)
        self._taken += anywhere(layout.comm, seen.equations.any())
        self._looks = _FEWEST_LOOKS if classes.count == 1 else _MOST_LOOKS
        self._seen = seen if self.looking else None
        rows, columns = _scales(classes, seen) if classes.count > 1 else (None, None)
        # An inner product may couple the classes, and is the user's word on their units.
        fields = hints.fields or (classes if hints.inner_product is None else structural_fields(None, layout))
        return Units(fields, rows if hints.row_weights is None else hints.row_weights, columns)


def _scales(classes: Fields, seen: Magnitudes) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Powers of two, which are 1 for the largest class."""
    members = total(classes.comm, np.bincount(classes.labels, minlength=classes.count))
    unknowns, equations, sums = map(classes.typical, (seen.unknowns, seen.equations, seen.row_sums))
    # A class of which nothing has shown yet, such as a boundary at zero, is taken to be like the largest.
    usual = unknowns[np.argmax(members * (unknowns > 0))] or 1.0
    unknowns = np.where(unknowns > 0, unknowns, usual)
    equations = np.where(equations > 0, equations, sums * unknowns)
    equations = np.where(equations > 0, equations, equations.max() or 1.0)
    scales, penalised = [], sums.max() > _PENALTY * sums[np.argmax(members)]
    for sizes, even in ((equations, _EVEN_ROWS), (unknowns, _EVEN_COLUMNS)):
        octaves = np.frexp(sizes)[1]
        factors = np.ldexp(1.0, np.clip(octaves[np.argmax(members)] - octaves, -400, 400))
        uneven = factors.max() > even * factors.min() or (sizes is equations and penalised)
        scales.append(factors[classes.labels] if uneven else None)
    return scales[0], scales[1]
