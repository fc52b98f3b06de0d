"""The public systems under DATAFILESPATH as problems, and the ways that the benchmarks run a problem."""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gallery
import numpy as np
import scipy.io
import scipy.sparse as sp
from families import Bench
from judging import Problem, Reference

from snappetsc.cli import main as command
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
DATA = Path(os.environ.get("DATAFILESPATH", ""))


@dataclass(kw_only=True)
class Response(Problem):
    """A problem in the frequency that the command can sweep too. ``matrices`` is its model file."""

    matrices: dict[str, Any]


def _read(file: str) -> dict[str, sp.csr_matrix]:
    return {name.upper(): sp.csr_matrix(value) for name, value in read_matrices(DATA / file).items()}


def _only(file: str) -> sp.csr_matrix:
    return next(iter(_read(file).values()))


def _response(m: dict[str, Any], low: float, high: float, inputs: int | None = None) -> Response:
    """(i w E - A) x = B, or (K + i w E - w^2 M) x = B. With no B, two unknowns are shaken and read."""
    n = m["K" if "K" in m else "A"].shape[0]
    B = sp.csr_matrix(m["B"] if "B" in m else sp.eye(n).tocsr()[:, [n // 3, n - 5]])[:, :inputs].toarray()
    m = {"E": sp.eye(n, format="csr")} | {name: m[name] for name in "AECKM" if name in m} | {"B": B}
    m.setdefault("C", sp.csr_matrix(B.T))
    powers = (
        [(m["K"], 1, 0), (m["E"], 1, 1), (m["M"], 1, 2)] if "K" in m else [(m["A"], -1, 0), (m["E"], 1, 1)]
    )
    powers += [(A.imag, 1j * sign, power) for A, sign, power in powers if A.dtype.kind == "c"]

    def theta(w: Any) -> list[Any]:
        return [sign * (1j * w) ** power if power else sign for _, sign, power in powers]

    terms, b = [sp.csr_matrix(A.real) for A, *_ in powers], B[:, 0] if inputs == 1 else B
    return Response(terms, theta, [b], outputs=m["C"], low=low, high=high, log=True, matrices=m)


def _file(file: str, low: float, high: float, inputs: int | None = None) -> Response:
    m = _read(file)
    return _response(m | {"E": m["D"]} if "K" in m else m, low, high, inputs)


def _structure(K: sp.csr_matrix, M: sp.csr_matrix, low: float, high: float) -> Response:
    """With Rayleigh damping of 1% at the ends of the band."""
    return _response({"K": K, "M": M, "E": 0.02 * (low * M + K / high)}, low, high)


def _export(file: str, low: float, high: float, names: tuple[str, str] = ("K", "M")) -> Response:
    return _structure(*map(_read(f"exports/{file}").get, names), low, high)


def _slepc(low: float, high: float, **files: str) -> Response:
    return _response(
        {name: _only(f"petsc_binary/slepc/{file}.petsc") for name, file in files.items()}, low, high
    )


def _bips() -> Response:
    m = _read("bips/bips98_606.mat")
    return _response(m | {"A": m["A"] - 0.05 * m["E"]}, 1e-3, 1e4)


def _thruster_response() -> Response:
    m = _read("t2dal_bci/T2DAL_BCI.mat")
    return _response(m | {"A": m["A4"] - 1e4 * (m["A1"] + m["A2"] + m["A3"])}, 1e-2, 1e6)


def _thruster_films() -> Problem:
    m = _read("t2dal_bci/T2DAL_BCI.mat")
    terms, box = [m[f"A{k}"] for k in (4, 1, 2, 3)], {"low": [1.0] * 3, "high": [1e9] * 3, "log": True}
    return Problem(terms, lambda h: [-1.0, *h.T], [m["B"].toarray()[:, 0]], outputs=m["C"], **box)


def _gun() -> Problem:
    """Along the diameter of its half disc, driven at the first port."""
    m = _read("nlevp/gun.mat")

    def theta(z: Any) -> list[Any]:
        return [1.0, -z, 1j * np.sqrt(z), 1j * np.sqrt(z - 108.8774**2)]

    ports = sp.hstack([m["L1"][:, :1], m["L2"][:, :1]]).T.tocsr()
    terms = [m[name] for name in ("K", "M", "W1", "W2")]
    return Problem(terms, theta, [ports[0].toarray()[0]], outputs=ports, low=12500.0, high=112500.0)


def _abalone() -> Problem:
    """Ridge regression with a Gaussian kernel on the first 400 shells, predicting three more."""
    table = np.loadtxt(DATA / "regression/abalone.csv", delimiter=",", usecols=range(1, 9), max_rows=403)
    features = table[:, :-1] / table[:, :-1].std(axis=0)
    kernel = sp.csr_matrix(np.exp(-((features[:, None] - features[:400]) ** 2).sum(axis=2) / 8))
    terms, box = [kernel[:400], sp.eye(400, format="csr")], {"low": 1e-4, "high": 10.0, "log": True}
    return Problem(terms, lambda p: (1.0, p), [table[:400, -1]], outputs=kernel[400:], **box)


def _chain() -> Response:
    chain = gallery.chain()
    K, M = chain.terms
    return _response({"K": K, "M": M, "E": 0.01 * M, "B": chain.outputs.T}, chain.low, chain.high)


@dataclass(frozen=True)
class System:
    build: Callable[..., Problem]
    #: How many direct solves a check can afford.
    points: int = 400


SYSTEMS = {
    "rail_1357": System(partial(_file, "rail/rail_1357.mat", 1e-4, 1e2)),
    "rail_5177": System(partial(_file, "rail/rail_5177.mat", 1e-4, 1e2), 100),
    "rail_79841": System(partial(_file, "rail/rail_79841.mat", 1e-4, 1e2), 10),
    "bips98_606": System(_bips, 200),
    "T2DAL_BCI": System(_thruster_response, 200),
    "T2DAL_films": System(_thruster_films),
    "iss": System(partial(_file, "slicot/iss.mat", 1e-2, 1e3), 1000),
    "CDplayer": System(partial(_file, "slicot/CDplayer.mat", 1e-1, 1e6)),
    "build": System(partial(_file, "slicot/build.mat", 1e-1, 1e3)),
    "heat-cont": System(partial(_file, "slicot/heat-cont.mat", 1e-2, 1e4)),
    "pde": System(partial(_file, "slicot/pde.mat", 1e1, 1e4)),
    "MNA_1": System(partial(_file, "slicot/MNA_1.mat", 1e2, 1e12)),
    "LF10": System(partial(_file, "lf10/LF10.mat", 1.0, 1e5)),
    "gun": System(_gun, 10),
    "utrecht1331": System(partial(_file, "nlevp/utrecht1331.mat", 10.0, 400.0), 100),
    "speaker107": System(partial(_slepc, 1e2, 1e4, K="speaker107k", E="speaker107c", M="speaker107m")),
    "bfw62": System(partial(_slepc, 1e1, 1e6, A="bfw62a", E="bfw62b")),
    "rdb200": System(partial(_slepc, 1e-2, 1e3, A="rdb200")),
    "ansys_file": System(partial(_export, "ansys_file.full", 1e3, 3e5), 200),
    "ansys_sparse": System(partial(_export, "ansys_sparse.full", 10.0, 3e3)),
    "nastran": System(partial(_export, "inboard_mk.op4", 10.0, 3e3, ("KXX", "MXX"))),
    "abaqus": System(
        lambda: _structure(*(_only(f"exports/model_{n}1.mtx") for n in ("STIF", "MASS")), 1.0, 5e3)
    ),
    "abalone": System(_abalone, 100),
}
GENERATED = {
    "thermal_2x2": System(partial(gallery.thermal_block, 48)),
    "thermal_3x3": System(partial(gallery.thermal_block, 36, (3, 3))),
    "cosines": System(partial(gallery.cosine_diffusion, 36, 8)),
    "dirichlet": System(gallery.dirichlet_diffusion),
    "elasticity": System(gallery.elasticity),
    "stokes": System(gallery.stokes, 300),
    "poroelastic": System(gallery.poroelastic, 300),
    "piezoelectric": System(gallery.piezoelectric, 300),
    "helmholtz": System(gallery.helmholtz),
    "curl_curl": System(partial(gallery.curl_curl, lowest=1e-7)),
    "beam": System(partial(gallery.beam, 300)),
    "static_beam": System(gallery.static_beam, 200),
}
#: The problems that are only timed.
TIMED = {
    "rail_one_input": System(partial(SYSTEMS["rail_79841"].build, inputs=1)),
    "thermal": System(partial(gallery.thermal_block, 120, (3, 3))),
    "modes": System(gallery.cosine_diffusion),
    "chain": System(_chain, 100),
}


class EvenBench(Bench):
    """The same share of the rows for each rank."""

    def owned(self, n: int) -> slice:
        return slice(*(n * rank // self.mpi.size for rank in (self.mpi.rank, self.mpi.rank + 1)))


def chosen(option: str, names: Any) -> list[str]:
    """The names that an option lists, by default all."""
    asked = OPTIONS.getString(option, ",".join(names)).split(",")
    if unknown := [name for name in asked if name not in names and name != "none"]:
        raise SystemExit(f"-{option} takes none or some of {','.join(names)}, not {unknown[0]}")
    return [name for name in asked if name != "none"]


def cached(key: Any, compute: Callable[[], Any]) -> Any:
    """With -cache FOLDER, the result of an earlier run with the same key."""
    if not OPTIONS.hasName("cache"):
        return compute()
    path = Path(OPTIONS.getString("cache"), hashlib.sha1(repr(key).encode()).hexdigest())
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partly = path.with_suffix(f".{os.getpid()}")
        partly.write_bytes(pickle.dumps(compute()))
        partly.replace(path)
    return pickle.loads(path.read_bytes())


def reference(problem: Problem, points: np.ndarray) -> Reference:
    arrays = [points, *problem.vectors, problem.outputs.data, *(A.data for A in problem.terms)]
    key = [hashlib.sha1(np.ascontiguousarray(each)).hexdigest() for each in arrays]
    return cached(key, lambda: Reference(problem, points))


def run_command(
    problem: Response, omega: np.ndarray, words: list[str], clock: Callable[[], float]
) -> tuple[dict[str, np.ndarray], int, float]:
    """`snappetsc sweep` on one rank. Returns its result file, its full solves, and the time that it took."""
    with tempfile.TemporaryDirectory() as folder:
        model, output, report = (os.path.join(folder, name) for name in ("model.mat", "H.npz", "report"))
        scipy.io.savemat(model, problem.matrices | {"w": omega})
        kept = os.dup(1)
        with open(report, "w") as stream:
            os.dup2(stream.fileno(), 1)
            try:
                start = clock()
                command(["sweep", model, "--omega", "w", "-o", output, *words])
                seconds = clock() - start
            finally:
                os.dup2(kept, 1)
                os.close(kept)
        solves = Path(report).read_text().partition("full solves")[2].split()[0]
        return dict(np.load(output)), int(solves.rstrip(",;:")), seconds
