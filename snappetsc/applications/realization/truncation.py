"""Balanced truncation of a fit, whose own order is a multiple of its number of poles."""

import numpy as np
import scipy.linalg

from ...io.state_space import StateSpace, modal_states
from .samples import Samples
from .vector_fitting import RationalFit, least_squares, modal_form, pairs, real_rows, reflected, triangular

_AIM = 0.9  # of the allowed error; the rest is for the frequencies between the samples


def truncate(fit: RationalFit, samples: Samples) -> StateSpace:
    """A model of the lowest order that bisection finds to meet the tolerance, or else the whole fit."""
    A, B = _balanced(fit, samples)
    stable = bool((fit.poles.real < 0).all())
    passed, low, high = None, 0, len(A) + 1
    while high - low > 1:
        order = (low + high) // 2
        model = _refitted(A[:order, :order], B[:order], fit, samples, stable)
        if samples.excess(model.response(samples.omega)).max() <= max(_AIM, 1.1 * fit.excess):
            passed, high = model, order
        else:
            low = order
    return _evened(passed or _whole(fit))


def _whole(fit: RationalFit) -> StateSpace:
    """With a copy of the poles for each input, or for each output if those are fewer."""
    A, b = modal_form(fit.poles)
    residues, D = fit.coefficients[:-1], fit.coefficients[-1]
    copies = np.eye(min(D.shape))
    A, B = np.kron(copies, A), np.kron(copies, b[:, None])
    if len(copies) == D.shape[1]:
        return StateSpace(A, B, residues.transpose(1, 2, 0).reshape(-1, len(A)), D)
    return StateSpace(A.T, residues.transpose(1, 0, 2).reshape(len(A), -1), B.T, D)


def _balanced(fit: RationalFit, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the whole fit, with the states in the order of their Hankel singular values.

    The Gramians are integrals over the band alone, by quadrature on the fit's frequencies, weighted by the
    error that is allowed there. So no state is spent on what the tolerance does not ask for, and poles may
    lie on either side of the axis.
    """
    A, B, C, _ = _whole(fit)
    omega = fit.used
    logarithms = -np.log(samples.allowed[np.searchsorted(samples.omega, omega)])
    shared = np.log(np.gradient(omega))[:, None] / 2 - logarithms.mean(axis=(1, 2))[:, None] / 2
    to_outputs, from_inputs = (np.exp(logarithms.mean(axis) + shared) for axis in (2, 1))
    right = _gramian_factor(A, B, omega, from_inputs)
    left = _gramian_factor(A.T, C.T, omega, to_outputs)
    U, values, Vt = scipy.linalg.svd(left.T @ right, full_matrices=False)
    kept = values > 1e-14 * values[0]
    left, right = left @ U[:, kept] / np.sqrt(values[kept]), right @ Vt[kept].T / np.sqrt(values[kept])
    return left.T @ A @ right, left.T @ B


def _gramian_factor(A: np.ndarray, B: np.ndarray, omega: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A real F for which F F' is the Gramian. Forming that would lose the small singular values."""
    triangle = np.zeros((0, len(A)))
    for states, weight in zip(modal_states(A, B, omega), weights.T):
        triangle = triangular(np.vstack([triangle, real_rows(states * weight[:, None])]))
    return triangle.T


def _refitted(A: np.ndarray, B: np.ndarray, fit: RationalFit, samples: Samples, stable: bool) -> StateSpace:
    """The model with this A and B, in modal form, whose C and D fit the samples best."""
    values, vectors = np.linalg.eig(A)
    above = values.imag >= 0
    poles, directions = values[above].astype(complex), np.linalg.solve(vectors, B)[above]
    poles = reflected(poles) if stable else poles
    first, paired = pairs(poles)
    A, B = modal_form(poles)[0], np.zeros(B.shape)
    B[first], B[first[paired] + 1] = directions.real, -directions[paired].imag
    rows = np.searchsorted(samples.omega, fit.used)
    order, inputs = B.shape
    constants = np.repeat(np.eye(inputs), len(rows), axis=0)
    columns = np.hstack([np.vstack(list(modal_states(A, B, fit.used))), constants])
    both = []
    for output in range(samples.H.shape[1]):
        wanted, weights = samples.H[rows, output].T.ravel(), 1 / samples.allowed[rows, output].T.ravel()
        both.append(least_squares(real_rows(columns * weights[:, None]), real_rows(wanted * weights)))
    C, D = np.hsplit(np.array(both), [order])
    return StateSpace(A, B, C, D)


def _evened(model: StateSpace) -> StateSpace:
    """With B and C of one size at each pole, which suits the tolerances of time integrators."""
    A, B, C, D = model
    blocks = (A != 0) | np.eye(len(A), dtype=bool)
    into, out_of = blocks @ (B**2).sum(axis=1), blocks @ (C**2).sum(axis=0)
    factors = np.divide(out_of, into, out=np.ones(len(A)), where=(into > 0) & (out_of > 0)) ** 0.25
    return StateSpace(A, B * factors[:, None], C / factors, D)
