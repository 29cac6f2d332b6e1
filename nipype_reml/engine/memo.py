"""A thread-safe cache bounded by bytes, for factors that are cheap to build again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")


def one_each(item: object) -> int:
    """The size of an item, for a cache whose capacity is a number of items."""
    return 1


class Memo(Generic[Item]):
    """A cache that forgets the least recently used items when it is over capacity.

    ``size`` gives the bytes that an item takes, and ``capacity`` the bytes that all may take.

    >>> memo = Memo(size=len, capacity=4)
    >>> memo.get("a", lambda: "old"), memo.get("a", lambda: "new")
    ('old', 'old')
    >>> memo.get("b", lambda: "big"), memo.get("a", lambda: "new")
    ('big', 'new')
    """

    def __init__(self, size: Callable[[Item], int], capacity: int = 16 << 20) -> None:
        self._size = size
        self._capacity = capacity
        self._free_bytes = capacity
        self._items: OrderedDict[Hashable, Item] = OrderedDict()
        self._lock = threading.Lock()
        self.has_forgotten = False

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return Memo, (self._size, self._capacity)

    def get(self, key: Hashable, build: Callable[[], Item]) -> Item:
        """The item stored under ``key``, which ``build`` makes if there is none."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        # Build outside the lock, so that threads can build different items at the same time.
        item = build()
        with self._lock:
            if key not in self._items:
                self._items[key] = item
                self._free_bytes -= self._size(item)
            while self._free_bytes < 0:
                _, oldest = self._items.popitem(last=False)
                self._free_bytes += self._size(oldest)
                self.has_forgotten = True
        return item
