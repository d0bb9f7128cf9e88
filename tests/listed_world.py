"""A world with two times that is small enough to list, and the kinds of regime in it.

Each possible life is a subject, with its probability as the sampling weight, so an estimate has no sampling error. The
truth is the same list, made under the regime.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit


def propensity(world, marker, before):
    return expit(world[0] * (marker - 0.5) + world[1] * before)


# For each kind: its options, any clause, and the probability of treatment given the time, the marker, the earlier
# marker and treatment, and the propensity. {L} and {A} stand for the current columns.
REGIMES = {
    "static": ({"regimes": 1}, "", lambda t, x, x0, a0, p: 1),
    "sequence": ({"regimes": [1, 0]}, "", lambda t, x, x0, a0, p: 1 - t),
    "dynamic": ({}, "regime: {L} == 1", lambda t, x, x0, a0, p: x),
    "random": ({}, "regime: bernoulli(0.2 + 0.5 * {L})", lambda t, x, x0, a0, p: 0.2 + 0.5 * x),
    "mixed": ({"regimes": "mix(0.5, 1)"}, "numer: {A} ~ known(0.3)", lambda t, x, x0, a0, p: 0.65),
    "resume": ({"regimes": 1, "fallback": "resume"}, "allowed: {A} == 0 or {L} == 0", lambda t, x, x0, a0, p: 1 - x),
    "closest": ({"regimes": 1}, "allowed: {A} == 0 or {L} == 0", lambda t, x, x0, a0, p: (1 - x) * (1 - x0)),
    "intention to treat": (
        {"regimes": 1, "fallback": "natural"},
        "allowed: {A} == 0 or {L} == 0",
        lambda t, x, x0, a0, p: p if x or x0 else 1,
    ),
    "function": ({"regimes": lambda h: 1 - current(h, "L")}, "", lambda t, x, x0, a0, p: 1 - x),
    "natural value": (
        {"regimes": lambda h: np.maximum(current(h, "A"), current(h, "L"))},
        "",
        lambda t, x, x0, a0, p: 1 if x else p,
    ),
    "written natural value": ({}, "regime: maximum(natural({A}), {L})", lambda t, x, x0, a0, p: 1 if x else p),
    "incremental": ({}, "regime: incremental(2 + {L})", lambda t, x, x0, a0, p: (2 + x) * p / ((1 + x) * p + 1)),
    "grace": ({}, "regime: grace({L} == 1, 1)", lambda t, x, x0, a0, p: 1 if x0 or a0 else x * p),
    "uniform grace": ({}, "regime: grace({L} == 1, 1, 'uniform')", lambda t, x, x0, a0, p: 1 if x0 or a0 else x / 2),
    "initially": ({"regimes": "initially(1)"}, "", lambda t, x, x0, a0, p: p if t else 1),
    "history": ({}, "", lambda t, x, x0, a0, p: 1 - t),
}


def current(history, name):
    return history[name] if name in history else history[f"{name}1"].where(history.stage == 1, history[f"{name}0"])


def lives(world, left, layout, policy=None):
    """Each possible life's rows, and its probability. Under a policy nobody is lost."""

    def coin(p):
        return [(value, share) for value, share in ((0, 1 - p), (1, p)) if share > 0]

    def from_time(t, x0, a0):
        for x, p_x in coin(expit(-0.3 + x0 - 0.8 * a0)):
            natural = propensity(world, x, a0)
            for a, p_a in coin(policy(t, x, x0, a0, natural) if policy else natural):
                loss = 0 if policy or layout == "long, no loss" else expit(-2 + world[2] * (x - a))
                event = expit(-1.5 + world[3] * x - 0.7 * a - 0.4 * a0) if t or left != "Y" else 0
                outcomes = [(1, 0, event), *((0, e, (1 - event) * p) for e, p in coin(0.1 * ("E" in left) * (1 + a)))]
                for (y, e, p_y), (c, p_c) in product(outcomes, coin(loss)):
                    ends = t == 1 or bool((y or e) and left not in ("Y", "repeated(Y)"))
                    is_late = layout == "long, loss after outcome"
                    row = {"t": t, "L": x, "A": a, "C": c * (not (is_late and ends))}
                    row |= {"Y": np.nan, "E": np.nan} if c and not is_late else {"Y": y, "E": e}
                    for rest, p in [([], 1)] if ends or c else from_time(1, x, a):
                        yield [row, *rest], p_x * p_a * p_y * p_c * p

    return [(rows, p) for rows, p in from_time(0, 0, 0) if p > 0]


@cache
def population(world, left, layout):
    listed = enumerate(lives(world, left, layout))
    data = pd.DataFrame([{**row, "id": number, "w": p} for number, (rows, p) in listed for row in rows])
    if left == "Y":
        data["Y"] = data.groupby("id").Y.transform(lambda y: y.iloc[-1])
    if layout != "wide":
        return data
    wide = data.pivot(index="id", columns="t", values=["L", "A", "C"])
    return wide.set_axis([f"{name}{t}" for name, t in wide.columns], axis=1).join(
        data.groupby("id")[["Y", "E", "w"]].first()
    )
