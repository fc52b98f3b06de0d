"""``snappetsc config``: where the native library is, and how to compile against it."""

import argparse
import shlex
import sys
import warnings
from collections.abc import Sequence

from .. import native
from ..errors import SNAPError
from .job import FAILED, INTERRUPTED

_QUERIES = {
    "--library": ("the path of the library, for -dll_append", native.library),
    "--cflags": ("the compiler's flags, PETSc's included", lambda: shlex.join(native.compile_flags())),
    "--libs": ("the linker's flags, PETSc's included", lambda: shlex.join(native.link_flags())),
}
_EPILOG = """\
examples:
  ./app -dll_append $(snappetsc config --library) -ksp_guess_type snap
  mpicc heat.c -o heat $(snappetsc config --cflags --libs)
"""


def run_config(argv: Sequence[str]) -> int:
    """Print the answers on one line. MPI does not start, so each rank of a job may run this for itself."""
    parser = argparse.ArgumentParser(
        prog="snappetsc config",
        description="Build the native library for petsc4py's PETSc, once, and say how to use it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for flag, (about, query) in _QUERIES.items():
        parser.add_argument(flag, dest="queries", action="append_const", const=query, help=about)
    try:
        queries = parser.parse_args(argv).queries or parser.error(f"give one of {', '.join(_QUERIES)}")
        with warnings.catch_warnings(record=True) as caught:
            print(*[query() for query in queries])
        for text in {str(warning.message) for warning in caught}:
            print(f"snappetsc: warning: {text}", file=sys.stderr)
    except SystemExit as done:
        return int(done.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except SNAPError as error:
        print(f"snappetsc: error: {error}", file=sys.stderr)
        return FAILED
    return 0
