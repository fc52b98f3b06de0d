"""``snappetsc sweep``: from a model file to a frequency response."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..applications import transfer
from ..io.atomic import check_writable
from ..io.checks import Contents
from ..io.frequencies import parse_frequencies
from ..io.plot import check_plot
from ..io.results import FrequencyResponse, check_output
from ..io.saved import is_saved_model
from ..io.systems import read_system
from ..online.reasons import Reason
from .arguments import targets
from .job import MISSED, Job
from .petsc import running_petsc
from .summary import describe_system, frequency_text, summarise


def run_sweep(arguments: Namespace, job: Job) -> int:
    with job.together():
        if job.first:
            _check_targets(arguments)
        saved = len(arguments.model) == 1 and os.path.isfile(arguments.model[0])
        saved = saved and is_saved_model(arguments.model[0])
    response, advice = (_from_saved_model if saved else _from_matrices)(arguments, job)
    with job.timed("write"), job.together():
        for path in arguments.output if job.first else ():
            response.write(path)
        for path in arguments.plot if job.first else ():
            title = Path(arguments.model[0]).name if arguments.model else ""
            response.plot(path, title=title, hertz=arguments.hertz is not None)
    summarise(response, arguments, job)
    missed = np.flatnonzero(response.reasons <= 0)
    if len(missed):
        names = ", ".join(Reason(value).name for value in np.unique(response.reasons[missed]))
        where = f"{len(missed)} of {len(response.omega)} points missed the tolerance ({names})"
        job.warn(
            f"{where}, the first at {frequency_text(response.omega[missed[0]], arguments)}. {advice}".strip()
        )
    return MISSED if len(missed) else 0


def _check_targets(arguments: Namespace) -> None:
    """Find out before the work, not after it, that a result cannot be written or would destroy an input."""
    named = [*arguments.model, arguments.omega or arguments.hertz, *arguments.names.values()]
    taken = {os.path.realpath(path) for name in named for path in (name, name.rpartition(":")[0]) if path}
    for path in targets(arguments):
        if os.path.realpath(path) in taken:
            raise ValueError(f"cannot write {path}: the command names that file twice; choose another name")
        taken.add(os.path.realpath(path))
    for path in arguments.output:
        check_output(path)
    for path in arguments.plot:
        check_plot(path)
    if arguments.save_model is not None:
        check_writable(arguments.save_model)


def _omega(arguments: Namespace, contents: Contents) -> np.ndarray:
    in_hertz = arguments.hertz is not None
    text = arguments.hertz if in_hertz else arguments.omega
    try:
        return parse_frequencies(text, arguments.linear, contents) * (2 * np.pi if in_hertz else 1)
    except ValueError as error:
        reason = str(error).removeprefix(f"{text}: ")
        raise ValueError(f"{'--hertz' if in_hertz else '--omega'} {text}: {reason}") from None


def _from_saved_model(arguments: Namespace, job: Job) -> tuple[FrequencyResponse, str]:
    options = dict(arguments.petsc)
    rtol = options.pop("-snap_rtol", "")
    flags = {"--shift": arguments.shift, "--save-model": arguments.save_model}
    if fixed := [f"--{role}" for role in arguments.names] + [f for f, v in flags.items() if v is not None]:
        raise ValueError(f"{fixed[0]} needs the matrices, but {arguments.model[0]} is a saved model")
    if options:
        job.warn(f"warning: a saved model runs without PETSc, and ignores {' '.join(options)}")
    with job.timed("read"), job.together():
        function = transfer.load(arguments.model[0])
        omega = _omega(arguments, {})
        try:
            function.model.setTolerances(None if rtol == "" else float(rtol or ""))
        except ValueError:
            raise ValueError(f"-snap_rtol must be a positive number, not {rtol or ''!r}") from None
    job.say("model", f"{arguments.model[0]}, saved")
    with job.timed("sweep"), job.together():
        response = function.sweep(omega)
    job.say("full solves", f"0, with a basis of {function.model.getBasisSize()} vectors")
    return response, "A saved model serves the range and tolerance that it was trained for."


def _from_matrices(arguments: Namespace, job: Job) -> tuple[FrequencyResponse, str]:
    with job.timed("read"), job.together():
        system = read_system(arguments.model, arguments.names, arguments.petsc_scalar)
        omega = _omega(arguments, system.contents)
    for doubt in system.doubts:
        job.warn(f"warning: {doubt}")
    build = transfer.first_order if system.order == 1 else transfer.second_order
    with (
        running_petsc(arguments.petsc, job),
        build(**system.matrices, shift=arguments.shift or 0.0) as function,
    ):
        job.say("system", describe_system(system, arguments.shift))
        del system
        return _train_and_sweep(function, omega, arguments, job)


def _train_and_sweep(
    function: transfer.TransferFunction, omega: np.ndarray, arguments: Namespace, job: Job
) -> tuple[FrequencyResponse, str]:
    from ..runtime import PETSc
    from ..training.settings import TRAINING_RTOL

    snap, given = function.snap, PETSc.Options("snap_").hasName
    snap.setReporting(progress=not arguments.quiet)
    snap.setTolerances(TRAINING_RTOL)
    snap.setFromOptions()
    rtol, limit = snap.getTolerances()
    if not (arguments.save_model or given("error_if_not_converged") or given("converged_reason")):
        # Nothing between the points matters, so never solve more often than there are points.
        snap.setTolerances(max_snapshots=min(limit, len(np.unique(omega))))
    with job.timed("train"):
        function.train(omega)
    with job.timed("sweep"):
        response = function.sweep(omega)
        # Near a pole, rounding in the basis can hide whether a point passes. Its full solve can tell.
        unsure = np.flatnonzero((response.reasons == Reason.DIVERGED_ROUNDING) & (response.residuals <= rtol))
        if 0 < len(unsure) <= limit - snap.getSolveCount() and not given("fallback"):
            snap.setFallback("ksp")
            solved = function.sweep(omega[unsure])
            for name, values in vars(response).items():
                values[unsure] = getattr(solved, name)
    training = snap.getTraining()
    if training.failures:
        advice = f"Note that {training.failures[0][1]}."
    elif len(training.history) >= limit:
        advice = "Training ran out of full solves: raise -snap_max_snapshots."
    else:
        advice = "More snapshots would not help: raise -snap_rtol, or use --shift to move away from a pole."
    if arguments.save_model:
        function.save(arguments.save_model)
        if training.reason < 0 and (response.reasons > 0).all():
            job.warn(f"warning: the saved model misses the tolerance in part of this range. {advice}")
    job.say("full solves", f"{snap.getSolveCount()}, for a basis of {snap.getBasisSize()} vectors")
    job.say("tolerance", f"{rtol:g}")
    return response, advice
