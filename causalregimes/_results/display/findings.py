"""Findings as a table, and as a line of a summary."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import pandas as pd

from causalregimes._core.findings.finding import Finding
from causalregimes._results.display.small_counts import finding_without_figures


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [(finding.name, finding.level, str(finding)) for finding in findings]
    return pd.DataFrame(rows, columns=["name", "level", "message"])


def ignored_names(findings: Iterable[Finding]) -> list[str]:
    """A note that lists those which `ignore=` has silenced, if there are any."""
    names = dict.fromkeys(finding.name for finding in findings if finding.level == "ignored")
    return [f"Found, and silenced by ignore=: {', '.join(names)}. See findings."] if names else []


class Messages(NamedTuple):
    """A fit's findings in words. The last note names those that were silenced."""

    warnings: list[str]
    notes: list[str]

    @classmethod
    def of(cls, findings: Sequence[tuple[Finding, str]], min_count: int | None) -> Self:
        """Each finding comes with the words that go before its message."""
        by_level: dict[str, list[str]] = {"warning": [], "note": [], "ignored": []}
        for finding, start in findings:
            by_level[finding.level].append(start + str(finding_without_figures(finding) if min_count else finding))
        return cls(by_level["warning"], by_level["note"] + ignored_names(finding for finding, _ in findings))
