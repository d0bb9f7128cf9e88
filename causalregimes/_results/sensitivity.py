"""How the estimates would change if a confounder was missed. Every backend gives its own `SensitivityAnalysis`."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError, first_few, suggestion
from causalregimes._formula.names import Scope, capture
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._results.base import Results
from causalregimes._results.display.plotting import as_text, axes_or_new, band
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ESTIMATES, ROWS, needs
from causalregimes._results.sensitivity_path import ESTIMATE, Compared, Effects, Path, SensitivityAnalysis
from causalregimes._results.tables import critical

SHAPE = "2*A - 1"


class SensitiveResults(Results):
    @abstractmethod
    def _analysis(self, shape: Expression | None, scope: Scope) -> SensitivityAnalysis:
        """`shape` is None for the default."""

    def _contrast(self, a: Any, b: Any, scale: str = "difference", newdata: Any = None, time: Any = None) -> Estimates:
        raise OptionError("contrast= compares the regimes of a marginal structural model. Name a term instead.")

    def _effects(self, compared: Compared, alpha: float) -> Effects:
        """The contrasts, or else the coefficients."""
        if not compared.contrasts:
            return Effects(self._coefficients, self._limits(alpha))
        parts = [self._contrast(a, b, scale, None, compared.time) for a, b, scale in compared.contrasts]
        estimates = Estimates.joined(parts, pd.Index([part.index[0] for part in parts]))
        return Effects(estimates, estimates.limits(alpha))

    def _path_of(self, shape: Expression | None, scope: Scope, compared: Compared, alpha: float) -> Path[Self]:
        if compared.time is not None:
            raise OptionError("time= applies only to risk(), hazard() and repeated(). Remove it.")
        return Path(self, self._analysis(shape, scope), compared, alpha)

    def _path(self, shape: Any, contrast: Any, time: Any, alpha: float) -> Path[Self]:
        critical(alpha)
        if self._options["learners"] is not None:
            alternative = "" if type(self).e_value is SensitiveResults.e_value else ", or use e_value()"
            raise OptionError(
                "A sensitivity analysis counts the error of the treatment model, which a learner does not give. Fit "
                f"without learners={alternative}."
            )
        if isinstance(shape, bool) or not isinstance(shape, str | Real):
            raise OptionError(f"shape= takes an expression as text, such as '{SHAPE}'.")
        if contrast is not None and (not isinstance(contrast, tuple | list) or len(contrast) not in (2, 3)):
            raise OptionError("contrast= takes two regimes, and perhaps a scale, as in ('always', 'never', 'ratio').")
        expression, frame = None if shape == SHAPE else expression_from(str(shape)), inspect.currentframe()
        while frame is not None and frame.f_globals.get("__name__", "").startswith("causalregimes."):
            frame = frame.f_back
        compared = Compared([] if contrast is None else [(*contrast, "difference")[:3]], time)
        return self._path_of(expression, capture(frame, filter(None, [expression])), compared, alpha)

    @needs(ROWS)
    def sensitivity(
        self, values: Any, shape: str = SHAPE, *, contrast: Any = None, alpha: float = 0.05, time: Any = None
    ) -> pd.DataFrame:
        """Gives the estimates as they would be under unmeasured confounding, at each of several strengths.

        Parameters
        ----------
        values : float or list of float
            The strengths of the unmeasured confounding, where 0 means none. For a mean outcome, value times `shape` is
            how much the counterfactual mean of those who take a treatment exceeds that of those who do not, given their
            history. For risk() and hazard(), that mean is the risk by `time`. For blip() with a log link, value times
            `shape` is the log ratio of those counterfactual means. For aft(), the value is the log odds of treatment
            for each unit of the G-test's function of the untreated time.
        shape : str, default "2*A - 1"
            An expression in `A`, the current treatment's 0/1 code, and in the history. With the default, a positive
            value means that the treated would have had greater outcomes in any case.
        contrast : tuple, optional
            For a marginal structural model, `(a, b)` or `(a, b, scale)` names a contrast of two regimes, which takes
            the place of the terms.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        time : optional
            For an outcome over time, the time whose outcome is corrected. By default it is the last, and with `trials:`
            it is a follow-up. Such a fit compares regimes and not terms: by default, each regime with the first.

        Returns
        -------
        pandas.DataFrame
            It has a `value` column and then the columns of `tidy`, and is sorted by value and then by term. The
            standard errors are of the fit's own kind.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> res.sensitivity([0, 0.5], contrast=(1, 0))["value"].tolist()
        [0.0, 0.5]
        """
        estimates, limits = self._sensitivity(values, shape, contrast, time, alpha)
        return estimates.frame(alpha, limits).reset_index()

    @needs(ROWS)
    def _sensitivity(self, values: Any, shape: str, contrast: Any, time: Any, alpha: float) -> Effects:
        given = np.ravel(np.array(list(values) if pd.api.types.is_list_like(values) else [values], object))
        if not len(given) or not all(
            isinstance(v, Real) and not isinstance(v, bool) and np.isfinite(float(v)) for v in given
        ):
            raise OptionError("values takes one or more finite numbers, such as [-0.5, 0, 0.5].")
        path, given = self._path(shape, contrast, time, alpha), np.unique(given.astype(float))
        path.expect(given)
        estimates, limits = zip(*map(path.or_missing, given), strict=True)
        path.emit()
        labels = pd.MultiIndex.from_product([pd.Index(given, name="value"), path.index(path.names)])
        return Effects(Estimates.joined(estimates, labels), np.hstack(limits))

    @needs(ROWS)
    def tipping_point(
        self,
        term: str | None = None,
        *,
        shape: str = SHAPE,
        contrast: Any = None,
        alpha: float = 0.05,
        time: Any = None,
    ) -> pd.DataFrame:
        """Finds how strong unmeasured confounding must be to explain an effect away.

        Parameters
        ----------
        term : str, optional
            The coefficient. By default there is a row for each term that holds the treatment alone.
        shape : str, default "2*A - 1"
            How the unmeasured confounding varies, as in `sensitivity`.
        contrast : tuple, optional
            For a marginal structural model, `(a, b)` or `(a, b, scale)` names a contrast of two regimes, which takes
            the place of the terms.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        time : optional
            For an outcome over time, the time whose outcome is corrected. By default it is the last, and with `trials:`
            it is a follow-up. Such a fit compares regimes and not terms: by default, each regime with the first.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term or for the contrast. `estimate` is the value of `sensitivity` at which the
            estimate reaches no effect, and `limit` is that at which the nearer limit of its interval does. The latter
            is 0 if the interval includes no effect already.
        """
        path = self._path(shape, contrast, time, alpha)
        points = {path.names[row]: path.tipping_point(row) for row in path.wanted(term)}
        path.emit()
        return pd.DataFrame(list(points.values()), path.index(list(points)), ["estimate", "limit"])

    @needs(ROWS)
    def benchmark(
        self, confounder: Any, term: str | None = None, *, shape: str = SHAPE, contrast: Any = None, time: Any = None
    ) -> pd.DataFrame:
        """Measures how strong a measured confounder is, in the units of `sensitivity`.

        The model is fitted again without the confounder in `treat:` and `outcome:`. A missed confounder that was as
        strong, and biased the estimate in the same direction, would call for the same value with the opposite sign.

        Parameters
        ----------
        confounder : str or list of str
            The column to leave out, or several to leave out together.
        term : str, optional
            The coefficient. By default there is a row for each term that holds the treatment alone.
        shape : str, default "2*A - 1"
            How the unmeasured confounding varies, as in `sensitivity`.
        contrast : tuple, optional
            For a marginal structural model, `(a, b)` or `(a, b, scale)` names a contrast of two regimes, which takes
            the place of the terms.
        time : optional
            For an outcome over time, the time whose outcome is corrected. By default it is the last, and with `trials:`
            it is a follow-up. Such a fit compares regimes and not terms: by default, each regime with the first.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term or for the contrast. It gives the fit's `estimate`, the estimate `without` the
            confounder, and the `value` at which `sensitivity` moves the first to the second.
        """
        path = self._path(shape, contrast, time, 0.05)
        names = list(confounder) if pd.api.types.is_list_like(confounder) else [confounder]
        fit = path.analysis.with_formula(_without(path.analysis.formula, names, self._fit.panel))
        analytic = replace(self._inference, resamples=None, model_cov=None)
        without = self._of(fit, analytic.of(fit))._effects(path.compared, 0.05).shown[:, ESTIMATE]
        benchmarks = {
            path.names[row]: (path(0.0)[row, ESTIMATE], without[row], path.reaching(row, ESTIMATE, without[row]))
            for row in path.wanted(term)
        }
        path.emit()
        return pd.DataFrame(list(benchmarks.values()), path.index(list(benchmarks)), ["estimate", "without", "value"])

    @needs(ESTIMATES)
    def e_value(self, a: Any = None, b: Any = None, time: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Refuses, because only a marginal structural model has an E-value. Use `tipping_point` instead.

        Parameters
        ----------
        a, b, time, alpha
            These are the arguments of `MSMResults.e_value`.

        Raises
        ------
        OptionError
            It is always raised.
        """
        return self._association()

    def _association(self, *_: Any) -> Any:
        raise OptionError(
            "An E-value is that of a confounded risk ratio, which this model does not give. (The hazard ratio of aft() "
            "compares randomised arms.) Use tipping_point()."
        )

    def _sensitivity_plot(
        self, ax: Any, alpha: float, term: str | None, values: Any, shape: Any, contrast: Any, time: Any = None
    ) -> Any:
        """By default the values run a little beyond the tipping point, on both sides of 0."""
        path = self._path(SHAPE if shape is None else shape, contrast, time, alpha)
        row = path.wanted(term)[0]
        if values is None:
            end = 1.25 * abs(path.reaching(row, ESTIMATE, path.null))
            values = np.linspace(-1, 1, 21) * (
                max(end, path.analysis.unit / 10) if np.isfinite(end) else path.analysis.unit
            )
        table = self.sensitivity(values, SHAPE if shape is None else shape, contrast=contrast, alpha=alpha, time=time)
        table, ax = table.iloc[row :: len(path.names)], axes_or_new(ax)
        contrasts = path.compared.contrasts
        scale = f" ({contrasts[0][2].replace('_', ' ')})" if contrasts else ""
        ax.axhline(path.null, color="0.6", linewidth=0.8)
        band(ax, table["value"], table["estimate"], table["conf_low"], table["conf_high"], None)
        ax.plot(0, path(0.0)[row, ESTIMATE], "o", color="black", label="No unmeasured confounding")
        ax.set(
            xlabel=path.analysis.meaning,
            ylabel=f"{as_text(path.names[row])}{scale}, with {100 * (1 - alpha):g}% intervals",
        )
        ax.legend()
        return ax


