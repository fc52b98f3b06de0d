"""Bode plots. Matplotlib is optional, and no display is needed."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .atomic import atomic_path, check_writable

if TYPE_CHECKING:
    from .results import FrequencyResponse

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
_MAX_CURVES = 64
_HIGHEST_FLOOR = 1e-3
_MAX_LEGEND = 10  # Matplotlib has as many colours


def check_plot(path: str | os.PathLike[str]) -> None:
    """Raise now what `write_bode` would raise for this path."""
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"cannot plot to {path}: the name must end in one of .{', .'.join(_FORMATS)}")
    if find_spec("matplotlib") is None:
        raise ImportError("a plot needs Matplotlib: pip install matplotlib")
    check_writable(path)


def write_bode(response: "FrequencyResponse", path: str | os.PathLike[str], title: str, hertz: bool) -> None:
    """Write the figure of `bode_figure`, whole or not at all."""
    check_plot(path)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a title in a script that the font lacks
        bode_figure(response, title, hertz).savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)


def bode_figure(response: "FrequencyResponse", title: str, hertz: bool) -> Any:
    """Magnitude and phase of the entries of H, with a mark at each point that missed the tolerance."""
    from matplotlib.figure import Figure

    order = np.argsort(response.omega)
    frequency = response.omega[order] / (2 * np.pi if hertz else 1)
    entries = response.H[order].reshape(len(order), -1)
    shown = np.sort(np.argsort(-np.nan_to_num(abs(entries)).max(axis=0))[:_MAX_CURVES])
    figure = Figure(figsize=(8, 6.5), constrained_layout=True)
    magnitude, phase = figure.subplots(2, sharex=True)
    # Far enough below the largest entry there is only the model's error, whose ripples look like physics.
    accuracy = min(response.residuals[response.reasons > 0].max(initial=0.0), _HIGHEST_FLOOR)
    floor = accuracy * abs(entries).max(axis=1)
    for entry in shown:
        known = np.isfinite(entries[:, entry]) & (abs(entries[:, entry]) > floor)
        decibels, degrees = np.full((2, len(order)), np.nan)
        decibels[known] = 20 * np.log10(abs(entries[known, entry]))
        degrees[known] = np.degrees(np.unwrap(np.angle(entries[known, entry])))
        row, column = divmod(int(entry), response.H.shape[2])
        label = f"input {column + 1} to output {row + 1}" if 1 < len(shown) <= _MAX_LEGEND else None
        style = {"linewidth": 1, "marker": "." if len(order) < 30 else ""}
        magnitude.plot(frequency, decibels, label=label, **style)
        phase.plot(frequency, degrees, **style)
    missed = frequency[response.reasons[order] <= 0]
    if len(missed):
        at_foot = magnitude.get_xaxis_transform()
        magnitude.plot(
            missed, np.full(len(missed), 0.02), "r|", transform=at_foot, label="missed the tolerance"
        )
    if magnitude.get_legend_handles_labels()[0]:
        magnitude.legend(fontsize="small", loc="upper right")
    steps = np.diff(frequency)
    if frequency[0] > 0 and len(steps) and not np.allclose(steps, steps[0], atol=0):
        magnitude.set_xscale("log")
    if len(shown) < entries.shape[1]:
        title = f"{title} (the {len(shown)} largest of {entries.shape[1]} entries)"
    printable = "".join(character if character.isprintable() else "?" for character in title)
    magnitude.set_title(printable.replace("$", r"\$"), usetex=False)  # a file's name is not mathematics
    magnitude.set_ylabel("magnitude (dB)")
    phase.set(ylabel="phase (degrees)", xlabel="frequency (Hz)" if hertz else "frequency (rad/s)")
    for axes in (magnitude, phase):
        axes.grid(alpha=0.3)
    return figure
