"""A steel cantilever of quadratic bricks as input for CalculiX, and CalculiX's own answers for it."""

import re
import subprocess

import numpy as np

LENGTH, WIDTH, HEIGHT = 1.0, 0.05, 0.03
# A brick's twenty nodes in CalculiX's order, in half edges.
_FACE = [(0, 0), (2, 0), (2, 2), (0, 2)]
_EDGES = [(1, 0), (2, 1), (1, 2), (0, 1)]
_BRICK = [
    (x, y, z) for ring, z in ((_FACE, 0), (_FACE, 2), (_EDGES, 0), (_EDGES, 2), (_FACE, 1)) for x, y in ring
]


class Cantilever:
    """Clamped at x = 0. `tip` is a corner of the free end, where a force bends it both ways and twists it."""

    def __init__(self, folder, bricks=6):
        self.folder = folder
        numbers = {}
        elements = [
            [numbers.setdefault((2 * k + x, y, z), len(numbers) + 1) for x, y, z in _BRICK]
            for k in range(bricks)
        ]
        self.tip = numbers[2 * bricks, 2, 2]
        lines = ["*NODE"]
        lines += [
            f"{n},{x * LENGTH / 2 / bricks:.12f},{y * WIDTH / 2},{z * HEIGHT / 2}"
            for (x, y, z), n in numbers.items()
        ]
        lines.append("*ELEMENT,TYPE=C3D20,ELSET=ALL")
        for k, nodes in enumerate(elements, 1):
            lines += [",".join(map(str, [k, *nodes[:10]])) + ",", ",".join(map(str, nodes[10:]))]
        lines += ["*NSET,NSET=TIP", str(self.tip), "*BOUNDARY"]
        lines += [f"{n},1,3" for (x, _, _), n in numbers.items() if x == 0]
        lines += ["*MATERIAL,NAME=STEEL", "*ELASTIC", "2.1e11,0.3", "*DENSITY", "7850."]
        self.model = [*lines, "*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL"]

    def _run(self, job, *steps):
        lines = [*self.model, *(line for step in steps for line in ("*STEP", *step, "*END STEP"))]
        (self.folder / f"{job}.inp").write_text("\n".join(lines) + "\n")
        subprocess.run(["ccx", job], cwd=self.folder, capture_output=True, check=True, timeout=120)

    def export(self):
        """Write beam.sti, beam.mas and beam.dof, and return the path of the first."""
        self._run("beam", ["*FREQUENCY,SOLVER=MATRIXSTORAGE"])
        return self.folder / "beam.sti"

    def steady_state(self, low, high, rayleigh, modes):
        """The eigenfrequencies, points in the band (both in Hz), and the tip's x, y, z for a force in z."""
        self._run(
            "modal",
            ["*FREQUENCY,STORAGE=YES", str(modes)],
            [
                "*STEADY STATE DYNAMICS",
                f"{low:.1f},{high:.1f},5",
                "*MODAL DAMPING,RAYLEIGH",
                ",,{:e},{:e}".format(*rayleigh),
                "*CLOAD",
                f"{self.tip},3,1.",
                "*NODE PRINT,NSET=TIP",
                "U",
            ],
        )
        text = (self.folder / "modal.dat").read_text()
        table = text.partition("P A R T I C I P A T I O N")[0]
        eigenfrequencies = np.array(re.findall(r"(?m)^ +\d+ +\S+E\S+ +\S+ +(\S+) +\S+$", table), float)
        printed = np.array(re.findall(r"displacements.* time +(\S+)\s+\d+ +(\S+) +(\S+) +(\S+)", text), float)
        return eigenfrequencies, printed[::2, 0], printed[::2, 1:] + 1j * printed[1::2, 1:]
