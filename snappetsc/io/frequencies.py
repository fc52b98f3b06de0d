"""The ways to give frequencies on the command line."""

import math
import os
import re

import numpy as np

from .checks import Contents
from .text import read_numbers

#: The most points that LO:HI:N may ask for.
MAX_POINTS = 10**7


def parse_frequencies(text: str, linear: bool, contents: Contents) -> np.ndarray:
    """The numbers of ``LO:HI:N``, a text file, a vector in ``contents``, or a list such as ``1,2,5``."""
    if ":" in text and not os.path.exists(text):
        return _grid(text, linear)
    if linear:
        raise ValueError("--linear spaces the points of LO:HI:N, and does not apply to a list")
    if os.path.exists(text):
        return read_numbers(text)
    if text in contents:
        vector = contents[text]
        if not isinstance(vector, np.ndarray) or vector.squeeze().ndim > 1 or not vector.size:
            raise ValueError("this variable is not a vector")
        if vector.imag.any() or not np.isfinite(vector).all():
            raise ValueError("frequencies must be real and finite")
        return vector.real.ravel()
    try:
        values = np.array([float(item) for item in text.split(",")])
    except ValueError:
        raise ValueError(
            "there is no such file or variable; give LO:HI:N (such as 1e-2:1e3:500), a text file, "
            "a variable of the model, or a list such as 1,2,5"
        ) from None
    if re.search(r"\d,0\d", text):
        raise ValueError("a comma parts the frequencies of a list: write 10000 for 10,000 and 1.05 for 1,05")
    if not np.isfinite(values).all():
        raise ValueError("frequencies must be finite")
    return values


def _grid(text: str, linear: bool) -> np.ndarray:
    try:
        low, high, count = (float(part) for part in text.split(":"))
    except ValueError:
        raise ValueError("write LO:HI:N with decimal points, such as 1e-2:1e3:500") from None
    if not (count.is_integer() and 1 <= count <= MAX_POINTS):
        raise ValueError(f"N in LO:HI:N is the number of points, a whole number from 1 to {MAX_POINTS:,}")
    if not math.isfinite(high - low):
        raise ValueError("LO and HI must be finite")
    if low > high or (low == high) != (count == 1):
        raise ValueError(
            "LO must be below HI, and N at least 2; for a single frequency give just that number"
        )
    if linear:
        return np.linspace(low, high, int(count))
    if low <= 0:
        raise ValueError("logarithmic spacing needs LO above 0; raise it, or add --linear")
    return np.geomspace(low, high, int(count))
