"""Estimates of the error in each field of x and in each output, from small matrices alone.

A residual alone says little: on ordinary models the error is 1e-4 to 1e9 times as large. So that factor is
measured at each parameter. The problem is also solved in two smaller bases, as in a hierarchical estimate
(Hain, Ohlberger, Radic and Urban, 2019). The change d from such a solution to x shows how much error goes
with a residual A d, and the error of x is taken as |d| |A x - b| / |A d|. Full solves calibrate the result,
and show how much error rounding leaves in any case.

Fields and outputs are treated alike, as *quantities*: arrays have the shape (m, fields + outputs, nb).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernel.pencil import Pencil
from ..kernel.stacks import each_times
from .cells import Hierarchy
from .space import ParameterSpace

#: A field's error is relative to at least this share of the size that the other fields lead one to expect.
FIELD_FLOOR = 1e-3
#: Errors and residuals within this factor of those that rounding causes cannot be told from them.
NOISE = 3.0
# A corrected solution that is farther from x than this many estimated errors has met a spurious pole.
_PLAUSIBLE = 30.0
# A quantity that was zero at all full solves counts after all once it is this far above its error.
_EVIDENT = 1e3
# Points at a greater `ParameterSpace.reach` are well outside the range.
_FAR = 2.0
_FEW_ROUNDINGS = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What full solves and trusted reduced ones have shown. It is the same for all pieces of a model."""

    #: The factors on the raw estimates for x and for the outputs.
    safety: np.ndarray
    #: (quantities, nb): the largest size of each over the range, and 1 where it is zero to rounding.
    peaks: np.ndarray
    zero: np.ndarray
    #: The parameters of some full solves, with the row-scaled residual of each.
    parameters: np.ndarray
    residuals: np.ndarray
    #: (J, quantities, nb): the error that rounding left there, per unit of |c| and of `Hierarchy.rounding`.
    noise: np.ndarray

    def nearest(self, space: ParameterSpace, ps: np.ndarray) -> np.ndarray | None:
        """The index of the closest direct solve, if there are any."""
        if len(self.parameters) == 0:
            return None
        if space not in self._places:
            known = space.coordinates(self.parameters)
            self._places[space] = (known**2).sum(axis=1), -2 * known.T
        squares, factors = self._places[space]
        return (squares + space.coordinates(ps) @ factors).argmin(axis=1)

    @cached_property
    def _places(self) -> dict[ParameterSpace, tuple[np.ndarray, np.ndarray]]:
        return {}

    def floor(self, space: ParameterSpace, ps: np.ndarray) -> np.ndarray:
        """The row-scaled residual to expect of a full solve."""
        nearest = self.nearest(space, ps)
        if nearest is None:
            return np.zeros(len(ps))
        return self._floors[nearest]

    @cached_property
    def _floors(self) -> np.ndarray:
        return np.maximum(self.residuals, np.median(self.residuals))

    def references(self, sizes: np.ndarray, errors: np.ndarray, fields: int, floor: float) -> np.ndarray:
        """What the error of each quantity is relative to. Infinity exempts one that is zero."""
        peaks = np.where(self.zero, 0.0, self.peaks) if self.has_zeros else self.peaks
        references = np.maximum(sizes, floor * peaks)
        references[:, :fields] = sizes[:, :fields]
        if fields > 1:
            shares = sizes[:, :fields] / np.where(peaks[:fields] > 0, peaks[:fields], np.inf)
            least = FIELD_FLOOR * peaks[:fields] * shares.max(axis=1, keepdims=True)
            references[:, :fields] = np.maximum(sizes[:, :fields], least)
        if self.has_zeros:
            references[(self.zero > 0) & ~(sizes > _EVIDENT * errors)] = np.inf
        return references

    @cached_property
    def has_zeros(self) -> bool:
        return bool(self.zero.any())


def worst(errors: np.ndarray, references: np.ndarray, fields: int) -> np.ndarray:
    """(..., m, 2): the largest relative error in a field, and in an output."""
    with np.errstate(all="ignore"):
        ratios = errors / references
    if not ratios.sum() < np.inf:
        ratios[(errors == 0) | np.isinf(references)] = 0.0
        ratios[np.isinf(errors)] = np.inf
    found = np.empty((*ratios.shape[:-2], 2))
    for k, part in enumerate((ratios[..., :fields, :], ratios[..., fields:, :])):
        found[..., k] = part.max(axis=(-2, -1), initial=0.0)
    return found


@dataclass(frozen=True, eq=False)
class DualCorrection:
    """Galerkin's method on W = [X, Z], where Z completes X to hold solutions of A^T y = C^T too.

    Its outputs are C x + y^T (b - A x), with y the dual solution in W (Pierce and Giles, 2000).
    """

    pencil: Pencil
    #: C W.
    outputs: np.ndarray

    def change(self, theta: np.ndarray, phi: np.ndarray, c: np.ndarray, kernel: str) -> np.ndarray:
        """The coordinates in W of that solution less x."""
        change = self.pencil.solve(theta, phi, kernel).coefficients
        change = change.astype(np.result_type(change, c), copy=False)
        change[:, : c.shape[1]] -= c
        return change


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """Absolute values for each quantity, but for the last three, which are as `worst` gives them."""

    sizes: np.ndarray
    errors: np.ndarray
    #: The error that rounding leaves in any case.
    noise: np.ndarray
    #: (m, q, nb): the outputs, corrected where there is a dual basis.
    outputs: np.ndarray
    relative: np.ndarray
    #: The part that more snapshots can take away.
    reducible: np.ndarray
    #: Before calibration.
    raw: np.ndarray


