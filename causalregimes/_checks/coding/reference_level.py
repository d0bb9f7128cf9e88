"""Warns where the alphabet or a file chose a treatment's reference level, and that choice decides the result."""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import FormulaError, as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import RUNNING, uses_of
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_AMOUNT = re.compile(
    r"dos(e|age)|level|intens|step|number|count|tablet|pill|unit|day|week|(\d ?|_)(mc?g|ml|iu)", re.IGNORECASE
)
_UNTREATED = re.compile(
    r"(no|not|non|none|never|nothing|nil|off|false|absent|without|nein|inactive|saline|usual|standard|routine|soc|tau|"
    r"bsc|ref|reference)(?![a-z])|.*(as usual|supportive|dummy|vehicle|"
    r"placebo|control|sham|untreated|unexposed|unvaccinated|non-?user|comparator|wait|observation|deferred)|"
    r"(n|f|0|0 ?[a-z]+|pbo|ctrl)$",
    re.IGNORECASE,
)
_SURELY_UNTREATED = re.compile(
    r"(no|not|none|never|nothing|nil|off)(?![a-z-]).*|placebo|controls?|sham|un(treated|exposed|vaccinated)|non-?users?|"
    r"(usual|standard|routine|standard of)[ _]care",
    re.IGNORECASE,
)
"""Those that are enough to doubt an order which the user may have chosen."""


def check_reference_level(
    formula: Formula, clauses: Sequence[Clause], panel: Panel, options: Mapping[str, Any], findings: Findings
) -> None:
    """Finds a reference level that only the alphabet chose, where the result depends on it.

    `clauses` are those that the method uses, and `options` holds regimes=, grid=, estimand= and optimal=.
    """
    for name, treatment in panel.treatments.items():
        _check_level_order(formula, panel, name, findings)
        is_by_chance = is_alphabetical(panel, name)
        if not (treatment.coding and (is_by_chance or _may_be_from_a_file(panel, name))):
            continue
        labels = treatment.coding.labels
        untreated = [label for label in labels if _UNTREATED.match(str(label).strip())]
        roles = _roles(formula, clauses, panel, name, bool(untreated), options)
        if role := next((role for role in roles if is_by_chance or role == "regime"), None):
            first = max(untreated or labels[1:2], key=lambda label: bool(_SURELY_UNTREATED.fullmatch(str(label))))
            order = [first, *(label for label in labels if label != first)]
            findings.add(
                "alphabetical-reference",
                reference=labels[0],
                second=labels[1],
                treatment=name,
                role=role,
                order=repr(order),
                is_sorted=_is_sorted(labels),
                is_guess=not untreated,
                has_doubt=not untreated,
                has_many_levels=len(labels) > 2,
            )


def _check_level_order(formula: Formula, panel: Panel, name: str, findings: Findings) -> None:
    """Finds text labels that are used as ordered levels or as doses.

    Labels that are plain text have no order and no size, so neither ordinal() nor a term can use those.
    """
    coding, is_ordinal = panel.treatments[name].coding, panel.treatments[name].kind == "ordinal"
    if not (coding and coding.is_text):
        return
    labels, is_sorted = [str(label).strip() for label in coding.labels], _is_sorted(coding.labels)
    numbers = _numbers_in(labels)
    may_be_chance = is_ordinal and is_unordered(panel, name) and (is_sorted or _is_in_order_of_appearance(panel, name))
    if may_be_chance and max(map(len, labels)) > 1:
        findings.add("alphabetical-levels", treatment=name, levels=list(coding.labels), is_sorted=is_sorted)
    if panel.frame[name].dtype == "category":
        return
    is_rescaled = len(labels) == 2 and all(map(_NUMBER.fullmatch, labels)) and numbers[1] - numbers[0] != 1
    if is_rescaled and name in columns_of([e for clause in formula.structure for e in clause.inputs()], panel.names):
        findings.add("doses-as-text", treatment=name, levels=list(coding.labels))


def is_unordered(panel: Panel, name: str) -> bool:
    """Whether a treatment has several labels, to which neither the user nor the numbers in them give an order."""
    coding = panel.treatments[name].coding
    if not (coding and coding.is_factor) or getattr(panel.frame[name].dtype, "ordered", False):
        return False
    numbers = _numbers_in(coding.labels)
    return len(numbers) < len(coding.labels) or numbers != sorted(numbers)


def has_no_closest_level(panel: Panel, name: str) -> bool:
    """The same, or the numbers only name the levels: as in 'dpp4' and 'sglt2', or where drugs are coded 1, 2 and 3."""
    treatment = panel.treatments[name]
    if is_unordered(panel, name):
        return True
    if treatment.kind != "multinomial" or treatment.is_dose or getattr(panel.frame[name].dtype, "ordered", False):
        return False
    assert treatment.coding is not None
    labels, numbers = treatment.coding.labels, _numbers_in(treatment.coding.labels)
    if _AMOUNT.search(" ".join(map(str, (name, *labels)))):
        return False
    wordings = {"".join(filter(str.isalpha, str(label))).removesuffix("s") for label in labels}
    return len(wordings) > 1 or any(numbers == list(range(first, first + len(labels))) for first in (0, 1))


def _numbers_in(labels: Iterable[Any]) -> list[float]:
    return [float(match[0]) for label in labels if (match := _NUMBER.search(str(label)))]


def _is_sorted(labels: Sequence[Any]) -> bool:
    return list(labels) in (sorted(labels, key=str), sorted(labels, key=_folded))


