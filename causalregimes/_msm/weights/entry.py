"""What `entry="adjust"` needs of a regime."""

import numpy as np

from causalregimes._core.errors import OptionError
from causalregimes._regimes.rules.assignment import Assignment, Assignments
from causalregimes._regimes.weights.product import RatioProduct


def require_certain_entry(product: RatioProduct, assignments: Assignments, label: str) -> None:
    """The entry's row has no weight, so its treatment must be neither natural nor random."""
    if not _is_certain(product, assignments):
        raise OptionError(
            f"entry='adjust' needs a regime that sets the treatment on a trial's first row, but {label} leaves it "
            "natural or to chance. Use entry='weight'."
        )


def _is_certain(product: RatioProduct, assignments: Assignments) -> bool:
    rows, passage = product.next_row.entries.rows, next(product.steps(0)).passage
    assert passage is not None
    for slot, assignment in enumerate(assignments.by_treatment):
        if slot in product.trial_rules:
            probabilities, _, is_natural = passage.assigned[slot]
        elif isinstance(assignment, Assignment) and assignment.given_natural is None and assignment.odds is None:
            probabilities, is_natural = assignment.probabilities[:, rows], np.zeros(len(rows), bool)
        else:
            return False
        if ((is_natural | (probabilities.max(axis=0) < 1)) & product.nodes.by_treatment[slot].made[rows]).any():
            return False
    return True
