"""Writes docs/capabilities.md from the table of capabilities. Run it after any change to that table."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from causalregimes._fitting.capabilities.features import Specification
from causalregimes._fitting.capabilities.methods import BACKENDS, Backend, Method
from causalregimes._fitting.capabilities.refusals import gaps, verdict
from causalregimes._fitting.capabilities.rules import (
    COLLECTED,
    FOUND_LATER,
    NO_MEANING,
    NOT_BUILT,
    OF_PARTITIONS,
    OF_THE_FIT,
    OF_THE_MODEL,
    Restriction,
)

PAGE = Path(__file__).parents[1] / "capabilities.md"
OPENING = """\
# What works with what

Use this page to see whether a method serves your design. To pick among those that do, read
[Choosing a method](choosing.md). A combination that is not served is an error, which gives one of two reasons:

- **no meaning**: there is nothing to estimate or to do, as with truncated weights in a method that has no weights;
- **not built**: it makes sense, but the package does not offer it.

Some limits depend on your data, such as those on a [continuous dose](policies.md). Each topic's page gives them."""
HEADINGS = {"msm": "Marginal structural models", "snmm": "Optimal regimes: blip()", "aft": "Failure time models: aft()"}
LABELS = {
    "trials:": "[A sequence of target trials](target-trials.md)",
    "Cox": "[A Cox model](over-time.md#the-marginal-structural-cox-model)",
    "policy": "[Policies](policies.md) with `natural()` or `incremental()`",
    "iterated regression": "The g-formula by iterated regression",
    "simulation": "The g-formula by [forward simulation](over-time.md)",
    "stabilize=": "Stabilised weights for regimes, `stabilize=`",
    "normalize=": "Product-limit risks over regimes, `normalize=`",
    "truncate=": "Truncated weights, `truncate=`",
    "population": "[A chosen population](populations.md), `estimand=` and `trim=`",
    "learners=": "[Machine learning](learners.md), `learners=`",
    "Dask": "[A Dask frame](dask.md) by partitions, over regimes",
    "Dask over histories": "A Dask frame by partitions, over treatment histories",
    "optimal=False": "Effects with no later treatment, `optimal=False`",
    "log link": 'Ratios of means or risks, `family="poisson"`',
    "piecewise=": "`piecewise=True`",
    "s=": "Your own S function, `s=`",
    "q= or bounds=": "`q=` and `bounds=`",
    "recensor= or strata=": "`recensor=` and `strata=`",
}
"""The rows of the matrices, in order."""
REASONS = {NO_MEANING: "no meaning", NOT_BUILT: "not built", COLLECTED: "collected"}
RULES = (*OF_THE_MODEL, *OF_THE_FIT, *OF_PARTITIONS, *FOUND_LATER)
BY_METHOD = {rule.when[0]: rule for rule in RULES if rule.by_method}
FOR_ANY_VALUE = {"method": "a method with weights", "missing": "…"}
CODE = re.compile(
    r"'[^']*[~|:][^']*'|\b\w+(?:\.\w+)?\(\)|\b\w+=(?:'[^']*'(?: or '\w+')?|True|\{.*\})?"
    r"|\b(?:treat|censor|numer|outcome|covariate|allowed|trials):"
)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join([head, "|---" * len(header) + "|", *body])


def as_code(text: str) -> str:
    return CODE.sub(lambda code: f"`{code[0][1:-1]}`" if code[0].startswith("'") else f"`{code[0]}`", text)


def cell(feature: str, method: Method) -> str:
    return "**yes**" if feature in method.serves else REASONS[verdict(BY_METHOD[feature], method)]


def learner_errors(method: Method) -> str:
    return "**yes**" if method.has_variance_with_learners else "no"


def section(name: str, backend: Backend) -> list[str]:
    methods = backend.methods
    features = {feature for method in methods for feature in method.serves}
    if unlabelled := features - set(LABELS):
        raise KeyError(f"Add {sorted(unlabelled)} to LABELS in this file.")
    served = [feature for feature in LABELS if feature in features]
    sides = ", ".join(f"`{form}()`" if form else "an end-of-study outcome" for form in backend.left_sides)
    clauses = {m: ", ".join(f"`{label}:`" for label in m.reads if label != "competing") or "none" for m in methods}
    return [
        f"## {HEADINGS[name]}",
        f"The left side of the formula takes: {sides}.",
        table(
            ["`method=`", "Estimator", "Models that it fits"], [[f'`"{m.name}"`', m.title, clauses[m]] for m in methods]
        ),
        table(
            ["Feature", *(f"`{method.name}`" for method in methods)],
            [
                *([LABELS[feature], *(cell(feature, method) for method in methods)] for feature in served),
                ["[Standard errors with learners](learners.md#standard-errors)", *map(learner_errors, methods)],
            ],
        ),
    ]


def refusal_row(rule: Restriction) -> tuple[str, str]:
    words = gaps(rule, Specification("snmm" if "piecewise=" in rule.when else "msm", frozenset(), words=FOR_ANY_VALUE))
    return as_code(rule.problem.format_map(words)), as_code(rule.instead.format_map(words))


def refusals(rules: Iterable[Restriction]) -> str:
    return table(["Not built", "What to do"], [row for row, _ in groupby(map(refusal_row, rules))])


def page() -> str:
    general = [rule for rule in RULES if not rule.by_method]
    not_on_dask = [refusal_row(rule)[0].split(" take ")[1].rstrip(".") for rule in general if "Dask" in rule.when]
    blocks = [
        OPENING,
        *(block for name, backend in BACKENDS.items() for block in section(name, backend)),
        "## Dask frames",
        'Where the table says "collected", a [Dask frame](dask.md#what-is-collected) is first brought into memory, '
        "with a warning. So it is for these, whatever the method:",
        "\n".join(f"- {words}" for words in not_on_dask),
        "## Other combinations that are not built",
        refusals(rule for rule in general if "Dask" not in rule.when and rule.verdict == NOT_BUILT),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
