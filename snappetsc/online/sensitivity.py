"""Derivatives of a split model's solutions with respect to the parameter, at a cost free of n."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..kernel.lstsq import chunks, solve_stacked
from ..kernel.pencil import Pencil
from .cells import SplitCell, normal_factors
from .differences import differenced
from .parameters import Coefficients, as_numbers
from .reasons import Reason
from .results import Sweep, relative
from .space import ParameterSpace

if TYPE_CHECKING:
    from .split import SplitModel

#: A split form's coefficients (m, count), and their derivatives (m, count, d).
Jet = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Derivatives at m parameters. Each has the shape of the sweep's field, then that of one parameter."""

    #: The solutions themselves, with their residuals and reasons.
    sweep: Sweep
    #: dx/dp = X dc/dp. NaN at a point whose small problem is singular or not finite.
    coefficients: np.ndarray
    #: C dx/dp, or None with no outputs set.
    outputs: np.ndarray | None
    #: ||A x' + A' x - b'|| / (||A' x|| + ||b'||), of the normal equations for least squares; NaN if unknown.
    residuals: np.ndarray


def sensitivities(
    model: "SplitModel",
    ps: np.ndarray,
    dtheta: Callable[..., Any] | None,
    rhs_dtheta: Callable[..., Any] | None,
    direction: complex,
) -> Sensitivities:
    """Differentiate the reduced solutions at checked parameters, each entry of p along ``direction``."""
    step = as_numbers(direction, "direction")
    if step.ndim or not 0 < abs(step) < np.inf:
        raise ValueError(f"direction must be one nonzero number, such as 1 or 1j, not {direction!r}")
    if model.learnt is not None and (rhs_dtheta or (dtheta and model.learnt.theta)):
        raise ValueError(
            "the terms of this split form were learnt, so pass no derivatives of their coefficients"
        )
    sweep = model.solve(ps, True)
    assert sweep.coefficients is not None
    theta = model.theta(ps), derivatives(model.theta, dtheta, "dtheta", ps, model.space, step.item())
    phi = model.phi(ps), derivatives(model.phi, rhs_dtheta, "rhs_dtheta", ps, model.space, step.item())
    count, axes = (model.rhs_shape or (1,))[0], theta[1].shape[2]
    values = sweep.coefficients.reshape(len(ps), model.size, count)
    slopes = np.zeros((*values.shape, axes), np.result_type(values, theta[1], phi[1]))
    residuals = np.full((len(ps), axes), np.nan)
    outputs = (
        None if sweep.outputs is None else np.zeros((*sweep.outputs.shape[:2], count, axes), slopes.dtype)
    )
    for first, piece, cell, members in model.route(ps):
        columns = slice(first, first + piece.size)
        rows = max(residual_pencil.terms.shape[1] for residual_pencil in _pencils(cell))
        for run in chunks(len(members), rows * (piece.size + count * axes) // 4):
            index = members[run]
            jets = [(jet[0][index], jet[1][index]) for jet in (theta, phi)]
            c = values[index, columns]
            with np.errstate(all="ignore"):
                dc = _differentiate(cell.fit, jets[0], jets[1], c, model.kernel)
                residuals[index] = _residuals(cell, jets[0], jets[1], c, dc)
            slopes[index, columns] = dc
            if outputs is not None and piece.outputs is not None:
                outputs = outputs.astype(np.result_type(outputs, piece.outputs), copy=False)
                outputs[index] = np.moveaxis(np.tensordot(piece.outputs, dc, (1, 1)), 0, 1)
    broken = ~np.isfinite(slopes).all(axis=(1, 2, 3)) & (sweep.reasons > 0)
    tail = (*model.rhs_shape, *model.shape)
    return Sensitivities(
        replace(sweep, reasons=np.where(broken, np.int32(Reason.DIVERGED_SINGULAR), sweep.reasons)),
        slopes.reshape(*slopes.shape[:2], *tail),
        None if outputs is None else outputs.reshape(*outputs.shape[:2], *tail),
        residuals.reshape(len(ps), *model.shape),
    )


def _pencils(cell: SplitCell) -> list[Pencil]:
    return [
        cell.fit,
        *(
            residual_pencil.pencil
            for residual_pencil in (*cell.residual_pencils, cell.normal)
            if residual_pencil is not None
        ),
    ]


def derivatives(
    coefficients: Coefficients,
    given: Callable[..., Any] | None,
    name: str,
    ps: np.ndarray,
    space: ParameterSpace,
    direction: complex,
) -> np.ndarray:
    """(m, count, d), from the user's function of one parameter or else from differences."""
    shape = (coefficients.count, *ps.shape[1:])
    flat = (len(ps), coefficients.count, int(np.prod(ps.shape[1:])))
    if coefficients.function is None and given is not None:
        raise ValueError(f"{name} is given, but the right-hand side is constant")
    if coefficients.function is None or len(ps) == 0:
        return np.zeros(flat)
    if given is None:
        return differenced(coefficients, ps, space, direction, name)
    if not callable(given):
        raise TypeError(f"{name} must be callable, not {type(given).__name__}")

    def checked(p: Any) -> np.ndarray:
        values = as_numbers(given(p), f"the result of {name}")
        if values.shape != shape and not (shape[0] == 1 and values.shape == shape[1:]):
            raise ValueError(f"{name} must return shape {shape}, one row a term, but returned {values.shape}")
        return values.reshape(-1)

    return direction * Coefficients(checked, flat[1] * flat[2], False, name)(ps).reshape(flat)


def _products(pencil: Pencil, c: np.ndarray) -> np.ndarray:
    """Each term times each point's coefficients (m, r, ...): shape (m, Q, k, ...)."""
    return np.moveaxis(np.tensordot(pencil.terms, c, (2, 1)), 2, 0)


def _forcing(pencil: Pencil, theta: Jet, phi: Jet, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M' c and f', each (m, k, nb, d), for the pencil's residual M c - f."""
    return (
        np.einsum("mqkb,mqd->mkbd", _products(pencil, c), theta[1]),
        np.einsum("lkb,mld->mkbd", pencil.rhs, phi[1]),
    )


def _differentiate(pencil: Pencil, theta: Jet, phi: Jet, c: np.ndarray, kernel: str) -> np.ndarray:
    """The derivative (m, r, nb, d) of the c that minimises ||M c - f|| (Golub and Pereyra, 1973).

    It is M^+ (f' - M' c) + (M^H M)^-1 M'^H (f - M c), and is exact however large the residual.
    """
    (m, r, count), axes = c.shape, theta[1].shape[2]
    if r == 0:
        return np.zeros((m, 0, count, axes))
    matrix = np.tensordot(theta[0], pencil.terms, 1)
    defect = np.tensordot(phi[0], pencil.rhs, 1) - matrix @ c
    moved, driven = _forcing(pencil, theta, phi, c)
    turned = np.einsum("qrmb,mqd->mrbd", np.tensordot(pencil.terms.conj(), defect, (1, 1)), theta[1].conj())
    system = np.concatenate([matrix, (driven - moved).reshape(m, -1, count * axes)], axis=2)
    finite = np.isfinite(system).all(axis=(1, 2))
    factor = np.asarray(np.linalg.qr(np.where(finite[:, np.newaxis, np.newaxis], system, 0), mode="r"))
    factor = np.pad(factor[:, :r], ((0, 0), (0, max(0, r - factor.shape[1])), (0, 0)))
    triangle = factor[:, :, :r]
    lower = solve_stacked(triangle.conj().swapaxes(1, 2), turned.reshape(m, r, -1), kernel)
    fit = solve_stacked(triangle, factor[:, :, r:] + lower.coefficients, kernel)
    fit.coefficients[fit.deficient | ~finite] = np.nan
    return fit.coefficients.reshape(m, r, count, axes)


def _normal_jet(theta: Jet, other: Jet) -> Jet:
    slopes = [
        normal_factors(theta[1][:, :, j], other[0]) + normal_factors(theta[0], other[1][:, :, j])
        for j in range(theta[1].shape[2])
    ]
    return normal_factors(theta[0], other[0]), np.stack(slopes, axis=2)


def _residuals(cell: SplitCell, theta: Jet, phi: Jet, c: np.ndarray, dc: np.ndarray) -> np.ndarray | float:
    """(m, d): how well dc solves the differentiated equations, in the worst of the cell's norms."""
    residual_pencils = cell.residual_pencils
    if cell.normal is not None:
        residual_pencils, theta, phi = (cell.normal,), _normal_jet(theta, theta), _normal_jet(theta, phi)
    worst = []
    for residual_pencil in residual_pencils:
        moved, driven = _forcing(residual_pencil.pencil, theta, phi, c)
        defect = np.einsum("mqkbd,mq->mkbd", _products(residual_pencil.pencil, dc), theta[0]) + moved - driven
        norms = [np.linalg.norm(part, axis=1).swapaxes(1, 2) for part in (defect, moved, driven)]
        worst.append(relative(norms[0], norms[1] + norms[2]))
    return np.max(worst, axis=0) if worst else np.nan
