"""The `regimes` and `grid` options as a list of regimes, before any data are seen."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.caching import cached_property
from causalregimes._core.errors import FormulaError, OptionError, first_few
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.values import Value
from causalregimes._regimes.rules.levels import calls

MAX_REGIMES = 10_000


@dataclass(frozen=True)
class Choice:
    """A level, or an expression that gives one. Text may be either until the treatment's labels are known."""

    written: Any
    expression: Expression | None = None


@dataclass(frozen=True, eq=False)
class Rule:
    """Exactly one of: regime: clauses, a choice for all times, a choice for each time, a function, or a rule for each
    of some `named` treatments."""

    clauses: tuple[Clause, ...] = ()
    always: Choice | None = None
    by_time: tuple[Choice, ...] = ()
    function: Callable[..., Any] | None = None
    named: Mapping[str, "Rule"] | None = None

    def by_name(self) -> Mapping[str, "Rule"] | None:
        """The rule for each treatment that this one names, or None if it names none."""
        names = dict.fromkeys(clause.variable for clause in self.clauses)
        if not any(names):
            return self.named
        if unnamed := [clause for clause in self.clauses if not clause.left]:
            raise unnamed[0].place.error(
                "Name the treatment in every regime: clause or in none, as in 'regime: A = 1'."
            )
        return {name: Rule(tuple(c for c in self.clauses if c.variable == name)) for name in names}

    def as_choice(self) -> Choice:
        """The rule as the choice for one stage of wide data."""
        match self.clauses:
            case [Clause(rule=Expression() as rule, condition=None)]:
                return Choice(rule.text, rule)
        if self.always is None:
            raise OptionError(
                "In wide data, a stage that a regime names takes one level or rule. Use where() for cases."
            )
        return self.always

    @property
    def has_function(self) -> bool:
        return bool(self.function) or any(rule.function for rule in (self.named or {}).values())

    def choices(self) -> Iterator[Choice]:
        yield from filter(None, (self.always, *self.by_time))
        yield from (choice for rule in (self.named or {}).values() for choice in rule.choices())

    def expressions(self) -> Iterator[Expression]:
        yield from (expression for clause in self.clauses for expression in clause.inputs())
        yield from (choice.expression for choice in self.choices() if choice.expression)


@dataclass(frozen=True, eq=False)
class RegimeList:
    """`index` has a row for each regime, and a column for each name that the structural model may use.

    If the regimes `are_histories`, the data decide which there are, so the list is empty until it is prepared.
    """

    rules: list[Rule]
    index: pd.DataFrame
    grid_names: tuple[str, ...]
    allowed: tuple[Clause, ...]
    fallback: str
    are_histories: bool = False

    def __len__(self) -> int:
        return len(self.rules)

    @cached_property
    def values(self) -> list[dict[str, Any]]:
        columns = {name: self.index[name].tolist() for name in self.index.columns}
        return [{name: _plain(column[d]) for name, column in columns.items()} for d in range(len(self))]

    def label(self, regime: int) -> str:
        return label_of(self.values[regime])

    @cached_property
    def labels(self) -> list[str]:
        return list(map(self.label, range(len(self))))

    def index_of(self, regime: int) -> dict[str, Any]:
        return {name: self.values[regime][name] for name in self.grid_names}

    def extras(self, regime: int) -> dict[str, Value]:
        """The regime's index, as expressions read it."""
        return {name: Value(value, per_row=False) for name, value in self.index_of(regime).items()}

    def distinct_rules(self) -> list[Rule]:
        return list(dict.fromkeys(self.rules))

    def expressions(self) -> list[Expression]:
        of_rules = [expression for rule in self.distinct_rules() for expression in rule.expressions()]
        return [*of_rules, *(expression for clause in self.allowed for expression in clause.inputs())]

    @cached_property
    def uses_prob(self) -> bool:
        """Whether the regimes need the treatment model."""
        return any(calls(expression, "prob", "ratio") for clause in self.allowed for expression in clause.inputs())

    @cached_property
    def uses_q(self) -> bool:
        """Whether the regimes need the numerator."""
        return any(calls(expression, "mix", "ratio") for expression in self.expressions())

    @property
    def consults_models(self) -> bool:
        return self.uses_prob or self.uses_q or self.fallback == "natural"

    @property
    def may_depend_on_models(self) -> bool:
        """Whether fitted models may enter a density ratio beyond its denominator, as they may under any function."""
        is_policy = any(
            calls(expression, "natural", "incremental", "grace", "initially") for expression in self.expressions()
        )
        return (
            self.consults_models
            or is_policy
            or any(r.function or r.by_name() is not None for r in self.distinct_rules())
        )


def label_of(values: Mapping[str, Any]) -> str:
    words = (
        str(v) if name == "regime" else f"{name}={f'{v:g}' if isinstance(v, float) else v}"
        for name, v in values.items()
    )
    return ", ".join(words) or "the regime"


