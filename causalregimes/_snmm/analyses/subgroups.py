"""A blip's effect within the levels of a variable."""

from typing import Any

import numpy as np

from causalregimes._core.arrays import numbers
from causalregimes._core.errors import OptionError
from causalregimes._fitting.subgroups.analysis import (
    Refit,
    Subgrouping,
    by_indicators,
    counts_of,
    require_one_term,
    varies_within,
)
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._results.effects.effects import Question, TermScale
from causalregimes._results.effects.levels import ByLevel


def subgrouping(res: Any, question: Question) -> Subgrouping:
    analysis = _ByBlip(res, question)
    analysis.refuse_options_of_regimes()
    require_one_term(analysis.formula)
    if res._options["s"] is not None:
        raise OptionError("s= has a column for each coefficient, so it does not serve subgroups. Use update(s=None).")
    return analysis


class _ByBlip(Subgrouping):
    def effects(self, variable: Variable, refit: Refit) -> list[ByLevel]:
        problem, scale = self.res._fit.problem, TermScale.of(self.res._roles, self.question.scale, True)
        follow_up, layout = problem.follow_up, problem.panel.layout
        outcomes = follow_up.values[layout.last]
        counts = counts_of(variable, (outcomes == 1) & follow_up.finished if follow_up.is_binary else None)
        is_usable = np.ones(len(counts), bool)
        for blip in problem.blips:
            rows = numbers(blip.part.rows)
            used, has_levels = follow_up.finished[layout.subject[rows]], blip.effect.treatment.coding is not None
            if problem.request.is_log:  # a ratio needs an outcome above 0 under each treatment
                used = used & (outcomes[layout.subject[rows]] > 0)
            is_usable &= varies_within(
                variable, layout.subject[rows[used]], problem.decisions.taken[rows[used]], has_levels
            )
        if not scale.sign and all(blip.effect.treatment.coding for blip in problem.blips):
            scale = scale._replace(measure="risk difference" if follow_up.is_binary else "mean difference")
        return by_indicators(self, variable, refit, scale, is_usable, counts)
