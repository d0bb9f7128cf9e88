"""A registry with many baseline covariates and many sites, and its fit with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit
from scipy.special import expit

LONG = {"id": "id", "time": "t"}
ARMS = LONG | {"regimes": {"never": 0, "always": 1}}
BASELINE = " + ".join(f"x{j}" for j in range(8))
WIDE = f"L + {BASELINE} + site"
LOSS = f"censor: C ~ {WIDE}"


def registry(n=900, periods=5, n_sites=14, seed=0):
    random = np.random.default_rng(seed)
    fixed = pd.DataFrame({f"x{j}": random.normal(size=n) if j % 2 else random.random(n) < 0.4 for j in range(8)})
    fixed["site"] = [f"s{k:04}" for k in random.integers(0, n_sites, n)]
    fixed["entry"], fixed["w"] = random.integers(0, 7, n), random.uniform(0.5, 2, n)
    who, level, a, rows = np.arange(n), random.normal(size=n), np.zeros(n), []
    for t in range(periods):
        level = 0.7 * level - 0.2 * a + random.normal(0, 0.6, len(who))
        before, a = a, random.binomial(1, expit(-1 + 0.4 * level + 0.3 * fixed.x1.to_numpy()[who] + 2.2 * a))
        lost = random.binomial(1, expit(-2.2 + 0.2 * level))
        died = random.binomial(1, expit(-2.2 + 0.4 * level - 0.4 * a)) * (1 - lost)
        more = {"dose": level / 2 + random.normal(size=len(who)), "grade": a + random.binomial(1, 0.5, len(who))}
        more["ward"] = [f"w{k}" for k in (who + t * (who % 3 == 0)) % 10]
        rows.append(pd.DataFrame({"id": who, "t": t, "L": level, "A": a, "was": before, "C": lost, "D": died} | more))
        who, level, a = (x[lost + died == 0] for x in (who, level, a))
    data = pd.concat(rows).join(fixed, on="id").sort_values(["id", "t"], ignore_index=True)
    return data.assign(month=data.entry + data.t, beds=data.site.str[1:].astype(float) ** 2, Y=data.L + data.A)


DATA = registry()


def dense_fit(formula, data, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("causalregimes._panel.structure.WIDE", 10**9)
        return quiet_fit(formula, data, **options)
