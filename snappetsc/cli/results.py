"""What the command writes, and the checks that it can before the work starts."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..io.atomic import check_writable
from ..io.plot import check_plot
from ..io.results import FrequencyResponse, check_output
from ..io.state_space import check_export, check_poles
from ..io.touchstone import ports_of
from .arguments import targets


def check_targets(arguments: Namespace) -> None:
    """Refuse a result that cannot be written, or that would destroy an input."""
    named = [*arguments.model, arguments.omega or arguments.hertz, *arguments.names.values()]
    named += [arguments.dofs] if arguments.dofs else []
    taken = {os.path.realpath(path) for name in named for path in (name, name.rpartition(":")[0]) if path}
    for path in targets(arguments):
        if os.path.realpath(path) in taken:
            raise ValueError(f"cannot write {path}: the command names that file twice; choose another name")
        taken.add(os.path.realpath(path))
        check_writable(path)
    for path in arguments.plot:
        check_plot(path)
    if arguments.export is not None:
        check_export(arguments.export)
    if arguments.poles:
        check_poles(arguments.poles)
    if arguments.touchstone and not any(map(ports_of, arguments.output)):
        raise ValueError("--touchstone needs a file of that format, such as --output H.s2p")
    if arguments.reference is not None and arguments.touchstone != "S":
        raise ValueError("--reference is the resistance that S refers to, and needs --touchstone S")


def check_fit(arguments: Namespace, shape: tuple[int, ...], omega: np.ndarray) -> None:
    """The checks that need the frequencies, and the shape of H at each."""
    for path in arguments.output:
        check_output(path, shape, omega, arguments.touchstone)
    if (arguments.export is not None or arguments.poles is not None) and omega.min() == omega.max():
        raise ValueError("--export and --poles need a band: give at least two frequencies")


def write_response(response: FrequencyResponse, arguments: Namespace) -> None:
    for path in arguments.output:
        response.write(path, touchstone=arguments.touchstone, reference=arguments.reference or 50.0)
    for path in arguments.plot:
        title = Path(arguments.model[0]).name if arguments.model else ""
        response.plot(path, title=title, hertz=arguments.hertz is not None)
