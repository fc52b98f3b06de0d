"""The ``snappetsc`` command. PETSc starts only once it is needed, so a saved model runs without it."""

import contextlib
import io
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from snappetsc import Reason, cli_arguments
from snappetsc.applications import transfer
from snappetsc.errors import NotConvergedError, SNAPError
from snappetsc.io.atomic import check_writable
from snappetsc.io.checks import Contents
from snappetsc.io.frequencies import parse_frequencies
from snappetsc.io.plot import check_plot
from snappetsc.io.results import FrequencyResponse, check_output
from snappetsc.io.saved import is_saved_model
from snappetsc.io.systems import System, read_system

__all__ = ["main"]

_MISSED, _FAILED, _INTERRUPTED = 1, 2, 130
_JOB_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
_KSP_PREFIXES = ("ksp", "pc", "mat", "sub", "mg", "fieldsplit", "redundant", "telescope", "rescue")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit status."""
    job = _Job()
    try:
        with contextlib.redirect_stdout(sys.stdout if job.first else io.StringIO()):  # --help
            arguments = cli_arguments.parse(sys.argv[1:] if argv is None else argv)
        job.quiet = arguments.quiet
        return _sweep(arguments, job)
    except SystemExit as done:
        return int(done.code or 0)
    except KeyboardInterrupt:
        job.warn("interrupted")
        return _INTERRUPTED
    except NotConvergedError as error:
        job.warn(str(error))
        return _MISSED
    except (ValueError, TypeError, OSError, ImportError, MemoryError, SNAPError) as error:
        job.warn(f"error: {_explain(error)}")
        return _FAILED
    except RuntimeError as error:
        if not hasattr(error, "ierr"):
            raise
        job.warn(f"error: PETSc: {_explain(error)}")
        return _FAILED


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


class _Job:
    """The ranks that run the command, of which the first prints and writes, and the time of each phase."""

    def __init__(self) -> None:
        self.quiet = False
        self.comm: Any = None
        self.first = True
        self.seconds: dict[str, float] = {}
        self.start = time.perf_counter()
        if any(os.environ.get(name, "1") != "1" for name in _JOB_SIZE_VARIABLES):
            try:
                from mpi4py import MPI
            except ImportError:  # a saved model needs no MPI, but must still be written once
                self.first = next((os.environ[n] for n in _RANK_VARIABLES if n in os.environ), "0") == "0"
            else:
                self.join(MPI.COMM_WORLD)

    def join(self, comm: Any) -> None:
        self.comm, self.first = comm, comm.rank == 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For work that does not communicate: an error on any rank is raised on all."""
        if self.comm is None:
            yield
            return
        from snappetsc.parallel.collectives import together

        with together(self.comm):
            yield

    @contextlib.contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] = time.perf_counter() - start

    def say(self, label: str, text: str) -> None:
        if not self.quiet:
            self._print(f"{label:<16}{text}", sys.stdout)

    def warn(self, text: str) -> None:
        self._print(f"snappetsc: {text}", sys.stderr)

    def _print(self, text: str, stream: Any) -> None:
        if self.first:
            # Names come from files: they may hold escape codes, or characters that the terminal lacks.
            shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
            encoding = stream.encoding or "utf-8"
            try:
                print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
            except BrokenPipeError:  # the reader of the summary has left; the files are still wanted
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _sweep(arguments: Namespace, job: _Job) -> int:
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
    _summarise(response, arguments, job)
    missed = np.flatnonzero(response.reasons <= 0)
    if len(missed):
        names = ", ".join(Reason(value).name for value in np.unique(response.reasons[missed]))
        where = f"{len(missed)} of {len(response.omega)} points missed the tolerance ({names})"
        job.warn(
            f"{where}, the first at {_frequency(response.omega[missed[0]], arguments)}. {advice}".strip()
        )
    return _MISSED if len(missed) else 0


def _targets(arguments: Namespace) -> list[str]:
    return [*arguments.output, *arguments.plot, *([arguments.save_model] if arguments.save_model else [])]


