"""The steps from a prepared problem to its G-estimate. Resamples keep the Q that these steps settle on."""

from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.estimators.gtest import GTest
from causalregimes._aft.estimators.learnt import with_learnt_centring, with_learnt_treatment
from causalregimes._aft.estimators.modifiers import balanced
from causalregimes._aft.estimators.optimal import with_optimal_q
from causalregimes._aft.model import AFTProblem
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.learning import CrossFitting, Learning


def g_estimate(learning: Learning | None, written: AFTProblem, sample: Sample) -> GEstimate:
    findings, cross = Findings(), learning and CrossFitting(learning, sample)
    problem = with_learnt_treatment(written, cross, findings) if cross else written
    problem = balanced(problem, written.treatment, sample, findings)
    fit = GEstimate(GTest(problem, sample))
    if problem.request.q == "optimal":
        problem = with_optimal_q(fit, findings)
    if cross and "outcome" in cross.learning.learners:
        problem = with_learnt_centring(problem, fit, cross)
    if problem is not fit.problem:
        fit = GEstimate(GTest(problem, sample, fit.test))
    fit.findings.extend(findings)
    return fit
