"""Offsets of a structural model that change from row to row, as the days that each row covers do."""

from dataclasses import replace

from causalregimes._core.errors import OptionError, as_code
from causalregimes._formula.names import Scope, is_offset, uses
from causalregimes._msm.request import MSMRequest
from causalregimes._panel.entries import Entries


def with_row_offsets(request: MSMRequest, entries: Entries, scope: Scope) -> Entries:
    """Such an offset is known only on the rows that were seen, so it serves a weighted regression of those rows."""
    panel, offsets = entries.panel, []
    fixed = {panel.time, *panel.decided, *panel.supplied_lags(panel.decided)}
    for factor in (factor for factor in request.terms.factors if is_offset(factor, scope)):
        read = sorted(use.column for use in uses(factor, panel.names) if "baseline" not in use.through)
        changing = (name for name in read if name not in fixed and not panel.is_baseline(name))
        if not (name := next((name for name in changing if panel.varying(panel.raw(name)).any()), None)):
            continue
        is_listed = request.uses_outcome_model or bool(request.formula.labelled("allowed") and not request.regimes)
        if entries.follow_up.kind in ("end", "risk") or is_listed or panel.usage.has_trials:
            raise factor.error(
                f"'{name}' changes from row to row. Such an offset needs repeated(), hazard() or a Cox model, fitted "
                "by method='ipw' or 'naive', and no trials: clause. Otherwise give each subject one value, such as "
                f"a total or baseline({as_code(name)})."
            )
        offsets.append(factor)
    return replace(entries, row_offsets=tuple(offsets)) if offsets else entries


def refuse_row_offsets(entries: Entries) -> None:
    if entries.row_offsets:
        raise OptionError(
            f"{entries.row_offsets[0].text} changes from row to row, and its value under a regime is unknown, so the "
            "model gives no means, risks or curves. Use tidy(exponentiate=True) for its ratios, or predict(newdata)."
        )
