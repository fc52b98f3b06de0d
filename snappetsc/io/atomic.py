"""Write a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the OSError that writing ``path`` would, so that it comes before a long computation."""
    _create_beside(path).unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give the path of a new empty file, which takes the place of ``path`` if the block ends normally.

    The temporary file is in the same folder and has the same suffix. A file that is replaced keeps its
    permissions, and a symbolic link is followed. After an exception ``path`` is as it was.
    """
    target = Path(os.path.realpath(path))
    temporary = _create_beside(path)
    try:
        yield temporary
        _sync(temporary)
        with suppress(OSError):  # there may be no old file, and some file systems have no permissions
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        _rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(target.parent)


def _rename(temporary: Path, target: Path) -> None:
    written = temporary.stat()
    try:
        os.replace(temporary, target)
    except FileNotFoundError:
        # An NFS server that has renamed the file, and then gets the request again, says this (rename(2)).
        if not (target.exists() and os.path.samestat(written, target.stat())):
            raise


def _create_beside(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.part{Path(path).suffix[:16]}")
    # New contents are never more open to others than the old ones, even while they are written.
    mode = stat.S_IMODE(target.stat().st_mode) | 0o600 if target.exists() else 0o666
    try:
        os.close(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode))
    except FileNotFoundError:
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist") from None
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    return temporary


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
