"""The sweep command against direct solves, for all 7 inputs and 6 outputs of the steel rail.

    scripts/run [--complex] [-n RANKS] scripts/benchmarks/rail_mimo.py [-n 79841] [-points 5000]

The command's time covers reading the file, training, sweeping and writing the result. A direct solve is one
sparse LU and a solve for each input, with its ordering reused and its assembly left out. It is timed on a
sample of the points, half before and half after the command, with the fastest LU of this build; on a real
build PETSc's packages factor the real-equivalent form and SciPy's the complex one. The sample also checks H.
-snap_rtol is 1e-8 by default, and -cpu_time measures processor time. The exit status is 1 if the command is
less than 20 times faster.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from direct import CLOCK, WORLD, fastest

from snappetsc.cli import main as command
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
TARGET, SAMPLE = 20, 6


def main() -> int:
    path = Path(os.environ.get("DATAFILESPATH", ""), "rail", f"rail_{OPTIONS.getInt('n', 79841)}.mat")
    if not path.exists():
        sys.exit(f"needs rail/{path.name} under DATAFILESPATH")
    points, rtol = OPTIONS.getInt("points", 5000), OPTIONS.getReal("snap_rtol", 1e-8)
    omega = np.geomspace(1e-4, 1e2, points)
    sample = ((np.arange(SAMPLE) + 0.5) * points / SAMPLE).astype(int)
    direct = fastest(read_matrices(path))
    solved = {k: direct.solve(omega[k]) for k in sample[::2]}
    with tempfile.TemporaryDirectory() as folder:
        output = os.path.join(folder, "H.npz")
        start = CLOCK()
        status = command(
            ["sweep", str(path), f"--omega=1e-4:1e2:{points}", "-o", output, "-snap_rtol", str(rtol)]
        )
        seconds = max(WORLD.allgather(CLOCK() - start))
        if status:
            return status
        H = WORLD.bcast(np.load(output)["H"] if WORLD.rank == 0 else None)
    solved |= {k: direct.solve(omega[k]) for k in sample[1::2]}
    direct.destroy()
    each = float(np.median([taken for _, taken in solved.values()]))
    error = max(abs(H[k] - expected).max() for k, (expected, _) in solved.items()) / abs(H).max()
    speed_up = points * each / seconds
    PETSc.Sys.Print(
        f"\ndirect    {points} x {each:.3f} s = {points * each:.0f} s ({direct.package})\n"
        f"command   {seconds:.1f} s, all told, or {np.ceil(seconds / each):.0f} direct solves\n"
        f"error     {error:.1e} of the peak of H, on the sample\n"
        f"speed-up  {speed_up:.1f} (target {TARGET})"
    )
    return int(speed_up < TARGET or error > 1e-6)


if __name__ == "__main__":
    sys.exit(main())
