"""The process that `ansys_full` starts. It writes what the library reads to standard output, as .npz."""

import io
import sys

import numpy as np


def main(path: str) -> None:
    from ansys.mapdl.reader.full import FullFile

    file = FullFile(path)
    equations, *matrices = file.load_km(sort=False)

    def record_after(position: int) -> np.ndarray:
        return file.read_record(position + file.read_record(position, return_bufsize=True)[1])

    arrays = {
        "nodes": equations[:, 0],
        "load": file.load_vector,
        # The library numbers the DOFs of each node 0, 1, 2, whatever they are. These two records tell.
        "dof_numbers": record_after(103),
        "constraints": record_after(file._header["ptrDOF"]),
    }
    for role, matrix in zip("KM", matrices):
        if matrix is not None:
            entries = matrix.tocoo()
            arrays |= {role: entries.data, f"{role}_indices": np.stack([entries.row, entries.col])}
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getbuffer())


if __name__ == "__main__":
    main(sys.argv[2])
