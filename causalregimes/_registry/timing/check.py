"""Runs the checks of this folder on every treatment, measure and event."""

from collections.abc import Collection, Sequence

from causalregimes._core.findings.finding import Findings
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.records import Drug, Measurements
from causalregimes._registry.timing.events import check_events
from causalregimes._registry.timing.losses import check_losses
from causalregimes._registry.timing.measures import check_history, check_measure


def check_timing(
    made: PersonTime,
    measures: Sequence[Measurements],
    events: list[str],
    measured_before: Collection[Drug],
    round_losses: bool,
    findings: Findings,
) -> dict[str, int]:
    """Returns the counts. `measured_before` says which episodes are treatments, so the others need no warning."""
    counts = check_losses(made, round_losses, findings)
    for treatment in made.spells:
        for table in measures:
            for name in table.values:
                counts |= check_measure(made, table, name, treatment, not measured_before, findings)
        for name in made.histories:
            counts |= check_history(made, name, treatment, not measured_before, findings)
        counts |= check_events(made, treatment, events, findings)
    return counts
