"""What a method cannot do with a policy, and where the data say little of one."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import each, total
from causalregimes._fitting.capabilities.refusals import check_found
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.model import Model
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.view import View
from causalregimes._regimes.rules.assignment import Assignment, Assignments, DoseAssignment
from causalregimes._regimes.rules.joint import JointRules

_MANY_BEYOND, _HEAP = 0.02, 0.1
_BY_GCOMP = "Use method='gcomp', with an outcome: clause."


def require_ratio(model: Model, regime: int, assignments: Assignments, propensities: Propensities) -> None:
    """Refuses a policy that has no followers to compare naively, or no density ratio to weight them by."""
    request = model.request
    if request.regimes is None or (request.uses_outcome_model and not request.uses_weights):
        return
    label = request.regimes.labels[regime]
    for slot, assigned in enumerate(assignments.each):
        name = model.nodes.row[slot].panel.treatment_at(0).name
        if isinstance(assigned, DoseAssignment) and assigned.is_fixed:
            decisions = model.nodes.row[slot]
            first = View(decisions.panel, model.nodes.layout.all).when(decisions.made)
            raise DataError(
                f"'{name}' is continuous, so nobody takes exactly the dose that {label} assigns at {first}, and it has "
                f"no density ratio. {_BY_GCOMP} Or shift the dose, as in natural({name}) + 1; write "
                f"'treat: ordinal({name})' if it has a few levels; or model its history, as in 'Y ~ cum({name})'."
            )
        is_policy = assigned and not (
            isinstance(assigned, Assignment) and assigned.given_natural is None and assigned.odds is None
        )
        check_found("msm", request.capabilities, {"policy": is_policy}, regime=label)
        if not isinstance(assigned, DoseAssignment) or assigned.keeps_observed.all():
            continue
        if assigned.on_natural.is_flat:
            raise OptionError(
                f"For {label}, different natural doses lead to the same dose, as at a threshold or a fixed dose. "
                f"No density ratio exists, so there are no weights. {_BY_GCOMP}"
            )
        for fit in (fit for fit in propensities.of_treatment(slot).treatment if not fit.model.odds_of_shift):
            if assigned.on_natural.line is None or not fit.model.variable or fit.model.variable.kind != "gaussian":
                raise OptionError(
                    f"For {label}, the density ratio has a formula only if '{name}' is Gaussian and the policy is "
                    f"a + b * natural({name}). Give a classifier as the 'treat' learner, or use method='gcomp'."
                )


def _own_decisions(decisions: Decisions) -> Array:
    return decisions.made & decisions.panel.owns(decisions.panel.layout.all)


def _range(doses: Array) -> tuple[float, float]:
    return total("the range of the doses", lambda: (doses.min(), doses.max()), each(min, max))


def check_doses(rules: JointRules, assignment: Callable[[int], Assignments], findings: Findings) -> None:
    for slot, decisions in ((slot, part.decisions) for slot, part in enumerate(rules.parts) if part.is_dose):
        panel, made, beyond = decisions.panel, _own_decisions(decisions), Counter[str]()
        for rows in map(panel.rows_of, panel.stages):
            low, high = _range(decisions.taken[rows][decisions.made[rows]])
            for regime, label in enumerate(rules.labels):
                if isinstance(assigned := assignment(regime).each[slot], DoseAssignment):
                    given = assigned.dose.values[rows][made[rows]]
                    beyond[label] += int(np.count_nonzero((given < low) | (given > high)))
        size, counts = total("the decisions", made.sum), total("the doses beyond those seen", beyond.copy)
        shares = {label: count / size for label, count in counts.items()}
        if many := [{"label": label, "share": share} for label, share in shares.items() if share > _MANY_BEYOND]:
            findings.add("dose-beyond-data", treatments=list(panel.stages), regimes=many)


def check_heaps(rules: JointRules, assignment: Callable[[int], Assignments], findings: Findings) -> None:
    """A dose that is often exactly at an end of its range, as at 0, has no density there to shift."""
    for slot, part in enumerate(rules.parts):
        taken = part.decisions.taken
        for end in _range(taken[part.decisions.made]) if part.is_dose else ():
            is_heaped = (made := _own_decisions(part.decisions)) & (taken == end)
            count, size = total("the doses in a heap", np.count_nonzero([is_heaped, made], axis=1).copy)
            if count < max(2, _HEAP * size):
                continue
            assigned = (assignment(regime).each[slot] for regime in range(len(rules.labels)))
            if any(doses and not doses.keeps_observed[is_heaped].all() for doses in assigned):
                findings.add("heaped-dose", treatments=list(part.panel.stages), dose=end, share=count / size)
