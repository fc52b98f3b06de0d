"""Pictures of finite element fields, for the examples."""

from typing import Any

import numpy as np


def draw(path: str, comm: Any, corners: np.ndarray, values: np.ndarray, title: str) -> None:
    """Each rank gives the corners (cells, 3, 2) of its triangles, and the values (cells, 3) there."""
    parts = comm.gather((corners, values))
    if comm.rank > 0:
        return
    from matplotlib.figure import Figure

    x, y = np.concatenate([part[0] for part in parts]).reshape(-1, 2).T
    field = np.concatenate([part[1] for part in parts]).real.ravel()
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(title=title, aspect="equal")
    figure.colorbar(axes.tripcolor(x, y, np.arange(len(x)).reshape(-1, 3), field, shading="gouraud"))
    figure.savefig(path, dpi=120)
