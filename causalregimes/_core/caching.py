"""Caches that threads can share, and that hold no reference to their owner.

With such a reference they would make a cycle, and a discarded fit would keep its memory until Python's next collection.
No cache has a lock. If two threads compute the same thing, both go on with the result that came first.
"""

import functools
from collections.abc import Callable, Hashable
from threading import get_ident
from typing import TYPE_CHECKING, Any, Generic, TypeVar

S = TypeVar("S")
K = TypeVar("K", bound=Hashable)
T = TypeVar("T")

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock of Python 3.11, which all instances share and on which threads could wait for ever."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


class Store(Generic[T]):
    """Something for each regime or horizon, kept until the budget is spent and else made anew.

    This is what stops memory from growing with rows times regimes or horizons. Each thread's latest item is kept too.
    """

    def __init__(self, budget: int) -> None:
        self._left = budget
        self._kept: dict[Hashable, T] = {}
        self._latest: dict[int, dict[Hashable, T]] = {}

    def get(self, key: K, compute: Callable[[K], T], size: Callable[[T], int]) -> T:
        if key in self._kept:
            return self._kept[key]
        if key in self._latest.get(thread := get_ident(), ()):
            return self._latest[thread][key]
        self._latest[thread] = {}
        item = compute(key)
        if (needed := size(item)) <= self._left:
            self._left -= needed
            return self._kept.setdefault(key, item)
        self._latest[thread] = {key: item}
        return item


def cached_method(
    size: Callable[[Any], int], budget: Callable[[Any], int]
) -> Callable[[Callable[[S, K], T]], Callable[[S, K], T]]:
    """Keeps a method's results in a `Store` on the instance. `size` takes a result, and `budget` the instance."""

    def decorate(compute: Callable[[S, K], T]) -> Callable[[S, K], T]:
        name = f"{compute.__name__} store"

        @functools.wraps(compute)
        def method(self: S, key: K) -> T:
            store: Store[T] = vars(self).get(name) or vars(self).setdefault(name, Store(budget(self)))
            return store.get(key, lambda key: compute(self, key), size)

        return method

    return decorate
