"""Bode plots. Matplotlib is optional, and no display is needed."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import atomic_path, check_writable
from .results import FrequencyResponse, name_entries

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
_MAX_CURVES = 64
_HIGHEST_FLOOR = 1e-3
_MARGIN = 10  # a value is drawn if it is this many times its estimated error
_MAX_LEGEND = 10  # Matplotlib has as many colours


def check_plot(path: str | os.PathLike[str]) -> None:
    """Raise now what `write_bode` would raise for this path."""
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"cannot plot to {path}: the name must end in one of .{', .'.join(_FORMATS)}")
    if find_spec("matplotlib") is None:
        raise ImportError("a plot needs Matplotlib: pip install matplotlib")
    check_writable(path)


def write_bode(response: FrequencyResponse, path: str | os.PathLike[str], title: str, hertz: bool) -> None:
    """Write the figure of `bode_figure`, whole or not at all."""
    check_plot(path)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a title in a script that the font lacks
        bode_figure(response, title, hertz).savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)


def _least_drawn(response: FrequencyResponse) -> np.ndarray:
    """In the shape of H. With no estimate, the residual is all that tells how far below the peak to trust."""
    if response.errors is not None:
        return _MARGIN * response.errors
    accuracy = min(response.residuals[response.reasons > 0].max(initial=0.0), _HIGHEST_FLOOR)
    return np.full(response.H.shape, accuracy * abs(response.H[np.isfinite(response.H)]).max(initial=0.0))


def bode_figure(response: FrequencyResponse, title: str, hertz: bool) -> Any:
    """Magnitude and phase of the entries of H, with a mark at each point that missed the tolerance."""
    from matplotlib.figure import Figure

    order = np.argsort(response.omega)
    frequency = response.omega[order] / (2 * np.pi if hertz else 1)
    entries = response.H[order].reshape(len(order), -1)
    zero = np.zeros(entries.shape[1], bool) if response.zero is None else response.zero.ravel()
    shown = np.argsort(-np.nan_to_num(abs(entries)).max(axis=0))
    shown = np.sort(shown[~zero[shown]][:_MAX_CURVES])
    figure = Figure(figsize=(8, 6.5), constrained_layout=True)
    magnitude, phase = figure.subplots(2, sharex=True)
    # The ripples of a model's error look like antiresonances.
    trusted = np.isfinite(entries) & (abs(entries) > _least_drawn(response)[order].reshape(entries.shape))
    for entry in shown:
        known = trusted[:, entry]
        decibels, degrees = np.full((2, len(order)), np.nan)
        decibels[known] = 20 * np.log10(abs(entries[known, entry]))
        degrees[known] = np.degrees(np.unwrap(np.angle(entries[known, entry])))
        row, column = divmod(int(entry), response.H.shape[2])
        named = len(zero) > 1 and len(shown) <= _MAX_LEGEND
        label = f"input {column + 1} to output {row + 1}" if named else None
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
        magnitude.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
    notes = [f"Zero to rounding: {name_entries(zero.reshape(response.H.shape[1:]))}."] if zero.any() else []
    if not trusted[:, shown].all():
        notes.append("No curve is drawn where it would be mostly error.")
    if notes:
        figure.supxlabel("\n".join(notes), fontsize="small")
    steps = np.diff(frequency)
    if frequency[0] > 0 and len(steps) and not np.allclose(steps, steps[0], atol=0):
        magnitude.set_xscale("log")
    if len(shown) < np.count_nonzero(~zero):
        title = f"{title} (the {len(shown)} largest of {entries.shape[1]} entries)"
    printable = "".join(character if character.isprintable() else "?" for character in title)
    magnitude.set_title(printable.replace("$", r"\$"), usetex=False)  # a file's name is not mathematics
    magnitude.set_ylabel("magnitude (dB)")
    phase.set(ylabel="phase (degrees)", xlabel="frequency (Hz)" if hertz else "frequency (rad/s)")
    for axes in (magnitude, phase):
        axes.grid(alpha=0.3)
    return figure
