"""What a marginal structural model says about unmeasured confounding."""

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.errors import OptionError, first_few, suggestion
from causalregimes._core.partitions import total
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._msm.report.results_means import MSMMeans
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ESTIMATES, SUMS, needs
from causalregimes._results.scales import LOG_RATIO
from causalregimes._results.sensitivity_path import Compared, Path, SensitivityAnalysis

if TYPE_CHECKING:
    from causalregimes._results.e_values import Association


class MSMSensitivity(MSMMeans):
    def _analysis(self, shape: Expression | None, scope: Scope) -> SensitivityAnalysis:
        from causalregimes._msm.analyses.sensitivity import CorrectedOutcome

        return CorrectedOutcome(self._fit, shape, scope)

    def _path_of(self, shape: Expression | None, scope: Scope, compared: Compared, alpha: float) -> Path[Self]:
        from causalregimes._msm.analyses.sensitivity import CorrectedContrasts, corrects_contrasts

        if not corrects_contrasts(self._fit):
            return super()._path_of(shape, scope, compared, alpha)
        if pd.api.types.is_list_like(compared.time):
            raise OptionError("A value is the confounding of the outcome at one time. Ask for each time= by itself.")
        analysis = CorrectedContrasts(self._means, shape, scope, compared.contrasts, self._horizon(compared.time))
        return Path(self, analysis, compared._replace(contrasts=analysis.contrasts), alpha)

    @needs(ESTIMATES)
    def e_value(
        self,
        a: Any = None,
        b: Any = None,
        time: Any = None,
        *,
        alpha: float = 0.05,
        rare: bool | None = None,
        sd: float | None = None,
    ) -> pd.DataFrame:
        """Gives the E-value of regime `a` against regime `b`, or of a hazard ratio (VanderWeele and Ding, 2017).

        It is the least risk ratio that an unmeasured confounder must have with both the treatment and the outcome to
        explain the result away. Two regimes are compared by their risk ratio if the outcome is 0 or 1, by their ratio
        of means under a log link, and otherwise by their standardised difference. Without regimes, a Cox or `hazard()`
        model gives the E-values of its treatment's hazard ratios.

        Parameters
        ----------
        a, b : optional
            The two regimes, named as in `contrast`. For one hazard ratio, give its term as `a` alone.
        time : optional
            One of the model's times, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        rare : bool, optional
            Whether the event is rare enough for a hazard ratio to stand for a risk ratio. If not, the hazard ratio is
            converted, and its E-value is smaller. By default it is rare if fewer than 15% of the subjects have it.
        sd : float, optional
            What a difference of means is divided by. By default it is the standard deviation of the observed outcomes
            at that time. The standardised difference d stands for a risk ratio of exp(0.91 d).

        Returns
        -------
        pandas.DataFrame
            `estimate` is the E-value of the estimate, and `limit` is that of the confidence limit that is nearer to no
            effect. The latter is 1 if the interval includes no effect. The name of the index states any conversion.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> cr.fit(sim.formula, sim.data, **sim.options).e_value(1, 0).columns.tolist()
        ['estimate', 'limit']
        """
        return self._association(a, b, time, rare, sd).e_values(alpha)

    def _association(self, a: Any, b: Any, time: Any, rare: bool | None, sd: float | None) -> "Association":
        from causalregimes._results.e_values import Association

        model = self._fit.model
        is_hazard_ratio = model.is_cox or (model.follow_up.kind == "hazard" and b is None)
        is_difference = not model.follow_up.is_binary and self._fit.family.link_name != "log"
        if rare is not None and not is_hazard_ratio:
            raise OptionError("rare= applies only to the E-value of a hazard ratio. Remove it.")
        if sd is not None and not is_difference:
            raise OptionError("sd= applies only to the E-value of a difference of means. Remove it.")
        if is_hazard_ratio:
            if time is not None:
                raise OptionError("A hazard ratio holds at all times. Remove time=, or compare two regimes' risks.")
            share = self._share_with_event() if rare is None else float(not flag("rare", rare, False))
            return Association(self._hazard_ratios(a, b), "hazard ratio", share)
        if a is None or b is None:
            raise OptionError("Name the two regimes to compare, as in e_value('always', 'never').")
        if not is_difference:
            return Association(self._contrast(a, b, "ratio", time=time), "ratio")
        if sd is not None and (isinstance(sd, bool) or not isinstance(sd, Real) or not 0 < float(sd) < np.inf):
            raise OptionError("sd= takes the outcome's standard deviation, a number above 0.")
        return Association(self._contrast(a, b, time=time), "difference", sd or self._spread(self._horizon(time)))

    def _hazard_ratios(self, a: Any, b: Any) -> Estimates:
        """A product's coefficient is a ratio of hazard ratios, which has no such E-value."""
        ratio, treatment = self._roles.ratio, self._fit.panel.treatment_at(0)
        terms = [term for term in ratio.terms if ":" not in term] if ratio else []
        if not terms:
            instead = "Fit one without that change." if self._fit.model.is_cox else "Name two regimes, for their risks."
            raise OptionError(f"This model has no one hazard ratio, as when the effect changes with time. {instead}")
        if b is not None:
            is_alone = [term.partition("[")[0] for term in self._roles.effects] == [treatment.name]
            if not (is_alone and treatment.coding and {str(a), str(b)} == set(map(str, treatment.coding.labels))):
                raise OptionError(f"A Cox model compares no regimes. Name one term of {first_few(terms)}, or none.")
        elif a is not None:
            if not isinstance(a, str) or a not in terms:
                hint = suggestion(str(a), terms)
                raise OptionError(f"{a!r} is no hazard ratio of the treatment.{hint} Use {first_few(terms, 12)}.")
            terms = [a]
        return replace(self._coefficients.at(pd.Index(terms)), scale=LOG_RATIO)

    @needs(SUMS)
    def _share_with_event(self) -> float:
        follow_up, sampling = self._fit.model.follow_up, self._fit.sampling
        events = follow_up.values[follow_up.panel.layout.last]
        return float(np.divide(*total("the subjects with an event", lambda: (sampling @ events, sampling.sum()))))

    @needs(SUMS)
    def _spread(self, position: int) -> float:
        """The standard deviation of the outcomes that are seen at one time, by subject or by person-trial."""
        entries, follow_up = self._structure.entries, self._structure.follow_up
        layout, at = follow_up.panel.layout, np.flatnonzero(follow_up.finished)
        rows = layout.last[at]
        if follow_up.kind != "end":
            at = np.flatnonzero(entries.lengths > (horizon := entries.horizons[position]))
            rows = layout.after(entries.rows[at], horizon)
        weights, y = self._fit.weights.entry_sampling[at] * follow_up.has_outcome[rows], follow_up.values[rows]
        size, sums, count = total("the outcomes", lambda: (weights.sum(), weights @ y, np.count_nonzero(weights)))
        squares = total("the spread of the outcomes", lambda: weights @ (y - sums / (size or 1)) ** 2)
        if count < 2 or not squares:
            raise OptionError("The outcomes that are seen at that time have no spread. Give sd=, or another time=.")
        return float(np.sqrt(squares / size * count / (count - 1)))
