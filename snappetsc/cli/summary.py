"""What the command says of the system and of the result."""

import time
from argparse import Namespace

import numpy as np

from ..io.results import FrequencyResponse, name_entries
from ..io.systems import SystemMatrices
from ..online.reasons import Reason
from ..online.tolerances import ErrorTolerances
from ..reduced import ReducedModel
from .arguments import targets
from .job import Job

_FAINT = 1e-5


def describe_system(system: SystemMatrices, shift: float | None) -> str:
    names = [role if name == role else f"{role} = {name}" for role, name in system.sources.items()]
    if system.order == 1 and "E" not in system.sources:
        names.append("E = identity")
    if system.order == 2 and "damping" not in system.sources:
        names.append("no damping")
    if "C" not in system.sources:
        names.append("C = B transposed")
    if shift:
        names.append(f"shift {shift:g}")
    states = system.matrices["A" if system.order == 1 else "K"].shape[:1] or (1,)
    return f"{'first' if system.order == 1 else 'second'} order, {states[0]} states: {', '.join(names)}"


def describe_tolerances(model: ReducedModel, rtol: float | None) -> str:
    solution, outputs, _ = model.getErrorTolerances()
    named = {"H": outputs, "the states": solution, "the residual": rtol}
    return ", ".join(f"{tol:g} in {what}" for what, tol in named.items() if tol) or "as saved"


def frequency_text(omega: float, arguments: Namespace) -> str:
    return f"{omega:.6g} rad/s" if arguments.hertz is None else f"{omega / (2 * np.pi):.6g} Hz"


def _peak(H: np.ndarray) -> tuple[int, float]:
    """Where the 2-norm is largest. The cheap Frobenius norm bounds it, so few points need an SVD."""
    bounds = np.nan_to_num(np.linalg.norm(H, axis=(1, 2)), nan=-1.0, posinf=-1.0)
    best, peak = 0, -1.0
    order = np.argsort(-bounds)
    for start in range(0, len(order), 1024):
        batch = order[start : start + 1024]
        batch = batch[bounds[batch] > peak]
        if not len(batch):
            break
        norms = np.linalg.norm(H[batch], 2, axis=(1, 2))
        if norms.max() > peak:
            best, peak = int(batch[norms.argmax()]), float(norms.max())
    return best, peak


def _relative_errors(response: FrequencyResponse) -> np.ndarray | None:
    """For each entry the worst estimate, relative to each value or to 1e-3 of its peak, if there is one."""
    if response.errors is None or response.zero is None:
        return None
    scale = np.maximum(abs(response.H), ErrorTolerances.floor * response.peaks())
    with np.errstate(all="ignore"):
        ratios = np.where(response.zero | (response.errors == 0), 0, response.errors / scale)
    return np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(axis=0)


def worst_error(response: FrequencyResponse) -> float | None:
    errors = _relative_errors(response)
    return None if errors is None else float(errors.max())


def faint_entries(response: FrequencyResponse, tol: float) -> str:
    """The names of the entries that miss the tolerance, if all of them are far smaller than another."""
    errors, peaks = _relative_errors(response), np.nan_to_num(abs(response.H), posinf=0.0).max(axis=0)
    if errors is None or not 0 < peaks[errors > tol].max(initial=0.0) < _FAINT * peaks.max():
        return ""
    return name_entries(errors > tol)


def summarise(response: FrequencyResponse, arguments: Namespace, job: Job) -> None:
    if job.quiet or not job.first:
        return
    points, outputs, inputs = response.H.shape
    met = response.reasons > 0
    if direct := np.count_nonzero(response.reasons == Reason.CONVERGED_FULL_SOLVE):
        job.say("solved directly", f"{direct} of {points} points")
    if (error := worst_error(response)) is not None:
        job.say("error in H", f"{error:.1e} at worst, by estimate, down to 60 dB below each entry's peak")
    job.say(
        "worst residual", f"{response.residuals.max():.2e}; {met.sum()} of {points} points met the tolerance"
    )
    text = f"{points} points x {outputs} outputs x {inputs} inputs"
    if met.all():
        index, peak = _peak(response.H)
        text += f"; the 2-norm peaks at {peak:.6g}, at {frequency_text(response.omega[index], arguments)}"
    job.say("H", text)
    if response.zero is not None and response.zero.any():
        job.say("", f"zero to rounding: {name_entries(response.zero)}")


def summarise_work(arguments: Namespace, job: Job) -> None:
    phases = ", ".join(f"{phase} {seconds:.2f} s" for phase, seconds in job.seconds.items())
    job.say("times", f"{phases}; {time.perf_counter() - job.start:.2f} s in all")
    job.say("wrote", ", ".join(targets(arguments)) or "nothing: see --output, --plot and --save-model")
