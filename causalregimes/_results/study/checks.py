"""The parts of a report that say how far to trust it: the diagnostics, the warnings and the methods."""

from collections.abc import Sequence
from functools import partial

from causalregimes._core.errors import listed
from causalregimes._results.display.findings import Messages
from causalregimes._results.display.small_counts import without_counts
from causalregimes._results.study.blocks import Blank, Items, Part, Text
from causalregimes._results.study.repeats import totals_repeat
from causalregimes._results.study.sources import Sources, unless_refused

_PLOTS = {
    "overlap": "The fitted propensity scores of those who did and did not take the treatment.",
    "weights": "The inverse probability weights.",
    "balance": "The balance of the treatment model's terms, before and after weighting. At a time when few take one of "
    "the treatments, such as those who stop or switch, a difference may be large by chance.",
    "positivity": "The number who are still followed, and their effective sample size after weighting.",
}


def diagnostics(sources: Sources) -> Part:
    part, figures = Part("diagnostics", "Diagnostics"), {}
    if "treat" not in sources.first._capabilities.reads:
        part.add(Text("This method uses no treatment model, so it has no propensity scores or weights to show."))
        return part
    for kind in _PLOTS if sources.formula.backend == "msm" else ["overlap"]:
        draw = partial(sources.figure, sources.first, kind, _PLOTS[kind])
        has_unit = sources.unit is not None and kind in ("balance", "positivity")
        in_unit = unless_refused(partial(draw, in_unit=True)) if has_unit else None
        figures[kind] = in_unit or unless_refused(draw)
    if drawn := list(filter(None, figures.values())):
        part.add(*([Text("These are the diagnostics of the first imputed copy.")] if sources.is_pooled else []), *drawn)
    if drawn and sources.min_count:
        part.add(Text(f"The histograms leave out any bar of fewer than {sources.min_count:,}."))
    if lacking := [repr(kind) for kind, figure in figures.items() if not figure]:
        plots = f"plot{'s' if len(lacking) > 1 else ''} {listed(lacking)}"
        part.add(Text(f"This fit cannot give the {plots}. Its plot() says why."))
    return part


def all_messages(sources: Sources, raised: Sequence[str]) -> Messages:
    """Those of the fit and of the fits beside it, and the names of the warnings that making the page `raised`."""
    own = sources.res._messages(sources.min_count)
    warnings = list(own.warnings)
    for label, res in sources.compared.items():
        warnings += [
            f"{label}: {text}" for text in res._messages(sources.min_count).warnings if text not in own.warnings
        ]
    if raised:
        warnings.append(f"The tables and figures raised these warnings, which the manual explains: {listed(raised)}.")
    return own._replace(warnings=warnings)


def findings(messages: Messages) -> Part:
    part = Part("findings", "Warnings and notes")
    part.add(Items("Warnings", messages.warnings, True) if messages.warnings else Text("There were no warnings."))
    part.add(*([Items("Notes", messages.notes)] if messages.notes else []))
    return part


def methods(sources: Sources) -> Part:
    part, counting = Part("methods", "Methods"), sources.methods._counting
    if totals_repeat(sources, counting):
        text = without_counts(sources.res.methods_text(), counting)
    else:
        text = sources.res.methods_text(min_count=sources.min_count)
    paragraph, _, references = text.rpartition("\n\nReferences")
    part.add(Text(paragraph), meets="methods")
    part.add(*([Items("References", references.strip().splitlines())] if references.strip() else []))
    part.add(Blank("how each variable was measured, and how any values were imputed."))
    return part
