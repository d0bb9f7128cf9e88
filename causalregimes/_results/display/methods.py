"""A methods paragraph, and the sentences that all backends share."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from causalregimes._core.errors import counted, listed
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._inference.variance.jackknife import Jackknife
from causalregimes._models.probability.gaussian import LogNormal
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._results.display.references import REFERENCES
from causalregimes._results.display.small_counts import sentences_without_small_counts
from causalregimes._results.fit import Description, EventCounts
from causalregimes._results.inference import Inference


def plain(text: str) -> str:
    return " ".join(text.split())


def terms_of(clause: Clause) -> str:
    assert clause.terms is not None
    text = plain(clause.terms.text)
    text = text.removeprefix("0 + ") if clause.label in ("blip", "aft") else text
    noun = "terms" if len(clause.terms.factors) > 1 else "term"
    words = f"the {noun} {text}" if clause.terms.factors else "an intercept alone"
    if clause.sigma and clause.sigma.factors:
        words += f", with the logarithm of its standard deviation linear in {plain(clause.sigma.text)}"
    return words + (f" (where {plain(clause.condition.text)})" if clause.condition else "")


class Methods:
    """Without `has_figures` it leaves out whatever could differ between imputed copies of the data."""

    def __init__(self, description: Description, options: Mapping[str, Any], has_figures: bool) -> None:
        self.description, self.options, self._has_figures = description, options, has_figures
        self._sentences: list[tuple[str, tuple[str, ...]]] = []
        """Each with the sources that it cites."""
        self._counting: list[str] = []
        """Those that may hold a count."""
        self.strategies: list[str] = []
        """Those that describe the regimes, for the protocol of a report."""
        self.version: str = sys.modules["causalregimes"].__version__
        self.references: Mapping[str, str] = REFERENCES
        self._is_learnt = options["learners"] is not None
        self._names_stack = False
        self.estimated = "the models above"
        """What the sandwich counts. It is empty if there is no other model."""
        self.intervals: str | None = None
        """How they are made, unless that is from the standard errors."""

    def say(self, sentence: str, *sources: str) -> None:
        self._sentences.append((sentence, sources))

    def figure(self, sentence: str) -> None:
        if self._has_figures:
            self.say(sentence)
            self._counting.append(sentence)

    @property
    def sentences(self) -> list[str]:
        return [text for text, _ in self._sentences]

    def estimand(self, start: str) -> None:
        text = plain(self.description.estimand)
        self.say(f"{start} the {text[0].lower()}{text[1:]}")

    def learner(self, label: str) -> str | None:
        if (given := (self.options["learners"] or {}).get(label)) is None:
            return None
        if isinstance(given, str):
            self._names_stack = True
            return "a super learner"
        return listed(type(learner).__name__ for learner in (given if isinstance(given, tuple | list) else [given]))

    def models(self, models: Iterable[ProbabilityModel]) -> None:
        """A sentence for each clause."""
        groups: dict[tuple[Clause, str], list[ProbabilityModel]] = {}
        for model in models:
            groups.setdefault((model.part.clause, _subject(model)), []).append(model)
        for (clause, subject), group in groups.items():
            where = f" (where {plain(clause.condition.text)})" if clause.condition else ""
            if clause.terms is None:
                self.say(f"{subject} was taken as known{where}: {', '.join(plain(p.text) for p in clause.known)}")
            elif not (fitted := [model for model in group if model.matrix or model.is_learnt]):
                self.say(f"{subject} needed no model{where}, because its response never varied")
            else:
                kinds = " or ".join(dict.fromkeys(map(self._kind, fitted)))
                self.say(f"{subject} was estimated by {kinds} on {terms_of(clause)}{_timing(group)}")

    def _kind(self, model: ProbabilityModel) -> str:
        if model.is_learnt:
            how = ", as a density ratio of shifted against observed doses," if model.odds_of_shift else ""
            if not how and isinstance(model.likelihood, LogNormal):
                how = " of the log dose, with normal errors,"
            return f"machine learning ({self.learner(model.part.clause.label)}){how}"
        kind = model.likelihood.kind.replace("Linear", "Normal linear")
        return kind if kind.startswith("Poisson") else kind.lower()

    def data(self, n_subjects: int, n_rows: int, findings: Findings) -> None:
        if self._names_stack:
            self.say(
                "The super learner averaged the sample mean, a ridge regression, a ridge regression on cubic splines "
                "(with pairwise products, in models of up to 10 features) and gradient-boosted trees. Their penalties, "
                "the number of trees and their non-negative weights were chosen by three-fold cross-validation, which "
                "kept each subject's rows together",
                "van der Laan et al., 2007",
            )
        if self._is_learnt:
            self.say(f"The learners were cross-fitted in {self.options['folds'] or 5} folds")
        if findings.named("aliased-terms"):
            self.figure("Terms that were constant or aliased were dropped from these models")
        figures = self.description.figures
        rows = f" with {counted(n_rows, 'row')} of data" if n_rows != n_subjects else ""
        whole = "Eligible or not, the cohort" if figures.trials else "The analysis"
        self.figure(f"{whole} included {counted(n_subjects, 'subject')}{rows}")
        if figures.losses:
            start = "In that cohort, follow-up" if figures.trials else "Follow-up"
            self.figure(f"{start} was censored for {figures.losses}")
        if figures.trials and figures.trials.events:
            before = ", and before any censoring for deviation" if figures.trials.has_arms else ""
            self.figure(
                f"Within the trials' follow-up{before}, the number of events was {_events(figures.trials.events)}"
            )
        elif figures.events:
            self.figure(f"The number of events was {_events(figures.events)}")
        for finding in findings.named("missing-values"):
            done = ", and ".join(map(_repair, finding.fields["repairs"]))
            self.say(f"Where {finding.fields['column']} was missing, we {done}")
            self._counting.append(self._sentences[-1][0])
        if self.options["weights"] is not None:
            self.say(f"Every model used the sampling weights in {self.options['weights']}")

    def variance(self, inference: Inference) -> None:
        resamples, cluster = inference.resamples, self.options["cluster"]
        unit, units = (
            ("subject", "subjects") if cluster is None else (f"cluster of {cluster}", f"clusters of {cluster}")
        )
        if not inference.has_errors:
            return self.say("No standard errors were computed, because with learners this estimator has no valid ones")
        if isinstance(resamples, Jackknife):
            groups = f"of {len(resamples.draws):,} random groups of {units}" if inference.has_random_groups else unit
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
            how = inference.kind
        else:
            how = "from the sandwich estimator"
            if self.estimated and inference.include_nuisance:
                how += f", which accounted for the estimation of {self.estimated}"
            elif self.estimated:
                how = f"from the robust sandwich estimator, which treated {self.estimated} as known"
        return self.say(f"Standard errors came {how}. The independent units were {units}")

    def shared_with(self, others: Sequence["Methods"]) -> Self:
        """Keeps only the sentences that hold for the other fits too."""
        self._sentences = [
            sentence for sentence in self._sentences if all(sentence in other._sentences for other in others)
        ]
        return self

    def text(self, min_count: int | None = None) -> str:
        self.say(f"The analysis used version {self.version} of the Python package causalregimes")
        texts = self.sentences
        if min_count:
            texts = sentences_without_small_counts(texts, self._counting, self.description.facts, min_count)
        paragraph = " ".join(
            f"{text} ({'; '.join(cited)})." if cited else f"{text}."
            for text, (_, cited) in zip(texts, self._sentences, strict=True)
        )
        names = {name for _, cited in self._sentences for name in cited}
        sources = (source for name, source in self.references.items() if name in names)
        return "\n".join([paragraph, "", "References", *sources])


def _events(counts: EventCounts) -> str:
    words = f"{counts.events:,}"
    if counts.competing is not None:
        words += f", and the number of competing events was {counts.competing:,}"
    if counts.recensored is not None:
        words += f", of which {counts.recensored:,} {'was' if counts.recensored == 1 else 'were'} artificially censored"
    return words


def _repair(repair: Mapping[str, Any]) -> str:
    """What `missing=` did, without the subjects' ids."""
    if repair["case"] == "carried":
        return f"carried the last value forward on {counted(repair['count'], 'row')}"
    subjects = counted(repair["subjects"].count, "subject")
    return {
        "dropped": f"dropped {subjects}",
        "censored": f"censored {subjects} at the first gap",
        "first_row": f"dropped {subjects} with a gap on the first row",
    }[repair["case"]]


def _subject(model: ProbabilityModel) -> str:
    clause, target = model.part.clause, model.target.placed.clause
    if target.label == "censor":
        what = "probability of censoring" + (f" ({target.variable})" if target.variable else "")
        what += " after a row's outcome" if model.target.placed.timing else ""
        if (placed := model.target.placed).stage is not None and placed.tags:
            what += f" after stage {placed.stage + 1}"
    elif target.label == "outcome":
        what = f"model for the outcome {model.variable.name if model.variable else ''}".rstrip()
    elif target.label == "covariate":
        what = f"model for the covariate {target.variable}"
    elif clause.is_adherence and clause.label == "treat":
        what = "probability of adhering to each regime"
    else:
        what = f"{'density' if model.is_dose and not model.doses else 'probability'} of treatment {target.variable}"
    return f"For the numerator, the {what}" if clause.label == "numer" else f"The {what}"


def _timing(models: Sequence[ProbabilityModel]) -> str:
    if any(len(model.steps) > 1 for model in models):
        return ", pooled over time"
    return ", separately at each time" if len({step for model in models for step in model.steps}) > 1 else ""
