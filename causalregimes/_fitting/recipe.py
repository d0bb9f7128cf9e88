"""What a fit keeps so that it can be made again: its formula, options, variables and data, as they were."""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from importlib import import_module
from inspect import isfunction
from types import FrameType
from typing import Any, cast

import numpy as np
import pandas as pd

from causalregimes._core.errors import CausalRegimesError, DataError, FormulaError, NamedWarning, OptionError, first_few
from causalregimes._fitting.backend import Job, plan_for
from causalregimes._fitting.free_variables import attribute_digests, digests_in
from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS, check_option_names
from causalregimes._formula.names import Scope, capture
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._formula.syntax.tokens import tokenize
from causalregimes._formula.syntax.updating import updated
from causalregimes._panel.reading.cohort import is_dask, own_copy
from causalregimes._results.base import Results
from causalregimes._results.effects.effects import Question, backend_of
from causalregimes._results.effects.levels import ByLevel

_DEFAULTS = {"cov_type": "sandwich", "missing": "raise"}


@dataclass(frozen=True)
class Variant:
    """How a refit departs from its text. It reads the `expressions` too, and `job` may change how it is fitted."""

    formula: Formula | None = None
    expressions: tuple[Expression, ...] = ()
    job: Callable[[Job[Any]], Job[Any]] | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """`data` is the fit's own copy of the frame, or a Dask frame. `entropy` is that of a bootstrap without a seed.

    `digests` tell what the user's functions and objects held at the fit, under the option or the variable of each.
    """

    text: str
    scope: Scope
    options: Mapping[str, Any]
    fit: Callable[["Recipe", Variant], Results]
    entropy: int | None = None
    data: Any = field(default=None, repr=False)
    digests: Mapping[str, Mapping[str, bytes]] = field(default_factory=dict, repr=False)

    def with_data(self, data: Any, scope: Scope) -> "Recipe":
        recipe = replace(self, data=data, scope=snapshot(scope))
        return replace(recipe, digests=recipe._digests_now())

    def _digests_now(self) -> dict[str, dict[str, bytes]]:
        holders = {**self.scope, **{f"{name}=": value for name, value in self.options.items()}}
        written = f"{self.text} {self.options['regimes']} {self.options['regime_weights']}"
        digests = {name: digests_in(value) | attribute_digests(name, value, written) for name, value in holders.items()}
        return {holder: read for holder, read in digests.items() if read}

    def update(self, res: Results, changes: Any, given: Mapping[str, Any], caller: FrameType | None) -> Results:
        """`res` are the results that this recipe made."""
        options = {name: value for name, value in given.items() if name != "data"}
        text, kept_names = self._updated_text(changes)
        formula = parse_formula(text)
        check_option_names(options, (*SPEC_OPTIONS, *FIT_OPTIONS), formula.backend)
        merged = {**self.options, **{name: _DEFAULTS.get(name) if v is None else v for name, v in options.items()}}
        recipe = replace(self, text=text, options=merged, entropy=None if "seed" in options else self.entropy)
        try:
            scope, kept_names = recipe._scope_for(changes or "", kept_names, options, caller)
            self._require_same_variables(res, kept_names | {f"{name}=" for name in self.options.keys() - options})
            recipe = replace(recipe, scope=scope)
            if given.get("data") is not None:
                return self.fit(replace(recipe, data=given["data"]), Variant())
            self._with_same_data(res, ())
            return self.fit(recipe, Variant())
        except OptionError as error:
            error.args = (f"{error}{self._how_to_unset(str(error), options)}",)
            raise

    def _updated_text(self, changes: Any) -> tuple[str, set[str]]:
        if changes is not None and not isinstance(changes, str):
            raise FormulaError(f"The formula must be text, not {type(changes).__name__}. Pass other data as data=.")
        if changes is None or changes.strip() == ".":
            return self.text, set(self.scope)
        return updated(self.text, changes)

    def _scope_for(
        self, changes: str, kept: set[str], given: Mapping[str, Any], caller: FrameType | None
    ) -> tuple[Scope, set[str]]:
        """What is written anew means the caller's variables now, and what is kept means those of the old fit.

        It also gives the names that are kept.
        """
        formula = parse_formula(self.text)
        in_options = list(plan_for(formula, self.options).expressions(certain=False))
        weights = _names_in(str(self.options["regime_weights"] or ""))
        rules = {name.split(".")[0] for expression in in_options for name in expression.names} - weights
        fresh, kept = _names_in(changes), set(kept)
        for option, names in (("regimes", rules), ("regime_weights", weights)):
            (fresh if option in given else kept).update(names)
        return self.with_variables([*formula.expressions(), *in_options], fresh, kept, caller), kept

    def with_variables(
        self, expressions: Iterable[Expression], fresh: set[str], kept: set[str], caller: FrameType | None
    ) -> Scope:
        """The scope with the caller's values of the `fresh` names, none of which may contradict one that is `kept`."""
        now = {name: value for name, value in capture(caller, expressions).items() if name in fresh}
        for name in sorted(now.keys() & self.scope.keys() & kept):
            if not _is_same(now[name], self.scope[name]):
                raise FormulaError(
                    f"'{name}' has changed since the fit, whose formula or rules still use its old value. Give the "
                    "new value another name, or fit the model afresh."
                )
        return {**self.scope, **now}

    def _how_to_unset(self, message: str, given: Mapping[str, Any]) -> str:
        kept = (name for name, value in self.options.items() if name not in given and _is_set(name, value))
        if not (named := [f"{name}=None" for name in kept if re.search(rf"\b{name}[=\[]|'{name}'", message)]):
            return ""
        return f" update() keeps the old fit's options. To remove one, pass {' or '.join(named)}."

    def unchanged(self, res: Results, expressions: tuple[Expression, ...] = ()) -> Results:
        """The same results, which can also read these expressions."""
        self._require_same_variables(res, self.digests)
        return self._with_same_data(res, expressions)

    def _require_same_variables(self, res: Results, holders: Collection[str]) -> None:
        """If one that no copy holds has changed, the fit is made again, and must give the same answer."""
        now, kept = self._digests_now(), (holder for holder in self.digests if holder in holders)
        moved = {name for h in kept for name, old in self.digests[h].items() if now.get(h, {}).get(name) != old}
        if moved:
            changed = (
                f"The formula, the rules or your functions in them read {first_few(map(repr, sorted(moved)))}, whose "
                "value has changed since the fit, so a refit would be of another model. Restore the old value, or fit "
                "the model afresh."
            )
            self._repeated(res, (), FormulaError, changed)

    def _with_same_data(self, res: Results, expressions: tuple[Expression, ...]) -> Results:
        """A Dask frame is no copy of its files. So it is fitted again, and must give the same answer."""
        changed = "The Dask frame's data have changed since the fit. Fit the model again, or pass the frame as data=."
        return self._repeated(res, expressions, DataError, changed) if is_dask(self.data) else res

    def _repeated(
        self, res: Results, expressions: tuple[Expression, ...], kind: type[CausalRegimesError], changed: str
    ) -> Results:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NamedWarning)
            try:
                again = self.fit(self, Variant(expressions=expressions))
            except (CausalRegimesError, OSError) as error:
                if expressions and isinstance(error, FormulaError):
                    raise
                raise kind(f"{changed} It now gives this error: {error}") from error
        if (again.nobs, again._n_rows, again._names) != (res.nobs, res._n_rows, res._names):
            raise kind(changed)
        tolerance = 1e-4 * np.nan_to_num(res._errors) + 1e-8 * (1 + np.abs(res._params))
        is_close = np.abs(again._params - res._params) <= tolerance
        if not (is_close | (np.minimum(np.abs(res._params), np.abs(again._params)) > 10) & _diverged(res)).all():
            raise kind(changed)
        return again

    def subgroups(self, res: Results, variables: Any, question: Question, caller: FrameType | None) -> list[ByLevel]:
        """Loads the code only if it is used, and that of this backend alone."""
        module = import_module("causalregimes._fitting.subgroups.effects")
        return cast(list[ByLevel], module.subgroup_effects(self, res, variables, question, caller))


