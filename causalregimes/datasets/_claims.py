"""Simulated insurance claims in continuous time, for an active-comparator new-user study."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._core.arguments import one_of
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes.datasets._simulation import TRUTH_SEED, check_sizes

_DAY_0 = pd.Timestamp("2018-01-01")
_LAST_INDEX, _LAST_DAY = 1460, 1825  # 31 December 2021 and 2022
_WASHOUT, _RECENT, _YEAR = 365, 180, 364
_NONE, _A, _B = 0, 1, 2
_DIAGNOSES = ("stroke", "fracture", "kidney injury")
_CHANCES = (*_DIAGNOSES, "death", "disenrolment")
_KINDS = np.array([*_CHANCES, "visit", "recovery", "end"])
_EFFECTS = {"intention to treat": False, "per protocol": True}
_BASELINE = ("age", "male", "heart_failure", "kidney_injury")
State = dict[str, Array]


@dataclass(frozen=True, repr=False, eq=False)
class Claims:
    """The tables of a simulated claims database, with the truth behind them.

    Attributes
    ----------
    enrolment, diagnoses, dispensings
        The tables.
    """

    enrolment: pd.DataFrame
    diagnoses: pd.DataFrame
    dispensings: pd.DataFrame

    def true_risks(
        self, days: int = _YEAR, *, outcome: str = "stroke", by: str | None = None, n: int = 100_000
    ) -> pd.DataFrame:
        """The risks among new users if all started drug A and if all started B, with death competing and nobody lost.

        A new population is simulated. Its new users have their first dispensing after 365 days of enrolment and by
        the end of 2021, and no stroke on record before it. Each is given each drug in turn. For the intention-to-treat
        effect they then stop and switch as people do, and for the per-protocol effect they stay on it.

        Parameters
        ----------
        days
            The length of follow-up.
        outcome
            "stroke", or the negative control "fracture".
        by
            Gives the risks in subgroups: "male", "heart_failure", "kidney_injury", or a condition such as "age >= 75".
        n
            The size of the new population.

        Returns
        -------
        pandas.DataFrame
            A row for each effect and subgroup, with the risks under `B` and `A`, and their `difference` and `ratio`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> list(cr.datasets.claims(100).true_risks(n=1000).index)
        ['intention to treat', 'per protocol']
        """
        check_sizes(days=days, n=n)
        one_of("outcome", outcome, ("stroke", "fracture"))
        users = _new_users(n)
        try:
            groups = np.zeros(len(users)) if by is None else users[list(_BASELINE)].eval(by).to_numpy()
        except (AttributeError, NameError, SyntaxError, TypeError, ValueError):
            raise OptionError(f"by={by!r} must be one of {', '.join(_BASELINE)}, or a condition on them.") from None
        tables = {}
        for effect, adheres in _EFFECTS.items():
            risks = {name: _risks(users, drug, adheres, outcome, days) for name, drug in (("B", _B), ("A", _A))}
            tables[effect] = pd.DataFrame(risks).groupby(groups).mean()
        table = pd.concat(tables, names=["effect", by])
        table = table.assign(difference=table["A"] - table["B"], ratio=table["A"] / table["B"])
        return table.droplevel(1) if by is None else table

    def __repr__(self) -> str:
        return f"<Claims: simulated tables of {len(self.enrolment):,} people>"


def claims(n: int = 30_000, *, seed: int | None = 0) -> Claims:
    """Simulates the claims of people who take one of two drugs, A and B, to prevent stroke. All is invented.

    People enrol from 2018 to 2020, and the data end with 2022. Only what happens during enrolment is on record, and
    some people are prevalent users, who began treatment before it. A dispensing lasts 30 or 90 days, and a refill comes
    up to 7 days before or 10 days after the supply runs out.

    Drug A is more often given to the old, and to those with heart failure or a kidney injury in the last 180 days, who
    all have more strokes. Such an injury also makes people stop or switch, above all from A, and makes them disenrol.
    Drug A causes some of these injuries. Against B, it multiplies the rate of stroke by 0.4 in heart failure and by 0.8
    otherwise. Neither drug affects death or fractures, but fractures share the confounders, so they are a negative
    control outcome. Heart failure is recorded at least once a year.

    The times are continuous, and the tables hold their dates. So no model of the rows is exactly right.

    Parameters
    ----------
    n
        The number of people.
    seed
        Fixes the tables.

    Returns
    -------
    Claims
        It holds the tables `enrolment` (id, start, end, death_date, birth_year, male), `diagnoses` (id, date,
        diagnosis) and `dispensings` (id, date, drug, days), and has `true_risks()`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sorted(cr.datasets.claims(200).diagnoses["diagnosis"].unique())
    ['fracture', 'heart failure', 'kidney injury', 'stroke']
    """
    check_sizes(n=n)
    random = np.random.default_rng(seed)
    people = _population(n, random)
    log = pd.concat(
        pd.DataFrame({name: state[name] for name in ("id", "day", "drug", "days")} | {"kind": kind})
        for state, kind, _ in _course(people, random)
    )
    last = log.drop_duplicates("id", keep="last").sort_values("id", ignore_index=True)
    is_dead, end = _KINDS[last["kind"]] == "death", last["day"].to_numpy()
    enrolment = pd.DataFrame({"id": people["id"], "start": _dates(people["enrolled"]), "end": _dates(end)})
    enrolment["death_date"] = enrolment["end"].where(is_dead)
    enrolment = enrolment.assign(birth_year=_dates(people["visit"]).year - people["age"], male=people["male"])
    log = log[log["day"] >= people["enrolled"][log["id"] - 1]]
    ill, fills = log[log["kind"] < len(_DIAGNOSES)], log[(_KINDS[log["kind"]] == "visit") & (log["drug"] != _NONE)]
    diagnoses = pd.concat([ill.assign(diagnosis=_KINDS[ill["kind"]]), _heart_failure_records(people, end, random)])
    fills = fills.assign(drug=np.where(fills["drug"] == _A, "A", "B"))
    return Claims(enrolment, _table(diagnoses, "diagnosis"), _table(fills, "drug", "days"))


def _dates(days: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(_DAY_0.to_datetime64() + np.floor(days).astype("timedelta64[D]")).as_unit("ns")


def _table(log: pd.DataFrame, *columns: str) -> pd.DataFrame:
    log = log.sort_values(["id", "day"], ignore_index=True)
    return log.assign(date=_dates(log["day"].to_numpy()))[["id", "date", *columns]]


def _heart_failure_records(people: State, end: Array, random: np.random.Generator) -> pd.DataFrame:
    ill = np.flatnonzero(people["heart_failure"])
    days = people["enrolled"][ill, None] + random.uniform(60, 360, (len(ill), _LAST_DAY // 60 + 1)).cumsum(axis=1)
    who, visit = np.nonzero(days < end[ill, None])
    return pd.DataFrame({"id": people["id"][ill[who]], "day": days[who, visit], "diagnosis": "heart failure"})


def _population(n: int, random: np.random.Generator) -> State:
    """`visit` is the next at which a drug may be dispensed, and `age` that at the first. A kidney injury is recent
    until the `recovery`."""
    enrolled, age = random.integers(0, 1096, n).astype(float), random.integers(55, 90, n)
    visit = random.uniform(enrolled - 180, _LAST_INDEX + 1)
    return {
        "id": np.arange(1, n + 1),
        "age": age,
        "male": random.binomial(1, 0.5, n),
        "heart_failure": random.binomial(1, 1 / (1 + np.exp(0.7 - 0.04 * (age - 72)))),
        "days": random.choice([30, 90], n, p=[0.8, 0.2]),
        "enrolled": enrolled,
        "day": np.minimum(enrolled, visit),
        "visit": visit,
        "runs_out": visit,
        "recovery": np.full(n, np.inf),
        "end": np.full(n, _LAST_DAY + 0.5),
        "drug": np.full(n, _NONE),
        "had_stroke": np.zeros(n, bool),
    }


def _rates(state: State) -> dict[str, Array]:
    """Per day. They are constant from one thing that happens to the next."""
    age, male, failure, drug = state["age"] - 72, state["male"], state["heart_failure"], state["drug"]
    injury, is_enrolled = np.isfinite(state["recovery"]), state["day"] >= state["enrolled"]
    effect = np.select([drug == _A, drug == _B], [np.where(failure, 0.4, 0.8), 1.0], 1.3)
    return {
        "stroke": effect * np.exp(0.035 * age + 0.2 * male + 0.7 * failure + 1.0 * injury) / 7500,
        "fracture": np.exp(0.05 * age - 0.4 * male + 0.5 * failure) / 6000,
        "kidney injury": np.exp(0.02 * age + 0.4 * failure + 0.3 * (drug == _A)) / 1800,
        "death": is_enrolled * np.exp(0.07 * age + 0.3 * male + 0.6 * failure) / 20000,
        "disenrolment": is_enrolled * np.exp(-0.02 * age + 0.6 * injury) / 3500,
    }


def _after_visit(state: State, visits: Array, random: np.random.Generator, adheres: bool) -> State:
    """The first visit chooses a drug. At a later one it is refilled, switched or stopped for good."""
    drug, injury, draw = state["drug"], np.isfinite(state["recovery"]), random.random(len(visits))
    indication = -0.4 + 0.04 * (state["age"] - 72) + 0.9 * state["heart_failure"] + 0.5 * injury
    first = np.where(draw < 1 / (1 + np.exp(-indication)), _A, _B)
    leaves = 0.0 if adheres else -np.expm1(-state["days"] / 1400 * np.exp(injury * np.where(drug == _A, 1.4, 0.7)))
    later = np.select([draw < 0.6 * leaves, draw < leaves], [_NONE, _A + _B - drug], drug)
    chosen = np.where(drug == _NONE, first, later)
    runs_out = np.where(chosen == drug, np.maximum(state["runs_out"], state["day"]), state["day"]) + state["days"]
    visit = np.where(chosen == _NONE, np.inf, runs_out + random.uniform(-7, 10, len(visits)))
    changes = {"drug": chosen, "runs_out": runs_out, "visit": visit}
    return state | {name: np.where(visits, column, state[name]) for name, column in changes.items()}


def _course(
    state: State, random: np.random.Generator, chances: tuple[str, ...] = _CHANCES, adheres: bool = False
) -> Iterator[tuple[State, Array, State]]:
    """For each who is still followed: their next state, the position in `_KINDS` of what led to it, and their last.

    Of the things that happen by chance, only the `chances` do.
    """
    while size := len(state["id"]):
        rates, before = _rates(state), state
        with np.errstate(divide="ignore"):
            waits = [random.exponential(size=size) / (rates[name] * (name in chances)) for name in _CHANCES]
        days = np.vstack([state["day"] + np.array(waits), state["visit"], state["recovery"], state["end"]])
        kind, day = days.argmin(axis=0), days.min(axis=0)
        happens = {name: kind == i for i, name in enumerate(_KINDS)}
        recovery = np.select(
            [happens["kidney injury"], happens["recovery"]], [day + _RECENT, np.inf], state["recovery"]
        )
        had_stroke = state["had_stroke"] | (happens["stroke"] & (day >= state["enrolled"]))
        state = state | {"day": day, "recovery": recovery, "had_stroke": had_stroke}
        state = _after_visit(state, happens["visit"], random, adheres)
        yield state, kind, before
        stays = ~(happens["death"] | happens["disenrolment"] | happens["end"])
        state = {name: column[stays] for name, column in state.items()}


def _new_users(n: int) -> pd.DataFrame:
    """The state of the eligible just before their first dispensing."""
    random = np.random.default_rng(TRUTH_SEED)
    people = _population(n, random)
    steps = _course(people | {"end": people["visit"], "visit": np.full(n, np.inf)}, random)
    users = pd.concat((pd.DataFrame(state)[_KINDS[kind] == "end"] for state, kind, _ in steps), ignore_index=True)
    users = users[(users["day"] >= users["enrolled"] + _WASHOUT) & ~users["had_stroke"]]
    if users.empty:
        raise OptionError(f"Nobody is a new user in a population of n={n}. Raise it.")
    return users.assign(kidney_injury=np.isfinite(users["recovery"]).astype(np.int64))


def _risks(users: pd.DataFrame, drug: int, adheres: bool, outcome: str, days: int) -> Array:
    """Events are not drawn: their probabilities are summed along each simulated course of treatment and injuries."""
    random, size = np.random.default_rng(TRUTH_SEED + 1), len(users)
    state = {name: users[name].to_numpy() for name in users}
    state |= {"id": np.arange(size), "drug": np.full(size, drug), "end": state["day"] + days}
    state = _after_visit(state, np.ones(size, bool), random, adheres=True)
    event_free, risk = np.ones(size), np.zeros(size)
    for after, _, before in _course(state, random, ("kidney injury",), adheres):
        rates, who = _rates(before), before["id"]
        either = rates[outcome] + rates["death"]
        ends = -np.expm1(-either * (after["day"] - before["day"]))
        risk[who] += event_free[who] * ends * rates[outcome] / either
        event_free[who] *= 1 - ends
    return risk