def read_regimes(formula: Formula, regimes: Any, grid: Any, fallback: str) -> RegimeList | None:
    clauses = formula.labelled("regime")
    if clauses and regimes is not None:
        raise clauses[0].place.error("The regime is given twice. Keep this clause or regimes=, not both.")
    if not clauses and regimes is None:
        if grid is not None:
            name = next(iter(grid), "theta") if np.iterable(grid) else "theta"
            raise FormulaError(
                f"grid= gives the index '{name}', but there is no regime for it to index. "
                f"Add a clause such as '| regime: L <= {name}', or pass regimes=."
            )
        return None
    index = _read_grid(grid)
    grid_names = tuple(index.columns)
    if not isinstance(regimes, Mapping):
        rules = [Rule(clauses) if clauses else _read_rule(regimes)] * len(index)
    elif not regimes:
        raise OptionError("regimes= is an empty dict. Name at least one, as in {'never': 0, 'always': 1}.")
    elif "regime" in grid_names:
        raise OptionError("A dict of regimes makes the factor 'regime', so grid= cannot use that name. Rename it.")
    else:
        _refuse_too_many(len(regimes) * len(index))
        rules = [rule for rule in map(_read_regime, regimes.values()) for _ in range(len(index))]
        names = pd.Categorical.from_codes(np.repeat(np.arange(len(regimes)), len(index)), list(regimes))
        index = pd.concat([index] * len(regimes), ignore_index=True)
        index.insert(0, "regime", names)
    regime_list = RegimeList(rules, index, grid_names, formula.labelled("allowed"), fallback)
    _refuse_idle_grid(regime_list)
    return regime_list


def _read_regime(regime: Any) -> Rule:
    if isinstance(regime, Mapping):
        return Rule(named={str(name): _read_rule(rule) for name, rule in regime.items()})
    return _read_rule(regime)


def _read_rule(rule: Any) -> Rule:
    if callable(rule):
        return Rule(function=rule)
    if isinstance(rule, list | tuple | range | np.ndarray | pd.Series):
        if not len(rule):
            raise OptionError("A sequence in regimes= is empty. Give one level for each time.")
        return Rule(by_time=tuple(map(_read_choice, rule)))
    return Rule(always=_read_choice(rule))


def _read_choice(choice: Any) -> Choice:
    if isinstance(choice, str):
        try:
            return Choice(choice, expression_from(choice))
        except FormulaError:
            if not re.fullmatch(r"\w[\w .+/-]*", choice):
                raise
    elif not isinstance(_plain(choice), int | float):
        raise OptionError(
            f"regimes= cannot use {choice!r}. Give a rule as text, a level, a sequence with one level for each "
            "time, a function, or a dict that names several of these."
        )
    return Choice(_plain(choice))


def _read_grid(grid: Any) -> pd.DataFrame:
    if grid is None:
        return pd.DataFrame(index=range(1))
    if isinstance(grid, Mapping) and grid:
        values = [list(v) if np.iterable(v) and not isinstance(v, str) else [v] for v in grid.values()]
        _refuse_too_many(prod(map(len, values)))
        grid = pd.DataFrame(list(product(*values)), columns=list(grid))
    elif hasattr(grid, "to_pandas"):
        grid = grid.to_pandas()
    if not isinstance(grid, pd.DataFrame) or grid.empty or not all(isinstance(name, str) for name in grid.columns):
        raise OptionError("grid= must give each index name some values, as in {'theta': [0, 0.5, 1]}, or be a frame.")
    _refuse_too_many(len(grid))
    if grid.isna().any(axis=None):
        raise OptionError(f"grid= has missing values in {first_few(grid.columns[grid.isna().any()])}. Remove them.")
    if not grid.map(pd.api.types.is_scalar).all(axis=None):
        raise OptionError("Each value in grid= must be one number or label. For sequences, pass a dict to regimes=.")
    if grid.duplicated().any():
        twice = label_of(grid[grid.duplicated()].iloc[0].to_dict())
        raise OptionError(f"grid= lists {twice} twice. List it once; regime_weights= makes a regime count for more.")
    grid = grid.reset_index(drop=True)
    text = [name for name in grid.columns if grid[name].dtype.kind == "O" and grid[name].dtype != "category"]
    return grid.assign(**{name: pd.Categorical(grid[name], pd.unique(grid[name])) for name in text})


def _refuse_too_many(count: int) -> None:
    if count > MAX_REGIMES:
        raise OptionError(f"These are {count:,} regimes, and the limit is {MAX_REGIMES:,}. Use a coarser grid.")


def _refuse_idle_grid(regimes: RegimeList) -> None:
    """Regimes that differ only in names that no rule reads are one regime, and would show no effect."""
    rules = regimes.distinct_rules()
    if not regimes.grid_names or any(rule.has_function for rule in rules):
        return
    read = {name for expression in regimes.expressions() for name in expression.names}
    idle = [name for name in regimes.grid_names if name not in read]
    if len(idle) == len(regimes.grid_names) or (idle and regimes.index.drop(columns=idle).duplicated().any()):
        raise FormulaError(
            f"No regime uses the index '{idle[0]}' of grid=. Write it into the rule, as in 'L <= {idle[0]}', "
            "or take it out of the grid."
        )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
