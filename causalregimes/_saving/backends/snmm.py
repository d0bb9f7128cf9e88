"""A saved blip() model: each stage's terms, the treatments that are open, and its rule in words."""

from collections.abc import Mapping
from functools import wraps
from typing import Any

import numpy as np

from causalregimes._formula.names import reads_current
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._inference.families import Family
from causalregimes._inference.variance.bootstrap import Bootstrap, Resampling
from causalregimes._models.effects import Doses, Effect, Levels, Options
from causalregimes._panel.coverage import Part, Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._saving.backends.shared import Loaded, require_large_groups, serving, write_shared, writer_for
from causalregimes._saving.content.designs import read_design, write_design
from causalregimes._saving.content.expressions import Reader, Writer
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, numbers, triangle
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.model import SNMMProblem, SNMMRequest
from causalregimes._snmm.report.results import SNMMResults
from causalregimes._snmm.report.words import Gain, Sentence, Threshold
from causalregimes._snmm.structure.blips import Blip


def write_snmm(res: SNMMResults, min_count: int | None) -> dict[str, Json]:
    require_large_groups(res, lambda fit: [blip.effect.design for blip in fit.problem.blips], min_count)
    problem, writer, resamples = res._fit.problem, writer_for(res), res._inference.resamples
    request, steps = problem.request, np.unique(problem.panel.layout.step[problem.decisions.made])
    rules = res._rules() if request.optimal or len(steps) == 1 else [None] * len(problem.blips)
    blip = {
        "optimal": bool(request.optimal),
        "maximize": bool(request.maximize),
        "link": request.family.link_name,
        "decision_rows": steps.tolist(),
        "decisions": [_write_decision(placed, problem, writer) for placed in problem.decisions.placed],
        "stages": [_write_stage(blip, rule, writer) for blip, rule in zip(problem.blips, rules, strict=True)],
        # Each coefficient's resamples are sorted by themselves, which is all that its quantiles need.
        "resamples": numbers(np.sort(resamples.draws, axis=0).T) if resamples and resamples.plan.size else None,
    }
    return write_shared(res, writer, min_count) | {"blip": blip}


def _write_decision(placed: Placed, problem: SNMMProblem, writer: Writer) -> Json:
    """A condition on the treatment itself says whether it was recorded, and so nothing of a new decision."""
    name, condition = placed.clause.variable, placed.clause.condition
    if condition is None or reads_current(condition, name, problem.panel.names):
        return {"treatment": name, "condition": None}
    read = set(writer.read)
    written = writer.expression(condition, placed.state, problem.scope)
    writer.read = read  # no range is needed of the columns that only a condition reads
    return {"treatment": name, "condition": written}


def _write_stage(blip: Blip, rule: Sentence | None, writer: Writer) -> Json:
    effect, options = blip.effect, blip.effect.options
    return {
        "label": blip.label,
        "treatment": effect.treatment.name,
        "row": None if blip.part.step is None else int(blip.part.step),
        "design": write_design(effect.design, writer),
        "codes": numbers(effect.levels),
        "open": options.is_open.tolist() if isinstance(options, Levels) else None,
        "doses": numbers([options.low, options.high]) if isinstance(options, Doses) else None,
        "rule": rule and _write_rule(rule),
    }


def _write_rule(rule: Sentence) -> Json:
    gain = threshold = None
    if isinstance(estimate := rule.estimate, Gain):
        gain = {"estimate": numbers(estimate.estimate), "std_error": numbers(estimate.error)}
    elif estimate:
        threshold = {
            "coefficients": numbers([estimate.constant, estimate.slope]),
            "covariance": triangle(estimate.cov),
            "sd": numbers(estimate.spread),
        }
    return {"start": rule.start, "gain": gain, "threshold": threshold, "end": rule.end}


def _read_rule(saved: Field, is_log: bool) -> Sentence:
    estimate: Gain | Threshold | None = None
    if gain := saved["gain"]:
        estimate = Gain(gain["estimate"].number(), gain["std_error"].number(), is_log)
    elif threshold := saved["threshold"]:
        constant, slope = threshold["coefficients"].array(2)
        covariance, spread = threshold["covariance"].symmetric(2), threshold["sd"].number()
        threshold.require(np.isfinite([constant, slope, spread, *covariance.flat]).all(), "of finite numbers")
        estimate = Threshold(constant, slope, covariance, spread)
    return Sentence(saved["start"].text(), estimate, saved["end"].text())


