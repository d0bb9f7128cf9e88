"""Puts cross-fitted learners in the place of a structural nested mean model's nuisance models."""

from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.learning import CrossFitting, Learning
from causalregimes._models.probability.learners import learnt_models
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.model import SNMMProblem


def learnt_fit(learning: Learning, problem: SNMMProblem, sample: Sample) -> SNMMFit:
    cross, findings = CrossFitting(learning, sample), Findings()
    censoring = learnt_models(problem.censoring, cross, findings)
    problem = replace(problem, treatment=learnt_models(problem.treatment, cross, findings), censoring=censoring)
    if "outcome" in learning.learners:
        (folds,) = cross.run(lambda _, fold: _treatment_free(problem, cross, fold), 1, "outcomes")
        offsets = (np.sum(parts, axis=0) for parts in zip(*folds, strict=True))
        problem = replace(problem, stages=[replace(s, offset=o) for s, o in zip(problem.stages, offsets, strict=True)])
    if "censor" in learning.learners:
        findings.add("learnt-censoring")
    fit = SNMMFit(problem, sample.weights)
    fit.findings.extend(findings)
    return fit


def _treatment_free(problem: SNMMProblem, cross: CrossFitting, fold: int) -> list[Array]:
    """On each stage's rows of the fold, the mean of H: learnt on the other folds, at their own estimate of psi."""
    fit = SNMMFit(problem, cross.sample.weights * (cross.fold != fold))
    offsets = []
    for solution in fit.solutions:
        stage = solution.stage
        h = fit.system(stage).untreated(solution)
        offsets.append(np.zeros(stage.size))
        for submodel in stage.free:
            rows, purpose = numbers(submodel.part.rows), submodel.part.purpose
            subjects, local = stage.layout.subject[rows], rows - stage.rows.start
            if (held_out := cross.fold[subjects] == fold).any():
                features = problem.free_features(submodel)
                train = cross.training(subjects, fold, purpose, problem.follow_up.finished[subjects])
                means = cross.means("outcome", purpose, features(train), h[local[train]], subjects[train])(
                    features(held_out)
                )
                offsets[-1][local[held_out]] = fit.scale.as_offset(means, h[local[train]])
    return offsets
