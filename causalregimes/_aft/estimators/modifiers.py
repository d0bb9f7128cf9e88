"""Keeps out of Q any effect modifier that the decision itself changes.

Q may depend only on the treatment, the untreated time, and what was known before the decision (section 7). A modifier
that differs by arm gives the score a mean other than 0 at the true psi. Its regression on the treatment model's terms
was known beforehand, so that takes its place in Q. The untreated time keeps the modifier as observed.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from causalregimes._aft.estimators.gtest import GTest
from causalregimes._aft.model import AFTProblem
from causalregimes._aft.structure.exposure import first_aliased
from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, first_few
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import uses_of
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.linear_terms import terms_of_model
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.stepwise import Stepwise, joined

_LEVEL = 0.001


def balanced(problem: AFTProblem, written: list[ProbabilityModel], sample: Sample, findings: Findings) -> AFTProblem:
    """The problem itself, unless some modifier predicts the decision beyond what the treatment model knows.

    `written` holds the treatment models before any learner took their place.
    """
    unknown = _unknown_modifiers(problem)
    if not any(unknown):
        return problem
    test, instruments = GTest(replace(problem, centring=[]), sample), problem.instruments
    expected = _expected(test, written)
    surplus = GTest(replace(test.problem, instruments=replace(instruments, z=instruments.z - expected)), sample, test)
    g = np.ones((1, instruments.z.shape[-1]))
    differs = surplus.score(g) ** 2 > chdtri(1, _LEVEL / sum(map(bool, unknown))) * np.diag(surplus.variance(g))
    differs &= np.array(list(map(bool, unknown))) & ~np.isclose(instruments.z, expected, 1e-8, 0).all(axis=(0, 2))
    if not differs.any():
        return problem
    instruments = replace(instruments, z=np.where(differs[:, None], expected, instruments.z))
    columns = sorted(set().union(*(unknown[j] for j in np.flatnonzero(differs))))
    decided = problem.panel.treatment_at(0).name
    if (j := first_aliased(instruments)) is not None:
        raise EstimationError(
            f"In aft(), the modifier {first_few(map(repr, columns))} differs by '{decided}', so the decisions cannot "
            f"tell '{problem.model.exposure.names[j]}' from the other terms. If it is known before the decision, add "
            "it to treat:. "
            "If it follows from the decision, keep one term, such as the treatment times its relative potency."
        )
    is_trial = bool(problem.panel.taken)
    findings.add(
        "unbalanced-modifier", is_minor=is_trial, columns=columns, treatment=decided, is_observational=not is_trial
    )
    return replace(problem, instruments=instruments)


def _unknown_modifiers(problem: AFTProblem) -> list[set[str]]:
    """For each term, the columns that neither a lag nor the treatment model shows to come before the decision."""
    panel, exposure = problem.panel, problem.model.exposure
    models = [uses_of(item.clause.inputs(), panel.names) for item in problem.decisions.placed]
    known = set.intersection(*({use.column for use in uses if not use.through} for uses in models))
    known |= {exposure.treatment.name, str(panel.time)}
    return [
        {
            use.column
            for use in uses_of((factor for factor, _ in column), panel.names) - set.intersection(*models)
            if use.column not in known and use.through.isdisjoint({"lag", "filled lag"})
        }
        for column in exposure.design.parts
    ]


def _expected(test: GTest, models: list[ProbabilityModel]) -> Array:
    """The regression of z on each treatment model's terms, among that model's rows."""
    expected = np.empty_like(test.z)
    for model, place in zip(models, test.places, strict=True):
        x = joined(Stepwise(np.ones((1, len(model.y)))), terms_of_model(model))
        weighted = x.times(test.weights[place])
        inverse = np.linalg.pinv(weighted.cross(x), rcond=1e-10)
        expected[..., place] = [x.predict(Stepwise(z).cross(weighted) @ inverse) for z in test.z[..., place]]
    return expected
