"""The exceptions of the package. Bad arguments raise the built-in ValueError and TypeError."""


class SNAPError(RuntimeError):
    """A call that cannot go on in the object's present state."""


class SnapshotError(SNAPError):
    """A full solve failed. The message names the parameter."""


class NotConvergedError(SNAPError):
    """A point or the training missed the tolerance under ``-snap_error_if_not_converged``."""


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, too large, or of a kind or version that cannot be read."""
