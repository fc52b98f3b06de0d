"""Ctrl-C during set-up takes effect between snapshots, on all ranks at once."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..parallel.collectives import Comm, anywhere


@contextmanager
def deferred_interrupt(comm: Comm) -> Iterator[Callable[[], None]]:
    """Hold back SIGINT until the yielded check, or the block's end. A second one is not held.

    The check raises on this rank only, so run it inside `together`.
    """
    pending: list[bool] = []

    def hold(*arguments: Any) -> None:
        if pending:
            raise KeyboardInterrupt
        pending.append(True)

    def check() -> None:
        if pending:
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, hold)
    try:
        yield check
        if anywhere(comm, pending):
            raise KeyboardInterrupt
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
