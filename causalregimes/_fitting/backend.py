"""What `ModelSpec` asks of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, cast

from causalregimes._core.arguments import entropy_of, whole_number
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._inference.variance.bootstrap import Resampling
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.learning import Learning, read_learners
from causalregimes._panel.panel import Panel
from causalregimes._results.base import Results
from causalregimes._results.fit import Fit


@dataclass(frozen=True)
class Learnt:
    """What a summary says of a fit's learners and of its standard errors, and how those are found."""

    learners: str
    words: str
    chained: bool
    is_valid: bool = True

    def invalid(self, what: str, cure: str) -> "Learnt":
        return Learnt(
            self.learners, f"none: with learners, {what} has no valid analytic variance. {cure}", False, False
        )


@dataclass(frozen=True)
class Job:
    """One way to fit a spec. `prepare` gives a problem that has a `panel` and `lost_rows`, and `fit` solves it.

    `review` sees the fit, its analytic covariance and the number of independent units before any bootstrap, whose
    plan it may change.
    """

    method: str
    prepare: Callable[[Scope, Panel, Findings], Any]
    fit: Callable[[Any, Sample], Fit]
    results: type[Results]
    review: Callable[[Any, Array, Resampling | None, int, Findings], Resampling | None] | None = None
    learnt: Learnt | None = None


class Plan(ABC):
    """A backend's reading of a formula and of the options that say what to estimate."""

    index_names: tuple[str, ...] = ()
    """Names that formulas may use and that are no columns."""

    built_in: tuple[str, ...] = ()
    """The same, for names that a column of the user's own hides."""

    time: str | None = None
    """The column that orders each subject's rows, where the formula itself names one."""

    def expressions(self, certain: bool) -> Iterator[Expression]:
        """Those in the options. Unless `certain`, also text that may turn out to be a treatment's label."""
        return iter(())

    @abstractmethod
    def job(self, options: Mapping[str, Any]) -> Job: ...


def plan_for(formula: Formula, options: Mapping[str, Any]) -> Plan:
    """Loads only the backend that the formula asks for."""
    module = import_module(f"causalregimes._{formula.backend}.plan")
    return cast(Plan, getattr(module, f"{formula.backend.upper()}Plan")(formula, options))


def start_column(formula: Formula, options: Mapping[str, Any]) -> str | None:
    """The start of Surv(start, stop, event) orders each subject's rows, unless time= does."""
    if len(formula.response.arguments) < 3:
        return None
    start = formula.response.arguments[0]
    if start.name is None and options["time"] is None:
        raise start.error("Pass time= to order each subject's rows, or let the start be a plain column.")
    return start.name


def refuse_foreign(formula: Formula, model: str, responses: Collection[str], labels: Collection[str]) -> None:
    """Refuses a left side or a clause that no method of this backend could use."""
    if formula.response.form not in responses:
        raise formula.response.place.error(
            f"{model} takes no {formula.response.form}(). Use an end-of-study outcome, such as Y or last(Y)."
        )
    for clause in formula.clauses:
        if clause.label not in labels:
            raise clause.place.error(f"{model} takes no {clause.label}: clause. Remove it.")


def read_learning(formula: Formula, options: Mapping[str, Any], method: str, used: Collection[str]) -> Learning | None:
    """`used` lists the clauses that the method fits. The learners of the others are left unused, as they are."""
    if options["learners"] is None:
        if options["folds"] is not None:
            raise OptionError("folds= applies only to learners. Add learners=, or remove it.")
        return None
    learners = read_learners(options["learners"])
    for label in learners:
        if not any(clause.terms for clause in formula.labelled(label)):
            raise OptionError(
                f"learners['{label}'] takes its features from the terms of a {label}: clause, and there are none. "
                "Write them, or remove the learner."
            )
    if not (learners := {label: choice for label, choice in learners.items() if label in used}):
        raise OptionError(f"method='{method}' fits none of the models in learners=. Remove it, or change the method.")
    if (kind := options["cov_type"]) in ("bootstrap", "jackknife"):
        raise OptionError(f"The {kind} is not valid with learners. Remove cov_type=, to use the influence function.")
    folds = whole_number("folds", 5 if options["folds"] is None else options["folds"], 2)
    seed = entropy_of(0 if options["seed"] is None else options["seed"])
    return Learning(learners, folds, seed, options["n_jobs"], options["progress"])
