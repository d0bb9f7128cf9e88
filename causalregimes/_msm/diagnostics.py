"""Tables that show how well a fit's weights behave."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array, numbers
from causalregimes._errors import OptionError
from causalregimes._formula.design import Design
from causalregimes._formula.terms import Terms
from causalregimes._models.probability import ProbabilityFit, censoring_targets, own_models, treatment_targets
from causalregimes._msm.caveats import effective_size, labels_of
from causalregimes._msm.estimator import Estimator
from causalregimes._msm.ipw import Weighting
from causalregimes._panel.view import View


def weighting(estimator: Estimator) -> Weighting:
    """The same model by inverse probability weighting, whatever method it was fitted by."""
    problem, weights = estimator.problem, estimator.weights
    if problem.request.method == "naive":
        raise OptionError("A naive fit has no weights. Fit with another method.")
    if not problem.request.uses_weights:
        targets = [*treatment_targets(problem.decisions), *censoring_targets(problem.follow_up.censoring)]
        models = list(own_models(targets, problem.panel, problem.scope))
        weights = replace(problem.weights, denominators=models, applies=True).fit(estimator.sampling)
    regimes = None if problem.is_stabilised and problem.follow_up.kind != "risk" else problem.regimes
    problem = replace(problem, request=replace(problem.request, method="ipw"), weights=weights.models, regimes=regimes)
    return Weighting(problem, estimator.sampling, weights)


def _probabilities_so_far(estimator: Weighting) -> Iterator[Array]:
    """For each regime, its probability of each row's treatments so far. Everyone follows their own history."""
    if estimator.assigner is None or estimator.problem.is_stabilised:
        yield np.ones(estimator.layout.n_rows)
    else:
        yield from (estimator.assigner.so_far(estimator.assigner.assignment(d)) for d in range(estimator.n_regimes))


def _least_probabilities(estimator: Weighting, regime: int) -> Array:
    """On each row, the least fitted probability of a level that the regime may assign; for a dose, its density."""
    decisions, weights, panel = estimator.problem.decisions, estimator.weights, estimator.problem.panel
    if not all(treatment.coding for treatment in panel.treatments.values()):
        return weights.of_treatment
    asked = np.zeros_like(decisions.indicators)
    if estimator.assigner is None or estimator.problem.is_stabilised:
        for name in panel.stages:
            asked[np.flatnonzero(decisions.open_levels(name)), panel.rows_of(name)] = True
    else:
        assignment = estimator.assigner.assignment(regime)
        asked = (assignment.probabilities > 0) & (assignment.released is None or ~assignment.released)
    return np.where(asked & decisions.made, weights.treatment_probabilities, 1).min(axis=0)


def positivity(estimator: Weighting) -> pd.DataFrame:
    layout, steps, lines = estimator.layout, estimator.problem.panel.step_labels, []
    for regime, so_far in enumerate(_probabilities_so_far(estimator)):
        weights, least = so_far * estimator.shared, _least_probabilities(estimator, regime)
        reached = layout.previous(so_far, 1) > 0
        for rows, size in zip(layout.at, layout.sizes, strict=True):
            follows = weights[rows] > 0
            full, sampling = weights[rows][follows], estimator.sampling[:size][follows]
            line = {
                "followers": len(full),
                "effective_size": effective_size(np.minimum(full, estimator.cap) * sampling),
                "min_probability": least[rows][reached[rows]].min() if reached[rows].any() else np.nan,
            }
            for name, values in (("weight", full), ("truncated", np.minimum(full, estimator.cap))):
                line[f"mean_{name}"] = np.average(values, weights=sampling) if sampling.any() else np.nan
                line[f"max_{name}"] = values.max() if len(values) else np.nan
            lines.append(line | {"n_truncated": int((full > estimator.cap).sum())})
    if estimator.problem.is_stabilised:
        return pd.DataFrame(lines, steps)
    assert estimator.problem.request.regimes is not None
    regimes = estimator.problem.request.regimes.index
    named = regimes if regimes.shape[1] else pd.DataFrame({"regime": labels_of(estimator)})
    return pd.DataFrame(lines, pd.MultiIndex.from_frame(named.merge(steps.to_frame(), how="cross")))


def balance(estimator: Weighting, covariates: Terms | None) -> pd.DataFrame:
    """At each time the weight is the fit's own up to the time before, over the probability of the treatment taken.

    A numerator at the time itself would keep its terms unbalanced on purpose, so it is left out.
    """
    layout, panel, weights = estimator.layout, estimator.problem.panel, estimator.weights
    carried = estimator.shared * weights.staying(estimator.problem.is_stabilised)
    earlier = [layout.previous(so_far * carried, 1) for so_far in _probabilities_so_far(estimator)]
    limit = estimator.cap / weights.of_numerator if estimator.problem.is_stabilised else estimator.cap
    after = np.sum([np.minimum(before / weights.of_treatment, limit) for before in earlier], axis=0)
    sampling, steps, lines = layout.spread(estimator.sampling), panel.step_labels, []
    for fit in weights.denominators:
        part = fit.model.part
        if not fit.model.target.is_treatment or (terms := covariates or part.clause.terms) is None:
            continue
        design, rows = Design(terms, estimator.problem.scope, part.purpose), numbers(part.rows)
        x = design.fit(View(panel, part.rows, undecided=True))
        for k in np.unique(layout.step[rows]):
            own = (layout.step[rows] == k) & (after[rows] * sampling[rows] > 0)
            plain, weighted = sampling[rows[own]], (after * sampling)[rows[own]]
            for name, values in zip(design.names, x[:, own], strict=True):
                if own.any() and np.ptp(values) > 0:
                    lines += [(k, name, *line) for line in _differences(fit, fit.model.y[own], values, plain, weighted)]
    if not lines:
        raise OptionError("The treatment model has no covariate to balance. Name some, as in balance('L + V').")
    table = pd.DataFrame(lines, columns=["step", "covariate", "comparison", "before", "after"])
    table = table.sort_values("step", kind="stable")
    return table.set_index([steps[table.pop("step")], "covariate"])


def _differences(fit: ProbabilityFit, y: Array, x: Array, plain: Array, weighted: Array) -> Iterator[tuple[Any, ...]]:
    """Each level against the first, in pooled standard deviations before weighting. For a dose, its correlation."""
    variable = fit.model.variable
    assert variable is not None
    if variable.coding is None:
        if np.ptp(y) > 0:
            marginal = np.exp(-0.5 * (y - y.mean()) ** 2 / y.var())
            moments = (np.cov(x, y, aweights=w, ddof=0) for w in (plain, weighted * marginal))
            yield ("correlation", *(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) for cov in moments))
        return
    reference, *others = np.unique(y)
    for level in others:
        groups, labels = (y == level, y == reference), variable.coding.labels
        spread = np.sqrt(np.mean([np.cov(x[g], aweights=plain[g], ddof=0) for g in groups])) or x.std()
        gaps = (np.subtract(*(np.average(x[g], weights=w[g]) for g in groups)) for w in (plain, weighted))
        yield (f"{labels[level]} vs {labels[reference]}", *(gap / spread for gap in gaps))
