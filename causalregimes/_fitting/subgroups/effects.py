"""The steps of `subgroups`: read each variable, fit the model crossed with it, and check the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from math import inf
from types import FrameType
from typing import Any

import numpy as np

from causalregimes._checks.effect_modifiers import check_subgroup_variable
from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._fitting.backend import Job
from causalregimes._fitting.capabilities.methods import BACKENDS
from causalregimes._fitting.recipe import Recipe, Variant
from causalregimes._fitting.subgroups.analysis import Subgrouping
from causalregimes._fitting.subgroups.checks import check_sparse_levels, with_balance_in_levels
from causalregimes._fitting.subgroups.clusters import clusters_in_levels, with_enough_clusters
from causalregimes._fitting.subgroups.variables import (
    Levels,
    Variable,
    at_hand,
    codes_at,
    in_partitions,
    levels_at,
    read_variables,
    require_names,
)
from causalregimes._formula.names import TRIAL, Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._panel.reading.cohort import is_dask
from causalregimes._panel.view import View
from causalregimes._results.effects.effects import Question
from causalregimes._results.effects.levels import ByLevel

_MODULES = {"msm": "_msm.subgroups.effects", "snmm": "_snmm.analyses.subgroups", "aft": "_aft.analyses.subgroups"}
_TOLD_BY_LEVEL = frozenset({"outcome-lacks-modifier", "structural-separation", "power-among-terms"})
"""Findings of the crossed fit that the subgroups' own warnings replace."""


def subgroup_effects(
    recipe: Recipe, res: Any, variables: Any, question: Question, caller: FrameType | None
) -> list[ByLevel]:
    formula = parse_formula(recipe.text)
    analysis: Subgrouping = import_module(f"causalregimes.{_MODULES[formula.backend]}").subgrouping(res, question)
    columns = {*recipe.data.columns, *([TRIAL] if formula.labelled("trials") else [])}
    if is_dask(recipe.data):
        columns |= {recipe.data.index.name} - {None}
    expressions = read_variables(variables, columns)
    names = {name.split(".")[0] for expression in expressions.values() for name in expression.names}
    outside = {name for name in names if name not in columns}
    kept = outside if is_dask(recipe.data) else set()  # there, the refit itself evaluates the variable
    scope = recipe.with_variables(expressions.values(), outside, kept, caller)
    if "inf" in outside:  # as in cut(age, [0, 65, inf])
        scope = {"inf": inf, **scope}
    for expression in expressions.values():
        require_names(expression, columns, scope)
    if is_dask(recipe.data):
        recipe = replace(recipe, scope=scope)
    readable = recipe.unchanged(res, tuple(expressions.values()))
    levels = {
        text: readable._ask(partial(_levels, analysis.entries, text, e, scope)) for text, e in expressions.items()
    }
    effects = []
    for text, expression in expressions.items():
        if is_dask(recipe.data):
            variable = in_partitions(text, expression, levels[text], recipe.data)
        else:
            entries = analysis.entries(res)
            variable = at_hand(text, expression, levels[text], entries, scope, recipe.data, analysis.takes_column_as_is)
        count = partial(_clusters, analysis.entries, text, expression, levels[text], scope, recipe.options["cluster"])
        clusters = None if recipe.options["cluster"] is None else readable._ask(count)
        effects += _in_levels(recipe, analysis, variable, clusters)
    return effects


def _levels(entries: Callable[[Any], View], text: str, expression: Expression, scope: Scope, res: Any) -> Levels:
    return levels_at(text, expression, entries(res), scope)


def _clusters(
    entries: Callable[[Any], View], text: str, expression: Expression, levels: Levels, scope: Scope, name: str, res: Any
) -> Array:
    view = entries(res)
    codes, first_rows = codes_at(text, expression, levels, view, scope), view.panel.layout.subject[view.rows]
    clusters = view.panel.raw(name, first_rows).labelled()
    return clusters_in_levels(codes, len(levels.values) + levels.has_gaps, np.asarray(clusters))


def _in_levels(recipe: Recipe, analysis: Subgrouping, variable: Variable, clusters: Array | None) -> list[ByLevel]:
    res, ignore = analysis.res, recipe.options["ignore"]
    already_told = {finding.name for finding in res._findings.at("warning")} | _TOLD_BY_LEVEL
    quiet = replace(recipe, data=variable.data, options={**recipe.options, "ignore": ignore | already_told})

    def refit(formula: Formula, change: Callable[[Job[Any]], Job[Any]] | None) -> Any:
        def job(given: Job[Any]) -> Job[Any]:
            return with_balance_in_levels(change(given) if change else given, variable, analysis.entries(res))

        try:
            return recipe.fit(quiet, Variant(formula, job=job))
        except CausalRegimesError as error:
            cure = "Merge its sparse levels, or add it to the other models with update()."
            error.args = (
                f"The model cannot be fitted within the levels of '{variable.text}'. {cure} The fit said: {error}",
            )
            raise

    effects, findings = analysis.effects(variable, refit), Findings()
    if variable.has_missing:
        for each in effects:
            each.is_compared[-1] = False
    check_sparse_levels(effects, variable, res._inference.has_errors, findings)
    if clusters is not None and res._inference.has_errors:
        effects = with_enough_clusters(effects, variable, clusters, recipe.options["cov_type"], findings)
    if analysis.formula.backend == "msm" and BACKENDS["msm"].method(res.method).rests_on_outcome_model:
        is_learnt = bool((res._options["learners"] or {}).get("outcome") is not None)
        check_subgroup_variable(
            analysis.formula, variable.text, variable.expression, res._fit.panel, is_learnt, findings
        )
    emit(findings, ignore | (already_told & {"few-clusters"}))
    return effects
