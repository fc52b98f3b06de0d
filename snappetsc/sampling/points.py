"""Where in parameter space to look when choosing and checking rows."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist, squareform

from ..online.space import ParameterSpace, flatten
from ..parallel.random import uniform

# With more axes than this no sample comes near a corner, and serving corners would cost a far larger basis.
_MOST_AT_BOUNDS = 10


def distinct(ps: np.ndarray) -> np.ndarray:
    """The parameters without repeats, in their first order."""
    return ps[np.sort(np.unique(ps, axis=0, return_index=True)[1])]


def median(space: ParameterSpace, ps: np.ndarray) -> np.ndarray:
    """The parameter nearest to the median of each coordinate (the upper one, for an even count)."""
    places = space.coordinates(ps)
    return ps[np.argmin(np.linalg.norm(places - np.sort(places, axis=0)[len(ps) // 2], axis=1))]


def spread_out(space: ParameterSpace, ps: np.ndarray, start: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` parameters, each the farthest from ``start`` and from those before it."""
    places = space.coordinates(ps)
    distances = np.linalg.norm(places - space.coordinates(np.array([start])), axis=1)
    order: list[int] = []
    while len(order) < min(count, len(ps)):
        order.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
        distances[order[-1]] = -1
    return ps[order]


def gaps(space: ParameterSpace, ps: np.ndarray, fractions: tuple[float, ...] = (0.5,)) -> np.ndarray:
    """Points between neighbouring parameters: on the edges of their minimum spanning tree."""
    if len(ps) < 2:
        return ps[:0]
    first, second = minimum_spanning_tree(squareform(1 + pdist(space.coordinates(ps)))).nonzero()
    return np.concatenate([space.between(ps[first], ps[second], fraction) for fraction in fractions])


def moved_to(
    space: ParameterSpace, ps: np.ndarray, known: np.ndarray, *groups: np.ndarray
) -> list[np.ndarray]:
    """Groups of points between two or more parameters, each moved to a known one if that is about as near."""
    places = space.coordinates(ps)
    tree = cKDTree(places)
    known = known[tree.query(space.coordinates(known))[0] > 0]
    if not len(known):
        return list(groups)
    found, nearest = [], cKDTree(space.coordinates(known))
    for group in groups:
        distances, index = nearest.query(space.coordinates(group))
        near = distances <= 2 * tree.query(space.coordinates(group), 2)[0][:, 1]
        found.append(distinct(np.concatenate([known[index[near]], group[~near]])) if len(group) else group)
    return found


def scattered(space: ParameterSpace, ps: np.ndarray, count: int, seed: int, stream: int) -> np.ndarray:
    """Random points, each between one of the distinct parameters and one of its near neighbours."""
    if len(ps) < 2:
        return ps[:0]
    places = space.coordinates(ps)
    axes = max(1, np.count_nonzero(np.ptp(places, axis=0)))
    draws = uniform(seed, stream, np.arange(3 * count)).reshape(3, count)
    first = ((np.arange(count) + draws[0]) * len(ps) / count).astype(int)
    reach = min(len(ps) - 1, 2 if axes == 1 else 4 * axes)
    neighbours = cKDTree(places).query(places[first], reach + 1)[1]
    second = neighbours[np.arange(count), 1 + (draws[1] * reach).astype(int)]
    return space.between(ps[first], ps[second], 0.1 + 0.8 * draws[2])


def fills_box(space: ParameterSpace, ps: np.ndarray) -> bool:
    """Whether distinct parameters stand for their bounding box, and not for a curve or another part of it."""
    places = space.coordinates(ps)
    widths = np.ptp(places, axis=0)
    if not 2 <= np.count_nonzero(widths) < len(ps) / 2:
        return False
    trials = places.min(axis=0) + widths * uniform(0, 0, np.arange(64 * len(widths))).reshape(64, -1)
    tree = cKDTree(places)
    spacing = tree.query(places[:: 1 + len(ps) // 64], 2)[0][:, 1]
    return bool(np.quantile(tree.query(trials)[0], 0.9) <= 2.5 * np.quantile(spacing, 0.9))


def on_rim(space: ParameterSpace, ps: np.ndarray, count: int, seed: int, stream: int) -> np.ndarray:
    """Random points on the corners, edges and faces of the bounding box of some parameters."""
    ends = [
        pick(ps.real, axis=0) + (1j * pick(ps.imag, axis=0) if np.iscomplexobj(ps) else 0)
        for pick in (np.min, np.max)
    ]
    low, high = (np.repeat(np.array([end]), count, axis=0) for end in ends)
    varies = np.ptp(flatten(ps), axis=0) > 0
    fractions, order = uniform(seed, stream, np.arange(2 * count * len(varies))).reshape(2, count, -1)
    most = min(np.count_nonzero(varies), _MOST_AT_BOUNDS)
    at_bounds = np.where(np.arange(count) % 2, 1 + np.arange(count) // 2 % most, most)
    pushed = np.argsort(np.argsort(order - varies, axis=1), axis=1) < at_bounds[:, np.newaxis]
    return distinct(space.between(low, high, np.where(pushed, np.round(fractions), fractions)))
