"""Holds an analysis against the table, and words the refusal."""

from collections.abc import Iterable, Mapping
from typing import Any

from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._fitting.capabilities.features import Specification
from causalregimes._fitting.capabilities.methods import BACKENDS, Backend, Method
from causalregimes._fitting.capabilities.rules import FOUND_LATER, NO_MEANING, NOT_BUILT, Restriction
from causalregimes._formula.syntax.clauses import Formula


def check_backend(formula: Formula, options: Mapping[str, Any]) -> None:
    """Refuses an option, a left side or a clause that no method of the formula's kind of model could use."""
    backend, form = BACKENDS[formula.backend], formula.response.form
    model = backend.title.capitalize()
    if name := next((n for n, value in options.items() if value is not None and n not in backend.options), None):
        raise OptionError(f"'{name}' does not apply to {backend.title}. {_verdict_on(name, backend)} Remove it.")
    if form not in backend.left_sides:
        instead = "Use an end-of-study outcome, such as Y or last(Y)."
        raise formula.response.place.error(f"{model} takes no {form}(). {_verdict_on(form, backend)} {instead}")
    if clause := next((clause for clause in formula.clauses if clause.label not in backend.clauses), None):
        raise clause.place.error(
            f"{model} takes no {clause.label}: clause. {_verdict_on(clause.label, backend)} Remove the clause."
        )


def check(rules: Iterable[Restriction], analysis: Specification) -> None:
    if rule := broken_rule(rules, analysis):
        raise refusal(rule, analysis)


def check_found(backend: str, method: Method, features: Mapping[str, object], **words: str) -> None:
    """For features that show only in the data or in a finished fit. Those whose value is true are present."""
    present = frozenset(name for name, is_present in features.items() if is_present)
    check(FOUND_LATER, Specification(backend, present, method, words=words))


def broken_rule(rules: Iterable[Restriction], analysis: Specification) -> Restriction | None:
    features, served = analysis.features, analysis.method.serves if analysis.method else ()
    applying = (rule for rule in rules if features.issuperset(rule.when) and features.isdisjoint(rule.unless))
    return next((rule for rule in applying if not (rule.by_method and rule.when[0] in served)), None)


def refusal(rule: Restriction, analysis: Specification) -> CausalRegimesError:
    message = f"{rule.problem} {verdict(rule, analysis.method)} {rule.instead}".format_map(gaps(rule, analysis))
    return analysis.places[rule.at].error(message) if rule.at else OptionError(message)


def verdict(rule: Restriction, method: Method | None) -> str:
    has_nothing_to_act_on = method is not None and rule.acts_on and set(rule.acts_on).isdisjoint(method.reads)
    return NO_MEANING if has_nothing_to_act_on else rule.verdict


def gaps(rule: Restriction, analysis: Specification) -> dict[str, Any]:
    """What fills the gaps in the rule's texts."""
    words = {**analysis.words, "serving": _serving(rule.when[0], BACKENDS[analysis.backend])}
    if method := analysis.method:
        written = f"method='{method.name}'"
        chosen = (
            written if "method=" in analysis.features else f"{written}, which the outcome: clause makes the default,"
        )
        words |= {"method": written, "chosen": chosen, "title": method.title, "abbreviation": method.name.upper()}
    return words


def _serving(feature: str, preferred: Backend) -> str:
    """The methods to recommend, as in "method='ipw' or 'dr'". They are another kind of model's if this has none."""
    for backend in (preferred, *BACKENDS.values()):
        if names := [repr(method.name) for method in backend.methods if method.adjusts and feature in method.serves]:
            return "method=" + " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return ""


def _verdict_on(name: str, backend: Backend) -> str:
    return NOT_BUILT if name in backend.not_built else NO_MEANING
