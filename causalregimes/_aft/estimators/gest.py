"""The G-estimate: the psi at which the G-test's score is 0 (section 7)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from causalregimes._aft.estimators.gtest import GTest
from causalregimes._aft.estimators.search import ScoreCurve, root_from, roots_in_box
from causalregimes._aft.model import Centring
from causalregimes._aft.study import LifetimeStudy
from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import pieces
from causalregimes._inference.newton import invert
from causalregimes._models.balance.check import WeightModels
from causalregimes._models.linear_terms import linear_model_predictor
from causalregimes._models.probability.checks import check_probabilities
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.report import Report
from causalregimes._models.stepwise import FEW_EQUATIONS
from causalregimes._results.cohort.study import Study
from causalregimes._results.fit import Description, Reports

_CURE = "an outcome: clause such as 'I(end - t) * L', or another q, may sharpen the test."
_RECENSORING = {True: "", False: ", without recensoring", "switching": ", recensoring only the arms with switching"}
_FAR = 4
"""How many times the size of the 95% Wald region."""


class GEstimate:
    """The roots are sought near those of a `start`, or else within all the bounds, unless they are given."""

    def __init__(
        self,
        test: GTest,
        start: "GEstimate | None" = None,
        line: ScoreCurve | None = None,
        roots: list[Array] | None = None,
    ) -> None:
        self.test, self.problem, self.model, self.panel = test, test.problem, test.problem.model, test.problem.panel
        self.names, self.findings = self.model.exposure.names, Findings()
        self.line = line or (ScoreCurve(self.test) if len(self.names) == 1 else None)
        self.met: list[tuple[Array, float]] = []
        """The points that a search for several parameters met, with their test statistics."""
        self.roots = roots or (self._roots_near(start.params) if start else self._all_roots())
        if not self.roots:
            raise self._no_root()
        self.params: Array = min(self.roots, key=lambda root: np.abs(root) @ self.model.untreated_time.scale)

    def refit(self, weights: Array) -> "GEstimate":
        return GEstimate(self.test.refit(weights), self)

    def _all_roots(self) -> list[Array]:
        return [np.array([root]) for root in self.line.scan()] if self.line else roots_in_box(self.test, self.met)

    def _roots_near(self, start: Array) -> list[Array]:
        if self.line is None:
            root = root_from(self.test, start, [])
            return [] if root is None else [root]
        single_root = self.line.root_near(
            start[0], self.model.untreated_time.noise / self.model.untreated_time.scale[0]
        )
        return [] if single_root is None else [np.array([single_root])]

    def _no_root(self) -> EstimationError:
        bounds = self.problem.bounds
        searched = ", ".join(
            f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in zip(self.names, bounds, strict=True)
        )
        low, high, null = map(self.test.statistic, (*bounds.T, np.zeros(len(bounds))))
        return EstimationError(
            f"The G-test's score has no root for {searched}. Its statistic is {low:.4g} at the lower end and "
            f"{high:.4g} at the upper; for no effect it is {null:.4g}. Widen bounds=; {_CURE}"
        )

    @cached_property
    def slope(self) -> Array:
        return self.test.jacobian(self.params)

    @cached_property
    def _bread(self) -> Array:
        scale = self.model.untreated_time.scale
        slope = self.slope / np.outer(scale, scale)
        if not np.linalg.cond(slope) < 1e9:
            raise EstimationError("The G-test's score is flat at its root, so it pins down no effect. Use fewer terms.")
        return -invert(slope) / np.outer(scale, scale)

    def influence(self, include_nuisance: bool) -> Array:
        on_score = self.test.influence(self.test.g(self.params), include_nuisance)
        return self._bread @ on_score

    def model_covariance(self) -> Array:
        if not self.test.is_likelihood:
            raise OptionError("cov_type='model' does not hold with censoring weights. Use 'sandwich'.")
        return self._bread @ self.test.variance(self.test.g(self.params)) @ self._bread.T

    def confidence_set(self, alpha: float, findings: Findings) -> list[tuple[float, float]]:
        """The values of a single parameter that the G-test accepts. It warns unless they are one bounded interval."""
        assert self.line is not None
        intervals = self.line.confidence_set(float(-ndtri(alpha / 2)))
        faults = []
        if len(intervals) > 1:
            faults.append("split")
        if np.isinf(intervals).any():
            faults.append("open-ended")
        if faults:
            findings.add(
                "irregular-confidence-set",
                level=100 * (1 - alpha),
                faults=faults,
                intervals=[{"low": low, "high": high} for low, high in intervals],
                low=self.line.low,
                high=self.line.high,
                is_first_estimate=False,
            )
        return intervals

    def check(self, findings: Findings) -> None:
        findings.extend(self.findings)
        for fit in (*self.test.treatment, *self.test.censoring.fits):
            check_probabilities(fit, findings)
        self.check_roots(findings)

    def weight_models(self) -> WeightModels:
        def estimate(replaced: Mapping[ProbabilityModel, ProbabilityModel]) -> Array:
            problem = self.problem
            treatment, censoring = ([replaced.get(m, m) for m in ms] for ms in (problem.treatment, problem.censoring))
            test = GTest(replace(problem, treatment=treatment, censoring=censoring), self.test.sample)
            return GEstimate(test, self).params

        return WeightModels([*self.test.treatment, *self.test.censoring.fits], estimate)

    def check_roots(self, findings: Findings) -> None:
        if len(self.roots) > 1:
            roots = [{"psi": [{"value": value} for value in root]} for root in self.roots]
            findings.add("several-roots", count=len(roots), roots=roots, is_first_estimate=False)
        if self.line:
            self.confidence_set(0.05, findings)
        else:
            self._check_wald_region(findings)

    def accepted_far_off(self) -> Array:
        """The points that the search met, and that the test accepts although they are far from the estimate."""
        critical = chdtri(len(self.names), 0.05)
        accepted = np.array([psi for psi, statistic in self.met if statistic < critical]).reshape(-1, len(self.names))
        if not len(accepted):
            return accepted
        scores = (accepted - self.params) @ self.slope.T
        wald = ((scores @ invert(self.test.variance(self.test.g(self.params)))) * scores).sum(axis=1)
        return np.asarray(accepted[wald > _FAR**2 * critical])

    def _check_wald_region(self, findings: Findings) -> None:
        """Artificial censoring often leaves the test powerless against extreme effects, which says nothing against the
        estimate. An accepted point nearer to no effect does."""
        scale = self.model.untreated_time.scale
        if not len(far := self.accepted_far_off()):
            return
        point = far[(np.abs(far) @ scale).argmin()]
        shown = [{"term": name, "value": value} for name, value in zip(self.names, point, strict=True)]
        if np.abs(point) @ scale < np.abs(self.params) @ scale:
            findings.add("doubtful-root", point=shown, is_first_estimate=False)
        else:
            findings.add("larger-effects-accepted", point=shown)

    def describe(self) -> Description:
        lifetimes = self.model.lifetimes
        recensored = None
        if lifetimes.until_end is not None:
            kept = self.model.untreated_time.read(self.params, self.panel.layout.at[0]).event
            recensored = int((lifetimes.event & ~kept).sum())
        statistic, df = self.test.statistic(np.zeros(len(self.names))), len(self.names)
        facts = {"No effect": f"G-test {statistic:.4g} on {df} df, p = {chdtrc(df, statistic):.3g}"}
        request = self.problem.request
        estimator = f"G-estimation (gest), with {self.problem.q.words}"
        if self.problem.centring:
            estimator += ", centred"
        if request.strata:
            estimator += f", stratified by {request.strata}"
        description = self.model.describe(estimator + _RECENSORING[request.recensor], recensored)
        return replace(description, facts=description.facts | facts)

    def study(self) -> Study:
        return LifetimeStudy(self.model, self.problem.decisions, self.test.treatment, self.problem.trial)

    def reports(self) -> Reports:
        reports = {fit.model.part.name: fit.report for fit in (*self.test.treatment, *self.test.censoring.fits)}
        return reports | {
            c.part.name: partial(self._centring_report, i, c) for i, c in enumerate(self.problem.centring)
        }

    def _centring_report(self, i: int, centring: Centring) -> Report:
        test = self.test
        g = test.g(self.params)[:1]

        def influence(matrix: Array) -> Array:
            scores = centring.x.times((test.centred(g)[0] * test.staying)[centring.rows])
            loading = matrix @ test.centring_inverses[i]
            groups = (scores.predict(loading[at]) for at in pieces(len(loading), FEW_EQUATIONS))
            return np.vstack(
                [
                    np.zeros((0, test.layout.n_subjects)),
                    *(test.layout.totals(terms, centring.part.rows) for terms in groups),
                ]
            )

        kind = "Linear regression of q at the estimate, which the standard errors hold fixed"
        submodel, params = centring.terms.submodel, test.centring_coefficients(g)[i][0]
        predictor = partial(linear_model_predictor, submodel, centring.x, params, self.panel, "mean of q")
        return replace(submodel.report(kind, params, influence), predictor=predictor)
