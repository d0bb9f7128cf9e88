"""A saved aft() model. What inverts the G-test needs the rows, so it is kept at the usual levels."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.estimators.ml import MaximumLikelihood
from causalregimes._aft.model import AFTModel
from causalregimes._aft.report.results import AFTResults, GTestResult, read_times
from causalregimes._aft.structure.exposure import PURPOSE, Exposure
from causalregimes._aft.structure.rate import Rate, UserRate
from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, EstimationError, OptionError, listed
from causalregimes._core.findings.finding import Findings
from causalregimes._panel.follow_up.lifetimes import Lifetimes
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import Risks
from causalregimes._results.scales import LOG_RATIO, LOGIT
from causalregimes._results.tables import critical
from causalregimes._saving.backends.shared import Loaded, require_large_groups, serving, write_shared, writer_for
from causalregimes._saving.content.designs import read_design, write_design
from causalregimes._saving.content.examples import write_example
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, label, numbers
from causalregimes._saving.content.words import read_findings, write_findings

ALPHAS = (0.2, 0.1, 0.05, 0.01)


def write_aft(res: AFTResults, min_count: int | None) -> dict[str, Json]:
    require_large_groups(res, lambda fit: [fit.model.exposure.design], min_count)
    model, writer, is_tested = res._fit.model, writer_for(res), isinstance(res._fit, GEstimate)
    rate = None
    if isinstance(model.rate, UserRate):  # the scale only sets the steps of a derivative, so one digit will do
        scale = [float(f"{size:.0e}") for size in model.rate.scale]
        rate = {"is_exponential": model.rate.is_exponential(res._params), "scale": scale}
        terms = np.hstack([np.eye(len(scale)), np.outer(np.ones(len(scale)), [0.5, 2, 10])])
        for sign in (1, -1):
            writer.examples += write_example("rate", model.rate._function, [sign * 0.2 / np.array(scale), terms])
    test = res.g_test(0) if is_tested else None
    aft = {
        "treatment": model.exposure.treatment.name,
        "design": write_design(model.exposure.design, writer),
        "rate": rate,
        "in_days": bool(model.lifetimes.in_days),
        "roots": numbers(res._fit.roots),
        "g_test": test and {"statistic": numbers(test.statistic), "p_value": numbers(test.pvalue)},
        "inverts_test": res._inverts_test,
        "confidence_sets": [_write_set(res, a, min_count) for a in ALPHAS if is_tested and len(res._names) == 1],
        "is_trial": res._is_simple_trial,
        "hazard_ratio": _write_trial(res),
        "curves": None if min_count else _write_curves(res),
    }
    return write_shared(res, writer, min_count) | {"aft": aft}


def _write_set(res: AFTResults, alpha: float, min_count: int | None) -> Json:
    intervals = res._set(alpha, findings := Findings())
    return {"alpha": alpha, "intervals": numbers(intervals), "findings": write_findings(findings, min_count)}


def _write_trial(res: AFTResults) -> Json:
    """An error's words are not kept, since they may name subjects."""

    def written(ratio: Estimates) -> Json:
        words = {"label": ratio.index[0], "heading": ratio.index.name}
        return words | {"log_ratio": numbers(ratio.values[0]), "std_error": numbers(ratio.errors[0])}

    try:
        return {
            "status": "estimated",
            "adjusted": written(res._hazard_ratio()),
            "observed": written(res._intention_to_treat()),
        }
    except CausalRegimesError as error:
        return {"status": "not estimable" if isinstance(error, EstimationError) else "does not apply"}


def _write_curves(res: AFTResults) -> Json:
    """They are on an even grid up to the 99th percentile of the times, which must not be one subject's own."""
    with suppress(CausalRegimesError):
        if np.count_nonzero(res._inference.sample.weights * res._staying()) % 100 == 1:
            return None
        return _curves_as_json(res._curves())
    return None


