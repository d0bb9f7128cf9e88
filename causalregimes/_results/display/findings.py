"""Findings as a table, and as a line of a summary."""

from collections.abc import Iterable

import pandas as pd

from causalregimes._core.findings.finding import Finding


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [(finding.name, finding.level, str(finding)) for finding in findings]
    return pd.DataFrame(rows, columns=["name", "level", "message"])


def ignored_names(findings: Iterable[Finding]) -> list[str]:
    """A note that lists those which `ignore=` has silenced, if there are any."""
    names = dict.fromkeys(finding.name for finding in findings if finding.level == "ignored")
    return [f"Found, and silenced by ignore=: {', '.join(names)}. See findings."] if names else []
