"""Hides small counts in sentences: the facts of a summary, a methods paragraph and the messages of findings."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import singledispatch
from numbers import Real
from typing import Any

from causalregimes._core.findings.finding import Finding
from causalregimes._core.partitions import Mention
from causalregimes._results.disclosure import HIDDEN

_NUMBER = r"(?<![\w.,\[=<>-])(?<![=<>] )(\d[\d,]*(?<!,)(?:\.\d+)?%?)(?![\w\]]|[.,]\d)"
"""One that stands alone, and is no part of a name or of code such as `t = 3`."""
_NO_COUNT = re.compile(r"^[\d,]+(?=, with)|(?:up to|at most|were) [\d,]+ (?:trial|interval|row)s?\b|[\d,]+ cluster")
_OF_PEOPLE = re.compile(r"subject|person-trial|event|\brows?\b|\barm\b")
_WITHOUT_COUNTS = ("Formula", "Estimand", "Estimator", "Standard errors", "Family", "Weights", "Simulation")
_NAMING = frozenset({"case", "time", "t", "followup", "stage", "level", "levels", "dose", "code", "codes", "arm"})
"""The fields of findings whose numbers name a time or a level."""


def _counts_in(text: str) -> list[re.Match[str]]:
    others = [match.span() for match in _NO_COUNT.finditer(text)]
    whole = (match for match in re.finditer(_NUMBER, text) if not re.search(r"[.%]", match[1]))
    return [match for match in whole if not any(start <= match.start() < stop for start, stop in others)]


def _value(match: re.Match[str]) -> int:
    return int(match[1].replace(",", ""))


def _ended(facts: Mapping[str, str]) -> list[int]:
    """The events, any competing events and the censored. The rest of the subjects complete their follow-up."""
    events, censored = (list(map(_value, _counts_in(facts.get(name, "")))) for name in ("Events", "Censored"))
    return events + censored[:1]


def without_small_counts(texts: Sequence[str], min_count: int, parts: Sequence[int] = ()) -> list[str]:
    """A count is hidden if it is small, if a small one could be the rest of it, or if it is nearly another count.

    The counts in one sentence may be parts of one another, so they are all hidden with any of them. So are
    the `parts`, if their sum is nearly another count.
    """
    found = [_counts_in(text) for text in texts]
    every = {_value(match) for matches in found for match in matches}
    telling = {count for count in every if any(0 < other - count < min_count for other in every) and count}
    telling |= {count for count in every if 0 < count < min_count}
    telling |= set(filter(None, parts)) if any(0 < other - sum(parts) < min_count for other in every) else set()
    hidden = []
    for text, matches in zip(texts, found, strict=True):
        for match in reversed(matches if telling & set(map(_value, matches)) else []):
            if count := _value(match):
                text = (
                    text[: match.start()]
                    + (f"<{min_count}" if count < min_count else f"[{HIDDEN}]")
                    + text[match.end() :]
                )
        hidden.append(text)
    return hidden


def facts_without_small_counts(facts: Mapping[str, str], min_count: int) -> dict[str, str]:
    names = [name for name in facts if name not in _WITHOUT_COUNTS]
    hidden = without_small_counts([facts[name] for name in names], min_count, _ended(facts))
    return {**facts, **dict(zip(names, hidden, strict=True))}


def sentences_without_small_counts(
    sentences: Sequence[str], may_count: Iterable[str], facts: Mapping[str, str], min_count: int
) -> list[str]:
    """Of those that `may_count`, only sentences about people or their rows are changed. The reader has the `facts`."""
    counting = [sentence for sentence in may_count if _OF_PEOPLE.search(sentence)]
    beside = [text for name, text in facts.items() if name not in _WITHOUT_COUNTS]
    texts = without_small_counts(counting + beside, min_count, _ended(facts))
    hidden = dict(zip(counting, texts, strict=False))
    return [hidden.get(sentence, sentence) for sentence in sentences]


def without_counts(text: str, may_count: Iterable[str]) -> str:
    """With every count of people or their rows hidden, in those of its sentences that `may_count`."""
    for sentence in filter(_OF_PEOPLE.search, may_count):
        hidden = sentence
        for match in reversed(_counts_in(sentence)):
            hidden = f"{hidden[: match.start()]}[{HIDDEN}]{hidden[match.end() :]}"
        text = text.replace(sentence, hidden)
    return text


def counts_of_people(sentences: Iterable[str]) -> list[int]:
    return [_value(match) for sentence in filter(_OF_PEOPLE.search, sentences) for match in _counts_in(sentence)]


def without_figures(text: str) -> str:
    """With no number left that stands alone."""
    return re.sub(_NUMBER, f"[{HIDDEN}]", text)


class _Hidden(float):
    """A number that takes any format, and shows nothing."""

    def __format__(self, _: str) -> str:
        return f"[{HIDDEN}]"

    def __repr__(self) -> str:
        return format(self)


@singledispatch  # a loaded fit registers its own
def finding_without_figures(finding: Finding) -> Finding:
    """Findings are about what is rare, and give shares and sizes beside their counts. So all their figures go."""
    return replace(finding, fields=_hidden(finding.fields))


def _hidden(value: Any) -> Any:
    if isinstance(value, Mention):
        return f"[{HIDDEN}] {value.noun}s" if value.noun else f"[{HIDDEN}]"
    if isinstance(value, Finding):
        return finding_without_figures(value)
    if isinstance(value, dict):
        return {name: item if name in _NAMING else _hidden(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_hidden, value))
    if isinstance(value, str):
        return without_figures(value)
    return _Hidden(value) if isinstance(value, Real) and not isinstance(value, bool) and value else value
