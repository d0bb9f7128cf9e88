"""What `entry="adjust"`, the ATT and the ATC need of a regime on an entry's own row."""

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


def require_set_entry(product: RatioProduct, assignments: Assignments, label: str, option: str) -> None:
    """The treated would all be treated under their natural treatment, whereas the weights know only their scores."""
    require_decided_entry(product, option)
    if _is_left_natural(product, assignments):
        raise OptionError(
            f"{option} needs every regime to set the treatment at entry, but under {label} that depends on the natural "
            "treatment, as it does in a grace period. Use estimand='ATO' or 'ATE', or remove that regime."
        )


def require_decided_entry(product: RatioProduct, option: str) -> None:
    assert product.population is not None
    rows = product.next_row.entries.rows[product.population.is_kept]
    if len(idle := rows[~product.nodes.decisions.made[rows]]):
        raise OptionError(
            f"{option} needs the treatment at entry to be set for everyone, but no treat: clause covers "
            f"{product.nodes.decisions.panel.locate(idle)}. Enter only those who have a decision, or use "
            "estimand='ATO', which gives the others no weight."
        )


def _is_left_natural(product: RatioProduct, assignments: Assignments) -> bool:
    passage, assignment = next(product.steps(0)).passage, assignments.by_treatment[0]
    assert passage is not None
    rows = passage.reached.rows
    if product.trial_rules:
        return bool(passage.assigned[0].is_natural.any())
    if not isinstance(assignment, Assignment):
        return True
    return bool(
        (assignment.released is not None and assignment.released[rows].any())
        or (assignment.odds is not None and not np.isnan(assignment.odds[rows]).all())
        or (assignment.given_natural is not None and np.ptp(assignment.given_natural[:, rows] * 1.0, axis=0).any())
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
