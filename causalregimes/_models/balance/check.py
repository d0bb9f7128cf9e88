"""Warns if treatment or loss is still related to the past after weighting, and the estimate is the worse for it.

An imbalance must pass three tests. It is beyond chance, over all that were looked for. It is large. And a fit whose
models are corrected for it differs by more than a standard error. That fit is made only if the subjects' influence
foretells such a move, so a fit that gets no warning seldom pays for it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.balance.groups import OMITTED, Grouping, groupings
from causalregimes._models.balance.residuals import Corrected, Levels, residuals_of
from causalregimes._models.balance.rows import ClauseRows
from causalregimes._models.balance.statistic import Imbalance, imbalances
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.probability.targets import Target

_LEVEL = 0.005
_LEAST_SIZE = 0.1
_FEW_ROWS = 30
_MOST_CORRECTIONS = 3
_CLEARLY_MORE = 1.25
_NEARLY = 0.85
_BEYOND_CHANCE = 3.3
"""A covariate that predicts treatment alone is rightly left out, and adding it moves the estimate by chance."""
_EXPLAINED_BY = (
    "absorbing-treatment",
    "alphabetical-levels",
    "censored-at-last-contact",
    "censoring-separation",
    "contradicted-probabilities",
    "heaped-dose",
    "missing-value-code",
    "reversed-censoring",
    "rows-cut-at-treatment",
    "shared-censoring-model",
    "treatment-derived-column",
    "treatment-never-changes",
    "unseen-long-lives",
)
"""Findings that already say why a model does not fit."""

_ALL_ROWS = Grouping("all", "", lambda rows: np.zeros(len(rows.rows), np.int8))


@dataclass(frozen=True, eq=False)
class WeightModels:
    """A fit's treatment and censoring models. `estimate` gives its coefficients with some of them replaced."""

    fits: Sequence[ProbabilityFit]
    estimate: Callable[[Mapping[ProbabilityModel, ProbabilityModel]], Array]
    uses_density: bool = False
    numerators: Sequence[ProbabilityFit] = ()
    used: Array | None = None
    """The rows that the estimate uses, unless it uses all."""
    of_design: Callable[[ProbabilityModel], Iterable[Grouping]] = lambda _: ()
    """Further groups of a model's rows, which only the backend knows."""


class Estimate(NamedTuple):
    names: Sequence[str]
    params: Array
    influence: Array


class _Misfit(NamedTuple):
    aspect: str
    grouping: Grouping
    imbalance: Imbalance


def check_balance(models: WeightModels, sample: Sample, estimate: Callable[[], Estimate], findings: Findings) -> None:
    """`estimate` is called only if some model does not fit."""
    if any(finding.name in _EXPLAINED_BY for finding in findings.at("warning")):
        return
    clauses = _by_clause(models.fits)
    screened = [(fits, _misfits(fits, models, sample, _LEVEL / len(clauses))) for fits in clauses]
    if not (screened := [(fits, misfits) for fits, misfits in screened if misfits]):
        return
    names, params, influence = estimate()
    errors = np.linalg.norm(sample.shares(influence), axis=1)
    errors = np.where(errors > 1e-8 * errors.max(), errors, np.inf)
    foretold, noise = _foretold_moves(screened, models.used, sample, influence)
    if not (np.abs(foretold) + noise > _NEARLY * errors).any():
        return
    corrected: Corrected = {}
    for fits, misfits in screened:
        corrected |= _corrected(fits, [misfit.grouping for misfit in misfits], models, sample)
        if fits[0].model.is_dose:  # a numerator's density must keep in step
            numerators = [fit for fit in models.numerators if fit.model.variable == fits[0].model.variable]
            for of_clause in _by_clause(numerators):
                corrected |= _corrected(of_clause, [], models, sample)
    try:
        with np.errstate(all="ignore"):
            other = models.estimate(corrected)
    except CausalRegimesError:
        return
    if other.shape != params.shape:
        return
    moves = np.nan_to_num(np.abs(other - params) / errors)
    if all(misfits[0].grouping.case == OMITTED for _, misfits in screened):
        moves *= np.abs(other - params) > _BEYOND_CHANCE * noise
    if moves[term := int(moves.argmax())] > 1:
        move = {"term": names[term], "before": params[term], "after": other[term], "errors": moves[term]}
        for fits, misfits in screened:
            _report(fits[0].model, misfits[0], move, findings)


