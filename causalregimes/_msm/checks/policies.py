"""Checks on policies for a dose: doses beyond the observed range, and doses heaped at one end of it."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import elementwise, total
from causalregimes._panel.decisions import Decisions
from causalregimes._regimes.rules.assignment import Assignments, DoseAssignment
from causalregimes._regimes.rules.joint import JointRules

_MANY_BEYOND, _HEAP = 0.02, 0.1


def _own_decisions(decisions: Decisions) -> Array:
    return decisions.made & decisions.panel.owns(decisions.panel.layout.all)


def _range(doses: Array) -> tuple[float, float]:
    return total("the range of the doses", lambda: (doses.min(), doses.max()), elementwise(min, max))


def check_doses(rules: JointRules, assignment: Callable[[int], Assignments], findings: Findings) -> None:
    for slot, decisions in ((slot, part.decisions) for slot, part in enumerate(rules.parts) if part.is_dose):
        panel, made, beyond = decisions.panel, _own_decisions(decisions), Counter[str]()
        for rows in map(panel.rows_of, panel.treatment_columns):
            low, high = _range(decisions.taken[rows][decisions.made[rows]])
            for regime, label in enumerate(rules.labels):
                if isinstance(assigned := assignment(regime).by_treatment[slot], DoseAssignment):
                    given = assigned.dose.values[rows][made[rows]]
                    beyond[label] += int(np.count_nonzero((given < low) | (given > high)))
        size, counts = total("the decisions", made.sum), total("the doses beyond those seen", beyond.copy)
        shares = {label: count / size for label, count in counts.items()}
        if many := [{"label": label, "share": share} for label, share in shares.items() if share > _MANY_BEYOND]:
            findings.add("dose-beyond-data", treatments=list(panel.treatment_columns), regimes=many)


def check_heaps(rules: JointRules, assignment: Callable[[int], Assignments], findings: Findings) -> None:
    """A dose that is often exactly at an end of its range, as at 0, has no density there to shift."""
    for slot, part in enumerate(rules.parts):
        taken = part.decisions.taken
        for end in _range(taken[part.decisions.made]) if part.is_dose else ():
            is_heaped = (made := _own_decisions(part.decisions)) & (taken == end)
            count, size = total("the doses in a heap", np.count_nonzero([is_heaped, made], axis=1).copy)
            if count < max(2, _HEAP * size):
                continue
            assigned = (assignment(regime).by_treatment[slot] for regime in range(len(rules.labels)))
            if any(doses and not doses.keeps_observed[is_heaped].all() for doses in assigned):
                findings.add("heaped-dose", treatments=list(part.panel.treatment_columns), dose=end, share=count / size)
