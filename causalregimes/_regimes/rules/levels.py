"""From a rule's value on some rows to the probability of each level there."""

import ast
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few
from causalregimes._core.partitions import Example
from causalregimes._formula.evaluate import as_mask, as_numbers, complete, evaluate
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Coding, Invalid, Value, never_taken
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View
from causalregimes._regimes.rules.grace import Grace

_PURPOSE = "the regime"
RANDOM = ("bernoulli", "mix")
_BUILT_IN = ("incremental", "grace", "initially")
"""These give way to the user's own functions of the same names."""


class Probabilities(NamedTuple):
    """`fixed` is levels by rows. What it lacks of 1 is `drawn` from the q of mix().

    Where incremental() applies, `fixed` is 0 and `odds` is its δ. That is NaN elsewhere. On the rows that are
    `released`, treatment is natural, and `fixed` marks its level.
    """

    fixed: Array
    drawn: Array | None = None
    odds: Array | None = None
    released: Array | None = None

    def where(self, picks: Array, otherwise: "Probabilities") -> "Probabilities":
        parts = [
            None
            if yes is None and no is None
            else np.where(picks, *(usual if side is None else side for side in (yes, no)))
            for yes, no, usual in zip(self[1:], otherwise[1:], USUAL.values(), strict=True)
        ]
        return Probabilities(np.where(picks, self.fixed, otherwise.fixed), *parts)


USUAL: dict[str, Any] = {"drawn": 0.0, "odds": np.nan, "released": False}
"""What each optional part of `Probabilities` holds on the rows to which it does not apply."""


class BadLevel(Invalid):
    """`args` are the complaint, and the rows that it is about."""


def calls(expression: Expression, *functions: str) -> bool:
    return not expression.called.isdisjoint(functions)


def initial_rule(call: Expression) -> Expression:
    """What stands inside initially()."""
    match call.tree:
        case ast.Call(func=ast.Name(id="initially"), args=[rule], keywords=[]):
            return call.part(rule)
    raise call.error("initially() is a whole rule, and takes the first row's treatment, as in initially(1).")


