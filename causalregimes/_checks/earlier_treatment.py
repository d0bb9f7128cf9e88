"""Whether earlier treatment predicts the outcome beyond the outcome: terms, on which a regression method rests."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
import scipy

from causalregimes._checks.rule_inputs import quick_uses
from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, DataError, as_code, lag_as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._formula.syntax.terms import Term
from causalregimes._inference.newton import invert
from causalregimes._inference.regression import expit
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.coverage import Placed, place
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.structure import Reading, Structure
from causalregimes._panel.subsample import in_order
from causalregimes._panel.view import View

_ALPHA = 0.001
_MOST_ROWS, _MOST_STEPS = 12_000, 4
_FEW_TERMS, _MANY_TERMS = 10, 100
SCREEN_CHI2 = 6.0  # a chi-square on 2 degrees of freedom that 5% exceed by chance
_CERTAIN_CHI2 = 30.0  # and one so great that the test without products can be spared
_SUBSAMPLE_CHI2, _SUBSAMPLE_ROWS = (
    40.0,
    1_000,
)  # the chi-square and the rows that a part of the sample should still have

_Groups = list[tuple[int, Array]]
"""Steps, each with some of its subjects."""
_Regression = tuple[Array, Array, Array, Array]
"""The subjects, their terms, their earlier treatment and their response."""
_PredictionError = tuple[Array, Array]
"""Of a response that is a prediction: its derivatives by the coefficients, and each subject's influence on those."""


def check_forgotten_treatment(
    clauses: Sequence[Clause],
    decisions: Decisions,
    follow_up: FollowUp,
    sample: Sample,
    scope: Scope,
    built: Mapping[int, Array],
    findings: Findings,
) -> None:
    """Finds an outcome model that leaves out earlier treatment which still has an effect.

    It is a score test of adding the last treatment and the sum of all earlier ones to the regression of the outcome.
    `built` holds the terms that the fit has made already, by step, as orthonormal features.
    """
    panel = decisions.panel
    # G-computation uses treat: and censor: only with reduce=True, which adds their predictors to the outcome model.
    # Q-learning adds the blip, and censor: only weights it.
    labels = ("blip",) if any(c.label == "blip" for c in clauses) else ("treat", "censor")
    added = [term for c in clauses if c.label in labels and c.terms for term in c.terms.terms]
    method = "Q-learning" if "blip" in labels else "G-computation"
    placed = place([c for c in clauses if c.label == "outcome"], panel) if panel.layout.n_steps > 1 else []

    def design_of(item: Placed) -> Design:
        terms = item.clause.terms
        assert terms is not None
        all_terms = replace(terms, terms=tuple(dict.fromkeys([*terms.terms, *added]))) if added else terms
        return Design(all_terms, scope, item.purpose, takes_offsets=True)

    # Many terms are built anew, since which of their squares are tried depends on how they are combined.
    is_built = not added and len(built) == follow_up.n_steps and all(len(x) < _FEW_TERMS for x in built.values())
    is_built = is_built and all(item.clause.terms and () in item.clause.terms.terms for item in placed)

    def terms_of(item: Placed, groups: _Groups) -> list[Array]:
        if is_built:
            return [built[k].take(subjects, axis=1) for k, subjects in groups]
        rows = [panel.layout.offsets[k] + subjects for k, subjects in groups]
        x = _terms_on(design_of(item), View(panel, np.concatenate(rows)))
        return [x[:, start:stop] for start, stop in pairwise(accumulate(map(len, rows), initial=0))]

    # The regressions are chained only if each stage has one of its own.
    is_chain = follow_up.kind == "end" and [item.stage for item in placed] == list(range(panel.layout.n_steps))
    is_chain = is_chain and not added and all(item.clause.terms and not item.clause.condition for item in placed)
    iterated = _IteratedOutcome(placed, design_of, decisions, follow_up, sample)
    for item in reversed(placed):
        terms, is_last = item.clause.terms, item.stage in (None, panel.layout.n_steps - 1)
        if terms is None or not (is_last or is_chain):
            continue
        read = {use.column for use in quick_uses(terms.factors, panel.names)} if panel.is_wide else ()
        lacking = [name for name in list(panel.treatment_columns)[: item.stage or 0] if name not in read]
        if any(_sums_treatment(term, panel) for term in terms.terms) or (panel.is_wide and not lacking):
            continue
        try:
            regressions, prediction_error = list(_regressions(item, terms_of, decisions, follow_up, scope)), None
            if (screen_chi2 := _screening_statistic(regressions)) < SCREEN_CHI2:
                continue
            if not is_last:
                regressions, prediction_error = iterated.regression_at(item.stage or 0)
        except CausalRegimesError:  # the terms cannot be learnt from so few rows, or the fit will say what is wrong
            continue
        # A curve in the terms could pass for an effect of what predicts them, so the test must outlast their products.
        with_products = (True,) if is_last and screen_chi2 > _CERTAIN_CHI2 else (False, True)
        if not (is_built and is_last):  # the fit's own terms are orthonormal already, and span the constant
            regressions = [(subjects, _standardised(x), past, y) for subjects, x, past, y in regressions]
        tests = (
            _p_value(regressions, follow_up.is_binary, sample, curved, prediction_error) for curved in with_products
        )
        if (is_last and _rejects_on_subsample(regressions, screen_chi2, follow_up.is_binary, sample)) or all(
            p < _ALPHA for p in tests
        ):
            name, coding = (treatment := panel.treatment_at(0)).name, treatment.coding
            code = as_code(name)
            sums = [f"{code} == {label!r}" for label in coding.labels[1:]] if coding and coding.is_factor else [code]
            history = [lag_as_code(name), *(f"lag(cum({text}))" for text in sums)]
            needed_terms = list(map(as_code, lacking)) if panel.is_wide else history
            findings.add(
                "outcome-lacks-earlier-treatment",
                treatment=(lacking or [name])[0],
                terms=terms.text,
                method=method,
                lacking=needed_terms,
                is_wide=panel.is_wide,
            )
            if panel.is_wide:  # the cure covers the earlier stages
                return


