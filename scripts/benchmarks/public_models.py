"""The sweep command on public models, against their stored answers and direct solves.

    scripts/run [--complex] [-n RANKS] scripts/benchmarks/public_models.py [-models iss,pde]

Each error is relative to the peak of the reference. The exit status is 1 if one is above its bound, or if the
command reports a point that missed its tolerance.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy.sparse.linalg import splu

from snappetsc.cli import main as command
from snappetsc.runtime import PETSc

DATA = Path(os.environ.get("DATAFILESPATH", ""))
WORLD = PETSc.COMM_WORLD.tompi4py()


def sweep(file: str, words: str) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        output = os.path.join(folder, "H.npz")
        if command(["sweep", str(DATA / file), "--quiet", "--output", output, *words.split()]):
            raise RuntimeError("the command failed")
        return WORLD.bcast(dict(np.load(output)) if WORLD.rank == 0 else None)


def error(found: np.ndarray, expected: np.ndarray) -> float:
    return float(abs(found - expected).max() / abs(expected).max())


def stored_magnitudes(name: str) -> float:
    stored = abs(scipy.io.loadmat(DATA / f"slicot/{name}.mat")["mag"])
    H = sweep(f"slicot/{name}.mat", "--omega w -snap_rtol 1e-10")["H"]
    return error(abs(H).transpose(0, 2, 1).reshape(stored.shape), stored)


def bips_peak() -> float:
    """The 2-norm peaks at 201.956, at 3.81763 rad/s; the sweep covers the whole range and that point."""
    omega = ",".join(map(str, [3.81763, *np.geomspace(1e-3, 1e4, 300).tolist()]))
    norms = np.linalg.norm(sweep("bips/bips98_606.mat", f"--omega {omega}")["H"], 2, axis=(1, 2))
    return abs(norms[0] / 201.956 - 1) if norms.argmax() == 0 else np.inf


def direct_solves(file: str, omega: str) -> float:
    found = sweep(file, f"--omega {omega} -snap_rtol 1e-8")
    m = {name: value * 1.0 for name, value in scipy.io.loadmat(DATA / file).items() if len(name) == 1}
    expected = []
    for s in 1j * found["omega"]:
        matrix = s * s * m["M"] + s * m["D"] + m["K"] if "K" in m else s * m["E"] - m["A"]
        expected.append(m.get("C", m["B"].T) @ splu(matrix.tocsc()).solve(m["B"].toarray() + 0j))
    return error(found["H"], np.array(expected))


def rail_formats() -> float:
    files = ("rail/rail_1357_c60", "rail/rail_1357.mat")
    return error(*(sweep(file, "--omega 1e-4:1e2:100 -snap_rtol 1e-8")["H"] for file in files))


CHECKS: dict[str, tuple[str, float, Callable[[], float]]] = {
    **{
        name: ("stored magnitudes", 1e-6, partial(stored_magnitudes, name))
        for name in ("iss", "CDplayer", "build", "heat-cont", "pde")
    },
    "bips98_606": ("the peak, known to 6 digits", 3e-6, bips_peak),
    "LF10": ("direct solves", 1e-6, partial(direct_solves, "lf10/LF10.mat", "1:1e5:300")),
    "MNA_1": ("direct solves", 1e-6, partial(direct_solves, "slicot/MNA_1.mat", "1e2:1e12:100")),
    "rail_1357": ("Matrix Market against MATLAB", 1e-8, rail_formats),
}


def main() -> int:
    names = PETSc.Options().getString("models", ",".join(CHECKS)).split(",")
    if not set(names) <= set(CHECKS):
        sys.exit(f"-models takes some of {','.join(CHECKS)}")
    if not (DATA / "slicot").is_dir():
        sys.exit("needs the public models under DATAFILESPATH")
    failed = False
    PETSc.Sys.Print(f"{'model':<12}{'reference':<30}{'error':>9}{'bound':>9}{'CPU s':>8}")
    for name in names:
        reference, bound, measure = CHECKS[name]
        start = time.process_time()
        try:
            found = measure()
        except RuntimeError:  # the command has said why
            found = np.inf
        failed |= not found <= bound
        PETSc.Sys.Print(
            f"{name:<12}{reference:<30}{found:9.1e}{bound:9.0e}{time.process_time() - start:8.1f}"
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
