"""Medians of repeats, and the table that sets a time beside its peer's."""

import os
import time
from collections.abc import Callable

import numpy as np

HEADER = "| work | time | accuracy | beside | time | accuracy | ratio | target |\n" + "|---" * 8 + "|"


def medians(repeats: int, *calls: Callable[[], object]) -> np.ndarray:
    """Seconds for each call. They take turns, so that a machine whose speed drifts treats them alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[index]()
        times[repeat, index] = time.perf_counter() - start
    return np.median(times, axis=0)


def outside_job() -> dict[str, str]:
    """The environment for a child process that is no rank of ours, and has packages of its own."""
    return {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "OMPI", "PMI"))
    }


def duration(seconds: float) -> str:
    value, unit = (
        (seconds, "s")
        if seconds >= 1
        else (seconds * 1e3, "ms")
        if seconds >= 1e-3
        else (seconds * 1e6, "µs")
    )
    return f"{value:.3g} {unit}" if value < 999 else f"{value:.0f} {unit}"


def row(
    ours: tuple[str, float, float], peer: tuple[str, float, float], target: float, most: bool = False
) -> None:
    """Each side is (name, seconds, error). The ratio is peer / ours, or with ``most`` ours / peer."""
    ratio = ours[1] / peer[1] if most else peer[1] / ours[1]
    verdict = "met" if (ratio <= target if most else ratio >= target) else "MISSED"
    sides = [
        f"{name} | {duration(t)} | {'' if np.isnan(error) else f'{error:.1e}'}"
        for name, t, error in (ours, peer)
    ]
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    print(
        f"| {sides[0]} | {sides[1]} | {shown} | {'≤' if most else '≥'} {target:,g}, {verdict} |", flush=True
    )


def break_even(offline: float, full: float, online: float) -> str:
    return f"offline {duration(offline)}, break-even at {np.ceil(offline / (full - online)):.0f} points"
