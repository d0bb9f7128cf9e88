"""Pickling for objects that may hold the user's own functions, lambdas included."""

import pickle
from typing import Any


class Portable:
    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _rebuild, (type(self), cloudpickle.dumps(self.__dict__))


def _rebuild(kind: type, state: bytes) -> Any:
    rebuilt: Any = object.__new__(kind)
    rebuilt.__dict__.update(pickle.loads(state))
    return rebuilt