@dataclass(frozen=True, eq=False)
class Quantities:
    """The sizes of the fields and outputs of X c."""

    #: (fields, r, r): X^H M X for each field. None stands for one field and an orthonormal basis.
    grams: np.ndarray | None
    #: (q, r): C X.
    outputs: np.ndarray

    @property
    def fields(self) -> int:
        return 1 if self.grams is None else len(self.grams)

    @cached_property
    def resolution(self) -> np.ndarray:
        """(quantities, 1): the error, per unit of |c|, that rounding in the small problem leaves in each."""
        fields = (
            np.ones(1) if self.grams is None else np.sqrt(np.abs(self.grams).max(axis=(1, 2), initial=0.0))
        )
        return (
            _FEW_ROUNDINGS
            * np.append(fields, np.hypot.reduce(np.abs(self.outputs), axis=1, initial=0.0))[:, np.newaxis]
        )

    def sizes(self, c: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """``lengths`` are those of c, if they are known."""
        fields = lengths = lengths_of(c) if lengths is None else lengths
        if self.grams is not None:
            units = c / np.where(lengths > 0, lengths, 1.0)
            squares = [(units.conj() * each_times(gram, units)).real.sum(axis=1) for gram in self.grams]
            fields = lengths * np.sqrt(np.abs(np.stack(squares, 1)))
        if not len(self.outputs):
            return fields
        return np.concatenate([fields, np.abs(each_times(self.outputs, c))], axis=1)


def lengths_of(c: np.ndarray) -> np.ndarray:
    """(m, 1, nb): the 2-norms of coefficients of any size."""
    squares = np.einsum("mrb,mrb->mb", c.real, c.real)
    if np.iscomplexobj(c):
        squares += np.einsum("mrb,mrb->mb", c.imag, c.imag)
    if 1e-250 < squares.min(initial=1.0) and squares.max(initial=1.0) < np.inf:
        return np.sqrt(squares)[:, np.newaxis]
    sizes = np.abs(c)
    peaks = sizes.max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return peaks * np.linalg.norm(sizes / peaks, axis=1, keepdims=True)


def _extrapolation(residual: np.ndarray, floor: np.ndarray, image: np.ndarray) -> np.ndarray:
    """|A x - b| / |A d|. A residual at its floor only shows that x is no worse than the coarser solution."""
    ratio = np.where(residual > 0, residual / image, 0.0)
    return np.maximum(np.minimum(ratio, 1), np.where(residual > floor, (1 - floor / residual) * ratio, 0.0))


def estimate(
    c: np.ndarray,
    hierarchy: Hierarchy,
    quantities: Quantities,
    calibration: Calibration,
    space: ParameterSpace,
    ps: np.ndarray,
    floor: float,
    least_squares: bool,
    correction: tuple[np.ndarray, np.ndarray] | None,
) -> ErrorEstimate:
    """``correction`` is C W with the result of `DualCorrection.change`."""
    fields, lengths, rounding = quantities.fields, lengths_of(c), hierarchy.rounding
    sizes = quantities.sizes(c, lengths)
    residual_floor = NOISE * calibration.floor(space, ps)[:, np.newaxis] if rounding is None else rounding
    raw, distance = np.zeros(sizes.shape), np.zeros(lengths.shape)
    for change, image in hierarchy.changes:
        # A least-squares residual does not vanish with the error. Without normal equations, d must do.
        factor = 1.0 if least_squares else _extrapolation(hierarchy.residual, residual_floor, image)[:, None]
        length = lengths_of(change)
        raw = np.maximum(raw, np.where(factor == np.inf, np.inf, factor * quantities.sizes(change, length)))
        distance = np.fmax(distance, factor * length)
    if not lengths.all():
        raw = np.where((lengths == 0) & (hierarchy.residual[:, np.newaxis] > 0), np.inf, raw)
    # No full solve has tested the estimate outside the range, where a mode that the basis lacks may grow.
    reach = space.reach(ps)[:, np.newaxis, np.newaxis]
    raw, noise = raw * reach, quantities.resolution * lengths
    if calibration.has_zeros:  # nor has one shown that these stay zero there
        unknown = (reach > _FAR) & (hierarchy.residual > NOISE * residual_floor)[:, np.newaxis]
        raw = np.where(unknown & calibration.zero, np.inf, raw)
    if (nearest := calibration.nearest(space, ps)) is not None:
        noise = noise + calibration.noise[nearest] * (
            lengths if rounding is None else lengths * rounding[:, None]
        )
    safety = calibration.safety.repeat([fields, len(quantities.outputs)])[:, np.newaxis]
    bound, outputs = safety * raw, each_times(quantities.outputs, c)
    least, negligible = np.maximum(noise, raw), safety * NOISE * noise
    if correction is not None:
        # Once x is as good as rounding allows, a correction is rounding error, and can swamp a faint output.
        wanted = (bound > negligible)[:, :fields].any(axis=1, keepdims=True)
        plausible = lengths_of(correction[1]) <= _PLAUSIBLE * distance
        moved = np.where(wanted & plausible, each_times(*correction), 0)
        outputs = outputs + moved
        for each in (bound, least):
            each[:, fields:] = np.maximum(each[:, fields:], np.abs(moved))
    reducible = np.where(bound <= negligible, 0.0, bound)
    errors = np.maximum(reducible, least)
    errors = sum(map(quantities.sizes, hierarchy.misfits), errors)
    references = calibration.references(sizes, errors, fields, floor)
    relative = worst(np.array([errors, reducible, raw]), references, fields)
    return ErrorEstimate(sizes, errors, noise, outputs, *relative)
