"""Whether regressions by steps ahead can follow a regime that changes with time."""

from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._msm.model import Model
from causalregimes._panel.usage import columns_of
from causalregimes._regimes.rules.options import Rule


def check_schedules(model: Model, findings: Findings) -> None:
    """Under such a regime, the treatments that follow a row depend on its time, and so does each regression's truth.

    With one outcome after the first row, no regression that looks ahead has the rows of two times.
    """
    request, regimes = model.request, model.request.regimes
    pooled = [c for c in request.formula.labelled("outcome") if c.is_ahead]
    if all(_follows_time(clause, model) for clause in pooled) or sum(map(bool, model.follow_up.measured)) < 2:
        return
    labels = []
    if regimes is not None and not regimes.are_histories:
        labels = [label for label, rule in zip(regimes.labels, regimes.rules, strict=True) if _is_timed(rule, model)]
        if not labels:
            return
    findings.add(
        "outcome-lacks-time",
        subject=labels[0] if labels else "a treatment history",
        time=model.panel.time,
        is_minor=request.uses_weights,
    )


def _follows_time(clause: Clause, model: Model) -> bool:
    """A straight line in time does not."""
    return model.panel.time in columns_of([e for e in clause.inputs() if not e.name], model.panel.names)


def _is_timed(rule: Rule, model: Model) -> bool:
    """In a trial a list counts from the trial's start, and has regressions of its own."""
    if any(_is_timed(named, model) for named in (rule.named or {}).values()):
        return True
    if len({choice.written for choice in rule.by_time[1:]}) > 1 and not model.has_trials:
        return True
    return model.panel.time in columns_of(list(rule.expressions()), model.panel.names)
