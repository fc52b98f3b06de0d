"""Tells saved models from model files. The format itself is in `snappetsc.storage`."""

import os

MAGIC = b"\x89snappetsc\r\n\x1a\n\0\0"


def is_saved_model(path: str | os.PathLike[str]) -> bool:
    """Whether the file starts as a saved model or checkpoint does. False if it cannot be read."""
    if not os.path.isfile(os.fspath(path)):  # a pipe would block
        return False
    try:
        with open(path, "rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False
