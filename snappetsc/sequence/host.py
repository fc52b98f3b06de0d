"""What differs when Python runs inside a compiled program."""

import functools
import sys
import traceback
from collections.abc import Callable
from typing import ParamSpec

from .capi import PETSc

#: Whether PETSc started this Python, for ``-python``.
EMBEDDED = not sys.orig_argv

_Arguments = ParamSpec("_Arguments")


def explains_errors(method: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Print what a method raises, if it returns to C: there PETSc 3.18 keeps only an error code."""
    if not EMBEDDED:
        return method

    @functools.wraps(method)
    def explaining(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
        try:
            method(*arguments, **keywords)
        except PETSc.Error:
            raise
        except Exception:
            traceback.print_exc(limit=-1)
            sys.stderr.flush()
            raise

    return explaining
