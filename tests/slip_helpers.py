"""Frames, formulas and readers of warnings that the tests of slips share."""

import re
import warnings

import numpy as np
import pandas as pd
from helpers import LONG
from slip_data import ARMS, until_event, world

import causalregimes as cr

FREE = world()
FOR_GOOD = world(habit="for good")
BY_REGIME = {**LONG, "regimes": ARMS}
SURV = "Surv(time, died, end=end) ~ aft(A)"
TREAT = "treat: A ~ L + A_lag"
EVENTS = until_event(world(periods=4), 0.1)
CURVE = "~ regime * C(t) | " + TREAT
POINT = "Y ~ A | treat: A ~ L + X"


def assert_contrast(truth, formula, data, **options):
    contrast = cr.fit(formula, data, **BY_REGIME, **options).contrast("always", "never").iloc[0]
    assert abs(contrast["estimate"] - truth) < 4 * contrast["std_error"]


def point(n=600):
    random = np.random.default_rng(0)
    level, taken = random.normal(size=n), random.binomial(1, 0.5, n)
    columns = {"L": level, "X": random.integers(1, 6, n), "w": random.uniform(1, 2, n)}
    return pd.DataFrame({**columns, "A": taken, "Y": (taken + level + random.normal(size=n)).round(3)})


def coded(data, column, code, every=50):
    values = data[column].astype(object) if isinstance(code, str) else data[column]
    return data.assign(**{column: values.mask(np.arange(len(data)) % every == 7, code)})


def cured(data, message):
    """Runs the line of code that a message offers."""
    names = {"data": data.copy(), "pd": pd}
    exec(re.search(r"data\['\w+'\] = .*?\)(?=[,;] [a-z]+ |\.(?:\s|$))", message)[0], names)
    return names["data"]


def said(formula, data, **options):
    """The text of a fit's DataWarnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        cr.fit(formula, data, **options)
    return " ".join(str(warning.message) for warning in caught if warning.category is cr.DataWarning)


def said_or_raised(formula, data, **options):
    """The same, or the text of the error that ends the fit."""
    try:
        return said(formula, data, **options)
    except cr.CausalRegimesError as error:
        return str(error)
