"""What the analysis did, under the headings of a trial's protocol. It is read off the formula and the options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from causalregimes._core.errors import counted, listed
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._results.cohort.study import DEVIATING
from causalregimes._results.display.methods import plain, terms_of
from causalregimes._results.display.small_counts import without_counts
from causalregimes._results.study.blocks import Blank, Part
from causalregimes._results.study.repeats import totals_repeat
from causalregimes._results.study.sources import Sources

_OVER_TIME = ("risk", "hazard", "Surv")


@dataclass(frozen=True)
class Protocol:
    kind: ClassVar = "protocol"
    components: Mapping[str, Sequence[str]]


def protocol(sources: Sources) -> Part:
    part = Part("protocol", "Protocol")
    part.add(Blank("the question, its background, and the sources of the data."))
    part.add(_Analysis(sources).protocol(), meets="protocol")
    return part


class _Analysis:
    """`reads` has the labels of the clauses that the method used, and `strategies` its sentences on the regimes."""

    def __init__(self, sources: Sources) -> None:
        first = sources.first
        self.sources, self.formula, self.facts = sources, sources.formula, sources.facts
        self.options: Mapping[str, Any] = first._options
        self.reads, self.strategies = first._capabilities.reads, sources.methods.strategies
        self.follows_regimes = sources.has_regimes and not first._capabilities.rests_on_outcome_model
        self.has_assigned_arm = any(finding.name == "assigned-arm" for finding in first._findings)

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

    def _eligibility(self) -> list[str]:
        rules = [plain(clause.rule.text) for clause in self.formula.labelled("trials") if clause.rule]
        lines = [f"A subject entered a trial on any row where {rule}" for rule in rules]
        if not lines and self.options.get("trim") is None and self.options.get("missing") != "drop":
            lines = ["The fit applied no criteria of its own to the subjects in the data"]
        if self.options.get("missing") not in (None, "raise"):
            lines.append(f"Missing values were handled by missing={self.options['missing']!r}")
        if population := self.facts.get("Population"):
            is_hidden = totals_repeat(self.sources, [population])
            lines.append(f"Target population: {without_counts(population, [population] if is_hidden else [])}")
        return lines

    def _strategies(self) -> list[str]:
        if self.strategies:
            return list(self.strategies)
        terms = listed(map(terms_of, self.formula.structure))
        if self.formula.backend == "snmm":
            return [f"At each decision, a treatment was compared with the reference treatment, through {terms}"]
        if self.formula.backend == "aft":
            return [f"Time on treatment was compared with time off it, through {terms}"]
        what = "The regimes" if self.sources.has_regimes else f"Histories of {self._treatments}"
        return [f"{what} were compared through {terms}"]

    def _assignment(self) -> list[str]:
        if self.follows_regimes:
            lines = [f"A subject counted under every regime that was compatible with their recorded {self._treatments}"]
        elif self.has_assigned_arm:
            lines = [f"The analysis took {self._treatments} as what was assigned, whatever treatment was then taken"]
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
        ends += ["the last time that was chosen by times="] if self.options.get("times") is not None else []
        ends.append("the end of the subject's data")
        start = "the row on which a trial started" if has_trials else "each subject's first row"
        lines = [f"It started on {start}", f"It ended at {'the first of ' if len(ends) > 1 else ''}{listed(ends)}"]
        if self.follows_regimes and self.sources.flow_has(DEVIATING, anyone=True):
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
        treatments = {clause.variable for clause in self.formula.labelled("treat")}
        given = _given(
            _factors(self._used("treat")) + [name for name in _factors(of_outcome) if name not in treatments]
        )
        lines = [f"It is assumed that treatment has no unmeasured confounder{given}"]
        if self.has_assigned_arm:
            lines = [
                f"It is assumed that {self._treatments} was assigned as if at random{given}",
                "It must affect survival only through the treatment taken",
            ]
        if self.formula.backend == "aft":
            lines.append("Treatment must change every subject's lifetime as the structural model says")
        if self.formula.labelled("censor"):
            given = _given(_factors(self._used("censor") + of_outcome))
            lines.append(f"Censoring must be unrelated to the outcome{given}")
        elif self.formula.response.form in _OVER_TIME:
            lines.append("Any censoring must be unrelated to the outcome")
        if self.formula.backend == "msm":
            lines.append("Everyone must have some chance of following each strategy (positivity)")
        return [*lines, "Consistency, no interference between subjects and correct models are also assumed"]


def _factors(clauses: Sequence[Clause]) -> list[str]:
    return [plain(factor.text) for clause in clauses for factor in clause.factors]


def _given(factors: Sequence[str]) -> str:
    return f", given {listed(dict.fromkeys(factors)) if factors else 'no covariates but any in the structural model'}"
