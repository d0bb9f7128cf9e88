"""Treatment and censoring models whose probabilities come from cross-fitted learners."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.values import Coding
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import Root
from causalregimes._models.learning import NO_OFFSET, CrossFitting, features_among
from causalregimes._models.probability.gaussian import Gaussian, LogNormal, Normal, VaryingGaussian, solved_for
from causalregimes._models.probability.likelihoods import Given
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.probability.shift_classifier import ShiftClassifier
from causalregimes._models.probability.two_doses import TwoDoses
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View

_FLOOR = 1 / 50  # of a level's share of the rows: 0.01 for a fair coin


@dataclass(frozen=True)
class _Learnt(Given):
    kind = "Cross-fitted learner"


@dataclass(frozen=True)
class _LearntDose(Gaussian):
    """The design is the learner's prediction."""

    kind = "Cross-fitted learner"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        variance = sum(b.weights @ (b.y - b.x[0]) ** 2 for b in blocks) / sum(b.weights.sum() for b in blocks)
        return Root(np.array([1.0, np.sqrt(variance)]), np.zeros((2, 2)), 0)


class _LearntLogDose(LogNormal):
    kind = "Cross-fitted learner"


@dataclass(frozen=True, eq=False)
class _LearntVaryingDose(VaryingGaussian):
    """The learner's prediction is the mean, and the standard deviation's terms are fitted to what it leaves."""

    kind = "Cross-fitted learner"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        params = np.pad([1.0, np.log(_LearntDose(self.centre).fit(blocks, None).params[1])], (0, self.width - 1))
        return Root(solved_for(slice(1, None), self.equations(blocks, 1.0), params), np.zeros((len(params),) * 2), 0)


def learnt_models(
    models: Sequence[ProbabilityModel], cross: CrossFitting, findings: Findings, has_policies: bool = False
) -> list[ProbabilityModel]:
    """The models, with cross-fitted predictions in the place of each that has terms and a learner."""
    as_levels = [_as_levels(model) if model.doses and model.matrix else model for model in models]
    learnt = _learnt(as_levels, cross, findings, has_policies)
    return [_in_place_of(model, new) for model, new in zip(models, learnt, strict=True)]


def _as_levels(model: ProbabilityModel) -> ProbabilityModel:
    """The model of a choice between two doses, as one of a binary treatment."""
    doses = model.likelihood
    assert isinstance(doses, TwoDoses)
    binary, pair = copy(model), (doses.low, doses.high)
    binary.variable = Treatment(model.part.clause.variable, "binary", Coding(pair, pair))
    binary.y, binary.n_levels, binary.likelihood = doses.codes(model.y), 2, doses.choice
    return binary


def _in_place_of(model: ProbabilityModel, learnt: ProbabilityModel) -> ProbabilityModel:
    if not (learnt.is_learnt and model.doses):
        return learnt if learnt.is_learnt else model
    learnt.variable, learnt.y, learnt.n_levels = model.variable, model.y, 0
    learnt.likelihood = TwoDoses(*model.doses, learnt.likelihood)
    return learnt


def _learnt(
    models: Sequence[ProbabilityModel], cross: CrossFitting, findings: Findings, has_policies: bool
) -> list[ProbabilityModel]:
    chosen = [model for model in models if _takes_learner(model, cross)]
    for model in chosen:
        assert model.matrix is not None
        model.matrix.design.refuse_offsets(NO_OFFSET)
    if non_normal := [m for m in chosen if m.is_dose and not isinstance(m.likelihood, Normal)]:
        raise OptionError(
            f"A learner takes the place of the distribution in {non_normal[0].part.purpose}. Write the dose alone."
        )
    shifted = {m: _classified(m, cross) for m in chosen if has_policies and m.is_dose and _takes_odds(m, cross)}
    chosen = [model for model in chosen if model not in shifted]
    predictions = cross.run(lambda task, fold: _held_out(chosen[task], fold, cross), len(chosen), "probabilities")
    for model in chosen:
        if model.variable and model.variable.coding and (shares := _unlearnt_shares(model, cross)).any():
            labels = [model.variable.coding.labels[i] for i in np.flatnonzero(shares)]
            findings.add("rare-level-not-learnt", model=model.part.purpose, levels=labels)
    replaced = {
        model: _with_predictions(model, np.sum(parts, axis=0), findings)
        for model, parts in zip(chosen, predictions, strict=True)
    }
    return [(replaced | shifted).get(model, model) for model in models]


def _takes_learner(model: ProbabilityModel, cross: CrossFitting) -> bool:
    """The stack leaves a clause that has only an intercept as it is."""
    clause = model.part.clause
    if not (model.matrix and clause.label in cross.learning.learners):
        return False
    return bool(clause.terms and clause.terms.factors) or not cross.learning.is_stack(clause.label)


