"""``snappetsc sweep``: from a model file to a frequency response."""

import os
import re
from argparse import Namespace
from typing import Any

import numpy as np

from ..applications import transfer
from ..io.checks import Contents
from ..io.frequencies import parse_frequencies
from ..io.results import FrequencyResponse
from ..io.saved import is_saved_model
from ..io.systems import SystemMatrices, read_system
from ..online.reasons import Reason
from ..online.tolerances import DEFAULT_ERROR, DEFAULT_RTOL, ErrorTolerances
from .arguments import flags_on_matrices
from .export import export
from .job import MISSED, Job
from .petsc import running_petsc
from .results import check_fit, check_targets, write_response
from .summary import (
    describe_system,
    describe_tolerances,
    faint_entries,
    frequency_text,
    summarise,
    summarise_work,
    worst_error,
)


def run_sweep(arguments: Namespace, job: Job) -> int:
    with job.together():
        if job.first:
            check_targets(arguments)
        saved = len(arguments.model) == 1 and os.path.isfile(arguments.model[0])
        saved = saved and is_saved_model(arguments.model[0])
    return (_from_saved_model if saved else _from_matrices)(arguments, job)


def _deliver(function: Any, response: FrequencyResponse, advice: str, arguments: Namespace, job: Job) -> int:
    """Write and report. H comes first, so that it is kept whatever becomes of the export."""
    with job.timed("write"), job.together():
        if job.first:
            write_response(response, arguments)
    summarise(response, arguments, job)
    failures = []
    missed = np.flatnonzero(response.reasons <= 0)
    if len(missed):
        names = ", ".join(Reason(value).name for value in np.unique(response.reasons[missed]))
        where = f"{len(missed)} of {len(response.omega)} points missed the tolerance ({names})"
        failures.append(
            f"{where}, the first at {frequency_text(response.omega[missed[0]], arguments)}. {advice}"
        )
    elif (error := worst_error(response) or 0.0) > 10 * (arguments.tol or DEFAULT_ERROR):
        job.warn(f"warning: every point met its tolerance, but H may be off by {error:.1e}: see --tol")
    if arguments.export is not None or arguments.poles is not None:
        failures += export(function, response.omega, arguments, job)
    summarise_work(arguments, job)
    for failure in failures:
        job.warn(failure)
    return MISSED if failures else 0


def _omega(arguments: Namespace, contents: Contents) -> np.ndarray:
    in_hertz = arguments.hertz is not None
    text = arguments.hertz if in_hertz else arguments.omega
    try:
        return parse_frequencies(text, arguments.linear, contents) * (2 * np.pi if in_hertz else 1)
    except ValueError as error:
        reason = str(error).removeprefix(f"{text}: ")
        raise ValueError(f"{'--hertz' if in_hertz else '--omega'} {text}: {reason}") from None


def _from_saved_model(arguments: Namespace, job: Job) -> int:
    options = dict(arguments.petsc)
    rtol = options.pop("-snap_rtol", "")
    if fixed := flags_on_matrices(arguments):
        raise ValueError(f"{fixed[0]} needs the matrices, but {arguments.model[0]} is a saved model")
    if options:
        job.warn(f"warning: a saved model runs without PETSc, and ignores {' '.join(options)}")
    with job.timed("read"), job.together():
        function = transfer.load(arguments.model[0])
        omega = _omega(arguments, {})
        check_fit(arguments, function.shape, omega)
        try:
            function.model.setTolerances(None if rtol == "" else float(rtol or ""))
        except ValueError:
            raise ValueError(f"-snap_rtol must be a positive number, not {rtol or ''!r}") from None
        if arguments.tol is not None:
            function.model.setErrorTolerances(outputs=arguments.tol)
    job.say("model", f"{arguments.model[0]}, saved")
    with job.timed("sweep"), job.together():
        response = function.sweep(omega)
    job.say("full solves", f"0, with a basis of {function.model.getBasisSize()} vectors")
    job.say("tolerance", describe_tolerances(function.model, float(rtol) if rtol else None))
    advice = "A saved model serves the range and tolerance that it was trained for."
    return _deliver(function, response, advice, arguments, job)


def _from_matrices(arguments: Namespace, job: Job) -> int:
    with job.timed("read"), job.together():
        system = read_system(arguments.model, arguments.names, arguments.petsc_scalar, arguments.structure)
        omega = _omega(arguments, system.contents)
    for doubt in system.doubts:
        job.warn(f"warning: {doubt}")
    with (
        running_petsc(arguments.petsc, job),
        _built(system, arguments.shift or 0.0) as function,
    ):
        check_fit(arguments, function.shape, omega)
        job.say("system", describe_system(system, arguments.shift))
        del system
        return _deliver(function, *_train_and_sweep(function, omega, arguments, job), arguments, job)


def _built(system: SystemMatrices, shift: float) -> transfer.TransferFunction:
    build = transfer.first_order if system.order == 1 else transfer.second_order
    try:
        return build(**system.matrices, shift=shift)
    except ValueError as error:
        role = re.split(r"\W", str(error))[0]  # a message about a matrix starts with its name
        if role not in system.sources:
            raise
        raise ValueError(f"{error} ({role} is {system.sources[role]}; name another with --{role})") from None


def _train_and_sweep(
    function: transfer.TransferFunction, omega: np.ndarray, arguments: Namespace, job: Job
) -> tuple[FrequencyResponse, str]:
    from ..runtime import PETSc

    snap, given = function.snap, PETSc.Options("snap_").hasName
    snap.setReporting(progress=not arguments.quiet)
    snap.setFromOptions()
    floor = (
        snap.getErrorTolerances()[2] or ErrorTolerances.floor
    )  # to name it has errors estimated in any case
    snap.setErrorTolerances(outputs=arguments.tol, output_floor=floor)
    rtol, limit = snap.getTolerances()
    with job.timed("train"):
        function.train(omega, planned=not (arguments.save_model or given("fallback")))
    with job.timed("sweep"):
        response = function.sweep(omega)
    training = snap.getTraining()
    if training.failures:
        advice = f"Note that {training.failures[0][1]}."
    elif len(training.history) >= limit:
        advice = "Training ran out of full solves: raise -snap_max_snapshots."
    elif faint := faint_entries(response, arguments.tol or DEFAULT_ERROR):
        advice = (
            f"The error is in {faint}, far below the other entries and lost in rounding. "
            "If it should vanish, as by symmetry, leave out that input or output."
        )
    else:
        advice = (
            "More snapshots would not help: raise the tolerance, or use --shift to move away from a pole."
        )
    if arguments.save_model:
        function.save(arguments.save_model)
        if training.reason < 0 and (response.reasons > 0).all():
            job.warn(f"warning: the saved model misses the tolerance in part of this range. {advice}")
    job.say("full solves", f"{snap.getSolveCount()}, for a basis of {snap.getBasisSize()} vectors")
    named = rtol or any(snap.getErrorTolerances()[:2])
    job.say("tolerance", describe_tolerances(snap.getReducedModel(), rtol if named else DEFAULT_RTOL))
    return response, advice
