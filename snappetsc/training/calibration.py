"""What full solves teach the error estimates: how far off they are, and how much error rounding leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..online.errors import NOISE, Calibration, ErrorEstimate, lengths_of, worst
from ..online.model import Model
from ..online.parameters import parameter_key
from ..online.space import inside
from ..online.split import SplitModel
from ..online.tolerances import ErrorTolerances
from ..parallel.collectives import column_norms, from_first, largest, together
from ..problems.fields import field_products
from ..problems.units import Units
from ..runtime import PETSc

# The factor on a raw estimate is at least the first of these with tests, and the second without. Otherwise
# it has a margin over the worst of the last few tests.
_LEAST_SAFETY, UNTESTED_SAFETY = 3.0, 10.0
_MARGIN, _RECENT = 2.0, 4
# A test says little of an estimate above the first, or of one that is the second times below the tolerance.
_ASYMPTOTIC, _NEGLIGIBLE = 0.03, 100.0
# A reduced value counts towards a peak if its relative error is below this.
_TRUSTED = 0.3
# A quantity that no full solve shows this far above its rounding error is zero.
_ZERO = 30.0
# One sample of an error may be this much too small by chance.
_CHANCE = 5.0
# So many solves keep their vectors, from which all is measured again if the fields or outputs change.
_KEPT_WHOLE = 5


@dataclass(frozen=True, eq=False)
class _Solved:
    parameter: Any
    residual: float
    #: (quantities, nb): of the solution, and of its error.
    sizes: np.ndarray
    errors: np.ndarray
    #: (nb,): the norm of its coordinates in the basis.
    lengths: np.ndarray
    #: (q, nb), with their signs.
    outputs: np.ndarray | None
    #: The coefficients that stood in for those of the parameter, if any did.
    stand_in: np.ndarray | None
    vectors: tuple[np.ndarray, np.ndarray] | None


class Calibrator:
    """Methods are collective. Its numbers are the same on all ranks."""

    def __init__(
        self, units: Units, inner: PETSc.Mat | None, outputs: Callable[[np.ndarray], np.ndarray | None]
    ) -> None:
        self._units, self._inner, self._outputs = units, inner, outputs
        self._comm = units.fields.comm
        self._solved: list[_Solved] = []
        self._ratios: tuple[list[float], list[float]] = ([], [])
        self._peaks: np.ndarray | None = None
        #: Whether a full solve has been observed, or tried for that purpose.
        self.knows_rounding = False
        #: From a file.
        self._saved: Calibration | None = None

    def measure(self, block: np.ndarray) -> np.ndarray:
        """(quantities, nb): the sizes of the fields and outputs of some local rows."""
        return self._sizes(block, self._outputs(np.asfortranarray(block)))

    def _sizes(self, block: np.ndarray, outputs: np.ndarray | None) -> np.ndarray:
        fields, weights = self._units.fields, self._units.columns
        with np.errstate(all="ignore"):
            peaks = largest(
                self._comm,
                np.abs(block * (1 if weights is None else weights[:, None])).max(axis=0, initial=1e-300),
            )
            unit = block / peaks
            sizes = peaks * np.sqrt(np.abs(field_products(fields, self._inner, unit, unit, diagonal=True)))
        return from_first(self._comm, sizes if outputs is None else np.vstack([sizes, np.abs(outputs)]))

    def observe(
        self, p: Any, residual: float, x: np.ndarray, error: np.ndarray, stand_in: np.ndarray | None = None
    ) -> None:
        """Take note of a full solve, with a sample of the error that it has."""
        self.knows_rounding = True
        self._solved.append(self._measured(p, residual, x, error, stand_in))
        if len(self._solved) > _KEPT_WHOLE:
            self._solved[-_KEPT_WHOLE - 1] = replace(self._solved[-_KEPT_WHOLE - 1], vectors=None)

    def _measured(
        self, p: Any, residual: float, x: np.ndarray, error: np.ndarray, stand_in: np.ndarray | None
    ) -> _Solved:
        weighted = x if self._units.columns is None else x * self._units.columns[:, np.newaxis]
        peaks = largest(self._comm, np.abs(weighted).max(axis=0, initial=1e-300))
        lengths = peaks * column_norms(self._comm, weighted / peaks)
        outputs = self._outputs(np.asfortranarray(x))
        return _Solved(
            p, residual, self._sizes(x, outputs), self.measure(error), lengths, outputs, stand_in, (x, error)
        )

    def error_at(self, p: Any) -> np.ndarray | None:
        """The errors of the last full solve that was observed at p."""
        return next(
            (each.errors for each in reversed(self._solved) if np.array_equal(each.parameter, p)), None
        )

    def remeasure(self, units: Units) -> None:
        """Call when the fields or the outputs have changed."""
        self._units, self._peaks, self._saved = units, None, None
        self._solved = [
            self._measured(each.parameter, each.residual, *each.vectors, each.stand_in)
            for each in self._solved
            if each.vectors
        ]
        self.knows_rounding = bool(self._solved)

    def resume(self, saved: Calibration) -> None:
        self.knows_rounding = True
        self._saved, self._peaks = saved, saved.peaks
        self._ratios = ([float(saved.safety[0]) / _MARGIN], [float(saved.safety[1]) / _MARGIN])

    def note_peaks(self, estimate: ErrorEstimate, members: np.ndarray | slice = slice(None)) -> None:
        """From reduced solutions at parameters that the user named."""
        sizes, errors = estimate.sizes[members], estimate.errors[members]
        peaks = np.where(errors <= _TRUSTED * sizes, sizes - errors, 0.0).max(axis=0, initial=0.0)
        self._peaks = peaks if self._peaks is None else np.fmax(self._peaks, peaks)

    @property
    def has_peaks(self) -> bool:
        return self._peaks is not None

    @property
    def safety(self) -> np.ndarray:
        return np.array(
            [max(_LEAST_SAFETY, _MARGIN * max(each[-_RECENT:], default=0)) for each in self._ratios]
        )

    def test(
        self,
        x: np.ndarray,
        reduced: np.ndarray,
        estimate: ErrorEstimate,
        model: Model[Any],
        observed: bool = True,
    ) -> np.ndarray:
        """Compare a reduced solution and its estimate with a full one, as a rule the one ``observed`` last.

        Returns the true relative errors in x and in the outputs, without those that rounding explains.
        """
        calibration, limits = model.calibration, model.limits
        assert calibration is not None and limits is not None
        fields, errors, sizes = self._units.fields.count, self.measure(x - reduced), self.measure(x)
        noise = np.maximum(estimate.noise[0], self._solved[-1].errors if observed else 0)
        references = calibration.references(sizes[np.newaxis], noise[np.newaxis], fields, limits.floor)
        true = worst(np.where(errors <= NOISE * noise, 0.0, errors)[np.newaxis], references, fields)[0]
        for ratios, found, raw, limit in zip(self._ratios, true, estimate.raw[0], _strictest(limits)):
            if raw < _ASYMPTOTIC and np.isfinite(found):
                ratios.append(float(found / max(raw, limit / _NEGLIGIBLE)))
        return true

    def calibration(self, model: Model[Any], trained: bool, snapshots: np.ndarray) -> Calibration:
        """For a model that is made from the solutions at the parameters ``snapshots``."""
        piece, solved, saved = model.pieces[0], self._solved, self._saved
        shape = (piece.quantities.fields + len(piece.quantities.outputs), (model.rhs_shape or (1,))[0])
        ps = np.array([each.parameter for each in solved]).reshape(len(solved), *model.shape)
        sizes, errors = (
            np.array([getattr(each, name) for each in solved]).reshape(-1, *shape)
            for name in ("sizes", "errors")
        )
        lengths = np.array([each.lengths for each in solved]).reshape(len(solved), 1, shape[1])
        zero = (sizes <= _ZERO * (errors + piece.quantities.resolution * lengths)).all(axis=0) & bool(
            solved or saved
        )
        scales = lengths
        if isinstance(model, SplitModel) and solved:
            with together(self._comm):
                scales, misses = self._reproduced(model, ps, set(map(parameter_key, snapshots)))
            errors[:, piece.quantities.fields :] = np.fmax(errors[:, piece.quantities.fields :], misses)
        noise = errors / np.where(scales > 0, scales, np.inf)
        if len(solved):
            noise = np.clip(np.median(noise, axis=0), noise, _CHANCE * noise)
        residuals = np.array([each.residual for each in solved])
        if saved is not None:
            zero &= saved.zero > 0
            ps, residuals, noise = map(
                np.concatenate, zip((saved.parameters, saved.residuals, saved.noise), (ps, residuals, noise))
            )
        safety = self.safety if trained else np.maximum(self.safety, UNTESTED_SAFETY)
        peaks = np.zeros(shape) if self._peaks is None else self._peaks
        return from_first(self._comm, Calibration(safety, peaks, zero, ps, residuals, noise))

    def with_peaks(self, calibration: Calibration) -> Calibration:
        """Brought up to date with `note_peaks`."""
        return calibration if self._peaks is None else replace(calibration, peaks=self._peaks)

    def _reproduced(
        self, model: SplitModel, ps: np.ndarray, held: set[bytes]
    ) -> tuple[np.ndarray, np.ndarray]:
        """At each full solve, what `Calibration.noise` is a multiple of, and the model's miss in the outputs.

        Where the basis holds the solution, that miss is the model's own rounding. In an output far below the
        size of x it exceeds a direct solve's, which errs little where x is small.
        """
        solved, phi = self._solved, model.phi(ps)
        theta = np.array(
            [own if each.stand_in is None else each.stand_in for own, each in zip(model.theta(ps), solved)]
        )
        scales = np.zeros((len(ps), 1, len(solved[0].lengths)))
        misses = np.zeros((len(ps), len(model.pieces[0].quantities.outputs), scales.shape[2]))
        for _, piece, cell, members in model.route(ps):
            if not len(members):
                continue
            c, rounding = cell.rounding(theta[members], phi[members], model.kernel)
            scales[members] = lengths_of(c) * rounding[:, np.newaxis]
            for k, each in compress(zip(members, c), inside(piece.box, ps[members])):
                if piece.outputs is not None and parameter_key(ps[k]) in held:
                    misses[k] = np.abs(piece.outputs @ each - solved[k].outputs)
        return np.nan_to_num(scales), misses


def _strictest(limits: ErrorTolerances) -> np.ndarray:
    """The tolerance on x and on the outputs. One that is not set takes the other's place."""
    pair = limits.pair
    return np.where(np.isfinite(pair), pair, pair.min() if np.isfinite(pair.min()) else 1e-8)
