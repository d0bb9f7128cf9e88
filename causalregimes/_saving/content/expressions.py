"""Expressions with what they learnt from the data, and the caller's constants and functions that they read."""

import ast
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._formula.calls import depends_on_sample
from causalregimes._formula.functions import State
from causalregimes._formula.learnt import FORMS, LEARNT, Transform
from causalregimes._formula.names import Scope, as_lag, from_outside, method_of, uses
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.values import Value
from causalregimes._saving.content.allowed import HARMLESS, may_be_attribute, names_in, objection
from causalregimes._saving.content.examples import invented, write_example
from causalregimes._saving.content.scope import AbsentColumn, SavedScope, Supplied
from causalregimes._saving.content.values import Damaged, Field, Json, NoLabel, label

_FEW_VALUES, _FEW_LEVELS, _FEWEST_SUBJECTS, _MOST_DEGREES = 30, 20, 10, 100
_AS_COLUMN = "Compute it as a column of the data, and fit again."


@dataclass
class Writer:
    """Writes expressions, and gathers what they read from outside. `known` holds the names of the data's columns."""

    known: Collection[str]
    id: str | None
    n_subjects: int
    shared_times: Collection[str]
    """The names of the times that are on a grid, and so are nobody's own."""
    longest: int
    """The most rows that one subject has."""
    examples: list[Json] = field(default_factory=list)
    constants: dict[str, Json] = field(default_factory=dict)
    functions: dict[str, None] = field(default_factory=dict)
    read: set[str] = field(default_factory=set)
    depends_on_sample: bool = False

    @property
    def needs_the_user(self) -> bool:
        """Whether the file alone cannot evaluate the expressions."""
        return bool(self.functions) or self.depends_on_sample

    def expression(self, expression: Expression, state: State, scope: Scope) -> Json:
        self.read |= (columns := {use.column for use in uses(expression, self.known)})
        for name, is_called in names_in(expression):
            if is_called or not (name in self.known or as_lag(name, self.known)):
                self._note_outside(name, is_called, scope, may_keep=self.id not in columns)
        if part := objection(expression, self.known, self.constants, self.functions):
            raise OptionError(
                f"A loaded fit runs only harmless built-in functions, so '{part}' in '{expression.text}' cannot be "
                "saved. Put it in a function of your own or in a column of the data, and fit again."
            )
        for node in ast.walk(expression.tree) if self.id not in columns else ():
            if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in self.functions:
                self._try_out(
                    name, from_outside(name, scope, True), state.get((node.col_offset, node.end_col_offset), {})
                )
        learnt = [
            {"of": text, "occurrence": occurrence, **written}
            for (text, occurrence), place in _places(expression)
            if (written := self._memory(expression, state.get(place, {})))
        ]
        return {"expression": expression.code, "learnt": learnt}

    def _note_outside(self, name: str, is_called: bool, scope: Scope, may_keep: bool) -> None:
        """Whatever is no short constant has to be passed to load(), since it may hold the subjects' values."""
        try:
            target = from_outside(name, scope, is_called)
        except LookupError:
            return
        if name in HARMLESS and _is_built_in(name, target):
            return
        if not is_called and method_of(name, self.known) and name.split(".")[0] not in scope:
            return
        with suppress(NoLabel):
            if may_keep and not callable(target) and _size(target) <= min(_FEW_VALUES, self.n_subjects // 2):
                self.constants[name] = label(target)
                return
        self.functions[name] = None

    def _try_out(self, name: str, function: Any, memory: State) -> None:
        if isinstance(function, np.ufunc):
            self.examples += write_example(name, function, [np.linspace(0.1, 1.9, 7)] * function.nin)
        elif "first call" in memory:
            inputs, _, call, per_row = memory["first call"]
            is_short = all(is_column or _size(x) <= _FEW_VALUES for x, is_column in zip(inputs, per_row, strict=True))
            if is_short and (given := invented(inputs, per_row, _FEWEST_SUBJECTS * self.longest)):
                self.examples += write_example(name, function, given, keywords=call.args[1])

    def _memory(self, expression: Expression, memory: State) -> dict[str, Json]:
        assert set(memory) <= {"offset", "learnt", "origin", "summary", "labels", "breaks", "first call"}, set(memory)
        written: dict[str, Json] = {}
        if "learnt" in memory:
            transform = memory["learnt"]
            written["transform"] = {
                "form": transform.form if transform else "constant",
                "parameters": _parameters(transform.parameters if transform else {"value": memory["origin"]}),
                "utc_offset": label(memory["offset"]),
            }
        if "summary" in memory:
            if _size(summary := memory["summary"].data) > _FEW_VALUES:
                raise OptionError(
                    f"'{expression.text}' keeps many of the data's values, so it cannot be saved. {_AS_COLUMN}"
                )
            written["summary"] = label(summary.to_numpy() if isinstance(summary, pd.Series) else summary)
        if "labels" in memory:
            written["labels"] = self.levels(expression, memory["labels"].tolist())
        if "breaks" in memory:
            written["breaks"] = label(memory["breaks"])
        if depends_on_sample(memory):
            written["depends_on_sample"] = self.depends_on_sample = True
        return written

    def levels(self, expression: Expression, levels: list[Any]) -> Json:
        """Those that are nearly as many as the subjects would name them."""
        read = {use.column for use in uses(expression, self.known)}
        is_many = len(levels) > max(_FEW_LEVELS, self.n_subjects / 5) and not read <= set(self.shared_times)
        if is_many or self.id in read:
            raise OptionError(
                f"'{expression.text}' has {len(levels):,} levels for {self.n_subjects:,} subjects, so its levels could "
                "name them, and it cannot be saved. Merge the levels in a column of the data, and fit again."
            )
        return label(levels)


def _is_built_in(name: str, target: Any) -> bool:
    with suppress(LookupError):
        return target is from_outside(name, {})
    return False


def _size(value: Any) -> int:
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    if isinstance(value, list | tuple | set | frozenset):
        return sum(map(_size, value))
    return len(value) if isinstance(value, range) else int(getattr(value, "size", 1))


def _parameters(parameters: Mapping[str, Any]) -> Json:
    return {name: label(np.asarray(v).tolist() if np.ndim(v) else v) for name, v in parameters.items()}


def _places(expression: Expression) -> Iterator[tuple[tuple[str, int], tuple[int, int | None]]]:
    """Each part's text and its number among those that read alike, with the key under which the evaluator keeps it."""
    nodes = {(n.col_offset, n.end_col_offset): n for n in ast.walk(expression.tree) if isinstance(n, ast.expr)}
    seen = Counter[str]()
    for place in sorted(nodes):
        seen[text := expression.part(nodes[place]).text] += 1
        yield (text, seen[text]), place


class _Refusal(dict[str, Any]):
    """The memory of a call that cannot be repeated."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __contains__(self, _: object) -> bool:
        raise OptionError(f"{self.text} depends on the whole sample, so it has no meaning on other rows. {_AS_COLUMN}")


class Reader:
    """Reads expressions, and gives each only once it has been checked."""

    def __init__(self, saved: Field, known: Collection[str], functions: Mapping[str, Any]) -> None:
        self._known, self._given = known, functions
        constants = {name: value.label() for name, value in saved["constants"].items()}
        self.needed = saved["functions"].texts()
        self._constants, supplied = set(constants), {*constants, *self.needed}
        absent = {name: AbsentColumn(name) for name in known if may_be_attribute(name, supplied)}
        # Else a name could be looked up in vain, and fall through to NumPy's own.
        is_nested = any(other.startswith(f"{name}.") for name in supplied for other in (*supplied, *absent))
        if is_nested or any(name.startswith("np.") for name in constants):
            raise Damaged("its constants and functions clash")
        self.scope: Scope = SavedScope(absent | constants | {name: Supplied(name, functions) for name in self.needed})

    def function(self, name: str) -> Callable[..., Any]:
        """One that an option gave, and that is looked up when it is called."""
        return lambda *args: Supplied(name, self._given).get()(*args)

    def member(self, name: str, attribute: str) -> Callable[..., Any]:
        return lambda *args: getattr(Supplied(name, self._given).get(), attribute)(*args)

    def expression(self, saved: Field) -> tuple[Expression, State]:
        expression = expression_from(saved["expression"].text())
        if part := objection(expression, self._known, self._constants, self.needed):
            raise Damaged(f"{saved.path} holds '{part}', which a saved fit may not run")
        places, state = dict(_places(expression)), State()
        for item in saved["learnt"]:
            key = item["of"].text(), item["occurrence"].whole()
            if key not in places:  # another version may have spelt it otherwise
                key = expression_from(key[0]).text, key[1]
            item.require(key in places, "part of the expression")
            state[places[key]] = _read_memory(item)
        for node in ast.walk(expression.tree):  # else it would find its knots anew, in the new data
            if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in LEARNT:
                is_learnt = "learnt" in dict(state.get((node.col_offset, node.end_col_offset), {}))
                saved["learnt"].require(is_learnt or name in self.needed, f"complete, with what {name}() learnt")
        return expression, state


def _read_memory(saved: Field) -> State:
    parts, memory = dict(saved.items()), State()
    if "depends_on_sample" in parts:
        return _Refusal(saved["of"].text())
    if transform := parts.get("transform"):
        form, offset = transform["form"].choice([*FORMS, "constant"]), transform["utc_offset"].label()
        parameters = {name: value.label() for name, value in transform["parameters"].items()}
        if "degree" in parameters:
            transform["parameters"]["degree"].require(0 <= parameters["degree"] <= _MOST_DEGREES, "a small number")
        learnt = None if form == "constant" else Transform(form, parameters)
        memory.update(offset=read_offset(offset), learnt=learnt, origin=0.0 if learnt else parameters["value"])
    if "summary" in parts:
        memory["summary"] = Value(saved["summary"].label(), per_row=False)
    if "labels" in parts:
        memory["labels"] = pd.Index(saved["labels"].labels(), tupleize_cols=False)
    if "breaks" in parts:
        memory["breaks"] = saved["breaks"].array(None).tolist()
    return memory


def read_offset(offset: Any) -> Any:
    return None if offset is None else offset.to_timedelta64()
