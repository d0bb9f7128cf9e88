"""Reads a variable that defines subgroups: its value at each entry, and its levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, OptionError, as_code, suggestion
from causalregimes._core.partitions import aside, total
from causalregimes._formula.evaluate import evaluate, within_breaks
from causalregimes._formula.factors import Categorical, learn
from causalregimes._formula.names import Scope, check_names, uses
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.values import AsFactor, Basis, Value
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View

_MOST_LEVELS, _MOST_NUMBERS = 50, 12
PURPOSE = "subgroups()"


def read_variables(variables: Any, columns: Any) -> dict[str, Expression]:
    """Each under its label, which is its text unless a dict gives another. A column's name needs no backticks."""
    if isinstance(variables, Mapping):
        labels, texts = list(map(str, variables)), list(variables.values())
    else:
        is_several = pd.api.types.is_list_like(variables) and not isinstance(variables, pd.Series | pd.DataFrame)
        labels = texts = list(variables) if is_several else [variables]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise OptionError("subgroups() takes names of columns or expressions as text, such as ['sex', 'age >= 65'].")
    expressions = (expression_from(as_code(text) if text in columns else text) for text in texts)
    return dict(zip(labels, expressions, strict=True))


def require_names(expression: Expression, columns: Any, scope: Scope) -> None:
    """A name by itself must be a column, and not some variable of the caller's."""
    if (name := expression.name) and not uses(expression, columns):
        raise DataError(
            f"'{name}' is not a column of the data that were fitted.{suggestion(name, columns)} If you added it "
            "since, fit again with update(data=...)."
        )
    check_names([expression], columns, scope)


class Levels(NamedTuple):
    """The values that a variable takes at entry, in order. `is_fixed` is whether its columns never change."""

    values: list[Any]
    has_gaps: bool
    is_fixed: bool


@dataclass(frozen=True, eq=False)
class Variable:
    """`factor` has these `values` in the levels with these `labels`. It is evaluated on the `data` of the refit.

    `codes` holds each entry's level, if the rows are at hand. The last level `has_missing` if some lack a value.
    """

    text: str
    expression: Expression
    labels: list[Any]
    factor: Expression
    values: list[Any]
    has_missing: bool
    data: Any
    codes: Array | None

    def is_level(self, level: int) -> Expression:
        """A factor that is 1 in one level, for a variable that has a column of its own."""
        return expression_from(f"I(baseline({as_code(_column_for(self.text))}) == {level})")


def _column_for(text: str) -> str:
    return f"level of {text}".replace("`", "")


def _at_entry(text: str, expression: Expression, entries: View, scope: Scope) -> Value:
    panel, usage = entries.panel, entries.panel.usage
    later = {*panel.decided, panel.taken, *columns_of([*usage.outcomes, *usage.losses], panel.names) - {panel.time}}
    for column, through in sorted(uses(expression, panel.names), key=str):
        if column in later and through.isdisjoint({"lag", "filled lag"}):
            raise DataError(
                f"'{column}' is a treatment, an outcome or a loss, so it is not known at entry, and groups that are "
                "chosen by it cannot be compared. Use a variable from before treatment."
            )
    if late := sorted(columns_of([expression], panel.names) & _of_later_stages(panel)):
        raise DataError(
            f"Only the models of later stages read '{late[0]}', so it seems to be measured after the first treatment, "
            "and groups that are chosen by it cannot be compared. If it is known from the start, add it to the first "
            "treat: clause with update()."
        )
    if expression.name is not None and expression.name == panel.id:
        raise DataError(f"'{text}' names the subjects, so it defines no subgroups. Use a variable such as sex.")
    value = within_breaks(aside(lambda: evaluate(expression, entries, scope)), entries, PURPOSE)
    if not value.per_row or isinstance(value.data, Basis):
        raise expression.error(f"'{text}' must give each subject one level, as 'sex' and 'age >= 65' do.")
    return value


def _of_later_stages(panel: Panel) -> set[str]:
    """Where each stage has its own columns, only the formula tells when a covariate was measured."""
    formula, (first, *others) = panel.usage.formula, panel.treatment_columns
    if formula is None or not others:
        return set()
    early = [clause for clause in formula.labelled("treat") if clause.variable == first]
    late = [clause for clause in formula.labelled("treat") if clause.variable != first]
    for clauses in (formula.structure, formula.labelled("outcome"), formula.labelled("censor")):
        if len(clauses) > len(others) or clauses is formula.structure:
            early, late = [*early, clauses[0]], [*late, *clauses[1:]]
    known, read = (columns_of([e for c in clauses for e in c.inputs()], panel.names) for clauses in (early, late))
    return read - known


