"""Objects that own PETSc objects on several ranks, and so have no copies."""

from typing import Any, NoReturn


class Collective:
    """Refuses copy, deepcopy and pickle. A copy would share memory that either one's ``destroy`` frees."""

    #: What to do in place of a copy.
    _instead_of_copy = "make another one"

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} holds distributed PETSc objects, and cannot be copied or pickled: "
            f"{self._instead_of_copy}"
        )
