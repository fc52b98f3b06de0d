"""The Python end of the C interface: ../interface calls it, through the link that `connect` fills in."""

from .dispatch import connect

__all__ = ["connect"]