def _is_in_order_of_appearance(panel: Panel, name: str) -> bool:
    """Whether the categories are as a file's dictionary of labels lists them."""
    codes = pd.unique(panel.frame[name].cat.codes)
    return bool((np.diff(codes[codes >= 0]) > 0).all())


def is_alphabetical(panel: Panel, name: str) -> bool:
    """Whether it seems that only the alphabet, or a file, makes a treatment's first label its reference."""
    if not ((coding := panel.treatments[name].coding) and coding.is_text):
        return False
    labels, dtype = list(coding.labels), panel.frame[name].dtype
    untreated = [label for label in labels if _UNTREATED.match(str(label).strip())]
    if labels[0] in untreated or dtype != "category":
        return labels[0] not in untreated
    # Categories may have been left in their order, or put so. Those from Stata and SPSS are ordered by their codes.
    if any(_SURELY_UNTREATED.fullmatch(str(label).strip()) for label in labels):
        return True
    return bool(untreated and not dtype.ordered and (_is_sorted(labels) or _is_in_order_of_appearance(panel, name)))


def _may_be_from_a_file(panel: Panel, name: str) -> bool:
    """Whether categories, none of which reads as untreated, are unordered and as pandas or a file would list them."""
    coding, dtype = panel.treatments[name].coding, panel.frame[name].dtype
    if not (coding and coding.is_text) or dtype != "category" or dtype.ordered:
        return False
    has_untreated_label = any(_UNTREATED.match(str(label).strip()) for label in coding.labels)
    return not has_untreated_label and (_is_sorted(coding.labels) or _is_in_order_of_appearance(panel, name))


def _folded(label: Any) -> str:
    return str(label).casefold()


def _roles(
    formula: Formula,
    clauses: Sequence[Clause],
    panel: Panel,
    name: str,
    has_untreated_label: bool,
    options: Mapping[str, Any],
) -> Iterator[str]:
    """The finding's `role`: what the reference level decides. An untreated label is one like 'placebo'."""
    coding = panel.treatments[name].coding
    assert coding is not None
    rules = list(_rules([options["regimes"], *(c.rule for c in formula.labelled("regime"))], coding.labels))
    written = [rule for rule in rules if hasattr(rule, "tree")]
    # A term's lag is the same on all first rows, which matters only if they share a model with later ones.
    pooled = [
        factor
        for clause in (*formula.structure, *clauses)
        if clause.terms and not _is_by_time(clause, formula)
        for factor in clause.terms.factors
    ]
    others = [e for c in formula.clauses for e in (c.condition, c.rule, *c.known) if e]
    if any(use.column == name and "lag" in use.through for use in uses_of([*pooled, *others, *written], panel.names)):
        yield "lag"
    if name in panel.decided and any(_picks_by_position(rule, coding.labels, panel, options["grid"]) for rule in rules):
        yield "regime"
    if str(options["estimand"]).upper() in ("ATT", "ATC") and name == panel.treatment_at(0).name:
        yield "population"
    read = [use for c in formula.structure for use in uses_of(c.inputs(), panel.names) if use.column == name]
    if (
        read
        and formula.backend != "msm"
        and (has_untreated_label or formula.backend == "aft" or options["optimal"] is False)
    ):
        yield "aft" if formula.backend == "aft" else "blip"
    counts = {f"{function}({as_code(name)}{end}" for function in RUNNING for end in "),"}
    if has_untreated_label and any(
        count in factor.text for factor in formula.structure[0].inputs() for count in counts
    ):
        yield "count"
    is_term = any(factor.name == name for factor in formula.structure[0].inputs())
    if has_untreated_label and is_term and not coding.is_factor:
        yield "term"


def _is_by_time(clause: Clause, formula: Formula) -> bool:
    if clause in formula.structure and formula.backend == "msm":
        return formula.response.form in ("", "last")
    if clause.label == "covariate":  # simulation starts from the first rows as they are
        return formula.backend == "msm"
    is_usual = clause.label == "outcome" and formula.backend != "aft" and not formula.labelled("covariate")
    return is_usual if clause.by_time is None else clause.by_time


def _rules(written: Any, labels: Collection[Any]) -> Iterator[Any]:
    """Each number, expression and function among regimes as they are written. Labels are left out."""
    if isinstance(written, str):
        try:
            yield from () if written in labels else [expression_from(written)]
        except FormulaError:
            return
    elif np.iterable(written):
        for item in written.values() if isinstance(written, Mapping) else written:
            yield from _rules(item, labels)
    elif written is not None:
        yield written


def _picks_by_position(rule: Any, labels: Collection[Any], panel: Panel, grid: Any) -> bool:
    """Whether a rule gives true and false, or numbers, in place of labels."""
    if callable(rule):  # one that works with labels nearly always spells one out
        code = getattr(rule, "__code__", None)
        return code is not None and not any(repr(label) in repr(code.co_consts) for label in labels)
    match getattr(rule, "tree", rule):
        case ast.IfExp(body=a, orelse=b) | ast.Call(func=ast.Name(id="where" | "ifelse"), args=[_, a, b]):
            return any(_picks_by_position(branch, labels, panel, grid) for branch in (a, b))
        case ast.Call(func=ast.Name(id="mix" | "initially"), args=[*_, inner]):
            return _picks_by_position(inner, labels, panel, grid)
        case ast.Call(func=ast.Name(id=function)):
            return function in ("bernoulli", "grace", "I")
        case ast.Constant(value=value):
            return not isinstance(value, str)
        case ast.Name(id=name):
            if name in panel.names:
                return not panel.raw(name).is_text
            return isinstance(grid, Mapping) and name in grid and np.asarray(grid[name]).dtype.kind in "biuf"
    return True
