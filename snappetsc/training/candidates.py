"""The parameters among which the greedy search chooses, with what is known of each."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..online.reasons import Reason
from ..online.space import ParameterSpace
from ..parallel.collectives import Comm, from_first, on_first
from ..parallel.random import uniform
from ..sampling.points import median

#: Badness is capped here, and a point that has not been measured has twice this.
WORST = 1e30
# Nothing is gained within this factor of the badness that nearby snapshots keep at their own parameters.
_ABOVE_FLOOR, _NEIGHBOURS = 4.0, 3
# Once that many snapshots in a row have each gained less than this factor, nothing is gained within it.
_FUTILE = 30.0
# A point is given up if it lies among this many failed solves, with no snapshot nearer.
_SURROUNDED = 5


class Candidates:
    """Methods are collective, and all attributes are the same on all ranks."""

    def __init__(self, comm: Comm, space: ParameterSpace, ps: np.ndarray, estimators: int) -> None:
        self._comm, self._space = comm, space
        self.points, self.places = ps[:0], space.coordinates(ps[:0])
        #: Whether the user named the point, and whether it is never to be chosen (again).
        self.named, self.closed = np.zeros(0, bool), np.zeros(0, bool)
        #: Whether it has yet to be taken up: see `hold_back`. Its bounds are 0 until then.
        self.waiting = np.zeros(0, bool)
        #: (points, estimators): the badness when last measured. It falls, as a rule, as the basis grows.
        self.bounds = np.zeros((0, estimators))
        #: A point is finished at this badness.
        self.target = 1.0
        self.failures: list[tuple[Any, Reason, str]] = []
        self._solved: list[np.ndarray] = []
        self._floors: list[np.ndarray] = []
        self._futile, self._factors = np.zeros(estimators, int), np.full(estimators, _ABOVE_FLOOR)
        # The middle comes first, and then an order in which each batch is spread out.
        draws = uniform(0, 0, np.arange(len(ps)))
        draws[(ps == on_first(comm, lambda: median(space, ps))).reshape(len(ps), -1).all(axis=1)] = 0
        self.add(ps[np.argsort(draws)], np.full((len(ps), estimators), 2 * WORST), named=True)

    def place(self, ps: np.ndarray) -> np.ndarray:
        return from_first(self._comm, self._space.coordinates(ps))

    def add(self, ps: np.ndarray, bounds: np.ndarray, named: bool = False) -> None:
        self.points, self.places = np.concatenate([self.points, ps]), np.vstack([self.places, self.place(ps)])
        self.named, self.closed = (
            np.append(self.named, np.full(len(ps), named)),
            np.append(self.closed, np.zeros(len(ps), bool)),
        )
        self.bounds = np.vstack([self.bounds, bounds])
        self.waiting = np.append(self.waiting, np.zeros(len(ps), bool))

    def close(self, p: Any) -> None:
        self.closed |= (self.points == p).reshape(len(self.points), -1).all(axis=1)

    def reopen(self, members: np.ndarray | slice) -> None:
        """Have these measured again."""
        self.bounds[members] = np.where(self.waiting[members, np.newaxis], 0, 2 * WORST)

    def hold_back(self) -> None:
        """Where each point costs an assembly, they wait until the search can afford them."""
        self.waiting = ~self.closed
        self.reopen(slice(None))

    def take_up(self, members: np.ndarray, count: int) -> np.ndarray:
        """End the wait of so many of these, each the farthest from all that are in play. Returns them."""
        waiting = members[self.waiting[members] & ~self.closed[members]]

        def farthest() -> np.ndarray:
            places, others = self.places[waiting], self.places[~self.waiting]
            distances = cKDTree(others).query(places)[0] if len(others) else np.full(len(places), np.inf)
            order = []
            for _ in range(count):
                order.append(np.argmax(distances))
                distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
                distances[order[-1]] = -1
            return waiting[order]

        chosen = on_first(self._comm, farthest) if 0 < count < len(waiting) else waiting[:count]
        self.waiting[chosen] = False
        self.reopen(chosen)
        return chosen

    def note_snapshot(self, p: Any, before: np.ndarray, after: np.ndarray) -> None:
        """With each estimator's badness at p before and after its full solution joined the basis."""
        self._solved.append(self.place(np.array([p]))[0])
        self._floors.append(after)
        self._futile = np.where(before <= _FUTILE * after, self._futile + 1, 0)
        self._factors[(self._futile >= _NEIGHBOURS) & (before > self.target)] = _FUTILE

    def worth(self, bounds: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The badness of each point; 0 if it is finished, or if more snapshots would not help it."""
        least: Any = self.target
        if (
            len(self._floors) >= _NEIGHBOURS
            and (floors := self._factors * np.array(self._floors)).max() > least
            and len(places)
        ):
            nearest = on_first(self._comm, lambda: cKDTree(self._solved).query(places, _NEIGHBOURS)[1])
            least = np.clip(floors[nearest].min(axis=1), least, WORST)
        return np.where(bounds > least, bounds, 0.0).max(axis=1, initial=0.0)

    def badness(self, members: np.ndarray) -> np.ndarray:
        return np.where(self.closed[members], 0.0, self.worth(self.bounds[members], self.places[members]))

    def fail(self, p: Any, reason: Reason, message: str) -> None:
        self.failures.append((p, reason, message))
        self.close(p)
        if reason == Reason.DIVERGED_FULL_SOLVE and len(self._failed_places()) >= _SURROUNDED:
            self.closed |= self._surrounded()

    def _failed_places(self) -> np.ndarray:
        ps = [p for p, reason, _ in self.failures if reason == Reason.DIVERGED_FULL_SOLVE]
        return self.place(np.array(ps).reshape(len(ps), *self.points.shape[1:]))

    def _surrounded(self) -> np.ndarray:
        failed = self._failed_places()

        def find() -> np.ndarray:
            tried = np.vstack([failed, *self._solved])
            nearest = cKDTree(tried).query(self.places, _SURROUNDED)[1]
            ways = tried[nearest] - self.places[:, np.newaxis]
            return (nearest < len(failed)).all(axis=1) & ((ways @ ways.swapaxes(1, 2)).min(axis=(1, 2)) < 0)

        return on_first(self._comm, find)

    def near_failure(self, places: np.ndarray) -> np.ndarray:
        """The distance to a failed solve, for points nearer to one than to any snapshot; else inf."""
        if not (self.failures and len(failed := self._failed_places()) and len(places)):
            return np.full(len(places), np.inf)

        def find() -> np.ndarray:
            distances, nearest = cKDTree(np.vstack([failed, *self._solved])).query(places)
            return np.where(nearest < len(failed), distances, np.inf)

        return on_first(self._comm, find)
