"""No hidden count can be had from the published table. The attack is an integer programme on its text alone."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, cohort
from scipy.optimize import Bounds, LinearConstraint, milp

import causalregimes as cr
from causalregimes._results.disclosure import count_text, hidden_counts

SIZES = st.sampled_from([0, 0, 1, 1, 2, 9, 9, 10, 11, 30])


class Reader:
    """Knows the printed cells and how they are related. It even guesses that a cell marked "hidden" is 10 or more."""

    def __init__(self):
        self.bounds, self.relations = {}, []

    def sees(self, key, cell, truth=None):
        word = "hidden" if pd.isna(cell) else str(cell).split(" ")[0].replace(",", "")
        guesses = {"<10": (1, 9), "hidden": (10 if truth >= 10 else 0, np.inf)}
        self.bounds[key] = guesses.get(word) or (float(word), float(word))
        assert self.bounds[key][0] <= truth <= self.bounds[key][1]
        assert word in guesses or not 0 < truth < 10

    def knows(self, parts, whole, is_exact=True):
        self.relations.append((parts, whole, is_exact))
        for key in (*parts, whole):
            self.bounds.setdefault(key, (0, np.inf))

    def works_out(self, truths):
        """The keys of those of these counts that can have no other value."""
        keys, pinned = list(self.bounds), []
        rows = [[(key == whole) - parts.count(key) for key in keys] for parts, whole, _ in self.relations]
        constraints = LinearConstraint(rows, 0, [0 if is_exact else np.inf for *_, is_exact in self.relations])

        def may_lie_within(key, low, high):
            limits = self.bounds | {key: (max(low, self.bounds[key][0]), min(high, self.bounds[key][1]))}
            lower, upper = np.array([limits[key] for key in keys]).T
            if (lower > upper).any():
                return False
            return milp(0 * lower, integrality=1, bounds=Bounds(lower, upper), constraints=constraints).success

        for key, truth in truths.items():
            if not (may_lie_within(key, truth + 1, np.inf) or may_lie_within(key, 0, truth - 1)):
                pinned.append(key)
        return pinned

    def finds(self, truths):
        """The hidden counts and the small ones that it works out."""
        is_hidden = {key: key in self.printed and low < high for key, (low, high) in self.bounds.items()}
        return self.works_out({key: count for key, count in truths.items() if is_hidden[key] or 0 < count < 10})

    @property
    def printed(self):
        return {key for key, limits in self.bounds.items() if limits != (0, np.inf)}


def test_the_attack_finds_what_hiding_the_small_cells_alone_gives_away():
    for parts in ([3, 40, 57], [9, 9, 82], [1, 1, 98]):
        reader = Reader()
        for key, count in enumerate([*parts, 100]):
            reader.sees(key, "<10" if count < 10 else count, count)
        reader.knows([0, 1, 2], 3)
        assert 0 in reader.finds(dict(enumerate(parts)))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([3, 40, 57], {0: "<10", 1: "hidden"}),
        ([3, 5, 92], {0: "<10", 1: "<10"}),
        ([9, 9, 82], {0: "<10", 1: "<10", 2: "hidden"}),
        ([0, 10, 90], {}),
        ([0, 4, 96], {1: "<10", 2: "hidden"}),
    ],
)
def test_no_more_is_hidden_than_it_takes(parts, expected):
    counts = dict(enumerate([*parts, 100]))
    assert hidden_counts(counts, 10, sums=[([0, 1, 2], 3)], keep=[3]) == expected


def test_a_small_remainder_is_protected_and_a_mark_that_would_tell_is_not_used():
    assert hidden_counts({"n": 100, "events": 97}, 10, within=[(["events"], "n")]) == {"events": "hidden"}
    ones = hidden_counts(dict.fromkeys(range(9), 1) | {"n": 9}, 10, sums=[(range(9), "n")])
    assert len(ones) == 10 and "hidden" in ones.values()
    assert [count_text(*pair) for pair in [(1, 2), (0, 10), (9, 10), (1200, 10)]] == ["hidden", "0", "<10", "1,200"]


@settings(max_examples=15)
@given(st.lists(SIZES, min_size=8, max_size=8), st.booleans())
def test_no_hidden_count_of_table1_can_be_worked_out(sizes, overlap):
    cells = np.reshape(sizes, (2, 4)) + np.array([[2, 0, 0, 0], [0, 2, 0, 0]])
    level = np.repeat(["a", "b", "c", None] * 2, cells.ravel())
    data = pd.DataFrame({"A": np.repeat([0, 1], cells.sum(axis=1)), "x": pd.Categorical(level, ["a", "b", "c"])})
    data = data.assign(Y=np.arange(len(data)) % 7, flag=(data.index % 3 == 0) | (data["x"] == "a"))
    groups = {"no": [0], "yes": [1]} | ({"either": [0, 1]} if overlap else {})
    regimes = {"no": 0, "yes": 1} | ({"either": "natural(A)"} if overlap else {})
    res = quiet_fit("Y ~ regime | treat: A ~ 1", data, regimes=regimes)
    text, numbers = (res.table1(["x", "flag"], formatted, 10) for formatted in (True, False))
    rows = {"x": {f"x = {k}": data["x"] == k for k in "abc"}, "flag": {"flag": data["flag"], "no flag": ~data["flag"]}}
    reader, truths = Reader(), {}
    for arm, levels in groups.items():
        is_in = data["A"].isin(levels)
        truths[arm, "n"] = is_in.sum()
        reader.sees((arm, "n"), text.iloc[0][arm], is_in.sum())
        for name, masks in rows.items():
            truths |= {(arm, row): (mask & is_in).sum() for row, mask in masks.items()}
            truths[arm, name, "missing"], known = data[name][is_in].isna().sum(), data[name][is_in].count()
            for row in masks.keys() & set(text.index):
                reader.sees((arm, row), text.loc[row, arm], truths[arm, row])
                if numbers.loc[row, [arm, f"{arm} weighted"]].gt(0).any() or (
                    "%" in text.loc[row, arm] + text.loc[row, f"{arm} weighted"] and truths[arm, row]
                ):
                    reader.sees((arm, name, "known"), known, known)
                    reader.sees((arm, row), truths[arm, row], truths[arm, row])
                elif truths[arm, row]:
                    assert numbers.loc[row, ["smd", "smd weighted"]].isna().all()
            reader.knows([(arm, row) for row in masks], (arm, name, "known"))
            reader.knows([(arm, name, "known"), (arm, name, "missing")], (arm, "n"))
    for name, masks in rows.items():
        truths[name] = data[name].isna().sum()
        reader.sees(name, text.loc[next(iter(masks)), "missing"], truths[name])
        reader.knows([("no", name, "missing"), ("yes", name, "missing")], name)
    for key in [key for key in truths if key[0] == "either"]:
        reader.knows([("no", *key[1:]), ("yes", *key[1:])], key)
    assert reader.finds(truths) == []


def subjects_with(fates, excluded):
    """Two rows each, unless the first ends follow-up. X and Z are the criteria."""
    kinds = [(a, fate, 1, 1) for a in (0, 1) for fate in ("deviates", "C", "D", "")] + [(0, "", 0, 1), (1, "", 1, 0)]
    sizes = np.array([*fates, *excluded]) + np.array([0, 1, 1, 2] * 2 + [0, 0])
    people = pd.DataFrame(np.repeat(np.array(kinds, object), sizes, axis=0), columns=["A", "fate", "X", "Z"])
    first = people.infer_objects().assign(id=people.index, t=0, C=(people["fate"] == "C") * 1, D=0)
    second = first[first["C"] == 0].assign(t=1, D=lambda d: (d["fate"] == "D") * 1)
    return pd.concat([first, second.assign(A=second["A"] ^ (second["fate"] == "deviates"))], ignore_index=True)


@settings(max_examples=12)
@given(
    st.lists(SIZES, min_size=8, max_size=8),
    st.lists(SIZES, min_size=2, max_size=2),
    st.sampled_from(["", "| trials: t == 0 and X == 1 and Z == 1", "| trials: X == 1 and Z == 1"]),
)
def test_no_hidden_count_of_the_flow_can_be_worked_out(fates, excluded, trials):
    formula = f"hazard(D) ~ regime | treat: A ~ 1 | censor: C ~ 1 {trials}"
    res = quiet_fit(formula, subjects_with(fates, excluded), **LONG, regimes=ARMS)
    true, text, reader = res.flow(), res.flow(formatted=True, min_count=10), Reader()
    truths = {(*row, name): count for (*row, name), count in true.stack().dropna().items() if name in text}
    for (arm, step, name), count in truths.items():
        reader.sees((arm, step, name), text.loc[(arm, step), name], count)
    steps, unit = list(true.loc["all"].index), "person_trials" if "person_trials" in text else "subjects"
    for before, step in pairwise(steps):
        reader.knows([("all", step, "subjects"), ("all", step, "excluded")], ("all", before, "subjects"))
        reader.knows([("all", step, unit), ("all", step, "excluded")], ("all", before, unit), is_exact=False)
    reader.knows([(arm, "assigned", unit) for arm in ARMS], ("all", steps[-1], unit))
    for arm in ARMS:
        reader.knows([(arm, fate, unit) for fate in true.loc[arm].index[1:]], (arm, "assigned", unit))
        reader.knows([(arm, "assigned", "subjects")], ("all", steps[-1], "subjects"), is_exact=False)
        has_hidden = text.loc[arm, ["subjects", unit]].isin(["<10", "hidden"]).any(axis=None)
        assert (text.loc[(arm, "assigned"), "person_time (rows)"] == "hidden") == has_hidden
    for row in true.index:
        reader.knows([(*row, "subjects")], (*row, unit), is_exact=False)
    assert reader.finds(truths) == []
    assert res.flow(min_count=10)[unit].isna().equals(text[unit].isin(["<10", "hidden"]))


@pytest.fixture(scope="module")
def trials():
    formula = f"risk(D) ~ regime + followup | trials: A_lag == 0 | {WEIGHTS}"
    return quiet_fit(formula, cohort(150, 0, periods=5), **LONG, regimes=ARMS, truncate="95%")


def test_no_hidden_count_of_the_trials_can_be_worked_out(trials):
    true, shown, reader = trials.trials(), trials.trials(min_count=10), Reader()
    truths = true.stack().to_dict()
    for (arm, k, name), count in truths.items():
        cell = shown.loc[(arm, k), name]
        reader.sees((arm, k, name), "<10" if 0 < count < 10 and np.isnan(cell) else cell, count)
    for arm, k in true.index:
        reader.knows([(arm, k, name) for name in ("lost", "deviate", "followers")], (arm, k, "eligible"))
        later = [(arm, k + 1, "eligible")] if (arm, k + 1) in true.index else []
        reader.knows([(arm, k, "events"), (arm, k, "ends"), *later], (arm, k, "followers"))
    reader.knows([("never", 0, "followers")], ("always", 0, "deviate"))
    assert reader.finds(truths) == [] and 0.2 < shown.isna().to_numpy().mean() < 0.8


@pytest.mark.parametrize("by", ["trial", "regime"])
def test_the_other_tables_of_trials_show_no_small_count_and_change_none(trials, by):
    true, shown = trials.trials(by), trials.trials(by, min_count=30)
    assert true.isin(range(1, 30)).any(axis=None) and not shown.isin(range(1, 30)).any(axis=None)
    assert (shown.isna() | (shown == true)).all(axis=None)


def test_positivity_hides_small_counts_their_differences_and_their_weights(trials):
    true, shown = trials.positivity(), trials.positivity(min_count=10)
    leaving = -shown["followers"].groupby("regime").diff()
    assert not (shown[["followers", "n_truncated"]].isin(range(1, 10)).any(axis=None) or leaving.between(1, 9).any())
    assert shown["followers"].isna().any() and shown[shown["followers"].isna()].iloc[:, :-1].isna().all(axis=None)
    assert (shown.isna() | (shown == true)).all(axis=None) and shown["followers"].notna().any()


def test_the_means_of_a_tiny_arm_and_of_a_number_with_two_values_are_hidden():
    data = pd.DataFrame({"A": np.repeat([0, 1, 2], [60, 50, 4]), "Y": np.arange(114) % 5, "age": np.arange(114.0)})
    data["sex"] = np.where(data.index < 3, 1, np.where(data["A"] == 1, data.index % 2 + 1, 2))
    res = quiet_fit("Y ~ regime | treat: multinomial(A) ~ 1", data, regimes={"a": 0, "b": 1, "c": 2})
    shown = res.table1(["age", "sex"], min_count=10)
    assert shown[["a", "b", "c", "smd"]].notna().to_numpy().tolist() == [[1, 1, 0, 0], [0, 1, 0, 0]]
    assert list(res.table1(["age"], True, 10).iloc[0, :6]) == [
        *("60", "50", "<10"),
        *("60 (effective)", "50 (effective)", "hidden"),
    ]


def test_many_person_trials_of_a_few_subjects_are_hidden():
    data = cohort(300, 1, periods=6, events=False, lost=False)
    data["rare"] = data["id"] < 7
    res = quiet_fit("repeated(Y) ~ regime | trials: t >= 0 | treat: A ~ L", data, **LONG, regimes=ARMS)
    assert data[data["rare"]].groupby("A").size().min() >= 10
    assert list(res.table1(["rare"], True, 10).loc["rare", ["never", "always"]]) == ["hidden", "hidden"]


@pytest.mark.parametrize("min_count", [0, -1, 2.5, "10", True])
def test_min_count_must_be_a_whole_number(trials, min_count):
    for method in (trials.table1, trials.flow, trials.positivity, trials.trials):
        with pytest.raises(cr.OptionError, match="min_count=.* must be a whole number"):
            method(min_count=min_count)
