"""What a partition keeps between passes while its process has room, so that a pass need not prepare it again.

A kept value is a pickle that refers to its arrays, which become read-only. So each pass gets new objects at little
cost, and nothing that one pass does to them can reach the next.
"""

import io
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakSet

import cloudpickle
import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import Key

_SHARE = 0.2
"""Of a worker's memory, or without workers of the machine's."""
_USUAL_MEMORY = 4 << 30
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALL: "WeakSet[Snapshots]" = WeakSet()
_LOCK = Lock()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.arrays: dict[int, Array] = {}

    def persistent_id(self, item: Any) -> int | None:
        if type(item) is not np.ndarray:
            return None
        self.arrays[id(item)] = item
        return id(item)


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, arrays: dict[int, Array]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._arrays = arrays

    def persistent_load(self, number: int) -> Array:
        return self._arrays[number]


class Snapshot(NamedTuple):
    pickled: bytes
    arrays: dict[int, Array]

    @classmethod
    def of(cls, value: Any) -> "Snapshot":
        (pickler := _Pickler(file := io.BytesIO())).dump(value)
        views = {number: array.view() for number, array in pickler.arrays.items()}
        for view in views.values():
            view.flags.writeable = False
        return cls(file.getvalue(), views)

    def load(self) -> Any:
        return _Unpickler(*self).load()

    def sizes(self) -> dict[int, int]:
        """The bytes of each piece of memory that it holds. Several snapshots may hold the same piece."""
        owners = (array.base if isinstance(array.base, np.ndarray) else array for array in self.arrays.values())
        return {id(self.pickled): len(self.pickled), **{id(owner): owner.nbytes for owner in owners}}


class Snapshots:
    """One partition's snapshots, for the fit and the shared subjects that its `token` stands for.

    Its memory is freed when Dask frees the partition, or moves it to disk or to another worker.
    """

    def __init__(self) -> None:
        self._clear("")

    def _clear(self, token: str) -> None:
        self._token, self._snapshots, self.size = token, dict[Key, Snapshot](), 0

    def of(self, token: str) -> "Snapshots":
        if token != self._token:
            self._clear(token)
        return self

    def load(self, key: Key) -> Any:
        """None if nothing is kept."""
        return snapshot.load() if (snapshot := self._snapshots.get(key)) else None

    def save(self, key: Key, value: Any) -> Any:
        """The value to go on with. Earlier fits give up their room, but the partitions of one fit do not compete."""
        with _LOCK:
            stores, room = list(_ALL), budget()
        if sum(store.size for store in stores if store._token == self._token) >= room:
            return value
        snapshots = {**self._snapshots, key: (snapshot := Snapshot.of(value))}
        size = sum({at: size for each in snapshots.values() for at, size in each.sizes().items()}.values())
        with _LOCK:
            others = [store for store in _ALL if store is not self]
            for store in others:
                if store._token != self._token and size + sum(other.size for other in others) > room:
                    store._clear(store._token)
            if size + sum(other.size for other in others) > room:
                return value
            self._snapshots, self.size = snapshots, size
            _ALL.add(self)
        return snapshot.load()


def budget() -> float:
    """How many bytes all the snapshots of this process may hold."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            if limit := distributed.get_worker().memory_manager.memory_limit:
                return _SHARE * float(limit)
    limits = []
    with suppress(AttributeError, ValueError):  # Windows cannot tell
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text(encoding="ascii")))
    return _SHARE * min(limits, default=_USUAL_MEMORY)