def refuse_sensitivity_options(kind: str | None, **options: Any) -> None:
    if kind != "sensitivity" and (given := [name for name, value in options.items() if value is not None]):
        raise OptionError(f"{given[0]}= applies only to the plot 'sensitivity'. Remove it.")


def _without(formula: Formula, names: list[Any], panel: Panel) -> Formula:
    """The censoring models keep the confounder, since a sensitivity value is about the choice of treatment."""
    read: Callable[..., set[str]] = partial(columns_of, names=panel.names)
    adjusting = [c for c in formula.clauses if c.label in ("treat", "outcome") and c.terms]
    known = read([e for clause in adjusting for e in clause.factors])
    known -= {clause.variable for clause in formula.labelled("treat")}
    for name in names or [None]:
        if not isinstance(name, str) or name not in known:
            raise OptionError(
                f"{name!r} is no covariate of the treat: or outcome: terms.{suggestion(str(name), known)} "
                f"Name one of {first_few(sorted(known), 12)}, or a list of them."
            )
        if name in read([e for clause in (*formula.structure, *formula.labelled("numer")) for e in clause.inputs()]):
            raise OptionError(
                f"The structural model or a numerator holds '{name}', so it cannot be left out without changing what "
                "is estimated. Name another confounder."
            )

    lags = set(panel.supplied_lags(names))  # the user's own, such as L_lag

    def is_kept(factor: Expression) -> bool:
        return read([factor]).isdisjoint({*names, *lags})

    for clause in (c for c in formula.clauses if c.label in ("treat", "outcome")):
        if stays := next((e for e in (clause.condition, *clause.known) if e and not is_kept(e)), None):
            raise OptionError(
                f"The {clause.label}: clause also reads the confounder in '{stays.text}', from which it cannot be left "
                "out, so its strength would be understated. Name another confounder, or keep this one to the terms."
            )
    clauses = (c.keeping(is_kept) if c in adjusting else c for c in formula.clauses)
    return replace(formula, clauses=tuple(clauses))
