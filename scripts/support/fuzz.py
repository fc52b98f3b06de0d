"""One run of scripts/fuzz: fuzz.py NAME CORPUS [libFuzzer's options].

An input's first byte chooses the file's name, on which some formats depend. The rest is the file.
"""

import bz2
import io
import random
import re
import struct
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import atheris
import numpy as np
import scipy.io
import scipy.sparse

with atheris.instrument_imports(include=["snappetsc"], enable_loader_override=False):
    from snappetsc import FileFormatError, ReducedModel
    from snappetsc.io import read_matrices, read_numbers, read_table
    from snappetsc.io.exports.dofs import read_dofs
    from snappetsc.io.structure import Structure
    from snappetsc.io.systems import read_system

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "tests"))
import saved_support as tiny  # noqa: E402

FILE_NAMES = ("m.mtx", "job_STIF1.mtx", "job.sti", "job.pch")
EXTREMES = (0, -1, 1, 2, 3, 7, 99999, 99999999, 2**31 - 1, -(2**31))


def written(write: Callable[..., None], *arguments: Any, **keywords: Any) -> bytes:
    stream = io.BytesIO()
    write(stream, *arguments, **keywords)
    return stream.getvalue()


def matrix_seeds() -> Iterator[bytes]:
    dense = np.array([[1.5, 0], [2, -3]])
    sparse = scipy.sparse.csc_matrix(dense)
    nested = {"s": {"A": sparse, "t": "text"}, "c": np.array([dense * 1j, "x"], object)}
    yield written(scipy.io.savemat, nested)
    yield written(scipy.io.savemat, nested, do_compression=True)
    yield written(scipy.io.savemat, {"A": sparse, "B": dense}, format="4")
    yield written(np.save, dense)
    for layout in ("csr", "coo", "dia", "bsr"):
        yield written(scipy.sparse.save_npz, sparse.asformat(layout), compressed=False)
    for matrix in (dense, sparse, sparse * 1j, sparse + sparse.T):
        yield written(scipy.io.mmwrite, matrix)
    yield bz2.compress(b"%%MatrixMarket vector coordinate real general\n3 1\n2 1.5\n")
    yield struct.pack(">8i2d2i2d", 1211216, 2, 2, 2, 1, 1, 0, 1, 1.5, 2, 1211214, 2, 1, 2)


def export_seeds() -> Iterator[bytes]:
    start = b"Mass matrix\n 4 1 1 1 1\n"
    yield start + b"RSA 2 2 2 0\n(3I1) (2I1) (1P,2D8.1) (2F3.1)\nF 1\n123\n22\n-1.5D+00 2.5-100\n1.02.0\n"
    yield start + b"cua 2 2 1 0\n(3I1) (2I1) (2E3.1) (2E3.1)\nM 1 1\n122\n2\n1.02.0\n12\n1\n3.04.0\n"
    yield b"** remark\n-1,1, -1,1, 1.5e+06\n2,3, -1,1, -2.\n2,3, 2,3, 1e36\n"
    yield b"1 1 1.5\n1 2 -2.0\n2 2 3.0D+00\n"
    yield b"DMIG,KAAX,0,6,2,0\nDMIG,KAAX,7,2,,7,2,4.,\n,7,6,-1.\n"
    yield b"DMIG,P,0,9,4,0,1,,2\nDMIG,P,2,0,,9,1,2.,90.\n"
    from pyyeti.nastran import op4

    with tempfile.TemporaryDirectory() as folder:
        for binary in (False, True):
            for layout in ("dense", "bigmat", "nonbigmat"):
                op4.write(f"{folder}/m", {"kaa": np.eye(2)}, binary=binary, sparse=layout)
                yield Path(folder, "m").read_bytes()


def text_seeds() -> Iterator[bytes]:
    yield from (b"f (Hz)\n0.5\n1,234.5\n", b"w = [1 2 3];", b"7.1\n7.2\n", b"Matrix Eqn Node DOF\n1 7 UX\n")
    yield from (b'sep=;\nname;f\n"a; b";0,5\nc;2\n', b"M,0.4,1\nF,0.3,2\n", "f\t1e3\tnote\n".encode("utf-16"))


def saved_seeds() -> Iterator[bytes]:
    return (path.read_bytes() for path in sorted(ROOT.glob("tests/data/*.snap")))


def resealed(data: bytes) -> bytes:
    """A saved file with the checksums and length that fit it, or no mutation would get past them."""
    fields = struct.Struct("<16sIIQQQ12x")
    if len(data) < 64:
        return data
    magic, version, _, tall, small, _ = fields.unpack_from(data)
    body = data[64 + tall :]
    preamble = fields.pack(magic, version, zlib.crc32(body), tall, small, max(len(body) - small, 0))
    return preamble + struct.pack("<I", zlib.crc32(preamble)) + data[64:]


def use_matrices(path: Path) -> None:
    """A matrix that was let through must be safe for SciPy's C code."""
    for matrix in read_matrices(path).values():
        if scipy.sparse.issparse(matrix):
            matrix.check_format(full_check=True)


def use_export(path: Path) -> None:
    """As the command does, with the one matrix as both K and M."""
    use_matrices(path)
    structure = Structure(force=["1"], probe=["2"], rayleigh=(1, 1), symmetric=True)
    with suppress(ValueError):
        read_system([], {"K": str(path), "M": str(path)}, structure=structure)


def use_saved(path: Path) -> None:
    """A model that was let through must be safe for the kernel."""
    model = ReducedModel.load(path)
    with suppress(ValueError):
        model.setFunctions(tiny.theta, tiny.phi, vectorized=True)
        model.sweep([0.05, 0.5, 2])


def mutated(data: bytes, most: int, seed: int) -> bytes:
    """Half the time, another number in place of one. A changed byte seldom leaves a file that parses."""
    choose = random.Random(seed)
    if choose.random() < 0.5 or len(data) < 9:
        return atheris.Mutate(data, most)
    value = choose.choice(EXTREMES)
    numbers = list(re.compile(rb" *-?\d+|null|true|false").finditer(data, 1))
    if numbers and choose.random() < 0.7:
        start, end = choose.choice(numbers).span()
        new = choose.choice([b"%d" % value] * 9 + [b"1e999", b"NaN", b"null", b"[]"]).rjust(end - start)
    else:
        start = 1 + 4 * choose.randrange((len(data) - 1) // 4)
        end, new = start + 4, struct.pack(choose.choice(("<i", ">i")), value)
    return (data[:start] + new + data[end:])[:most]


TARGETS = {
    "matrices": (matrix_seeds, [use_matrices]),
    "exports": (export_seeds, [use_export]),
    "text": (text_seeds, [read_numbers, read_table, read_dofs]),
    "saved": (saved_seeds, [use_saved]),
}


def main() -> None:
    name, corpus = sys.argv[1:3]
    seeds, readers = TARGETS[name]
    for number, seed in enumerate(seeds()):
        for choice in range(len(FILE_NAMES) if name == "exports" else 1):
            Path(corpus, f"seed-{number}-{choice}").write_bytes(bytes([choice]) + seed)
    warnings.simplefilter("ignore")

    def run(data: bytes) -> None:
        path = Path(corpus).with_suffix(".scratch") / FILE_NAMES[sum(data[:1]) % len(FILE_NAMES)]
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(resealed(data[1:]) if name == "saved" else data[1:])
        try:
            for read in readers:
                with suppress(FileFormatError):
                    read(path)
        finally:
            path.unlink()

    atheris.Setup([sys.argv[0], *sys.argv[2:]], run, custom_mutator=mutated)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
