"""Cross-fitted learners in the G-test.

The score sums (z(A) - its mean) (g - its mean). A learner's error in the first factor is harmless only so far as the
second is centred, since the bias is the product of the two errors. So the mean of g given the history is learnt too.
"""

from dataclasses import replace

import numpy as np

from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.model import AFTProblem, Centring
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Use, uses_of
from causalregimes._models.learning import CrossFitting, features_among
from causalregimes._models.probability.learners import learnt_models
from causalregimes._models.stepwise import Stepwise
from causalregimes._panel.view import View


def with_learnt_treatment(problem: AFTProblem, cross: CrossFitting, findings: Findings) -> AFTProblem:
    treatment = learnt_models(problem.treatment, cross, findings)
    for part in (model.part for model in treatment if model.is_learnt):
        # A condition tells one model's rows from another's, so it acts as a feature only if there are several.
        features = part.clause.inputs() if len(treatment) > 1 else part.clause.factors
        _check_centring(problem, numbers(part.rows), uses_of(features, problem.panel.names), cross, findings)
    return replace(problem, treatment=treatment)


def _check_centring(problem: AFTProblem, rows: Array, read: set[Use], cross: CrossFitting, findings: Findings) -> None:
    """g must be centred on all the rows of a learnt treatment model, and on all that it reads."""
    panel, lacking = problem.panel, set[Use]()
    for part in (centring.part for centring in problem.centring):
        if (is_covered := np.isin(rows, numbers(part.rows))).any():
            lacking |= read - uses_of(part.clause.inputs(), panel.names)
            rows = rows[~is_covered]
    if len(rows):
        raise OptionError(
            "With a learner for treat:, the G-test is valid only if q is centred, and no outcome: clause covers "
            f"{panel.locate(rows)}. Add one with the terms of treat:, and give it a learner too."
        )
    if "outcome" not in cross.learning.learners:
        findings.add("learner-without-outcome-model", case="learner")
    if lacking:
        lacking_columns = sorted((bool(use.through), use.column) for use in lacking)
        columns = [{"column": column, "is_history": is_history} for is_history, column in lacking_columns]
        findings.add("learner-without-outcome-model", case="terms", columns=columns)


def with_learnt_centring(problem: AFTProblem, first: GEstimate, cross: CrossFitting) -> AFTProblem:
    """Each outcome: regression gets one more term: the mean of g at a first estimate, as learnt on the other folds."""
    test = first.test
    g = problem.q(first.params, test.weights)
    if (test.staying != 1).any():  # this has the mean that g would have had with nobody lost
        g = g + (test.staying - 1) * test.centred(g)
    return replace(
        problem, centring=[_learnt(centring, g[:, centring.rows], problem, cross) for centring in problem.centring]
    )


def _learnt(centring: Centring, g: Array, problem: AFTProblem, cross: CrossFitting) -> Centring:
    part, design = centring.part, centring.terms.design
    view, subjects = View(problem.panel, part.rows, undecided=True), problem.panel.layout.subject[part.rows]
    features = features_among(design, view)

    def held_out(term: int, fold: int) -> Array:
        predictions = np.zeros(len(subjects))
        train = cross.training(subjects, fold, part.purpose)
        in_fold = cross.fold[subjects] == fold
        predict = cross.means("outcome", part.purpose, features(train), g[term, train], subjects[train])
        predictions[in_fold] = predict(features(in_fold))
        return predictions

    means = np.sum(cross.run(held_out, len(g), "outcomes"), axis=1)
    names = ["learnt mean"] if len(g) == 1 else [f"learnt mean for {name}" for name in problem.model.exposure.names]
    return replace(centring, terms=centring.terms.extended(Stepwise(means), names))
