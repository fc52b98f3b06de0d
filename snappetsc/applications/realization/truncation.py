"""Balanced truncation of a fit, whose own order is its number of poles times its number of inputs."""

import numpy as np
import scipy.linalg

from ...io.state_space import StateSpace
from .samples import Samples
from .vector_fitting import RationalFit, least_squares, modal_form, pairs, real_rows, reflected

_AIM = 0.9  # of the allowed error; the rest is for the frequencies between the samples
_LEAST_DAMPING = 1e-5  # in the Gramians, which a pole on the axis would make infinite


def truncate(fit: RationalFit, samples: Samples) -> StateSpace:
    """A model of the lowest order that bisection finds to meet the tolerance, or else the whole fit."""
    A, B, C = _balanced(fit, samples)
    stable = bool((fit.poles.real < 0).all())
    passed, low, high = None, -1, len(A) + 1
    while high - low > 1:
        order = (low + high) // 2
        model = _refitted(A[:order, :order], B[:order], fit, samples, stable)
        if samples.excess(model.response(samples.omega)).max() <= max(_AIM, 1.1 * fit.excess):
            passed, high = model, order
        else:
            low = order
    return passed or _whole(fit)


def _whole(fit: RationalFit) -> StateSpace:
    A, b = modal_form(fit.poles)
    _, outputs, inputs = fit.coefficients.shape
    C = fit.coefficients[:-1].transpose(1, 2, 0).reshape(outputs, -1)
    return StateSpace(np.kron(np.eye(inputs), A), np.kron(np.eye(inputs), b[:, None]), C, fit.coefficients[-1])


def _balanced(fit: RationalFit, samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C with the states in the order of their Hankel singular values.

    The fit is the sum over k of R_k e_k' (s - A)^-1 b. With factors F F' and G_k G_k' of the Gramians of (A, b)
    and (A', e_k), its Hankel matrix is the sum of the Kronecker products of G_k' F and R_k.
    """
    row_sizes = samples.peaks.max(axis=1, keepdims=True)
    column_sizes = (samples.peaks / row_sizes).max(axis=0)
    residues = fit.coefficients[:-1] / row_sizes / column_sizes
    size, outputs, inputs = residues.shape
    lowest = abs(samples.omega[samples.omega != 0]).min()
    widths = np.maximum(abs(fit.poles.real), _LEAST_DAMPING * np.maximum(abs(fit.poles), lowest))
    F = _gramian_factor(-widths + 1j * fit.poles.imag)
    A, b = modal_form(fit.poles)
    first, paired = pairs(fit.poles)
    one, two = first[paired], first[paired] + 1

    def hankel(right: np.ndarray) -> np.ndarray:
        # For a pair, G_k is F's two rows in another order, with other signs.
        along, across = F.copy(), np.zeros_like(F)
        along[one], along[two] = F[one] / 2, -F[two] / 2
        across[one], across[two] = F[two] / 2, F[one] / 2
        partner = np.arange(size)
        partner[one], partner[two] = two, one
        own = np.where(np.isin(np.arange(size), two), partner, np.arange(size))
        left = along[:, :, None, None] * residues[own, None] + across[:, :, None, None] * residues[partner[own], None]
        return np.tensordot(left, right, (0, 0)).transpose(0, 1, 3, 2).reshape(size * outputs, -1)

    U, values, Vt = scipy.linalg.svd(hankel(F), full_matrices=False)
    kept = np.count_nonzero(values > 1e-14 * values[0])
    left, right = U[:, :kept].T / np.sqrt(values[:kept, None]), Vt[:kept].T / np.sqrt(values[:kept])
    return left @ hankel(A @ F) @ right, left @ hankel(b[:, None]) * column_sizes, None


def _gramian_factor(poles: np.ndarray) -> np.ndarray:
    """A real F for which F F' is the Gramian of `modal_form`.

    In the diagonal form the Gramian is a Cauchy matrix, whose Cholesky factor is known entry by entry. That
    keeps the small singular values, which forming the Gramian would lose.
    """
    first, paired = pairs(poles)
    one, two = first[paired], first[paired] + 1
    every = np.repeat(poles, 1 + paired)
    every[two] = every[two].conj()
    sums = every[:, None] + every.conj()
    ratios = np.cumprod((every[:, None] - every) / sums, axis=1)
    factor = np.sqrt(-2 * every.real) / sums * np.hstack([np.ones((len(every), 1)), ratios[:, :-1]])
    factor[one], factor[two] = factor[one] + factor[two], 1j * (factor[one] - factor[two])
    return np.linalg.qr(real_rows(factor.T), "r").T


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
    states = StateSpace(A, B, np.eye(order), np.zeros(B.shape)).response(fit.used)
    columns = np.concatenate([states, np.broadcast_to(np.eye(inputs), (len(rows), inputs, inputs))], axis=1)
    columns = columns.transpose(0, 2, 1).reshape(-1, order + inputs)
    both = []
    for output in range(samples.H.shape[1]):
        weights = 1 / samples.allowed[rows, output].ravel()
        wanted = samples.H[rows, output].ravel()
        both.append(least_squares(real_rows(columns * weights[:, None]), real_rows(wanted * weights)))
    return StateSpace(A, B, *np.hsplit(np.array(both), [order]))