def _terms_on(design: Design, view: View) -> Array:
    """Very many terms keep their structure, and then come in the solver's coordinates."""
    reading = Reading.learnt(design, view)
    structure = Structure.of(reading, ()) if len(design.names) > _MANY_TERMS else None
    conditioned = structure.conditioned(reading, None) if structure else None
    return conditioned[1] if conditioned else reading.features()


def _sums_treatment(term: Term, panel: Panel) -> bool:
    """Whether a term is a sum of the treatment alone. One with a covariate or a window may miss its effect."""
    if all(factor.name for factor in term):
        return False
    read = quick_uses(term, panel.names)
    return all(use.column in panel.treatment_columns for use in read) and any(
        use.through & {"cum", "cummean"} and not use.windows for use in read
    )


@dataclass(frozen=True, eq=False)
class _IteratedOutcome:
    """What a middle stage of wide data regresses: the next stage's prediction, here without any later treatment.

    The observed outcome would not do, since earlier treatment also predicts it by way of later treatment.
    """

    placed: Sequence[Placed]
    design_of: Callable[[Placed], Design]
    decisions: Decisions
    follow_up: FollowUp
    sample: Sample
    _predictions: dict[int, tuple[Array, _PredictionError]] = field(default_factory=dict)

    def regression_at(self, k: int) -> tuple[list[_Regression], _PredictionError]:
        subjects, y, prediction_error = self._response(k)
        layout = self.decisions.panel.layout
        x = self.design_of(self.placed[k]).fit(View(self.decisions.panel, layout.offsets[k] + subjects))
        assert prediction_error is not None
        if len(y) <= 3 * (len(x) + 2):
            return [], prediction_error
        return [(subjects, x, _past_treatment(self.decisions, k, subjects), y)], prediction_error

    def _response(self, k: int) -> tuple[Array, Array, _PredictionError | None]:
        """Who is in the regression at this stage, and their response."""
        layout = self.decisions.panel.layout
        if k == layout.n_steps - 1:
            subjects = np.flatnonzero(~self.follow_up.censoring.lost[layout.at[k]])
            return subjects, self.follow_up.values[layout.offsets[k] + subjects], None
        if k + 1 not in self._predictions:
            self._predictions[k + 1] = self._predict(k + 1)
        return np.arange(layout.sizes[k + 1]), *self._predictions[k + 1]

    def _predict(self, k: int) -> tuple[Array, _PredictionError]:
        panel, design, is_binary = self.decisions.panel, self.design_of(self.placed[k]), self.follow_up.is_binary
        (subjects, y, prediction_error), rows = self._response(k), panel.layout.at[k]
        untreated = np.where(self.decisions.made[rows], panel.treatment_at(k).reference, np.nan)
        seen = design.fit(View(panel, rows.start + subjects))
        both = _standardised(np.hstack([seen, design.matrix(View(panel, rows, untreated))]))
        x, new, weights = both[:, : len(y)], both[:, len(y) :], self.sample.weights[subjects]
        if len(y) <= len(x) or y.min() == y.max():
            raise DataError("The outcome cannot be regressed at this stage.")
        eta, residuals, variances = _fitted(x, y, weights, is_binary)
        bread = invert((x * (weights * variances if is_binary else weights)) @ x.T)
        influence = np.zeros((len(x), len(self.sample.weights)))
        influence[:, subjects] = x * residuals
        if prediction_error:
            influence += (x * weights) @ prediction_error[0].T @ prediction_error[1]
        predicted = invert(x @ x.T) @ (x @ eta) @ new
        if is_binary:
            predicted = expit(predicted)
            new = new * (predicted * (1 - predicted))
        return predicted, (new, bread @ influence)


