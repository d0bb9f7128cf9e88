"""Whether earlier treatment predicts the outcome beyond the outcome: terms, on which g-computation wholly rests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from causalregimes._arrays import Array
from causalregimes._errors import CausalRegimesError, DataWarning
from causalregimes._formula.clauses import Clause
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope, uses_of
from causalregimes._inference.newton import invert
from causalregimes._inference.regression import expit
from causalregimes._inference.sample import Sample
from causalregimes._notes import Notes
from causalregimes._panel.coverage import Placed, place
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.subsample import some_of
from causalregimes._panel.view import View

_LEVEL = 0.001
_ROWS, _STEPS = 12_000, 4
_FEW_TERMS = 10
_PROMISING = 6.0  # a chi-square on 2 degrees of freedom that 5% exceed by chance


def check_forgotten_treatment(
    clauses: Sequence[Clause], decisions: Decisions, follow_up: FollowUp, sample: Sample, scope: Scope, notes: Notes
) -> None:
    """A score test of adding the last treatment and the sum of all earlier ones to the regression of the outcome."""
    panel = decisions.panel
    # G-computation uses treat: and censor: only with reduce=True, which adds their predictors to the outcome model.
    added = [term for c in clauses if c.label in ("treat", "censor") and c.terms for term in c.terms.terms]
    for item in place([c for c in clauses if c.label == "outcome"], panel) if panel.layout.n_steps > 1 else ():
        terms = item.clause.terms
        if terms is None or item.stage not in (None, panel.layout.n_steps - 1):
            continue
        read = [use for use in uses_of(terms.factors, panel.names) if panel.is_treatment(use.column)]
        lacking = [name for name in list(panel.stages)[:-1] if name not in {use.column for use in read}]
        if any(use.through & {"cum", "cummean"} for use in read) or (panel.is_wide and not lacking):
            continue
        try:
            whole = replace(terms, terms=tuple(dict.fromkeys([*terms.terms, *added]))) if added else terms
            regressions = list(_regressions(item, Design(whole, scope, item.purpose), decisions, follow_up))
        except CausalRegimesError:  # the terms cannot be learnt from so few rows, or the fit will say what is wrong
            continue
        if _rough_statistic(regressions) < _PROMISING:
            continue
        # A curve in the terms could pass for an effect of what predicts them, so the test must outlast their products.
        if all(_p_value(regressions, follow_up.is_binary, sample, curved) < _LEVEL for curved in (False, True)):
            name, coding = (treatment := panel.treatment_at(0)).name, treatment.coding
            sums = [f"{name} == {label!r}" for label in coding.labels[1:]] if coding and coding.is_factor else [name]
            cure = lacking if panel.is_wide else [f"{name}_lag", *(f"lag(cum({text}))" for text in sums)]
            notes.warn(
                f"Earlier treatment ('{(lacking or [name])[0]}') predicts the outcome beyond the terms of "
                f"'outcome: {terms.text}'. G-computation finds only the effects that those terms carry, so it is "
                f"biased. Add the treatment history, as in '+ {' + '.join(cure)}'"
                f"{', to every stage that follows them' * panel.is_wide}, and any earlier covariates that matter.",
                DataWarning,
            )


def _regressions(
    item: Placed, design: Design, decisions: Decisions, follow_up: FollowUp
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """At a few steps, for some subjects: who they are, their terms, their earlier treatment and their outcome."""
    panel, layout = decisions.panel, decisions.panel.layout
    last = follow_up.horizons[-1]
    steps = [last] if follow_up.kind == "end" else sorted({int(k) for k in np.linspace(last, 1, _STEPS) if k and last})
    usable = ~follow_up.censoring.lost
    if follow_up.kind == "repeated":  # it may go unmeasured at some times
        usable = np.zeros(layout.n_rows, bool)
        usable[follow_up.measured_rows] = True
    if item.clause.condition:
        usable = item.covers(panel, design.scope, usable)
    found = [np.flatnonzero(usable[layout.at[k]]) for k in steps]
    most = _ROWS // max(len(steps), 1)
    groups = [(k, s if len(s) <= most else s[some_of(len(s), most)]) for k, s in zip(steps, found, strict=True)]
    if not (groups := [(k, subjects) for k, subjects in groups if len(subjects)]):
        return
    rows = np.concatenate([layout.offsets[k] + subjects for k, subjects in groups])
    x, at = design.fit(View(panel, rows)), 0
    for k, subjects in groups:
        own = slice(at, at := at + len(subjects))
        past = decisions.taken[layout.offsets[:k, None] + subjects]
        past[past != past] = 0
        if len(subjects) > 3 * (len(x) + 2):
            yield subjects, x[:, own], np.array([past.sum(axis=0), past[-1]]), follow_up.values[rows[own]]


def _rough_statistic(regressions: list[tuple[Array, Array, Array, Array]]) -> float:
    """The same test by plain least squares, which clears most sound models at little cost."""
    statistic = 0.0
    for _, terms, past, y in regressions:
        whole = np.concatenate([terms, past, y[None]])
        gram, width = whole @ whole.T, len(terms)
        left = gram[width:, width:] - gram[width:, :width] @ invert(gram[:width, :width]) @ gram[:width, width:]
        statistic += len(y) * (left[2, :2] @ invert(left[:2, :2]) @ left[:2, 2]) / (left[2, 2] + 1e-300)
    return statistic


def _p_value(
    regressions: list[tuple[Array, Array, Array, Array]], is_binary: bool, sample: Sample, curved: bool
) -> float:
    """The variance is the larger of the model's own and the subjects', since few events make the second too small."""
    influence, modelled = np.zeros((2, len(sample.weights))), np.zeros((2, 2))
    for subjects, terms, past, y in regressions:
        weights, x = sample.weights[subjects], _standardised(terms)
        if curved:
            first, second = np.triu_indices(len(x)) if len(x) <= _FEW_TERMS else np.diag_indices(len(x))
            x = _standardised(np.vstack([x, x[first] * x[second]]))
        if len(y) < 2 * len(x) or y.min() == y.max() or not weights.any():
            continue
        residuals, variances = _residuals(x, y, weights, is_binary)
        weighted = x * (weights * variances)
        surplus = past - past @ weighted.T @ invert(weighted @ x.T) @ x
        surplus[np.abs(surplus).max(axis=1) < 1e-6 * np.abs(past).max(axis=1)] = 0
        influence[:, subjects] += surplus * residuals
        modelled += (surplus * (variances * weights**2)) @ surplus.T
    score = influence @ sample.weights
    return float(chdtrc(2, min(score @ invert(v) @ score for v in (modelled, sample.covariance(influence)))))


def _standardised(x: Array) -> Array:
    """A constant, and orthonormal lines that span the rest."""
    x = x - x.mean(axis=1, keepdims=True)
    x /= np.sqrt(np.einsum("pr,pr->p", x, x))[:, None] + 1e-9
    values, vectors = np.linalg.eigh(x @ x.T)
    is_kept = values > 1e-9
    return np.vstack([np.full(x.shape[1], x.shape[1] ** -0.5), (vectors[:, is_kept] / np.sqrt(values[is_kept])).T @ x])


def _residuals(x: Array, y: Array, weights: Array, is_binary: bool) -> tuple[Array, Array]:
    """Of a linear regression, or of a logistic one, with each row's variance."""
    if not is_binary:
        residuals = y - invert((x * weights) @ x.T) @ (x @ (weights * y)) @ x
        return residuals, np.full(len(y), residuals @ residuals / (len(y) - len(x)) + 1e-12 * (y @ y) / len(y))
    eta = np.full(len(y), np.log(y.mean() / (1 - y.mean())))
    for _ in range(12):
        variances = (mean := expit(eta)) * (1 - mean)
        step = invert((x * (weights * variances)) @ x.T) @ (x @ (weights * (y - mean))) @ x
        if (size := np.abs(step).max()) < 0.05:
            break
        eta += step * min(1, 4 / size)
    return y - mean, variances
