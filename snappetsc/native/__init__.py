"""The native library: the KSPGuess, and the SNAP object for C and Fortran. It is built on first use."""

from .build import compile_flags, library, link_flags

__all__ = ["compile_flags", "library", "link_flags"]
