"""From the arguments to an exit status."""

import contextlib
import io
import sys
from collections.abc import Sequence

from ..errors import NotConvergedError, SNAPError
from .arguments import parse
from .config import run_config
from .job import FAILED, INTERRUPTED, MISSED, Job
from .sweep import run_sweep


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    if argv and argv[0] == "config":
        return run_config(argv[1:])
    job = Job()
    try:
        with contextlib.redirect_stdout(sys.stdout if job.first else io.StringIO()):  # --help
            arguments = parse(argv)
        job.quiet = arguments.quiet
        return run_sweep(arguments, job)
    except SystemExit as done:
        return int(done.code or 0)
    except KeyboardInterrupt:
        job.warn("interrupted")
        return INTERRUPTED
    except NotConvergedError as error:
        job.warn(str(error))
        return MISSED
    except (ValueError, TypeError, OSError, ImportError, MemoryError, SNAPError) as error:
        job.warn(f"error: {_explain(error)}")
        return FAILED
    except RuntimeError as error:
        if not hasattr(error, "ierr"):
            raise
        job.warn(f"error: PETSc: {_explain(error)}")
        return FAILED


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))
