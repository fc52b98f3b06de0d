"""The command's arguments: its own have two dashes, and those with one are PETSc's."""

import argparse
import contextlib
import math
import os
import re
from collections.abc import Sequence
from dataclasses import fields
from typing import NoReturn

from .. import __version__
from ..io.petsc_binary import SCALARS
from ..io.structure import Structure
from ..io.systems import ROLES
from ..io.touchstone import KINDS

_DESCRIPTION = """\
Compute H(i omega) at many frequencies from a few full solves, for
  a first-order system    H(s) = C (s E - A)^-1 B + D, or
  a second-order system   H(s) = C (s^2 M + s damping + K)^-1 B + D.
"""
_EPILOG = """\
Options with one dash go to PETSc. The most useful:
  -snap_rtol R             hold every point to a relative residual, and to --tol only if that is given
  -snap_max_snapshots N    the most full solves
  -snap_monitor, -snap_view, -log_view, -snap_ksp_type ..., -snap_pc_type ...

Exit status: 0 if every point met the tolerance, 1 if some did not or an export
failed its check (the files are still written), 2 for an error.

example:
  snappetsc sweep rail.mat --omega 1e-4:1e2:5000 --output H.npz --plot bode.png --tol 1e-6
"""
_ROLE_HELP = {
    "A": "first order: the state matrix",
    "E": "first order: the mass matrix (default: the identity)",
    "M": "second order: the mass matrix",
    "K": "second order: the stiffness matrix",
    "damping": "second order: the damping (default: E, or a D as large as K, or none)",
    "B": "the inputs",
    "C": "the outputs (default: B transposed)",
    "D": "the feed-through (default: zero)",
}
_OWN_WITH_ONE_DASH = re.compile(
    "-(omega|hertz|hz|linear|output|plot|shift|tol|quiet|save-model|damping|[A-EKM]"
    "|force|probe|dofs|rayleigh|loss-factor|symmetric|export|poles|touchstone|reference)"
)
_SHORT = ("-h", "-o")
# The values of these may start with a minus.
_NUMERIC = (
    "--omega",
    "--hertz",
    "--hz",
    "--shift",
    "--tol",
    "--force",
    "--probe",
    "--rayleigh",
    "--loss-factor",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, with PETSc's in ``petsc``, and those on the matrices in ``names`` and ``structure``."""
    own, petsc = _separate(argv)
    arguments = _parser().parse_args(own)
    if arguments.command != "sweep":
        raise ValueError(f"{arguments.command} must be the first argument")
    arguments.petsc = petsc
    arguments.names = {
        role: getattr(arguments, role) for role in ROLES if getattr(arguments, role) is not None
    }
    arguments.structure = Structure(
        **{field.name: getattr(arguments, field.name) for field in fields(Structure)}
    )
    if not arguments.model and not arguments.names:
        taken = [
            f" ({value} was taken as the value of {key})" for key, value in petsc.items() if _is_file(value)
        ]
        raise ValueError(f"name the model's file right after 'sweep'{''.join(taken)}")
    if "-options_file" in petsc and not os.path.exists(petsc["-options_file"] or ""):
        raise ValueError(f"-options_file {petsc['-options_file'] or ''}: no such file")
    return arguments


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _coefficient(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number that is not negative, not {text!r}")


def _rayleigh(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(
            f"write ALPHA,BETA with decimal points, such as 0.5,1e-6, not {text!r}"
        )
    alpha, beta = map(_coefficient, text.split(","))
    return alpha, beta


def _is_file(value: str | None) -> bool:
    return value is not None and os.path.isfile(value)


def _is_option(word: str) -> bool:
    return re.match(r"--|-(?!(inf|infinity|nan)$)[A-Za-z]", word) is not None


def _separate(argv: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    own: list[str] = []
    petsc: dict[str, str | None] = {}
    words = list(argv)
    while words:
        word = words.pop(0)
        has_value = bool(words) and not _is_option(words[0])
        if word == "--":
            return [*own, word, *words], petsc
        if word in _NUMERIC and has_value:
            own.append(f"{word}={words.pop(0)}")
        elif re.match(r"--(snap|ksp|pc|mat|log|options)_|-\w+=", word):
            raise ValueError(
                f"{word}: write PETSc's options with one dash and a space, as in -snap_rtol 1e-8"
            )
        elif word.startswith("--") or word in _SHORT or not _is_option(word):
            own.append(word)
        elif _OWN_WITH_ONE_DASH.fullmatch(word):
            raise ValueError(f"write -{word}: options with one dash go to PETSc")
        else:
            petsc[word] = words.pop(0) if has_value else None
    return own, petsc


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="snappetsc", description="Fast parameter sweeps with PETSc.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"snappetsc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    # Only for the help: command.py runs it.
    commands.add_parser("config", help="the native library for C and Fortran programs and for -dll_append")
    sweep = commands.add_parser(
        "sweep",
        help="compute the frequency response of a model",
        usage="snappetsc sweep MODEL (--omega | --hertz) LO:HI:N [options] [PETSc options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    sweep.add_argument(
        "model",
        nargs="*",
        metavar="MODEL",
        help="a MATLAB, Matrix Market, PETSc or NumPy file, a set name.A name.B ..., "
        "the export of ANSYS, Abaqus, Nastran or CalculiX, or a saved model",
    )
    points = sweep.add_argument_group("frequencies")
    either = points.add_mutually_exclusive_group(required=True)
    either.add_argument(
        "--omega",
        metavar="LO:HI:N",
        help="N log-spaced points in rad/s; or a text file, a variable of MODEL, or a list such as 1,2,5",
    )
    either.add_argument("--hertz", "--hz", metavar="LO:HI:N", help="the same in hertz")
    points.add_argument("--linear", action="store_true", help="space LO:HI:N evenly")
    points.add_argument("--shift", type=float, metavar="SIGMA", help="evaluate at s = SIGMA + i omega")
    results = sweep.add_argument_group("results")
    results.add_argument(
        "--tol",
        type=_positive,
        metavar="T",
        help="the relative error in each entry of H, down to 60 dB below its peak (default: 1e-4)",
    )
    results.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=".npz, .csv, .mat, or Touchstone (.s1p, .s2p, ...); may be repeated",
    )
    results.add_argument(
        "--touchstone", type=str.upper, choices=KINDS, help="which parameters H is, for a Touchstone file"
    )
    results.add_argument("--reference", type=_positive, metavar="OHMS", help="for S (default: 50)")
    results.add_argument(
        "--plot",
        action="append",
        default=[],
        metavar="FILE",
        help="a Bode plot: .png, .pdf, .svg, .eps or .jpg",
    )
    results.add_argument(
        "--export",
        metavar="FILE",
        help="a small real state-space model A, B, C, D for the band: .mat or .npz",
    )
    results.add_argument(
        "--poles",
        nargs="?",
        const="",
        metavar="FILE",
        help="list the poles in the band, or write them to .csv",
    )
    results.add_argument("--save-model", metavar="FILE", help="the reduced model, to give as MODEL later")
    results.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    _add_structure(sweep.add_argument_group("finite element exports"))
    matrices = sweep.add_argument_group(
        "matrices with unusual names", "NAME is a variable of MODEL, a file, FILE:VARIABLE, or 'none'."
    )
    for role in ROLES:
        matrices.add_argument(f"--{role}", metavar="NAME", help=_ROLE_HELP[role])
    matrices.add_argument(
        "--petsc-scalar",
        choices=list(SCALARS),
        metavar="TYPE",
        help=f"the scalars of a PETSc file, where its length leaves them open: {', '.join(SCALARS)}",
    )
    return parser


def _add_structure(group: argparse._ArgumentGroup) -> None:
    for flag, meaning in (
        ("--force", "an input: a unit force, such as 12:3 or 12:UZ, or on the equation of this number"),
        ("--probe", "an output: a displacement, named in the same way (default: at the forces)"),
    ):
        group.add_argument(
            flag, action="append", default=[], metavar="NODE:DOF", help=f"{meaning}; may be repeated"
        )
    group.add_argument(
        "--dofs", metavar="FILE", help="the .dof or .mapping file, if it has another name than K's"
    )
    group.add_argument(
        "--rayleigh", type=_rayleigh, metavar="ALPHA,BETA", help="add the damping ALPHA M + BETA K"
    )
    group.add_argument("--loss-factor", type=_coefficient, metavar="ETA", help="use (1 + i ETA) K")
    group.add_argument(
        "--symmetric", action="store_true", help="complete matrices of which the file holds one triangle"
    )


def targets(arguments: argparse.Namespace) -> list[str]:
    """The files that the command is to write."""
    single = (arguments.export, arguments.poles, arguments.save_model)
    return [*arguments.output, *arguments.plot, *filter(None, single)]


def flags_on_matrices(arguments: argparse.Namespace) -> list[str]:
    """Those of the given flags that a saved model cannot follow."""
    names = [*ROLES, "shift", "save_model", *(field.name for field in fields(Structure))]
    given = {name: getattr(arguments, name) for name in names}
    return [
        f"--{name.replace('_', '-')}"
        for name, value in given.items()
        if value not in (None, []) and value is not False
    ]
