"""The headline model by other Python libraries, written as a careful user would. The data are sorted and complete."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


def _cloned(data: pd.DataFrame, thetas: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with their lag, and a row for each regime and follower."""
    data = data.assign(A_lag=data.groupby("id")["A"].shift(fill_value=0))
    people = data.groupby("id")[["V", "Y"]].first().assign(who=lambda table: np.arange(len(table)))
    follows = {theta: (data["A"] == (data["L"] <= theta)).groupby(data["id"]).all() for theta in thetas}
    return data, pd.concat([people[kept].assign(theta=theta) for theta, kept in follows.items()])


def statsmodels(data: pd.DataFrame, thetas: Any) -> tuple[Any, Any]:
    """Its clustered errors hold the weights fixed, so it does less than the others."""
    import statsmodels.formula.api as smf

    data, clones = _cloned(data, thetas)
    chance = smf.logit("A ~ L + A_lag", data).fit(disp=0).predict()
    weights = 1 / pd.Series(np.where(data["A"] == 1, chance, 1 - chance)).groupby(data["id"].to_numpy()).prod()
    model = smf.wls("Y ~ theta + theta:V", clones.reset_index(), weights=weights[clones.index].to_numpy())
    res = model.fit(cov_type="cluster", cov_kwds={"groups": clones["who"].to_numpy()})
    return res.params, res.bse


def delicatessen(data: pd.DataFrame, thetas: Any) -> tuple[Any, Any]:
    """The whole stack of estimating equations, with a line for each subject."""
    from delicatessen import MEstimator

    data, clones = _cloned(data, thetas)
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
