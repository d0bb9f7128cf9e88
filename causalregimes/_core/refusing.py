"""Subclasses for the parts of a fit that was pickled or saved without its rows."""

from collections.abc import Callable, Collection
from inspect import getattr_static
from typing import Any, NoReturn

from causalregimes._core.caching import cached_property


def refusing_subclass(kind: type, refuse: Callable[[], NoReturn], given: Collection[str] = (), **methods: Any) -> type:
    """Its instances call `refuse` for any field, cached property or unknown attribute that has not been set on them.

    The `given` names can be set even where `kind` has a property of that name.
    """

    def missing(_: Any, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse()

    cached = [name for name in dir(kind) if isinstance(getattr_static(kind, name), cached_property)]
    names = (*given, *cached, *getattr(kind, "__dataclass_fields__", ()))
    members = {name: cached_property(lambda _: refuse()) for name in names}
    return type(kind.__name__, (kind,), {**members, "__getattr__": missing, **methods})
