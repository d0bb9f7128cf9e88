"""What each treat: and censor: clause explains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.coverage import Placed
from causalregimes._panel.nodes import Node, Nodes
from causalregimes._panel.treatment import Treatment


@dataclass(frozen=True, eq=False)
class Target:
    """What one clause explains: `response`, given on all rows, on the rows of `mask`.

    `variable` is None for censoring. `is_open` marks the levels that a treatment is ever given. A treatment or a
    loss has one of the `nodes` at each step.
    """

    placed: Placed
    mask: Array
    response: Array
    variable: Treatment | None = None
    is_open: Array | None = None
    nodes: Sequence[Node] = ()

    @property
    def is_treatment(self) -> bool:
        return self.placed.clause.label == "treat"


def treatment_targets(nodes: Nodes) -> list[Target]:
    targets = []
    for decisions in nodes.by_treatment:
        for placed, mask in zip(decisions.placed, decisions.masks, strict=True):
            treatment = decisions.panel.treatments[placed.clause.variable]
            response = decisions.codes if treatment.coding else np.nan_to_num(decisions.taken)
            is_open = decisions.open_levels(treatment.name) if treatment.coding else None
            targets.append(Target(placed, mask, response, treatment, is_open, nodes.explained_by(placed)))
    return targets


def censoring_targets(nodes: Nodes) -> list[Target]:
    return [
        Target(cause.placed, cause.at_risk, cause.lost.astype(np.int8), nodes=nodes.explained_by(cause.placed))
        for cause in nodes.censoring.causes
    ]
