"""What the analysis did, under the headings of a trial's protocol. It is read off the formula and the options."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from causalregimes._core.errors import counted, listed
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._results.cohort.study import DEVIATING
from causalregimes._results.display.methods import plain, terms_of
from causalregimes._results.study.blocks import Blank, Part
from causalregimes._results.study.sources import Sources

_OVER_TIME = ("risk", "hazard", "Surv")


@dataclass(frozen=True)
class Protocol:
    kind: ClassVar = "protocol"
    components: Mapping[str, Sequence[str]]


def protocol(sources: Sources) -> Part:
    first, part = sources.first, Part("protocol", "Protocol")
    reads, strategies = first._capabilities.reads, first._methods().strategies
    analysis = _Analysis(sources.formula, first._options, sources.facts, reads, strategies, sources.flow_has(DEVIATING))
    part.add(Blank("the question, its background, and the sources of the data."))
    part.add(analysis.protocol(), meets="protocol")
    return part


@dataclass(frozen=True, eq=False)
class _Analysis:
    """`reads` has the labels of the clauses that the method used, and `strategies` its sentences on the regimes."""

    formula: Formula
    options: Mapping[str, Any]
    facts: Mapping[str, str]
    reads: Collection[str]
    strategies: Sequence[str]
    can_deviate: bool

    def protocol(self) -> Protocol:
        components = {
            "Eligibility": self._eligibility(),
            "Treatment strategies": self._strategies(),
            "Assignment": self._assignment(),
            "Follow-up": self._follow_up(),
            "Outcome": self._outcome(),
            "Causal contrast": [self.facts["Estimand"]],
            "Identifying assumptions": self._assumptions(),
            "Analysis": [self.facts["Estimator"], f"Standard errors: {self.facts['Standard errors']}"],
        }
        return Protocol({name: [f"{line}." for line in lines] for name, lines in components.items()})

    def _used(self, *labels: str) -> list[Clause]:
        return [clause for clause in self.formula.clauses if clause.label in labels and clause.label in self.reads]

    @property
    def _treatments(self) -> str:
        return listed(dict.fromkeys(clause.variable for clause in self.formula.labelled("treat")) or ["the treatment"])

    @property
    def _has_regimes(self) -> bool:
        has_options = self.options.get("regimes") is not None or self.options.get("grid") is not None
        return bool(self.strategies or has_options or self.formula.labelled("regime"))

    @property
    def _rests_on_outcome_model(self) -> bool:
        return bool(self.reads) and "treat" not in self.reads

    def _eligibility(self) -> list[str]:
        rules = [plain(clause.rule.text) for clause in self.formula.labelled("trials") if clause.rule]
        lines = [f"A subject entered a trial on any row where {rule}" for rule in rules]
        lines = lines or ["The fit applied no criteria of its own to the subjects in the data"]
        if self.options.get("missing") not in (None, "raise"):
            lines.append(f"Missing values were handled by missing={self.options['missing']!r}")
        return lines + ([self.facts["Population"]] if self.facts.get("Population") else [])

    def _strategies(self) -> list[str]:
        if self.strategies:
            return list(self.strategies)
        terms = listed(map(terms_of, self.formula.structure))
        if self.formula.backend == "snmm":
            return [f"At each decision, a treatment was compared with the reference treatment, through {terms}"]
        if self.formula.backend == "aft":
            return [f"Time on treatment was compared with time off it, through {terms}"]
        what = "The regimes" if self._has_regimes else f"Histories of {self._treatments}"
        return [f"{what} were compared through {terms}"]

    def _assignment(self) -> list[str]:
        if self.can_deviate and not self._rests_on_outcome_model:
            lines = [f"A subject counted under every regime with which their recorded {self._treatments} agreed"]
        else:
            lines = [f"The analysis took {self._treatments} as recorded in the data"]
        for clause in self._used("treat"):
            if clause.known:
                where = f" where {plain(clause.condition.text)}" if clause.condition else ""
                lines.append(f"The probabilities of {clause.variable} were taken as known{where}")
        return lines

    def _follow_up(self) -> list[str]:
        response, has_trials = self.formula.response, bool(self.formula.labelled("trials"))
        ends = ["the event"] if response.form in _OVER_TIME else []
        ends += [f"the competing event ({value.text})" for name, value in response.keywords if name == "competing"]
        losses = dict.fromkeys(clause.variable for clause in self.formula.labelled("censor") if clause.left)
        ends += [f"censoring ({listed(losses)})"] if losses else []
        ends += [f"the end of {counted(most, 'interval')}"] if (most := self.options.get("max_followup")) else []
        ends.append("the end of the subject's data")
        start = "the row on which a trial started" if has_trials else "each subject's first row"
        lines = [f"It started on {start}", f"It ended at {'the first of ' if len(ends) > 1 else ''}{listed(ends)}"]
        if self.can_deviate and not self._rests_on_outcome_model:
            lines.append("A subject who deviated from a regime had no weight under it from then on")
        return lines

    def _outcome(self) -> list[str]:
        response = self.formula.response
        name = response.arguments[-1].text
        if response.form in _OVER_TIME:
            return [f"The time to the event {name}"]
        return [f"{name}, on each row" if response.form == "repeated" else plain(response.place.text)]

    def _assumptions(self) -> list[str]:
        if not self.reads:
            return ["Nothing was adjusted for, beyond the terms of the structural model"]
        of_outcome = self._used("outcome", "covariate")
        lines = [f"It is assumed that treatment has no unmeasured confounder{_given(self._used('treat') + of_outcome)}"]
        if self.formula.backend == "aft":
            lines = [f"{lines[0]}, or that a randomised arm affects survival only through the treatment taken"]
            lines.append("Treatment must change every subject's lifetime as the structural model says")
        if self.formula.labelled("censor"):
            lines.append(f"Censoring must be unrelated to the outcome{_given(self._used('censor') + of_outcome)}")
        elif self.formula.response.form in _OVER_TIME:
            lines.append("Any censoring must be unrelated to the outcome")
        if self.formula.backend == "msm":
            lines.append("Everyone must have some chance of following each strategy (positivity)")
        return [*lines, "Consistency, no interference between subjects and correct models are also assumed"]


def _given(clauses: Sequence[Clause]) -> str:
    factors = dict.fromkeys(plain(factor.text) for clause in clauses for factor in clause.factors)
    return f", given {listed(factors)}" if factors else ", with no covariates adjusted for"
