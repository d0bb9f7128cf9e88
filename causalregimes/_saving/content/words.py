"""What a fit says of itself: the facts of its summary, its findings and its methods paragraph, all as finished text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

from causalregimes._core.errors import NamedWarning
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._core.findings.table import finding_kind
from causalregimes._results.base import Results
from causalregimes._results.disclosure import HIDDEN
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.references import REFERENCES
from causalregimes._results.display.report import Ratio, TermRoles
from causalregimes._results.display.small_counts import finding_without_figures, sentences_without_small_counts
from causalregimes._results.fit import Description
from causalregimes._saving.content.values import Field, Json


@dataclass(frozen=True)
class SavedFinding(Finding):
    """Its `fields` hold only its message, as it was worded when it was saved, and that message without figures."""

    @property
    def text(self) -> str:
        return str(self.fields["message"])

    @property
    def category(self) -> type[NamedWarning] | None:
        try:
            return finding_kind(self.name).category if self.level == "warning" else None
        except KeyError:  # a later version wrote it
            return NamedWarning


@finding_without_figures.register
def _(finding: SavedFinding) -> Finding:
    return finding.with_fields(message=finding.fields["without_figures"])


def write_findings(findings: Iterable[Finding], min_count: int | None, private: Iterable[str | None] = ()) -> Json:
    """A message may name a term of a nuisance model, and so a level of a `private` column, such as the cluster."""
    names = "|".join(re.escape(name) for name in private if name)

    def text(finding: Finding) -> str:
        level = rf"(?<![\w.])((?:{names})(?!\w)(?:[^\[\]()]*\)+)?)\[[^\]]*\]"
        return re.sub(level, rf"\1[{HIDDEN}]", finding.text) if names else finding.text

    pairs = [(finding.without_ids(), finding_without_figures(finding.without_ids())) for finding in findings]
    return [
        {"name": f.name, "level": f.level, "message": text(bare if min_count else f), "without_figures": text(bare)}
        for f, bare in pairs
    ]


def read_findings(saved: Field) -> Findings:
    findings = Findings()
    findings._findings = [  # two may read alike once their figures are hidden
        SavedFinding(
            item["name"].text(),
            {name: item[name].text() for name in ("message", "without_figures")},
            cast(Any, item["level"].choice(("warning", "note", "ignored"))),
        )
        for item in saved
    ]
    return findings


def _apart_from(n_subjects: int, text: str, min_count: int | None) -> str:
    """The file always has the number of subjects, so a count that is nearly that would tell a small one."""

    def shown(match: re.Match[str]) -> str:
        return f"[{HIDDEN}]" if 0 < abs(int(match[0].replace(",", "")) - n_subjects) < (min_count or 0) else match[0]

    return re.sub(r"(?<![\w.,<])\d+(?:,\d{3})*(?![\w%]|[.,]\d)", shown, text)


def write_summary(res: Results, min_count: int | None) -> Json:
    description, facts = res._description, res._facts(min_count)
    counting = [name for name in ("Rows", *description.facts) if name not in ("Family", "Weights", "Simulation")]
    facts |= {name: _apart_from(res.nobs, facts[name], min_count) for name in counting}
    return {
        "title": description.title,
        "estimand": description.estimand,
        "estimator": description.estimator,
        "standard_errors": res._inference.words,
        "facts": [[name, text] for name, text in facts.items() if name in ("Rows", *description.facts)],
        "notes": res._pointers,
    }


def read_facts(saved: Field) -> dict[str, str]:
    return {name.text(): text.text() for name, text in saved["facts"]}


def read_description(saved: Field) -> Description:
    facts = {name: text for name, text in read_facts(saved).items() if name != "Rows"}
    return Description(saved["title"].text(), saved["estimand"].text(), saved["estimator"].text(), facts)


def write_methods(res: Results, min_count: int | None) -> Json:
    """A pooled fit takes the sentences that are left without the figures, since those differ between the copies."""
    whole, plain = res._methods(), res._methods(has_figures=False)

    def sentences(text: Methods) -> Json:
        shown = text.sentences
        if min_count:
            shown = sentences_without_small_counts(shown, text._counting, res._facts(), min_count)
        return [
            {
                "text": _apart_from(res.nobs, sentence, min_count) if original in text._counting else sentence,
                "cites": list(cited),
                "has_counts": original in text._counting,
                "describes_regimes": original in text.strategies,
            }
            for sentence, (original, cited) in zip(shown, text._sentences, strict=True)
        ]

    cited = {name for _, names in (*whole._sentences, *plain._sentences) for name in names}
    return {
        "sentences": sentences(whole),
        "sentences_for_pooling": sentences(plain),
        "intervals": whole.intervals,
        "references": {name: source for name, source in REFERENCES.items() if name in cited},
    }


def read_methods(saved: Field, description: Description, version: str, has_figures: bool) -> Methods:
    text = Methods(description, {"learners": None}, has_figures)
    for item in saved["sentences" if has_figures else "sentences_for_pooling"]:
        text.say(sentence := item["text"].text(), *item["cites"].texts())
        text._counting += [sentence] if item["has_counts"].flag() else []
        text.strategies += [sentence] if item["describes_regimes"].flag() else []
    text.intervals, text.version = saved["intervals"].maybe(Field.text), version
    text.references = {**REFERENCES, **{name: source.text() for name, source in saved["references"].items()}}
    return text


def write_roles(roles: TermRoles) -> Json:
    ratio = roles.ratio and roles.ratio._asdict() | {
        "terms": list(roles.ratio.terms),
        "remarks": list(roles.ratio.remarks),
    }
    return {
        "effects": list(roles.effects),
        "time_indicators": list(roles.folded),
        "remarks": list(roles.remarks),
        "ratio": ratio,
    }


def read_roles(saved: Field, names: list[str]) -> TermRoles:
    def terms(field: Field) -> list[str]:
        field.require(set(field.texts()) <= set(names), "among the terms")
        return field.texts()

    def ratio(field: Field) -> Ratio:
        field["sign"].require(field["sign"].number() in (1, -1), "1 or -1")
        words = field["name"].text(), field["heading"].text()
        return Ratio(*words, terms(field["terms"]), field["remarks"].texts(), int(field["sign"].number()))

    effects, folded = terms(saved["effects"]), terms(saved["time_indicators"])
    return TermRoles(effects, saved["ratio"].maybe(ratio), folded, saved["remarks"].texts())
