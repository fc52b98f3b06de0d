"""Files that are made once, however many ranks and jobs ask for them at the same time."""

import contextlib
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from ..errors import SNAPError


def folder_for(inputs: Iterable[bytes]) -> Path:
    """The folder for what is made of these inputs. Programs link to its files, so it is never reused."""
    digest = hashlib.sha256()
    for item in inputs:
        digest.update(hashlib.sha256(item).digest())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "snappetsc", "native", digest.hexdigest()[:16]).absolute()


def make_once(targets: list[Path], make: Callable[[Path], None]) -> None:
    """Unless the targets, which share a folder, exist: have ``make(scratch)`` write files of their names."""
    if all(target.exists() for target in targets):
        return
    folder = targets[0].parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / "lock", "a") as lock:
            # Some cluster file systems have no locks. Then several may build, and the renaming keeps it safe.
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if all(target.exists() for target in targets):
                return
            with tempfile.TemporaryDirectory(prefix="scratch-", dir=folder) as scratch:
                make(Path(scratch))
                for target in targets:
                    os.replace(Path(scratch, target.name), target)
    except OSError as error:
        raise SNAPError(
            f"cannot build the native library in {folder} ({error.strerror}); "
            "set XDG_CACHE_HOME to a folder that you can write and that all nodes see"
        ) from None