def _check_targets(arguments: Namespace) -> None:
    """Find out before the work, not after it, that a result cannot be written or would destroy an input."""
    named = [*arguments.model, arguments.omega or arguments.hertz, *arguments.names.values()]
    taken = {os.path.realpath(path) for name in named for path in (name, name.rpartition(":")[0]) if path}
    for path in _targets(arguments):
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


def _from_saved_model(arguments: Namespace, job: _Job) -> tuple[FrequencyResponse, str]:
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


def _from_matrices(arguments: Namespace, job: _Job) -> tuple[FrequencyResponse, str]:
    with job.timed("read"), job.together():
        system = read_system(arguments.model, arguments.names, arguments.petsc_scalar)
        omega = _omega(arguments, system.contents)
    for doubt in system.doubts:
        job.warn(f"warning: {doubt}")
    build = transfer.first_order if system.order == 1 else transfer.second_order
    with _petsc(arguments.petsc, job), build(**system.matrices, shift=arguments.shift or 0.0) as function:
        job.say("system", _describe(system, arguments.shift))
        del system
        return _train_and_sweep(function, omega, arguments, job)


def _train_and_sweep(
    function: transfer.TransferFunction, omega: np.ndarray, arguments: Namespace, job: _Job
) -> tuple[FrequencyResponse, str]:
    from snappetsc.options import TRAINING_RTOL
    from snappetsc.runtime import PETSc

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


@contextlib.contextmanager
def _petsc(options: dict[str, str | None], job: _Job) -> Iterator[None]:
    """Start PETSc with these options or, if it runs already, lend them to it."""
    running = "petsc4py.PETSc" in sys.modules
    try:
        if not running:
            import petsc4py

            words = [word for pair in options.items() for word in pair if word is not None]
            petsc4py.init(["snappetsc", *words])
            import petsc4py.PETSc
        from snappetsc.options import TABLE
        from snappetsc.runtime import PETSc
    except ImportError as error:
        raise ImportError(
            f"training needs petsc4py, slepc4py and mpi4py ({error}); only a saved model runs without them"
        ) from None
    job.join(PETSc.COMM_WORLD.tompi4py())
    _warn_of_unknown(options, [f"-snap_{option.name}" for option in TABLE], job)
    database = PETSc.Options()
    before = database.getAll()
    lent = options if running else {}
    try:
        for name, value in lent.items():
            database.setValue(name, value)
        yield
    finally:
        for name in lent:
            database.delValue(name)
            if name[1:] in before:
                database.setValue(name, before[name[1:]])


def _warn_of_unknown(options: dict[str, str | None], known: list[str], job: _Job) -> None:
    """PETSc ignores a misspelt option in silence."""
    for name in options:
        head, _, rest = name[1:].partition("_")
        if head in ("ksp", "pc"):
            job.warn(f"warning: {name} has no effect; the full solves answer to -snap_{name[1:]}")
        elif name not in known and not (head == "snap" and rest.partition("_")[0] in _KSP_PREFIXES):
            near = get_close_matches(name if head == "snap" else f"-snap_{name[1:]}", known, 1, 0.85)
            if head == "snap" or near:
                job.warn(f"warning: unknown option {name}" + (f"; did you mean {near[0]}?" if near else ""))


def _describe(system: System, shift: float | None) -> str:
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


def _frequency(omega: float, arguments: Namespace) -> str:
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


def _summarise(response: FrequencyResponse, arguments: Namespace, job: _Job) -> None:
    if job.quiet or not job.first:
        return
    points, outputs, inputs = response.H.shape
    met = response.reasons > 0
    job.say(
        "worst residual", f"{response.residuals.max():.2e}; {met.sum()} of {points} points met the tolerance"
    )
    text = f"{points} points x {outputs} outputs x {inputs} inputs"
    if met.all():
        index, peak = _peak(response.H)
        text += f"; the 2-norm peaks at {peak:.6g}, at {_frequency(response.omega[index], arguments)}"
    job.say("H", text)
    phases = ", ".join(f"{phase} {seconds:.2f} s" for phase, seconds in job.seconds.items())
    job.say("times", f"{phases}; {time.perf_counter() - job.start:.2f} s in all")
    job.say("wrote", ", ".join(_targets(arguments)) or "nothing: see --output, --plot and --save-model")
