"""The SNAP object."""

from .interface import SNAP

__all__ = ["SNAP"]
