"""Adherence to a regime as a model's response, in place of the treatment's level: Murphy et al. (2001), section 4."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._formula.values import Coding
from causalregimes._models.probability.targets import Target
from causalregimes._panel.treatment import Treatment
from causalregimes._regimes.rules.assignment import Assignment
from causalregimes._regimes.rules.joint import JointRules

MODEL_LEVELS = "Model the treatment's levels instead, by taking adherence() off the treat: clause."
_CODING = Coding(("deviates", "adheres"), (0.0, 1.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Adherence(Target):
    """Its rows are the decisions that the regime binds, up to each subject's first deviation. `assigned` is the
    position of the regime's level on every row, and `index` holds the grid's names, which the terms may read."""

    regime: int
    assigned: Array
    index: Mapping[str, Any]


def for_each_regime(targets: Sequence[Target], rules: JointRules) -> Iterator[Target]:
    """The same targets, but a treat: clause with adherence() gives one for each regime."""
    asked = [target for target in targets if target.placed.clause.is_adherence]
    if asked and len(rules.parts) > 1:
        raise asked[0].placed.clause.place.error(f"adherence() takes one treatment on each row. {MODEL_LEVELS}")
    for regime, label in enumerate(rules.labels if asked else ()):
        assignment, layout = _certain(rules, regime), rules.nodes.layout
        adheres = assignment.of_observed == 1
        is_bound = layout.previous(layout.accumulate(np.logical_and, adheres), True)
        is_bound = is_bound if assignment.released is None else is_bound & ~assignment.released
        response = adheres.astype(np.int8)
        assigned = assignment.probabilities.argmax(axis=0).astype(np.int8)
        regime_tags = (label,) if len(rules.labels) > 1 else ()
        for target in asked:
            tags = ("adherence", *regime_tags, *target.placed.tags)
            yield Adherence(
                replace(target.placed, tags=tags),
                target.mask & is_bound,
                response,
                Treatment(target.placed.clause.variable, "binary", _CODING),
                nodes=target.nodes,
                regime=regime,
                assigned=assigned,
                index=rules.regimes.index_of(regime),
            )
    yield from (target for target in targets if target not in asked)


def _certain(rules: JointRules, regime: int) -> Assignment:
    (assignment,) = rules.assign(regime).by_treatment
    if not isinstance(assignment, Assignment) or assignment.given_natural is not None or assignment.odds is not None:
        problem = "depends on the natural treatment or its propensity"
    elif not np.isin(assignment.probabilities, (0, 1)).all():
        problem = "is random"
    else:
        return assignment
    raise OptionError(
        f"adherence() needs a rule that names one level for each history, and {rules.labels[regime]} {problem}. "
        f"{MODEL_LEVELS}"
    )