def _takes_odds(model: ProbabilityModel, cross: CrossFitting) -> bool:
    """Whether a classifier gives a dose's density ratio. The stack is one, unless the clause describes a density."""
    if cross.learning.is_stack("treat"):
        return not (model.sigma or model.part.clause.form)
    return all(hasattr(learner, "predict_proba") for learner in cross.learning.learners["treat"])


def _classified(model: ProbabilityModel, cross: CrossFitting) -> ProbabilityModel:
    """The model of a dose, with a classifier for its density ratio. Its normal density stays, for the diagnostics."""
    if model.sigma:
        raise OptionError(
            f"A classifier gives the density ratio of {model.part.purpose} without a variance. Remove sigma=, and "
            "put its terms among the others."
        )
    learnt = copy(model)
    learnt.odds_of_shift, learnt.is_learnt = ShiftClassifier(model, cross), True
    return learnt


def _held_out(model: ProbabilityModel, fold: int, cross: CrossFitting) -> Array:
    """Predictions on the fold's rows, and 0 on the others."""
    assert model.matrix is not None
    part, design, subjects = model.part, model.matrix.design, numbers(model.subjects)
    predictions = np.zeros((max(model.n_levels, 1), len(subjects)))
    in_fold = cross.fold[subjects] == fold
    if not in_fold.any():
        return predictions
    features = features_among(design, View(model.panel, part.rows))
    if model.is_dose:
        train = cross.training(subjects, fold, part.purpose)
        y = np.log(model.y) if isinstance(model.likelihood, LogNormal) else model.y
        predict = cross.means(part.clause.label, part.purpose, features(train), y[train], subjects[train])
        predictions[:, in_fold] = predict(features(in_fold))
        return predictions
    if model.doses and not any(hasattr(each, "predict_proba") for each in cross.learning.learners["treat"]):
        train = cross.training(subjects, fold, part.purpose)  # the column's regressor serves for these rows too
        predict = cross.means("treat", part.purpose, features(train), model.y[train] * 1.0, subjects[train])
        chance = predict(features(in_fold)).clip(0, 1)
        predictions[:, in_fold] = [1 - chance, chance]
        return predictions
    shares = _unlearnt_shares(model, cross)
    if (usable := shares[model.y] == 0).any():
        train = cross.training(subjects, fold, part.purpose, usable)
        predict = cross.probabilities(
            part.clause.label, part.purpose, features(train), model.y[train], subjects[train], model.n_levels
        )
        predictions[:, in_fold] = predict(features(in_fold)) * (1 - shares.sum())
    predictions[:, in_fold] += shares[:, None]
    return predictions


def _unlearnt_shares(model: ProbabilityModel, cross: CrossFitting) -> Array:
    """Each level's share of the rows if only one fold holds it, so that the others cannot learn it; and else 0."""
    subjects, totals = numbers(model.subjects), np.zeros((model.n_levels, cross.learning.n_folds))
    np.add.at(totals, (model.y, cross.fold[subjects]), cross.sample.weights[subjects])
    is_rare = (np.count_nonzero(totals, axis=1) == 1) & model.target.is_treatment
    return is_rare * totals.sum(axis=1) / totals.sum()


def _with_predictions(model: ProbabilityModel, predictions: Array, findings: Findings) -> ProbabilityModel:
    learnt = copy(model)
    learnt.matrix, learnt.x, learnt.is_learnt = None, predictions, True
    if model.is_dose:
        is_log = isinstance(model.likelihood, LogNormal)
        centre = float((np.log(model.y) if is_log else model.y).mean())
        normal: Gaussian = _LearntDose(centre)
        if model.sigma:
            normal = _LearntVaryingDose(centre, model.sigma.design.names, model.sigma.conditioner)
            learnt.x = np.vstack([predictions, model.x[-normal.width :]])
        learnt.likelihood = _LearntLogDose(normal) if is_log else normal
        learnt.loadings = dict.fromkeys(model.steps, normal.expand(np.eye(1)))
        return learnt
    learnt.loadings = dict.fromkeys(model.steps, np.eye(0))
    floor = _FLOOR * np.bincount(model.y, minlength=model.n_levels)[:, None] / len(model.y)
    if not model.target.is_treatment:  # a loss may well be impossible, and nothing is divided by its probability
        floor[1], predictions = 0, np.maximum(predictions, 1e-12)
    if (low := (predictions < floor).any(axis=0)).any():
        findings.add(
            "extreme-learnt-probabilities",
            model=model.part.purpose,
            rows=model.panel.locate(numbers(model.part.rows)[low]),
            bound=floor[floor > 0].min(),
        )
    raised = np.maximum(predictions, floor)
    spare = raised - floor
    learnt.likelihood, learnt.x = _Learnt(), floor + spare * (1 - floor.sum()) / spare.sum(axis=0)
    return learnt