def with_pooled_curves(fits: Sequence[AFTResults], written: list[Json]) -> list[Json]:
    """A pooled fit takes every copy's curves at the first one's times."""
    if not written[0]["aft"]["curves"]:
        return written
    with suppress(CausalRegimesError):
        first = fits[0]._curves()
        by_copy = [{"pooled_curves": _curves_as_json(res._curves_like(first))} for res in fits[1:]]
        return [written[0], *(fit | {"aft": fit["aft"] | more} for fit, more in zip(written[1:], by_copy, strict=True))]
    return written


def _curves_as_json(curves: Estimates) -> Json:
    assert isinstance(curves.risks, Risks)
    return {
        "treatments": label(curves.index.get_level_values(0).tolist()),
        "times": numbers(curves.index.get_level_values(1)),
        "survival": numbers(curves.values),
        "std_errors": numbers(curves.errors),
        "effective_sizes": numbers(curves.risks.sizes),
    }


class _OwnRate(UserRate):
    was_exponential: bool

    def is_exponential(self, psi: Array) -> bool:
        return self.was_exponential


@serving("predict", "time_ratio", "_time_ratio")
class LoadedAFTResults(Loaded, AFTResults):
    """An aft() model that was read from a file."""

    def __init__(self, saved: Field, functions: Mapping[str, Any]) -> None:
        super().__init__(saved, functions)
        own, panel, reader, width = saved["aft"], self._panel, self._reader(), len(self._names)
        design = read_design(own["design"], reader, self._parsed.structure[0].place, PURPOSE)
        own["design"].require(design.names == self._names, "of a column for each coefficient")
        treatment = panel.treatments[own["treatment"].choice(panel.treatments)]
        exposure = stand_in(
            Exposure, panel=panel, scope=reader.scope, terms=design.terms, treatment=treatment, design=design
        )
        rate = stand_in(Rate)
        if own["rate"]:
            known = {
                "scale": own["rate"]["scale"].array(width),
                "was_exponential": own["rate"]["is_exponential"].flag(),
            }
            rate = stand_in(_OwnRate, _function=reader.function("rate"), **known)
        lifetimes = stand_in(Lifetimes, panel=panel, in_days=own["in_days"].flag())
        model = stand_in(AFTModel, exposure=exposure, rate=rate, lifetimes=lifetimes)
        # After g-estimation too, since this is the kind of fit that has no test to run.
        self._fit = stand_in(MaximumLikelihood, model=model, panel=panel, roots=own["roots"].array(None, width))
        self._is_inverted, self._is_trial = own["inverts_test"].flag(), own["is_trial"].flag()
        self._trial = self._read_trial(own["hazard_ratio"])
        self._test = own["g_test"].maybe(lambda t: GTestResult(t["statistic"].number(), width, t["p_value"].number()))
        self._sets = {
            item["alpha"].number(): (item["intervals"].array(None, 2), read_findings(item["findings"]))
            for item in own["confidence_sets"]
        }
        self._saved_curves = own["curves"].maybe(lambda curves: self._read_curves(curves, treatment.name))
        pooled = dict(own.items()).get("pooled_curves")
        self._pooled_curves = self._read_curves(pooled, treatment.name) if pooled else None

    def _read_trial(self, saved: Field) -> CausalRegimesError | list[Estimates]:
        def read(ratio: Field) -> Estimates:
            labels = pd.Index([ratio["label"].text()], name=ratio["heading"].maybe(Field.text))
            values, errors = (np.array([ratio[name].number()]) for name in ("log_ratio", "std_error"))
            return Estimates(values, errors, LOG_RATIO, labels, self._df)

        if (status := saved["status"].choice(("estimated", "not estimable", "does not apply"))) == "not estimable":
            return EstimationError("The hazard ratio could not be estimated. That of the original fit says why.")
        if status == "does not apply":
            return OptionError("The hazard ratio is that of a randomised trial with two arms. Use time_ratio().")
        return [read(saved["adjusted"]), read(saved["observed"])]

    def _read_curves(self, saved: Field, name: str) -> Estimates:
        size = len(treatments := saved["treatments"].labels())
        times, survival, errors = (saved[part].array(size) for part in ("times", "survival", "std_errors"))
        labels = pd.MultiIndex.from_arrays([treatments, times], names=[name, "time"])
        risks = Risks(survival, errors, saved["effective_sizes"].array(2, size))
        return Estimates(survival, errors, LOGIT, labels, self._df, risks=risks)

    @property
    def _inverts_test(self) -> bool:
        return self._is_inverted

    @property
    def _is_simple_trial(self) -> bool:
        return self._is_trial

    def _g_estimate(self, what: str) -> GEstimate:
        if self._test is None:
            return super()._g_estimate(what)
        refuse(f"{what} needs the subjects' rows.")

    @wraps(AFTResults.g_test)
    def g_test(self, psi: Any = 0, kind: str = "score") -> GTestResult:
        is_null = isinstance(psi, Real | list | tuple | np.ndarray) and np.asarray(psi).size in (1, len(self._names))
        if self._test is None or not (is_null and (np.asarray(psi) == 0).all() and kind == "score"):
            self._g_estimate("Apart from g_test(0), the G-test" if self._test else "The G-test")
        assert self._test is not None
        return self._test

    def _set(self, alpha: float, findings: Findings) -> list[tuple[float, float]]:
        critical(alpha)
        if not self._sets:
            self._g_estimate("Inverting the test")
        if (saved := next((a for a in self._sets if np.isclose(a, alpha, rtol=1e-9, atol=0)), None)) is None:
            refuse(
                f"This interval inverts the G-test, which at alpha={alpha:g} needs the subjects' rows.",
                f"It has the intervals for alpha = {listed(self._sets)}. For another kind of interval at any level, "
                "use conf_int(alpha, method='wald').",
            )
        intervals, found = self._sets[saved]
        findings.extend(found)
        return [(low, high) for low, high in intervals.tolist()]

    # They read only what is above.
    confidence_set, _span = AFTResults.confidence_set, AFTResults._span
    hazard_ratio, curves = AFTResults.hazard_ratio, AFTResults.curves

    def _of_trial(self, which: int) -> Estimates:
        if not isinstance(self._trial, list):
            raise type(self._trial)(*self._trial.args)
        return self._trial[which]

    def _hazard_ratio(self) -> Estimates:
        return self._of_trial(0)

    def _intention_to_treat(self) -> Estimates:
        return self._of_trial(1)

    def _curves(self, times: Any = None, *, treatments: Any = None) -> Estimates:
        if (curves := self._saved_curves) is None:
            refuse("This file has no curves, and to make them takes the subjects' rows.")
        if times is None and treatments is None:
            return curves
        levels = curves.index.unique(0) if treatments is None else np.ravel(treatments).tolist()
        at = None if times is None else read_times(times, self._fit.model.lifetimes.in_days)
        is_saved = len(levels) and set(levels) <= set(curves.index.unique(0))
        wanted = [(a, t) for a in levels if is_saved for t in (curves.frame(0.05).loc[a].index if at is None else at)]
        if not wanted or not all(pair in curves.index for pair in wanted):
            refuse("Curves at other times or treatments need the subjects' rows.", "Use curves() as it is.")
        return curves.at(pd.MultiIndex.from_tuples(wanted, names=curves.index.names))

    def _curves_like(self, other: Estimates, times: Any = None, *, treatments: Any = None) -> Estimates:
        for curves in filter(None, (self._pooled_curves, self._saved_curves)):
            if other.index.isin(curves.index).all():
                return curves.at(other.index)
        refuse("The copies' curves have different times, and others need the subjects' rows.", "Save the pooled fit.")

    @wraps(AFTResults.plot)
    def plot(self, kind: str | None = None, **options: Any) -> Any:
        return AFTResults.plot(self, kind or ("curves" if self._saved_curves else "coefficients"), **options)
