"""The parts of a report with the estimates: the main results, and the subgroups and other fits."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from causalregimes._core.errors import OptionError, counted, listed
from causalregimes._results.cohort.study import EVENTS
from causalregimes._results.effects.compare import compare
from causalregimes._results.effects.forest import forest
from causalregimes._results.effects.tables import COUNTS, hidden_cells, hidden_estimates, scaled, shown, time_as_text
from causalregimes._results.study.blocks import Blank, Figure, Items, Part, Table, Text
from causalregimes._results.study.differences import differences
from causalregimes._results.study.repeats import LEFT_OUT, results_repeat_flow, subgroups_repeat
from causalregimes._results.study.sources import Sources, unless_refused

_OVER_TIME = ("curves", "difference")
_COUNTS = ["Subjects", "Person-trials", "Events"]


def main_results(sources: Sources) -> Part:
    part, section, plots = Part("results", "Results"), sources.results, _plots(sources)
    cells, remarks = _in_subjects(section.formatted(), sources), [*section.remarks, *_lengths_of_follow_up(sources)]
    counts = cells.columns.intersection(_COUNTS)
    if len(counts) and results_repeat_flow(sources):
        cells = cells.drop(columns=counts)
        remarks.append(LEFT_OUT)
    elif len(counts):
        remarks.append(_who_is_counted(sources, "Events" in counts))
        part.met |= {"events"} if "Events" in counts else set()
    part.met |= {"events"} if "mean" in section.table else set()
    has_intervals = section.table.filter(regex="_low$").notna().any(axis=None)
    level = f", with {100 * (1 - sources.alpha):g}% confidence intervals" if has_intervals else ""
    part.add(Table.of(f"{section.heading or f'The terms of the effect{level}'}.", cells, remarks), meets="effects")
    part.lacks |= {} if has_intervals else {"effects": "confidence intervals, which this fit does not give"}
    if any(name in ("risk", "mean") for _, name in section.marks):
        part.add(Text("The curves and the coefficients are left out, since they would show what the table hides."))
        return part
    if sources.formula.backend == "aft" and "curves" in plots and sources.flow_hides(EVENTS):
        part.add(Text("The curves are left out, since they would show the events that the flow hides."))
        del plots["curves"]
    for kind, caption in plots.items():
        in_unit = sources.unit is not None and kind in _OVER_TIME
        draw = partial(sources.figure, sources.res, kind, caption, in_unit)
        part.add(*filter(None, [draw() if in_unit else unless_refused(draw)]))
    if sources.min_count and "curves" in plots and sources.formula.response.form != "repeated":
        part.add(Text("The curves are not protected: the height of a step may tell that it holds few events."))
    if sources.formula.backend == "snmm" and (rules := unless_refused(partial(sources.first.rules, sources.alpha))):
        of_copies = Text("Each imputed copy has its own estimated rule, so none is shown.")
        part.add(of_copies if sources.is_pooled else Items("The estimated optimal rule", rules))
    part.add(*_coefficients(sources))
    return part


def _who_is_counted(sources: Sources, has_events: bool) -> str:
    if has_events and sources.first._captions.is_event:
        who = "those who follow a strategy at entry, and their events while they keep to it"
    else:
        who = "those who kept to a strategy and whose outcome was seen"
    overlap = " A subject may count under several." if not sources.flow or sources.flow.arms_overlap else ""
    return f"The counts are unweighted, and are of {who}.{overlap}"


def _in_subjects(cells: pd.DataFrame, sources: Sources) -> pd.DataFrame:
    """If nobody enters two trials, the person-trials are subjects."""
    is_single = sources.flow and not sources.flow.has_trials and not {"Subjects", "subjects"} & {*cells.columns}
    return cells.rename(columns={"Person-trials": "Subjects", "person_trials": "subjects"}) if is_single else cells


def _lengths_of_follow_up(sources: Sources) -> list[str]:
    """A time names the start of its row, so the risk at time 11 is that after 12 rows."""
    if not sources.comparisons or not (captions := sources.first._captions).is_event:
        return []
    axis, times = captions.axis, [comparison.time for comparison in sources.comparisons]
    if axis.name is None or axis.has_late_entry:
        return []
    length, words = sources.row_length(), []
    for time, count in zip(times, pd.Index(axis.labels).get_indexer(times) + 1, strict=True):
        elapsed = f" ({count * length:,.4g} {str(sources.unit).removesuffix('s')}s)" if length else ""
        words.append(f"{axis.name} = {time_as_text(time)} ends after {counted(count, 'interval')}{elapsed}")
    return [f"The time {listed(words)}."]


def _plots(sources: Sources) -> dict[str, str]:
    """A plot of blips is left out, since it may have a point for each subject."""
    backend, plots = sources.formula.backend, {"coefficients": "The coefficients of the structural model."}
    if backend == "aft" and not sources.is_pooled:
        plots = {"curves": "Survival had everyone kept to one treatment."}
    elif backend == "msm" and sources.comparisons:
        captions = sources.first._captions
        plots = {"response": f"{captions.outcome} under each strategy."}
        if captions.usual_plot == "curves":
            plots = {"curves": f"{captions.outcome} over time, under each strategy."}
            if "difference" in sources.results.table:
                plots["difference"] = "The difference from the reference strategy."
    if sources.unit is not None and "curves" not in plots:
        raise OptionError("unit= applies to curves over time, and this report has none. Remove it.")
    if sources.every is not None and (backend != "msm" or sources.unit is None):
        raise OptionError("every= is the length of a row, for unit= in a marginal structural model. Remove it.")
    return plots


def _coefficients(sources: Sources) -> list[Table]:
    """If the effect changes with time indicators, its coefficient is the effect on the first row, which misleads."""
    roles, tables = sources.first._roles, []
    if sources.comparisons and roles.ratio:
        ratios = roles.ratio.section(sources.res._by_term(sources.alpha), sources.alpha)
        tables.append(Table.of(f"{ratios.heading}.", ratios.formatted(), ratios.remarks))
    if set(roles.effects).isdisjoint(roles.folded) and (
        sources.comparisons or len(roles.effects) < len(sources.res.params)
    ):
        _, cells, _ = sources.res.summary(sources.alpha)._blocks()[-1]
        remarks = ["The time indicators are not shown."] if roles.folded else []
        tables.append(Table.of("The coefficients of the structural model.", cells, remarks))
    return tables


def further_analyses(sources: Sources) -> Part:
    if sources.scale is not None and sources.subgroups is None and sources.compare is None:
        raise OptionError("scale= applies to subgroups= and compare=, and there is neither. Remove it.")
    part, min_count = Part("further", "Further analyses"), sources.min_count
    options = {"scale": sources.scale, "time": sources.last_time, "alpha": sources.alpha}

    def per_people(table: pd.DataFrame) -> pd.DataFrame:
        return scaled(table, sources.results.per) if table["measure"].eq("risk difference").all() else table

    if sources.subgroups is not None:
        table = per_people(sources.res.subgroups(sources.subgroups, **options))  # it refits, so it is asked once
        marks = hidden_cells(table, min_count)
        cells, numbers = (_in_subjects(shown(table, formatted, marks), sources) for formatted in (True, False))
        remarks = [
            "The counts are unweighted, and are for the strategies together.",
            "The test of interaction asks whether the contrast is the same in all levels, on this scale.",
        ]
        if subgroups_repeat(sources, bool(marks)):
            cells, remarks[0] = cells.drop(columns=_COUNTS, errors="ignore"), LEFT_OUT
            numbers = numbers.drop(columns=list(COUNTS), errors="ignore")
        part.add(_effects_table("Subgroups", cells, remarks), meets="further")
        part.add(*_forest("The effect in each subgroup.", numbers))
    if sources.compared:
        table = per_people(compare(sources.compared, **options, min_count=min_count))
        marks = hidden_estimates(table, table["estimate"].isna().to_numpy().nonzero()[0] if min_count else ())
        part.add(_effects_table("Other analyses", shown(table, True, marks)), meets="further")
        part.add(*_forest("The effect in each analysis.", table))
        others = {label: res for label, res in sources.compared.items() if res is not sources.res}
        changes = [f"{label}: {differences(res, sources.res)}" for label, res in others.items()]
        part.add(Items("How each differs from the main analysis", changes))
    part.add(Blank(f"any {'other ' if part.blocks else ''}sensitivity analyses and negative controls."))
    return part


def _effects_table(caption: str, cells: pd.DataFrame, remarks: Sequence[str] = ()) -> Table:
    """What holds for every row goes into the caption, so that the table fits on a page."""
    names = [name for name in ("Outcome", "Contrast", "Measure", "Time") if name in cells]
    names = [name for name in names if cells[name].nunique() == 1]
    shared = "".join(f" {name}: {cells[name].iloc[0]}." for name in names)
    return Table.of(f"{caption}.{shared}", cells.drop(columns=names), remarks)


def _forest(caption: str, table: pd.DataFrame) -> list[Figure]:
    return [Figure.of(caption, partial(forest, table))] if table["estimate"].notna().any() else []