def _past_treatment(decisions: Decisions, k: int, subjects: Array) -> Array:
    """The sum of the treatments before a step, and the last of them."""
    past = decisions.taken.take(decisions.panel.layout.offsets[:k, None] + subjects)
    past[past != past] = 0
    return np.array([past.sum(axis=0), past[-1]])


def _regressions(
    item: Placed,
    terms_of: Callable[[Placed, _Groups], list[Array]],
    decisions: Decisions,
    follow_up: FollowUp,
    scope: Scope,
) -> Iterator[_Regression]:
    """Those of the observed outcome, at a few steps and for some subjects."""
    panel, layout = decisions.panel, decisions.panel.layout
    last = follow_up.horizons[-1]
    steps = (
        [last] if follow_up.kind == "end" else sorted({int(k) for k in np.linspace(last, 1, _MOST_STEPS) if k and last})
    )
    usable = ~follow_up.censoring.lost
    if follow_up.kind == "repeated":  # it may go unmeasured at some times
        usable = np.zeros(layout.n_rows, bool)
        usable[follow_up.measured_rows] = True
    if item.clause.condition:
        usable = item.covers(panel, scope, usable)
    usable_subjects = [usable[layout.at[k]].nonzero()[0] for k in steps]
    most = _MOST_ROWS // max(len(steps), 1)
    groups = [
        (k, s if len(s) <= most else s.take(in_order(len(s), most)))
        for k, s in zip(steps, usable_subjects, strict=True)
    ]
    if not (groups := [(k, subjects) for k, subjects in groups if len(subjects)]):
        return
    responses, stage = [follow_up.values[layout.at[k]].take(subjects) for k, subjects in groups], item.stage
    if stage is not None and stage < last:  # a first look at a middle stage, which allows for the later treatments
        groups, later = [(stage, groups[0][1])], decisions.taken[layout.offsets[stage + 1 : -1, None] + groups[0][1]]
        terms = [np.vstack([*terms_of(item, groups), np.where(later == later, later, 0)])]
    else:
        terms = terms_of(item, groups)
    for (k, subjects), x, y in zip(groups, terms, responses, strict=True):
        if len(subjects) > 3 * (len(x) + 2):
            yield subjects, x, _past_treatment(decisions, k, subjects), y


def _screening_statistic(regressions: list[_Regression]) -> float:
    """The same test by plain least squares, which clears most sound models at little cost."""
    statistic = 0.0
    for _, terms, past, y in regressions:
        responses = np.concatenate([past, y[None]])
        cross_products = responses @ terms.T
        residual_products = responses @ responses.T - cross_products @ invert(terms @ terms.T) @ cross_products.T
        statistic += (
            len(y)
            * _chi_square(residual_products[2, :2], residual_products[:2, :2])
            / (residual_products[2, 2] + 1e-300)
        )
    return statistic


def _chi_square(score: Array, variance: Array) -> float:
    """The two scores are often one and the same, so a tiny ridge spares a generalised inverse."""
    (a, b), (_, c) = variance.tolist()
    if (ridge := 1e-9 * (a + c)) <= 0:
        return 0.0
    (u, v), a, c = score.tolist(), max(a, 0) + ridge, max(c, 0) + ridge
    return float(u * u / a + (v - u * b / a) ** 2 / max(c - b * b / a, ridge))


def _rejects_on_subsample(regressions: list[_Regression], screen_chi2: float, is_binary: bool, sample: Sample) -> bool:
    """Whether a part of the sample settles the matter, at a tenth of the level."""
    if (stride := int(min(screen_chi2 / _SUBSAMPLE_CHI2, *(len(y) / _SUBSAMPLE_ROWS for *_, y in regressions)))) < 2:
        return False
    subsample = [
        (s[::stride], x.take(np.arange(0, len(y), stride), axis=1), past[:, ::stride], y[::stride])
        for s, x, past, y in regressions
    ]
    return _p_value(subsample, is_binary, sample, True, None) < _ALPHA / 10


