"""Simulated data, and what is asked of a fit before it is saved and after it is loaded."""

import json

import numpy as np
import pandas as pd
from scipy.special import expit

import causalregimes as cr
from causalregimes._saving.file import checksum

LONG = {"id": "id", "time": "t"}
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TWO = {"regimes": {"no": 0, "yes": 1}}
WEIGHTS = " | treat: A ~ L + A_lag | censor: C ~ L"
CURVES = "risk(D) ~ regime * C(t)"


def over_time(n=400, periods=3, base=-2.2, seed=0):
    """L confounds treatment A, loss C and the event D. V, X, sex, site and w are fixed."""
    rng, rows = np.random.default_rng(seed), []
    fixed = {"V": rng.integers(0, 2, n), "X": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)}
    people = pd.DataFrame({"id": range(n), **fixed, "site": np.arange(n) % 8, "w": rng.uniform(0.5, 2, n), "A": 0})
    for t in range(periods):
        draws, level = rng.random((3, len(people))), rng.integers(0, 2, len(people))
        a = (draws[0] < expit(-1 + level + 1.5 * people.A)) * 1
        lost = (draws[1] < 0.04 + 0.03 * level) * 1
        event = (draws[2] < expit(base + 0.5 * level - 0.5 * a + 0.3 * people.X)) * (1 - lost)
        y, dose = rng.normal(a + level + people.X), rng.normal(2 + level)
        rows.append(people.assign(t=t, L=level, A=a, C=lost, D=event, Y=y, dose=dose, start=t * 1.0, stop=t + 1.0))
        people = people.assign(A=a)[lost + event == 0]
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def one_time(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=n), rng.choice(["u", "v", "w"], n)
    a, dose = (rng.random(n) < expit(x)) * 1, rng.normal(x)
    y = rng.normal(x + a * (0.5 + x) + dose * (1 + x) - dose**2)
    return pd.DataFrame({"X": x, "g": group, "A": a, "dose": dose, "drug": rng.choice(["a", "b", "c"], n), "Y": y})


def reloaded(res, folder, functions=None, **options):
    res.save(folder / "fit.json", **options)
    return cr.load(folder / "fit.json", functions)


def rewritten(path, change):
    """Changes the file's content, and gives it the checksum that goes with that."""
    change(content := json.loads(path.read_text(encoding="utf-8")))
    path.write_text(json.dumps(content | {"checksum": checksum(content)}), encoding="utf-8")
    return path


def assert_alike(first, second):
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, rtol=1e-7, atol=1e-11)
    elif isinstance(first, pd.Series):
        pd.testing.assert_series_equal(first, second, rtol=1e-7, atol=1e-11)
    else:
        assert first == second


def assert_same_answers(res, loaded, *questions):
    assert isinstance(
        loaded, next(k for k in (cr.MSMResults, cr.SNMMResults, cr.AFTResults, type(res)) if isinstance(res, k))
    )
    pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params(), check_exact=True)
    usual = (
        lambda r: r.tidy(0.1),
        lambda r: r.summary(0.1).as_text(),
        lambda r: r.table(),
        lambda r: r.methods_text(),
        lambda r: r.findings,
    )
    for question in (*usual, *questions):
        assert_alike(question(loaded), question(res))
