"""A methods paragraph, and the sentences that all backends share."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from causalregimes._core.errors import counted
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._inference.variance.jackknife import Jackknife
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._results.display.references import REFERENCES
from causalregimes._results.fit import Description

if TYPE_CHECKING:
    from causalregimes._results.base import Inference


def listed(items: Iterable[Any]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def plain(text: str) -> str:
    return " ".join(text.split())


def terms_of(clause: Clause) -> str:
    assert clause.terms is not None
    text = plain(clause.terms.text)
    text = text.removeprefix("0 + ") if clause.label in ("blip", "aft") else text
    words = f"the term{'s' * (len(clause.terms.factors) > 1)} {text}" if clause.terms.factors else "an intercept alone"
    return words + (f" (where {plain(clause.condition.text)})" if clause.condition else "")


class Methods:
    """Without `has_figures` it leaves out whatever could differ between imputed copies of the data."""

    def __init__(self, description: Description, options: Mapping[str, Any], has_figures: bool) -> None:
        self.description, self.options, self._has_figures = description, options, has_figures
        self._sentences: list[str] = []
        self._is_learnt = options["learners"] is not None
        self.estimated = "the models above"
        """What the sandwich counts. It is empty if there is no other model."""
        self.intervals: str | None = None
        """How they are made, unless that is from the standard errors."""

    def say(self, sentence: str, *sources: str) -> None:
        self._sentences.append(f"{sentence} ({'; '.join(sources)})." if sources else f"{sentence}.")

    def figure(self, sentence: str) -> None:
        if self._has_figures:
            self.say(sentence)

    def estimand(self, start: str) -> None:
        text = plain(self.description.estimand)
        self.say(f"{start} the {text[0].lower()}{text[1:]}")

    def learner(self, label: str) -> str | None:
        if (given := (self.options["learners"] or {}).get(label)) is None:
            return None
        return listed(type(own).__name__ for own in (given if isinstance(given, tuple | list) else [given]))

    def models(self, models: Iterable[ProbabilityModel]) -> None:
        """A sentence for each clause."""
        groups: dict[tuple[Clause, str], list[ProbabilityModel]] = {}
        for model in models:
            groups.setdefault((model.part.clause, _subject(model)), []).append(model)
        for (clause, subject), own in groups.items():
            where = f" (where {plain(clause.condition.text)})" if clause.condition else ""
            if clause.terms is None:
                self.say(f"{subject} was taken as known{where}: {', '.join(plain(p.text) for p in clause.known)}")
            elif not (fitted := [model for model in own if model.matrix or model.is_learnt]):
                self.say(f"{subject} needed no model{where}, because its response never varied")
            else:
                self.say(f"{subject} was estimated by {self._kind(fitted[0])} on {terms_of(clause)}{_timing(own)}")

    def _kind(self, model: ProbabilityModel) -> str:
        if model.is_learnt:
            how = ", as a density ratio of shifted against observed doses," * bool(model.odds_of_shift)
            return f"machine learning ({self.learner(model.part.clause.label)}){how}"
        kind = model.likelihood.kind.replace("Linear", "Normal linear")
        return kind if kind.startswith("Poisson") else kind.lower()

    def data(self, n_subjects: int, n_rows: int, remarks: Sequence[str]) -> None:
        if self._is_learnt:
            self.say(f"The learners were cross-fitted in {self.options['folds'] or 5} folds")
        if any(text.startswith("Dropped from") for text in remarks):
            self.figure("Terms that were constant or aliased were dropped from these models")
        facts, rows = self.description.facts, f" with {counted(n_rows, 'row')} of data" * (n_rows != n_subjects)
        whole = "Eligible or not, the cohort" if "Trials" in facts else "The analysis"
        self.figure(f"{whole} included {counted(n_subjects, 'subject')}{rows}")
        if lost := facts.get("Censored", facts.get("Lost")):
            self.figure(f"{'In that cohort, f' if 'Trials' in facts else 'F'}ollow-up was censored for {lost}")
        if events := facts.get("Events in trials", facts.get("Events")):
            events = events.replace(" 1 are ", " 1 was ").replace(" are ", " were ")
            if events.endswith(" competing"):
                events = events.removesuffix(" competing").replace(
                    ", and ", ", and the number of competing events was "
                )
            start = (
                "Within the trials' follow-up, and before any censoring for deviation, the"
                if "Trials" in facts
                else "The"
            )
            self.figure(f"{start} number of events was {events}")
        for found in filter(None, (re.fullmatch(r"'(.+)' has missing values: (.+)\.", text) for text in remarks)):
            done = re.sub(r" \(.*?\)+", "", found[2]).replace("; ", ", and ")  # without the subjects' ids
            self.say(f"Where {found[1]} was missing, we {done.replace('carried', 'carried the last value')}")
        if self.options["weights"] is not None:
            self.say(f"Every model used the sampling weights in {self.options['weights']}")

    def variance(self, inference: "Inference") -> None:
        resamples, cluster = inference.resamples, self.options["cluster"]
        unit, units = (
            ("subject", "subjects") if cluster is None else (f"cluster of {cluster}", f"clusters of {cluster}")
        )
        if not inference.has_errors:
            return self.say("No standard errors were computed, because with learners this estimator has no valid ones")
        if isinstance(resamples, Jackknife):
            groups = f"of {len(resamples.draws):,} random groups of {units}" if "groups" in inference.words else unit
            return self.say(f"Standard errors came from the jackknife, leaving out each {groups} in turn")
        if resamples:
            plan, failed = resamples.plan, resamples.plan.count - len(resamples.draws)
            self.say(f"Standard errors came from {plan.count:,} bootstrap resamples of {units}")
            if plan.size:
                self.figure(f"Each resample drew {plan.size:,} of them (the m-out-of-n bootstrap)")
            return self.figure(f"Of these, {failed:,} could not be fitted and were left out") if failed else None
        if inference.cov_type == "model":
            return self.say("Standard errors were model-based, from the information")
        if self._is_learnt:
            how = inference.words.split(";")[0]
        else:
            how = "from the sandwich estimator"
            if self.estimated and inference.chained:
                how += f", which accounted for the estimation of {self.estimated}"
            elif self.estimated:
                how = f"from the robust sandwich estimator, which treated {self.estimated} as known"
        return self.say(f"Standard errors came {how}. The independent units were {units}")

    def shared_with(self, others: Sequence["Methods"]) -> Self:
        """Keeps only the sentences that hold for the other fits too."""
        self._sentences = [own for own in self._sentences if all(own in other._sentences for other in others)]
        return self

    def text(self) -> str:
        self.say(
            f"The analysis used version {sys.modules['causalregimes'].__version__} of the Python package causalregimes"
        )
        paragraph = " ".join(self._sentences)
        sources = (source for name, source in REFERENCES.items() if f"{name})" in paragraph or f"{name};" in paragraph)
        return "\n".join([paragraph, "", "References", *sources])


def _subject(model: ProbabilityModel) -> str:
    clause, own = model.part.clause, model.target.placed.clause
    if own.label == "censor":
        what = "probability of censoring" + f" ({own.variable})" * bool(own.variable)
        what += " after a row's outcome" * bool(model.target.placed.timing)
        if (placed := model.target.placed).stage is not None and placed.tags:
            what += f" after stage {placed.stage + 1}"
    elif own.label == "outcome":
        what = f"model for the outcome {model.variable.name if model.variable else ''}".rstrip()
    elif own.label == "covariate":
        what = f"model for the covariate {own.variable}"
    elif clause.is_adherence and clause.label == "treat":
        what = "probability of adhering to each regime"
    else:
        what = f"{'density' if model.is_dose else 'probability'} of treatment {own.variable}"
    return f"For the numerator, the {what}" if clause.label == "numer" else f"The {what}"


def _timing(models: Sequence[ProbabilityModel]) -> str:
    if any(len(model.steps) > 1 for model in models):
        return ", pooled over time"
    return ", separately at each time" * (len({step for model in models for step in model.steps}) > 1)
