"""Checks on the fitted outcome regressions."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import total
from causalregimes._inference.newton import Root
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Q
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel

_CERTAIN = 16
"""Beyond these log odds, a probability is within about 1e-7 of 0 or 1."""


def check_outcome_separation(fits: Iterable[tuple[Regression, Root]], follow_up: FollowUp, findings: Findings) -> None:
    diverged = [(regression, root) for regression, root in fits if root.likely_separated]
    if diverged and follow_up.kind != "end" and follow_up.n_steps > 1:
        diverged = _beyond_empty_cells(diverged, follow_up)
    if separated := dict.fromkeys(regression.stage.purpose for regression, _ in diverged):
        findings.add("outcome-separation", models=list(separated))


def _beyond_empty_cells(fits: list[tuple[Regression, Root]], follow_up: FollowUp) -> list[tuple[Regression, Root]]:
    """A group that has no event at one time gets a risk of 0 there, as it would in a life table. The fits that are
    left also foretell some events with certainty."""

    def certain(regression: Regression, root: Root) -> list[int]:
        q = Q(regression, root, np.zeros(0), is_logistic=True)
        log_odds = q.link()[regression.seen & (regression.node.settled is None)]
        return [int(np.sum(log_odds < -_CERTAIN)), int(np.sum(log_odds > _CERTAIN))]

    zeros, ones = total("the outcomes that are certain", lambda: np.array([certain(*fit) for fit in fits])).T
    return list(compress(fits, (ones > 0) & (follow_up.is_event | (zeros > 0))))


def check_determined(undetermined: Iterable[tuple[Regression, Array]], panel: Panel, findings: Findings) -> None:
    """Warns if a regime needs a prediction that rests on a dropped term. Each regression marks those subjects."""
    rows: dict[str, list[Array]] = {}
    for regression, is_undetermined in undetermined:
        if len(subjects := np.flatnonzero(is_undetermined)):
            rows.setdefault(regression.stage.purpose, []).append(subjects + regression.node.rows.start)
    for purpose, parts in rows.items():
        findings.add("undetermined-predictions", model=purpose, rows=panel.locate(np.unique(np.concatenate(parts))))