def _known(value: Value) -> Value:
    """As a factor, on the rows without a gap."""
    known = value.take(np.flatnonzero(~value.missing(len(value.data))))
    return replace(known, categorical=value.categorical or AsFactor())


def levels_at(text: str, expression: Expression, entries: View, scope: Scope) -> Levels:
    """On a Dask frame this takes a pass over the partitions."""
    panel, value = entries.panel, _at_entry(text, expression, entries, scope)
    known, columns = _known(value), columns_of([expression], panel.names)

    def seen() -> tuple[set[Any], bool, bool]:
        labels = pd.Series(known.labelled()).drop_duplicates().iloc[: _MOST_LEVELS + 1]
        return set(labels.tolist()), bool(value.gaps), not all(map(panel.is_constant, columns))

    def merged(first: Any, second: Any) -> tuple[set[Any], bool, bool]:
        return (
            first[0] if len(first[0]) > _MOST_LEVELS else first[0] | second[0],
            first[1] | second[1],
            first[2] | second[2],
        )

    labels, has_gaps, varies = total("the levels of a subgroup", seen, merged)
    is_labelled = value.categorical is not None or isinstance(value.data, pd.Categorical)
    if len(labels) > (_MOST_LEVELS if is_labelled else _MOST_NUMBERS):
        cure = f"Group them, as in '{expression.operand} >= 65' or 'cut({expression.code}, [0, 50, 65, Inf])'."
        raise DataError(
            f"'{text}' has more than {_MOST_LEVELS if is_labelled else _MOST_NUMBERS} values at entry, which are too "
            f"many for subgroups. {'Merge some of them.' if is_labelled else cure}"
        )
    if len(labels) < 2:
        cure = " A later value may be an effect of treatment, so only that at entry counts." if varies else ""
        raise DataError(
            f"'{text}' has {'one value' if labels else 'no value'} at entry, so it defines no subgroups.{cure}"
        )
    in_order = [level for level in _factor(expression, known).levels if level in labels]
    if len(in_order) < len(labels):  # the client holds only some of the subjects
        in_order = sorted(labels, key=lambda label: (isinstance(label, str), label))
    return Levels(in_order, has_gaps, not varies)


def _factor(expression: Expression, known: Value) -> Categorical:
    factor = learn(expression, known, takes_seen_levels=True)
    assert isinstance(factor, Categorical)
    return factor


def _label(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    value = value.item() if isinstance(value, np.number) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def in_partitions(text: str, expression: Expression, levels: Levels, data: Any) -> Variable:
    """The partitions of a Dask frame evaluate the expression themselves."""
    if levels.has_gaps:
        raise DataError(
            f"'{text}' is missing at entry for some subjects. In a Dask frame, give them a level of their own in the "
            "data, and fit again with update(data=...)."
        )
    factor = expression_from(f"C({expression.code})" if levels.is_fixed else f"C(baseline({expression.code}))")
    return Variable(text, expression, list(map(_label, levels.values)), factor, levels.values, False, data, None)


def codes_at(text: str, expression: Expression, levels: Levels, entries: View, scope: Scope) -> Array:
    """The position of each entry's level. That of a gap comes last."""
    value = _at_entry(text, expression, entries, scope)
    codes, known = np.full(entries.size, len(levels.values)), _known(value)
    codes[~value.missing(entries.size)] = replace(_factor(expression, known), levels=levels.values).codes(known)
    return codes


def at_hand(
    text: str, expression: Expression, levels: Levels, entries: View, scope: Scope, data: pd.DataFrame, as_is: bool
) -> Variable:
    """The frame gets a column with the number of each entry's level. So a median is that of the entries, and a gap is
    none for `missing=` to repair. A plain column may serve `as_is`, so that the refit is the one a user would write."""
    panel: Panel = entries.panel
    codes, labels = codes_at(text, expression, levels, entries, scope), list(map(_label, levels.values))
    if levels.has_gaps:
        labels.append("(missing)" if "missing" in labels else "missing")
    elif as_is and expression.name in panel.names and not (levels.is_fixed and panel.raw(str(expression.name)).gaps):
        return replace(in_partitions(text, expression, levels, data), codes=codes)
    column = np.zeros(len(data), np.int8)
    column[panel.source[entries.rows]] = codes
    factor, data = (
        expression_from(f"C(baseline({as_code(_column_for(text))}))"),
        data.assign(**{_column_for(text): column}),
    )
    return Variable(text, expression, labels, factor, list(range(len(labels))), levels.has_gaps, data, codes)
