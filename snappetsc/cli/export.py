"""``--export`` and ``--poles``."""

from argparse import Namespace

import numpy as np

from ..applications.realization import Realizable
from ..io.state_space import BandPoles
from .job import Job
from .summary import frequency_text

_MOST_LISTED = 10  # poles, unless --poles asks for them


def export(function: Realizable, omega: np.ndarray, arguments: Namespace, job: Job) -> list[str]:
    """Write what was asked for, and return what it lacks."""
    if arguments.export is None:
        with job.timed("poles"):
            model, poles = None, function.poles(omega, check=False)
    else:
        with job.timed("export"):
            model = function.to_state_space(omega, check=False)
        poles = model.poles
        stability = "stable" if model.stable else "not stable"
        job.say("state space", f"order {model.order}, {stability}, error {model.error:.1e} on the band")
    with job.together():
        if job.first and model is not None:
            model.write(arguments.export)
        if job.first and arguments.poles:
            poles.write(arguments.poles)
    _list(poles, arguments, job)
    failures = [model and model.failure, poles.failure if arguments.poles is not None else None]
    if failures[0] and arguments.loss_factor:
        failures[0] += ". No system in time has a constant loss factor: use --rayleigh"
    return [failure for failure in failures if failure]


def _list(poles: BandPoles, arguments: Namespace, job: Job) -> None:
    count = len(poles.values)
    shown = count if arguments.poles == "" else min(count, _MOST_LISTED)
    job.say("poles", f"{count} resolved in the band" + (f"; the first {shown}:" if shown < count else ""))
    for omega, damping in zip(poles.omega[:shown], poles.damping):
        job.say("", f"{frequency_text(omega, arguments):>18}, damping ratio {round(damping, 7) + 0:.4g}")
