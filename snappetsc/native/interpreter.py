"""What the native library must know to start this very Python later, with no environment set."""

import os
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("snappetsc", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "threadpoolctl")


def python_header(arch: str) -> str:
    """The text of snappython.h. ``arch`` is the PETSC_ARCH that the library is for."""
    version = sysconfig.get_python_version()
    call = f"start(LINK, bool(OURS), {version!a}, {_homes()!a}, {arch!a})"
    macros = {
        "VERSION": version,
        "EXECUTABLE": _executable(),
        "HOME": os.environ.get("PYTHONHOME", ""),
        "LIBRARY": _shared_library(),
        "STARTUP": ascii(Path(__file__).with_name("startup.py").read_text() + call),
    }
    return "".join(f"#define SNAP_PYTHON_{name} {_literal(text)}\n" for name, text in macros.items())


def _literal(text: str) -> str:
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'


def _homes() -> dict[str, str]:
    """The folder from which each package is imported."""
    homes = {}
    for name in _PACKAGES:
        if (spec := find_spec(name)) is not None and spec.origin is not None:
            homes[name] = str(Path(spec.origin).absolute().parents[bool(spec.submodule_search_locations)])
    return homes


def _executable() -> str:
    """One name for python, python3 and python3.x, so that they share a library."""
    usual = Path(sys.executable).with_name("python3")
    return str(usual) if usual.exists() and usual.samefile(sys.executable) else sys.executable


def _shared_library() -> str:
    """A Python that is linked statically, as Debian's and conda's are, may still have one beside it."""
    stem = f"libpython{sysconfig.get_config_var('LDVERSION')}.so"
    folders = (sysconfig.get_config_var("LIBDIR") or "", os.path.join(sys.base_prefix, "lib"))
    candidates = (os.path.join(folder, stem + suffix) for folder in folders for suffix in (".1.0", ""))
    return next(filter(os.path.exists, candidates), stem + ".1.0")