def _called(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


@dataclass(frozen=True, eq=False)
class RuleReader:
    """Reads a rule that may be random or natural in whole, as in bernoulli(p), or in one branch of a where()."""

    view: View
    treatment: Treatment
    scope: Scope
    state: State
    label: str

    @property
    def coding(self) -> Coding:
        assert self.treatment.coding is not None
        return self.treatment.coding

    def read(self, rule: Expression) -> Probabilities:
        node, name = rule.tree, _called(rule.tree)
        special = [*RANDOM, *(function for function in _BUILT_IN if not callable(self.scope.get(function)))]
        if not calls(rule, *special):
            return Probabilities(of_levels(evaluate(rule, self.view, self.scope, self.state), self.view, self.coding))
        nodes = [node.test, node.body, node.orelse] if isinstance(node, ast.IfExp) else getattr(node, "args", [])
        parts = list(map(rule.part, nodes))
        built_in = name if name in special else ""
        if built_in == "bernoulli" and len(parts) == 1 and len(self.coding.labels) == 2:
            probability = self._probability(parts[0])
            return Probabilities(np.array([1 - probability, probability]))
        if built_in == "incremental":
            return Probabilities(np.zeros((2, self.view.size)), odds=self._odds(rule, parts))
        if built_in == "mix" and len(parts) == 2 and not calls(parts[1], "incremental"):
            share = self._probability(parts[0])
            fixed, drawn, _, released = self.read(parts[1])
            return Probabilities(share * fixed, 1 - share + (0 if drawn is None else share * drawn), None, released)
        if built_in == "grace":
            return self._grace(rule)
        if built_in == "initially":
            return self._initially(rule)
        if len(parts) == 3 and (name in ("where", "ifelse") or isinstance(node, ast.IfExp)):
            picks = as_mask(parts[0], self.view, self.scope, _PURPOSE, self.state)
            return self.read(parts[1]).where(picks, self.read(parts[2]))
        if calls(rule, "grace", "initially"):
            raise rule.error("grace() and initially() may stand alone, or as a branch of where(). Rewrite the rule so.")
        raise rule.error(
            "A random regime is bernoulli(p), for a treatment with two levels, incremental(delta) or mix(h, rule). "
            "It may stand alone or as a branch of where(). For other probabilities, pass a function that returns a "
            "frame of them."
        )

    def _natural(self) -> Probabilities:
        levels = of_levels(self.view.natural_value(self.treatment.name), self.view, self.coding)
        return Probabilities(levels, released=np.ones(self.view.size, bool))

    def _grace(self, rule: Expression) -> Probabilities:
        if len(self.coding.labels) != 2:
            raise rule.error("grace() starts a treatment with two levels, off and on. Recode it so.")
        self.view.panel.require_long("grace() counts rows, so it needs long data, with id= and time=. Reshape them.")
        grace = Grace.read(rule)
        probability, is_natural = grace.on(self.view, self.treatment, self.scope, self.state)
        if grace.is_uniform:
            return Probabilities(np.array([1 - probability, probability]))
        return self._natural().where(is_natural, Probabilities(np.array([probability == 0, probability == 1])))

    def _initially(self, rule: Expression) -> Probabilities:
        """Its rule is read on the first rows alone, so what it needs may be missing on the others."""
        first, natural = np.flatnonzero(self.view.is_entry), self._natural()
        if not len(first):
            return natural
        at_entry = replace(self, view=self.view.among(first)).read(initial_rule(rule))
        place = np.maximum(np.cumsum(self.view.is_entry) - 1, 0)
        fixed, *optional_parts = (part if part is None else part[..., place] for part in at_entry)
        assert fixed is not None
        return Probabilities(fixed, *optional_parts).where(self.view.is_entry, natural)

    def _odds(self, rule: Expression, parts: list[Expression]) -> Array:
        if len(parts) != 1 or len(self.coding.labels) != 2:
            raise rule.error("incremental(delta) multiplies the odds of a treatment with two levels by one number.")
        odds = as_numbers(parts[0], self.view, self.scope, _PURPOSE, self.state)
        if (odds <= 0).any():
            raise DataError(
                f"For {self.label}, '{parts[0].text}' is {first_few(odds[odds <= 0], 1)}. incremental() multiplies "
                "the odds, so it takes a number above 0: 1 changes nothing, and 2 doubles them."
            )
        return odds

    def _probability(self, expression: Expression) -> Array:
        probability = as_numbers(expression, self.view, self.scope, _PURPOSE, self.state)
        if (outside := (probability < 0) | (probability > 1)).any():
            raise DataError(
                f"For {self.label}, '{expression.text}' is {Example(first_few(probability[outside], 1))} on "
                f"{self.view.locate(outside)}, first at {self.view.when(outside)}. A probability lies between 0 and 1: "
                "use clip() or expit()."
            )
        return probability


def of_levels(value: Value, view: View, coding: Coding) -> Array:
    """True for the level that each row is assigned."""
    codes = _codes(complete(value, view, _PURPOSE), coding)
    return np.broadcast_to(
        codes == np.arange(len(coding.labels), dtype=np.int8)[:, None], (len(coding.labels), view.size)
    )


def _codes(value: Value, coding: Coding) -> Any:
    if not value.per_row:
        if np.ndim(value.data):
            raise Invalid("it gives a list, where one level is needed.")
        return coding.code(value.data)
    if isinstance(value.data, pd.Categorical):
        used = value.data.remove_unused_categories()
        for label in used.categories:
            if label not in (*coding.labels, *coding.numbers):
                raise BadLevel(str(never_taken(label, coding.labels)), np.asarray(used == label))
        return np.array([coding.code(label) for label in used.categories])[used.codes]
    if value.data.dtype == bool:
        if len(coding.labels) != 2:
            raise Invalid(f"true or false cannot pick among {first_few(coding.labels)}. Use where().")
        return value.data.view(np.int8)
    codes = coding.codes(value.data if value.coding == coding else value.numeric())
    if (codes < 0).any():
        raise BadLevel(str(never_taken(value.data[codes < 0][0], coding.labels)), codes < 0)
    return codes


def of_frame(frame: pd.DataFrame, view: View, coding: Coding, label: str) -> Array:
    """From a column of probabilities for each level. A level without a column has none."""
    probabilities = np.zeros((len(coding.labels), view.size))
    is_unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(probabilities)
    for position, (level, column) in enumerate(frame.items()):
        probabilities[position if is_unnamed else coding.code(level)] += column.to_numpy(float, na_value=np.nan)
    if (is_invalid := (probabilities < 0).any(axis=0) | ~(np.abs(probabilities.sum(axis=0) - 1) < 1e-6)).any():
        raise DataError(
            f"The probabilities for {label} are negative or do not sum to 1 on {view.locate(is_invalid)}, first at "
            f"{view.when(is_invalid)}. Return one column for each level, and divide each row by its sum."
        )
    return probabilities
