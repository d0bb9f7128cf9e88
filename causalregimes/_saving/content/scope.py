"""What the names in a stored expression can reach: the file's constants, and the functions that load() was given."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from causalregimes._core.errors import DataError, OptionError, first_few, suggestion
from causalregimes._formula.evaluate import CheckingScope
from causalregimes._formula.values import Value
from causalregimes._saving.content import limits


@dataclass(frozen=True)
class Supplied:
    """Something of the user's own, which load() may or may not have been given."""

    name: str
    given: Mapping[str, Any]

    def get(self) -> Any:
        if self.name not in self.given:
            hint = f" It was given {first_few(self.given)}." if suggestion(self.name, self.given) else ""
            raise OptionError(
                f"This needs your own '{self.name}', which a saved fit does not hold. Pass it as in "
                f"cr.load(path, functions={{'{self.name}': ...}}).{hint}"
            )
        return self.given[self.name]


@dataclass(frozen=True)
class AbsentColumn:
    """One with a name such as x.size. If new data lack it, it must not be read as an attribute of x."""

    name: str

    def get(self) -> Any:
        raise DataError(f"newdata has no column '{self.name}', which the model needs.")


class SavedScope(CheckingScope):
    """A scope in which a dotted name such as pd.cut reaches that one object, and nothing else of its module's."""

    def __init__(self, members: Mapping[str, Any]) -> None:
        self._members = members

    def __getitem__(self, root: str) -> Any:
        return _member(self._members, root, KeyError)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(name.split(".")[0] for name in self._members))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def check_arithmetic(self, name: str, operands: Sequence[Value]) -> None:
        limits.check_arithmetic(name, operands)

    def check_call(self, node: ast.expr, arguments: Sequence[Value], options: Mapping[str, Value]) -> None:
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return
        called = getattr(node, "func", None)
        name = getattr(called, "id", getattr(called, "attr", ""))
        is_own = isinstance(self._members.get(name), Supplied) and isinstance(called, ast.Name)
        if not (is_own or name in ("c", "contr.custom")):
            limits.check_call(name.split(".")[-1], arguments, options)


def _member(members: Mapping[str, Any], name: str, absent: type[Exception]) -> Any:
    if name in members:
        value = members[name].get() if isinstance(members[name], Supplied | AbsentColumn) else members[name]
        if name.startswith("np.") and not callable(value):
            raise OptionError(f"In functions=, '{name}' must be a function.")
        return (lambda *args, **options: value(*args, **options)) if callable(value) else value
    if not any(other.startswith(f"{name}.") for other in members):
        raise absent(name)
    return type("Module", (), {"__getattr__": lambda _, more: _member(members, f"{name}.{more}", AttributeError)})()