def _by_clause(fits: Sequence[ProbabilityFit]) -> list[list[ProbabilityFit]]:
    """Under `by time`, a clause has a fit for each time. One whose rows are all alike has nothing to test."""
    clauses: dict[Target, list[ProbabilityFit]] = {}
    for fit in fits:
        if (fit.model.matrix or fit.model.part.clause.known) and not fit.model.doses:  # two doses have no density
            clauses.setdefault(fit.model.target, []).append(fit)
    return list(clauses.values())


def _misfits(fits: Sequence[ProbabilityFit], models: WeightModels, sample: Sample, level: float) -> list[_Misfit]:
    """The greatest imbalances that are both beyond chance and large. The likeliest cause comes first."""
    rows = ClauseRows.sampled(fits, models.used, sample.weights)
    if len(rows.rows) < _FEW_ROWS or not rows.weights.any():
        return []
    if (residuals := residuals_of(rows, models.uses_density)) is None:
        return []
    groups = {grouping: grouping.codes(rows) for grouping in groupings(rows, models.of_design(rows.model))}
    groups = {g: codes for g, codes in groups.items() if g.case == "eligibility" or codes.min() < codes.max()}
    clusters, tests = sample.units[rows.subjects] if sample.clustered else None, list[_Misfit]()
    for aspect, values in residuals.by_aspect().items():
        if tested := {_ALL_ROWS: _ALL_ROWS.codes(rows)} if aspect == "shape" else groups:
            results = imbalances(values, list(tested.values()), rows, clusters)
            tests += [_Misfit(aspect, *pair) for pair in zip(tested, results, strict=True)]
    misfits = [t for t in tests if t.imbalance.p_value < level / len(tests) and t.imbalance.size > _LEAST_SIZE]
    ranked = sorted(misfits, key=lambda misfit: -misfit.imbalance.statistic)
    simplest = [m for m in misfits if _CLEARLY_MORE * m.imbalance.statistic > ranked[0].imbalance.statistic][:1]
    return [*simplest, *ranked[:_MOST_CORRECTIONS]]


def _foretold_moves(
    screened: Sequence[tuple[Sequence[ProbabilityFit], list[_Misfit]]],
    used: Array | None,
    sample: Sample,
    influence: Array,
) -> tuple[Array | float, Array | float]:
    """How far correcting the models may move each coefficient: a first-order move, and that move's standard error.

    To correct the models is much the same as to reweight the subjects until the models fit, and their influence says
    what that does. It is only a forecast, since reweighting also changes the natural course, on which some estimands
    depend. Weights for a dose nearly always do, so they get no forecast. Nor do those for loss: to reweight the many
    who stay says little about the few large weights that a corrected model gives.
    """
    changes = np.zeros(len(sample.weights))
    for fits, misfits in screened:
        if fits[0].model.is_dose or not fits[0].model.target.is_treatment:
            return np.inf, 0.0
        rows = ClauseRows.whole(fits, used, sample.weights)
        changes += Levels(rows).reweighting([g.codes(rows) for g in dict.fromkeys(m.grouping for m in misfits)])
    changes *= sample.weights
    return influence @ changes, np.sqrt(np.einsum("ks,ks,s->k", influence, influence, changes**2))


def _corrected(
    fits: Sequence[ProbabilityFit], chosen: Sequence[Grouping], models: WeightModels, sample: Sample
) -> Corrected:
    rows = ClauseRows.whole(fits, models.used, sample.weights)
    residuals = residuals_of(rows, models.uses_density)
    return residuals.corrected([g.codes(rows).astype(int) for g in dict.fromkeys(chosen)]) if residuals else {}


def _report(model: ProbabilityModel, misfit: _Misfit, move: dict[str, Any], findings: Findings) -> None:
    clause, grouping, is_treatment = model.part.clause, misfit.grouping, model.target.is_treatment
    if misfit.aspect != "mean":
        fault = {"case": misfit.aspect, "variable": grouping.name}
        findings.add(
            "misfitting-dose-density", treatment=clause.variable, clause=clause.place.text, fault=fault, move=move
        )
    elif grouping.case == "rule":
        findings.add("adherence-lacks-rule", regimes=[grouping.name])
    else:
        findings.add(
            "imbalance-after-weighting",
            response=f"'{clause.variable}'" if is_treatment else "loss to follow-up",
            clause=clause.place.text,
            cause=grouping.case,
            cure=grouping.case,
            variable=grouping.name,
            treatment=model.panel.treatment_at(0).name + "_lag" * is_treatment,
            move=move,
        )
