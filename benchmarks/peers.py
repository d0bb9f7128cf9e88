"""Workloads by other Python libraries, written as a careful user would. The headline's data are sorted and complete."""

import io
from contextlib import redirect_stdout
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit


def _cloned(data: pd.DataFrame, thetas: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with their lag, and a row for each regime and follower."""
    data = data.assign(A_lag=data.groupby("id")["A"].shift(fill_value=0))
    people = data.groupby("id")[["V", "Y"]].first().assign(who=lambda table: np.arange(len(table)))
    follows = {theta: (data["A"] == (data["L"] <= theta)).groupby(data["id"]).all() for theta in thetas}
    return data, pd.concat([people[kept].assign(theta=theta) for theta, kept in follows.items()])


def statsmodels(data: pd.DataFrame, options: dict[str, Any]) -> tuple[Any, Any]:
    """Its clustered errors hold the weights fixed, so it does less than the others."""
    import statsmodels.formula.api as smf

    data, clones = _cloned(data, options["grid"]["theta"])
    chance = smf.logit("A ~ L + A_lag", data).fit(disp=0).predict()
    weights = 1 / pd.Series(np.where(data["A"] == 1, chance, 1 - chance)).groupby(data["id"].to_numpy()).prod()
    model = smf.wls("Y ~ theta + theta:V", clones.reset_index(), weights=weights[clones.index].to_numpy())
    res = model.fit(cov_type="cluster", cov_kwds={"groups": clones["who"].to_numpy()})
    return res.params, res.bse


def delicatessen(data: pd.DataFrame, options: dict[str, Any]) -> tuple[Any, Any]:
    """The whole stack of estimating equations, with a line for each subject."""
    from delicatessen import MEstimator

    data, clones = _cloned(data, options["grid"]["theta"])
    n, who, y = data["id"].nunique(), clones["who"].to_numpy(), clones["Y"].to_numpy()
    x, treated = np.array([np.ones(len(data)), data["L"], data["A_lag"]]), data["A"].to_numpy()
    z = np.array([np.ones(len(clones)), clones["theta"], clones["theta"] * clones["V"]])

    def equations(theta: Any) -> Any:
        chance = expit(theta[3:] @ x)
        weights = 1 / np.where(treated == 1, chance, 1 - chance).reshape(n, -1).prod(axis=1)
        structural = [np.bincount(who, line, n) for line in z * (weights[who] * (y - theta[:3] @ z))]
        return np.vstack([structural, (x * (treated - chance)).reshape(3, n, -1).sum(axis=2)])

    estimator = MEstimator(equations, init=np.zeros(6))
    estimator.estimate()
    return estimator.theta[:3], np.sqrt(np.diag(estimator.variance))[:3]


def pygformula(data: pd.DataFrame, options: dict[str, Any]) -> tuple[Any, None]:
    """The last risks, under the natural course and one intervention. Standard errors would need its bootstrap."""
    import matplotlib

    matplotlib.use("Agg")
    with mock.patch("matplotlib.use"):  # It asks for a backend that needs a screen.
        from pygformula import ParametricGformula
        from pygformula.interventions import static, threshold

    periods = int(data["t"].max()) + 1
    name = list(options["regimes"])[-1]
    rules = {"always": ("binary", [static, np.ones(periods)]), "at least 0": ("normal", [threshold, [0, np.inf]])}
    kind, rule = rules[name]
    model = ParametricGformula(
        obs_data=data[["id", "t", "L", "A", "D"]].sort_values(["id", "t"], ignore_index=True),
        id="id",
        time_name="t",
        time_points=periods,
        covnames=["L", "A"],
        covtypes=["normal", kind],
        covmodels=["L ~ lag1_L + lag1_A", "A ~ L + lag1_A"],
        outcome_name="D",
        outcome_type="survival",
        ymodel="D ~ L + A",
        int_descript=[name],
        Intervention1_A=rule,
        n_simul=options["n_sim"],
        sim_trunc=False,
    )
    with redirect_stdout(io.StringIO()):
        model.fit()
    return [risks[-1] for risks in model.g_results], None


def pySEQTarget(data: pd.DataFrame, options: dict[str, Any], fitter: str = "statsmodels") -> tuple[Any, None]:
    """The hazards' coefficients in a sequence of trials. Its only valid standard errors are the bootstrap's.

    By default it draws 80% of the subjects for a resample. Here it draws as many as there are, as we do.
    """
    import polars
    from pySEQTarget import SEQopts, SEQuential

    eligible = 1 - data.groupby("id")["A"].shift(fill_value=0)
    settings = SEQopts(
        covariates="A_bas * followup + L_bas + age",
        weighted=True,
        numerator="age",
        denominator="L + age",
        glm_package=fitter,
        bootstrap_nboot=options.get("n_boot", 0),
        bootstrap_sample=1.0,
        seed=0,
    )
    rows = polars.from_pandas(data.assign(eligible=eligible))
    model = SEQuential(rows, "id", "t", "eligible", "A", "D", ["L"], ["age"], "censoring", settings)
    model.expand()
    if "n_boot" in options:
        model.bootstrap()
    model.fit()
    params = model.outcome_model[0]["outcome"].params
    return params[["Intercept", "A_bas[T.1]", "followup", "L_bas", "age", "A_bas[T.1]:followup"]], None


def pySEQTarget_glum(data: pd.DataFrame, options: dict[str, Any]) -> tuple[Any, None]:
    return pySEQTarget(data, options, "glum")


def _wide(data: pd.DataFrame) -> pd.DataFrame:
    """A row for each subject. C is 1 while they are observed, and D stays 1 after an event."""
    rows = data.assign(C=1 - data["C"], D=data["D"].where(data["C"] == 0))
    wide = rows.pivot(index="id", columns="t", values=["L", "A", "C", "D"])
    wide["D"] = wide["D"].mask(wide["D"].fillna(0).cummax(axis=1) == 1, 1)
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    return wide.assign(age=data.groupby("id")["age"].first()).reset_index(drop=True)


def cleverly(wide: pd.DataFrame, options: dict[str, Any]) -> tuple[Any, Any]:
    """Two regimes' risks at each time, by longitudinal TMLE, with logistic regressions on the latest row.

    Cross-fitting and simultaneous bands are off, and so are its bounds on the weights and on the predictions.
    """
    from cleverly.learners import GLM
    from cleverly.longitudinal import LTMLE, LongitudinalData

    times = range(wide.shape[1] // 4)
    nodes = {role: [f"{name}{t}" for t in times] for role, name in _NODES.items()}
    data = LongitudinalData.from_frame(wide, baseline=["age"], time_varying=[[f"L{t}"] for t in times], **nodes)
    horizons = [t + 1 for t in options.get("times", times)]
    learners = {f"{role}_learner": GLM() for role in ("outcome", "pseudo", "treatment", "censoring")}
    bounds = {"g_bounds": (1e-12, 1.0), "alpha": 1 - 1e-12}
    model = LTMLE(options["regimes"], horizons=horizons, n_folds=1, simultaneous=False, **learners, **bounds)
    res = model.fit(data.with_markov_order(0))
    risks = [risk for name, risk in res.items() if name.startswith("risk_regimen")]
    risks = [risk for at_time in zip(risks[: len(horizons)], risks[len(horizons) :], strict=True) for risk in at_time]
    return [risk.psi for risk in risks], [risk.std_error for risk in risks]


_NODES = {"treatment": "A", "censoring": "C", "outcome": "D"}
LAYOUTS = {"cleverly": _wide}
"""For a peer that takes its data in another shape. Reshaping counts in neither its time nor its memory."""
TOLERANCES = {"pySEQTarget_glum": 0.01}
"""For a peer whose solver stops early, the gap from our estimates that this allows."""
MODULES = {"cleverly": "cleverly.longitudinal", "pySEQTarget": "pySEQTarget", "pySEQTarget_glum": "pySEQTarget glum"}
"""What is imported before the clock starts, since a slow fit is run only once."""
