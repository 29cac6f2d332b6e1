"""A thread-safe cache bounded by bytes, for factors that are cheap to build again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Memo(Generic[Item]):
    """Forgets the least recently used items once their ``size`` adds up to ``capacity``."""

    def __init__(self, size: Callable[[Item], int], capacity: int = 16 << 20) -> None:
        self._size = size
        self._room = capacity
        self._items: OrderedDict[Hashable, Item] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Item]) -> Item:
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        item = build()
        with self._lock:
            if key not in self._items:
                self._items[key] = item
                self._room -= self._size(item)
            while self._room < 0:
                self._room += self._size(self._items.popitem(last=False)[1])
        return item
