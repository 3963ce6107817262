"""Things that are costly to make, each kept for as long as what it was made from is unchanged."""

from collections.abc import Callable
from typing import Any


class Cache:
    """Holds one object under each name. All ranks must ask in the same order.

    An entry must not refer to a `Problem`, which refers to the cache: a cycle would keep its mesh
    and its MPI communicators until Python's next full collection.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[tuple[Any, ...], Any]] = {}
        self._passing: set[str] = set()

    def get[T](self, name: str, sources: tuple[Any, ...], make: Callable[[], T]) -> T:
        """The entry that was made from these `sources`, or else a new one from `make`."""
        if name not in self._entries or self._entries[name][0] != sources:
            self.free(name)
            self._entries[name] = sources, make()
        found: T = self._entries[name][1]
        return found

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def passing[T](self, name: str, sources: tuple[Any, ...], make: Callable[[], T]) -> T:
        """Like `get`, for something large that is not worth keeping through a solve."""
        self._passing.add(name)
        return self.get(name, sources, make)

    def make_room(self) -> None:
        """Free all that is `passing`."""
        for name in self._passing:
            self.free(name)

    def free(self, name: str) -> None:
        """Give up an entry's memory."""
        self._entries.pop(name, None)
