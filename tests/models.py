"""The public benchmark models as families, first input only."""

import numpy as np
import scipy.io
import scipy.sparse as sp
from families import Family, heat

from snappetsc import grids

FILES = {
    "rail_5177": "rail/rail_5177.mat",
    "bips98_606": "bips/bips98_606.mat",
    "iss": "slicot/iss.mat",
    "T2DAL_BCI": "t2dal_bci/T2DAL_BCI.mat",
}
BANDS = {"rail_5177": (1e-4j, 1e2j), "bips98_606": (1e-3j, 1e4j), "iss": (1e-2j, 1e3j)}


def load(name, datafile):
    """The family, and a function that gives m parameters spread over its range (random ones if seeded)."""
    if name == "heat":
        return heat(100), lambda m, rng=None: np.linspace(0, 5, m) if rng is None else rng.uniform(0, 5, m)
    raw = {key.upper(): value for key, value in scipy.io.loadmat(datafile(FILES[name])).items()}

    def matrix(key):
        return sp.csr_matrix(raw[key].astype(float))

    b = matrix("B")[:, 0].toarray().ravel()
    if name == "T2DAL_BCI":
        family = Family([matrix(key) for key in ("A4", "A1", "A2", "A3")], lambda h: (1.0, *-h), [b])
        box = ([1] * 3, [1e9] * 3)
        return family, lambda m, rng=None: (
            grids.sobol(*box, m, log=True) if rng is None else 10 ** rng.uniform(0, 9, (m, 3))
        )
    E = matrix("E") if "E" in raw else sp.eye(len(b), format="csr")
    A = matrix("A") - 0.05 * E if name == "bips98_606" else matrix("A")
    low, high = BANDS[name]
    return Family([E, A], lambda s: (s, -1.0), [b]), lambda m, rng=None: (
        grids.log(low, high, m) if rng is None else low * abs(high / low) ** rng.uniform(0, 1, m)
    )


def true_residuals(bench, snap, family, sweep):
    """||A(p) x - b|| / ||b|| at each point, for the x that the product forms."""
    b, results = family.vectors[0], []
    x, xi = bench.vec(0 * b), bench.vec(0 * b)
    for p, c in zip(sweep.parameters, sweep.coefficients):
        snap.expand(c, x, xi)
        solution = bench.gather(x) + 1j * bench.gather(xi)
        product = sum(factor * (A @ solution) for factor, A in zip(family.theta(p), family.terms))
        results.append(np.linalg.norm(product - b) / np.linalg.norm(b))
    return np.array(results)
