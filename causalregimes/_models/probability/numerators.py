"""Numerators of stabilised weights: the user's numer: clauses, or defaults taken from each model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from causalregimes._core.errors import suggestion
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.probability.targets import Target
from causalregimes._panel.coverage import LATE, Placed, disjoint_masks, parts_of, refuse_uncovered
from causalregimes._panel.panel import Panel


def numerator_models(
    formula: Formula,
    targets: Sequence[Target],
    panel: Panel,
    scope: Scope,
    may_keep: Callable[[Expression], bool],
    may_keep_time: bool = True,
) -> Iterator[tuple[ProbabilityModel, list[Placed]]]:
    """Each model, with the clauses within whose rows it applies. `may_keep` picks a default's terms."""
    variables = list(dict.fromkeys(target.placed.clause.variable for target in targets))
    for clause in formula.labelled("numer"):
        if clause.variable not in {c.variable for c in formula.clauses if c.label in ("treat", "censor")}:
            raise clause.place.error(
                "numer: must have a treat: or censor: clause's variable on its left."
                f"{suggestion(clause.variable, variables)}"
            )
    groups: dict[tuple[str, int | None, str], list[Target]] = {}
    for target in targets:
        groups.setdefault((target.placed.clause.variable, target.placed.stage, target.placed.timing), []).append(target)
    for (variable, stage, _), group in groups.items():
        name = variable or "dropout"
        written = [clause for clause in formula.labelled("numer") if clause.variable == variable]
        if not written:
            for target in group:
                clause = target.placed.clause
                default = (
                    clause.keeping(may_keep) if clause.terms else replace(clause, terms=Terms(((),), clause.place))
                )
                default = replace(default, label="numer", known=())
                default = default if may_keep_time else replace(default, by_time=None)
                placed = replace(target.placed, clause=default, tags=tuple(dict.fromkeys((name, *target.placed.tags))))
                for part in parts_of(placed, target.mask, panel):
                    yield ProbabilityModel(part, target, panel, scope), [target.placed]
            continue
        whole = replace(
            group[0],
            mask=np.logical_or.reduce([target.mask for target in group]),
            response=np.sum([target.response * target.mask for target in group], axis=0),
        )
        stage_tags = [panel.step_name(stage)] if stage is not None and not variable else []
        stage_tags += [tag for tag in whole.placed.tags if tag == LATE]
        numerators = [
            Placed(c, stage, (name, *stage_tags, *([f"if {c.condition.text}"] if c.condition else []))) for c in written
        ]
        seen = panel.focused(variable) if whole.is_treatment else panel
        masks = disjoint_masks(numerators, seen, scope, whole.mask, undecided=whole.is_treatment)
        refuse_uncovered(numerators, masks, whole.mask, panel)
        for placed, mask in zip(numerators, masks, strict=True):
            for part in parts_of(placed, mask, panel):
                yield ProbabilityModel(part, whole, panel, scope), [target.placed for target in group]