def _p_value(
    regressions: list[_Regression],
    is_binary: bool,
    sample: Sample,
    curved: bool,
    prediction_error: _PredictionError | None,
) -> float:
    """The variance is the larger of the model's own and the subjects', since few events make the second too small."""
    influence, model_variance = np.zeros((2, len(sample.weights))), np.zeros((2, 2))
    inherited = 0
    for subjects, terms, past, y in regressions:
        weights, x = sample.weights[subjects], _with_products(terms) if curved else terms
        if y.min() == y.max() or not weights.any():
            continue
        if is_binary:
            x = _whitening(x @ x.T) @ x if curved and not isinstance(x, Structured) else x
            if len(y) < 2 * len(x):
                continue
            _, residuals, variances = _fitted(x, y, weights, is_binary)
            past_residuals, _ = _residuals(past, x, weights * variances)
        else:
            all_residuals, rank = _residuals(np.concatenate([past, y[None]]), x, weights)
            if len(y) < 2 * rank:
                continue
            past_residuals, residuals = all_residuals[:2], all_residuals[2]
            variances = residuals @ residuals / (len(y) - rank) + 1e-12 * (y @ y) / len(y)
        past_residuals[
            np.einsum("pr,pr->p", past_residuals, past_residuals) < 1e-12 * np.einsum("pr,pr->p", past, past)
        ] = 0
        for score_influence, past_residual in zip(influence, past_residuals, strict=True):
            score_influence[subjects] += past_residual * residuals
        model_variance += (past_residuals * (variances * weights**2)) @ past_residuals.T
        inherited = (past_residuals * weights) @ prediction_error[0].T @ prediction_error[1] if prediction_error else 0
    score = influence @ sample.weights
    candidates = [sample.covariance(influence + inherited)]
    if prediction_error is None:
        candidates.append(model_variance)
    return float(scipy.special.chdtrc(2, min(_chi_square(score, v) for v in candidates)))


def _standardised(x: Array) -> Array:
    """A constant, and orthonormal features that span the rest."""
    if isinstance(x, Structured):
        return x.as_array()
    x = x - x.sum(axis=1, keepdims=True) / x.shape[1]
    whitening = _whitening(x @ x.T)
    features = np.empty((len(whitening) + 1, x.shape[1]))
    features[0] = x.shape[1] ** -0.5
    np.matmul(whitening, x, out=features[1:])
    return features


def _whitening(gram: Array) -> Array:
    """What turns features with these inner products into orthonormal ones, as many as their rank."""
    scale = np.sqrt(gram.diagonal())[:, None] + 1e-9
    values, vectors, _ = scipy.linalg.lapack.dsyev(gram / scale / scale.T)
    is_kept = values > 1e-9
    return np.asarray((vectors[:, is_kept] / scale / np.sqrt(values[is_kept])).T)


def _with_products(x: Array) -> Array:
    """The features span the constant, so their products span the features. Many features get only their squares.

    The indicators of a factor are their own squares.
    """
    if isinstance(x, Structured):
        numeric = (
            x[place] for part, place in zip(x.parts, x.places, strict=True) if isinstance(part.table, np.ndarray)
        )
        squares = np.vstack([np.zeros((0, x.n_rows)), *(np.square(np.asarray(lines)) for lines in numeric)])
        return np.vstack([x, _standardised(squares)[1:] * x.n_rows**0.5]) if len(squares) else x.as_array()
    if len(x) > _FEW_TERMS:
        return np.concatenate([x, x[1:] ** 2])
    products, at = np.empty((len(x) * (len(x) + 1) // 2, x.shape[1])), 0
    for j, feature in enumerate(x):
        np.multiply(feature, x[j:], out=products[at : (at := at + len(x) - j)])
    return products


def _residuals(z: Array, x: Array, weights: Array) -> tuple[Array, int]:
    """The residuals of each feature of z in its regression on x, and the rank of x."""
    weighted = x if weights.min() == weights.max() else x * weights
    if isinstance(x, Structured):
        return z - z @ weighted.T @ invert(weighted @ x.T) @ x, len(x)
    whitening = _whitening(weighted @ x.T)
    return z - z @ weighted.T @ whitening.T @ whitening @ x, len(whitening)


def _fitted(x: Array, y: Array, weights: Array, is_binary: bool) -> tuple[Array, Array, Array]:
    """Each row's linear predictor, residual and variance, in a linear regression or a logistic one."""
    if not is_binary:
        residuals = y - invert((x * weights) @ x.T) @ (x @ (weights * y)) @ x
        variance = residuals @ residuals / (len(y) - len(x)) + 1e-12 * (y @ y) / len(y)
        return y - residuals, residuals, np.full(len(y), variance)
    eta = np.full(len(y), np.log(y.mean() / (1 - y.mean())))
    for _ in range(12):
        variances = (mean := expit(eta)) * (1 - mean)
        step = invert((x * (weights * variances)) @ x.T) @ (x @ (weights * (y - mean))) @ x
        if (size := np.abs(step).max()) < 0.05:
            break
        eta += step * min(1, 4 / size)
    return eta, y - mean, variances
