"""Which unknowns belong together: by what PETSc knows of them, and by their sizes. All is collective."""

from dataclasses import dataclass

import numpy as np

from ..kernel.thin import inner_products
from ..parallel.collectives import Comm, largest, total
from ..parallel.layout import Layout
from ..runtime import PETSc
from .petsc_data import multiply

MOST_FOUND = 16
# Two clusters of sizes count as apart if a window of this many octaves between them is nearly empty.
_WINDOW = 5
_VALLEY = 0.05


@dataclass(frozen=True, eq=False)
class Fields:
    """A label, from 0 to ``count`` - 1, for each local unknown."""

    comm: Comm
    labels: np.ndarray
    count: int

    @classmethod
    def of(cls, comm: Comm, labels: np.ndarray) -> "Fields":
        """From any small labels, without those that no rank uses."""
        used = total(comm, np.bincount(labels, minlength=1 + largest(comm, labels.max(initial=0)))) > 0
        return cls(comm, (np.cumsum(used) - 1).astype(np.int32)[labels], int(used.sum()))

    def refined(self, upper: np.ndarray) -> "Fields":
        return Fields.of(self.comm, 2 * self.labels + upper)

    def split(self, sizes: np.ndarray, share: float) -> "Fields":
        """Cut each field between clusters of the sizes, each with at least this share of its unknowns.

        With a share, zeros stand for unknown and stay with the larger sizes. Without, they are a cluster.
        """
        fields = self if share or self.count >= MOST_FOUND else self.refined(sizes > 0)
        known = sizes > 0
        octaves = np.frexp(sizes)[1]
        high, low = largest(self.comm, [octaves[known].max(initial=-2000), -octaves[known].min(initial=2000)])
        width = int(high + low + 1)
        while width > _WINDOW + 1 and fields.count < MOST_FOUND:
            places = fields.labels[known] * width + (octaves[known] + low)
            counts = total(self.comm, np.bincount(places, minlength=fields.count * width))
            cuts = np.array([_valley(each, share) for each in counts.reshape(-1, width)])
            cuts[np.flatnonzero(cuts)[MOST_FOUND - fields.count :]] = 0
            if not cuts.any():
                break
            fields = fields.refined(~known | (octaves + low >= cuts[fields.labels]))
        return fields

    def typical(self, sizes: np.ndarray) -> np.ndarray:
        """For each field the root mean square of the sizes that are not zero, or 0."""
        masks = [self.labels == k for k in range(self.count)]
        peaks = largest(self.comm, [sizes[mask].max(initial=0.0) for mask in masks])
        shares = sizes / np.where(peaks > 0, peaks, 1.0)[self.labels]
        local = [np.bincount(self.labels, each, self.count) for each in (shares**2, sizes > 0)]
        sums = total(self.comm, np.array(local, float))  # on a rank with no rows they are integers
        return peaks * np.sqrt(sums[0] / np.maximum(sums[1], 1))


def _valley(counts: np.ndarray, share: float) -> int:
    """The first bin above the widest valley of a histogram, or 0 if it has none."""
    windows = np.convolve(counts, np.ones(_WINDOW, int))
    peaks = np.minimum(np.maximum.accumulate(windows), np.maximum.accumulate(windows[::-1])[::-1])
    least = max(4.0, share * counts.sum()) if share else 1
    low = np.flatnonzero((peaks >= least) & (windows <= _VALLEY * peaks))
    if len(low) == 0:
        return 0
    run = max(np.split(low, 1 + np.flatnonzero(np.diff(low) > 1)), key=len)
    deepest = run[windows[run] == windows[run].min()]
    return int(deepest[len(deepest) // 2]) - _WINDOW // 2


def labels_of(index_sets: list[PETSc.IS], layout: Layout) -> np.ndarray:
    """The number of the set that holds each local unknown, counted from 1; 0 for those in none."""
    labels = np.zeros(layout.local, np.int32)
    for number, index_set in enumerate(index_sets, 1):
        labels[layout.owned(index_set.getIndices())] = number
    return labels


def structural_fields(mat: PETSc.Mat | None, layout: Layout) -> Fields:
    """The blocks of a nest, the fields of the matrix's DM, or the components of its block size."""
    labels = np.zeros(layout.local, np.int32)
    if mat is None:
        return Fields(layout.comm, labels, 1)
    owned: list[PETSc.Object] = [dm := mat.getDM()]
    if mat.getType() == "nest":
        rows, columns = mat.getNestISs()
        labels, owned = labels_of(columns, layout), [*owned, *rows, *columns]
    elif (
        dm.handle
        and dm.getType() in ("plex", "composite")
        and (dm.getType() != "plex" or dm.getNumFields() > 1)
    ):
        _, index_sets, parts = dm.createFieldDecomposition()
        labels, owned = labels_of(index_sets, layout), [*owned, *index_sets, *parts]
    elif (size := mat.getBlockSizes()[1]) <= MOST_FOUND:
        labels = np.arange(layout.start, layout.stop) % size
    for each in owned:
        if each is not None:
            each.destroy()
    return Fields.of(layout.comm, labels)


def field_products(
    fields: Fields, inner: PETSc.Mat | None, left: np.ndarray, right: np.ndarray, diagonal: bool = False
) -> np.ndarray:
    """For each field, the inner products of that part of some columns with that of others.

    With ``diagonal``, only those of each column with its like.
    """
    products = []
    for k in range(fields.count):
        mask = (fields.labels == k)[:, np.newaxis]
        image = right * mask if inner is None else multiply(inner, right * mask) * mask
        if not (np.iscomplexobj(right) or largest(fields.comm, int(image.imag.any()))):
            image = image.real
        products.append((left.conj() * image).sum(axis=0) if diagonal else inner_products(left, image))
    return total(fields.comm, products)