def _diverged(res: Any) -> bool:
    """A coefficient that diverges has no one value."""
    return backend_of(res) == "msm" and bool(res._fit.projection.diverged)


def _names_in(text: str) -> set[str]:
    return {token.text.strip("`").split(".")[0] for token in tokenize(text) if token.is_name}


def _is_set(name: str, value: Any) -> bool:
    is_default = value is None or (isinstance(value, str) and value == _DEFAULTS.get(name))
    return not is_default and name not in ("id", "time", "ignore")


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    # A notebook's cell that is run again makes a new function of the same code.
    if isfunction(first) and isfunction(second):
        is_alike = first.__code__ == second.__code__ and repr(first.__defaults__) == repr(second.__defaults__)
        return is_alike and not first.__closure__
    if isinstance(first, pd.Series | pd.DataFrame):
        return bool(first.equals(second))
    try:
        return bool(np.array_equal(first, second))
    except ValueError:
        return False


def snapshot(value: Any) -> Any:
    """A copy that later changes to a container, a random generator or a learner's settings do not reach."""
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(snapshot, value))
    if isinstance(value, pd.DataFrame | pd.Series):
        return own_copy(value)
    is_learner = hasattr(type(value), "get_params")
    return deepcopy(value) if is_learner or isinstance(value, np.ndarray | np.random.Generator) else value