@serving("predict", "recommend")
class LoadedSNMMResults(Loaded, SNMMResults):
    """A blip() model that was read from a file."""

    def __init__(self, saved: Field, functions: Mapping[str, Any]) -> None:
        super().__init__(saved, functions)
        own, panel, reader = saved["blip"], self._panel, self._reader()
        saved["formula"].require(self._parsed.response.form in ("", "last"), "of an outcome at the end of the study")
        request = stand_in(
            SNMMRequest,
            formula=self._parsed,
            optimal=own["optimal"].flag(),
            maximize=own["maximize"].flag(),
            family=stand_in(Family, link_name=own["link"].choice(("identity", "log"))),
        )
        decisions = stand_in(
            Decisions,
            panel=panel,
            placed=[self._read_decision(item, reader) for item in own["decisions"]],
            made=np.isin(panel.layout.step, own["decision_rows"].array(None)),
        )
        blips = [self._read_stage(stage, reader) for stage in own["stages"]]
        own["stages"].require(sum(blip.width for blip in blips) == len(self._names), "of a column for each coefficient")
        self._saved_rules = [_read_rule(stage["rule"], request.is_log) for stage in own["stages"] if stage["rule"]]
        problem = stand_in(
            SNMMProblem, panel=panel, request=request, decisions=decisions, blips=blips, scope=reader.scope
        )
        self._fit = stand_in(SNMMFit, problem=problem, panel=panel, params=self._params)
        if own["resamples"]:
            draws = own["resamples"].array(len(self._names), None).T
            vars(self._inference)["resamples"] = stand_in(Bootstrap, plan=stand_in(Resampling, size=1), draws=draws)

    def _read_decision(self, saved: Field, reader: Reader) -> Placed:
        name = saved["treatment"].choice(self._panel.treatments)
        clause = next(clause for clause in self._parsed.labelled("treat") if clause.variable == name)
        condition, state = reader.expression(saved["condition"]) if saved["condition"] else (None, {})
        return Placed(
            Clause("treat", clause.place, clause.left, terms=clause.terms, condition=condition), None, (), state
        )

    def _read_stage(self, saved: Field, reader: Reader) -> Blip:
        panel, label, place = self._panel, saved["label"].text(), self._parsed.structure[0].place
        treatment, step = panel.treatments[saved["treatment"].choice(panel.treatments)], saved["row"].maybe(Field.whole)
        design = read_design(saved["design"], reader, place, f"the blip for {label}")
        options: Options
        if treatment.coding:
            saved["open"].require(
                len(is_open := [a.flag() for a in saved["open"]]) == len(treatment.levels), "by level"
            )
            options, dose = Levels(np.array(treatment.levels), np.array(is_open)), 0.0
        else:
            options = Doses(*saved["doses"].array(2).tolist())
            dose = max(options.low, options.high, key=abs) / 2
        levels = tuple(saved["codes"].array(len(saved["codes"].labels())).tolist())
        effect = stand_in(
            Effect,
            design=design,
            treatment=treatment,
            purpose=design.purpose,
            options=options,
            levels=levels,
            _step=dose,
        )
        placed = Placed(Clause("blip", place, terms=design.terms), step if panel.time is None else None)
        return stand_in(
            Blip, part=stand_in(Part, placed=placed, step=step), label=label, names=design.names, effect=effect
        )

    def _rules(self) -> list[Sentence]:
        return self._saved_rules

    @wraps(SNMMResults.plot)
    def plot(self, kind: str | None = None, **options: Any) -> Any:
        if kind in ("blip", "profile", "overlap", "sensitivity") or options.get("stage") is not None:
            refuse(f"The plot {kind or 'blip'!r} needs the subjects' rows.", "Use plot('coefficients').")
        return SNMMResults.plot(self, kind or "coefficients", **options)
