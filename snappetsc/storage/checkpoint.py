"""A file that gains a record with each snapshot, from which a run that was killed goes on."""

import os

import numpy as np

from ..errors import FileFormatError
from ..online.parameters import parameter_key
from ..parallel.collectives import Comm, on_first
from ..training.plan import Plan
from ..training.workspace import Workspace
from . import distributed
from .snapshots import Progress, SavedSnapshots, encode_problem, encode_snapshots
from .whole_model import agreed_path

_ADVICE = "Remove it, or name another checkpoint"


class Checkpoint:
    """Keeps one workspace's snapshots in a file. Methods are collective."""

    def __init__(self, comm: Comm, name: str, workspace: Workspace, plan: Plan) -> None:
        """Resumes from the file if it is ahead of the workspace. One of any other content is refused."""
        self.name, self._comm, self._workspace = name, comm, workspace
        self.path = os.path.abspath(agreed_path(comm, name, writable=True))
        self._mark: Progress | None = None
        self._end = 0
        self._identity: tuple[int, int] | None = None
        self._resumed: set[bytes] = set()
        self._given = np.empty(0)
        if (found := on_first(comm, self._look)) is not None and found[1] > 0:
            self._resume(plan)

    def _look(self) -> tuple[int, int] | None:
        """The file's inode and size. A file that a server fails to show must not pass for an absent one."""
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise type(error)(f"cannot read {self.path}: {error.strerror}") from None
        return status.st_ino, status.st_size

    def _resume(self, plan: Plan) -> None:
        workspace = self._workspace
        try:
            records = distributed.read_index(self._comm, self.path)
            if records[0]["kind"] != "checkpoint":
                raise FileFormatError(f"{self.path} holds a finished model")
            distributed.read_tall(self._comm, self.path, records)
            saved = SavedSnapshots(self._comm, self.path, records)
        except FileFormatError as error:
            raise FileFormatError(f"the checkpoint cannot be used: {error}. {_ADVICE}") from None
        if saved.parameters.shape[1:] != workspace.shape:
            raise ValueError(f"{self.path} is for parameters of another shape. {_ADVICE}")
        units = saved.require(workspace.store.given, _ADVICE)
        there, here = (set(map(parameter_key, ps)) for ps in (saved.parameters, workspace.store.parameters))
        if there <= here:
            return
        if not here <= there:
            raise ValueError(f"{self.path} holds other snapshots than this object has taken. {_ADVICE}")
        saved.restore(workspace, units)
        self._resumed, self._given, workspace.validity.added = there, saved.given, 0

    def credit(self, plan: Plan) -> None:
        """Count as taken the plan's snapshots that came from the file. Not collective."""
        workspace = self._workspace
        if plan.fixed is not None:
            workspace.validity.solved |= self._resumed & set(map(parameter_key, plan.fixed))
        for snapshot, p in zip(
            plan.given[workspace.validity.added :], self._given[workspace.validity.added :]
        ):
            if not np.array_equal(snapshot.parameter, p):
                break
            workspace.validity.added += 1

    def update(self, plan: Plan) -> None:
        """Append what is new. The whole is written only at first, and after new units or a halved region."""
        comm, workspace, mark = self._comm, self._workspace, self._mark
        self._mark = None  # after an error the end of the file is in doubt
        if (
            mark is not None
            and mark.regions == workspace.store.regions
            and mark.units is workspace.store.found
            and on_first(comm, self._look) == self._identity
        ):
            content = {"kind": "checkpoint"} | encode_snapshots(workspace, plan, mark)
            self._end = distributed.append(comm, self.path, self._end, content)
        else:
            content = encode_problem(workspace, plan) | encode_snapshots(workspace, plan)
            self._end = distributed.write(comm, self.path, {"kind": "checkpoint"} | content)
        self._mark, self._identity = Progress.of(workspace), on_first(comm, self._look)
