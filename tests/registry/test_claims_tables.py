"""Dispensings, records, tables of events and a fixed follow-up, against a loop over subjects and worked cases."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import causalregimes as cr

NAN = np.nan
QUIET = pytest.mark.filterwarnings("ignore::causalregimes.DataWarning")
LIBRARIES = [pd.DataFrame, pl.DataFrame, pa.table]


def covers(dispensings, stockpile, gap):
    """The days that count as treated. A stock of tablets is filled and used, a day at a time."""
    days, stock = set(), 0
    for day in range(-10, 120):
        supplies = [supply for date, supply in dispensings if date == day]
        stock = stock + sum(supplies) if stockpile else max([stock, *supplies])
        if stock or supplies:
            days |= set(range(day, day + bool(stock) + gap))
        stock = max(stock - 1, 0)
    return days


def by_loop(people, fills, seen, strokes, *, every, until, origin, followup, lookback, gap, stockpile):
    """The definition, a subject and a row at a time, in whole numbers."""
    for i, (entry, end, death) in enumerate(people):
        stroke = min((day for j, day in strokes if j == i and day >= entry), default=None)
        first = min(((day, k) for k, day in enumerate([stroke, death]) if day is not None and day <= end), default=None)
        leaves, zero = first[0] if first else end, entry if origin is None else origin
        on = {d: covers([fill[2:] for fill in fills if fill[:2] == (i, d)], stockpile, gap) for d in "BAC"}
        for t in range(-20, 60):
            start, stop = zero + t * every, zero + (t + 1) * every
            is_whole = (until is None or stop <= until) and (followup is None or stop <= entry + followup)
            if entry <= start <= leaves and is_whole:
                ages = [start - day for j, day in seen if j == i and day <= start]
                drugs = [" + ".join(d for d in on if day in on[d]) or "none" for day in (start, start - every)]
                ending = (first[1] if first else 2) if leaves < stop else None
                is_recent = any(age <= lookback for age in ages)
                yield (i, t, int(bool(ages)), int(is_recent), *drugs, *(int(ending == k) for k in range(3)))


def maybe(low, high):
    return st.none() | st.integers(low, high)


RECORDS = st.lists(st.tuples(st.integers(0, 4), st.integers(-4, 20)), max_size=8)
ZONED = pd.Timestamp("2020-03-22")  # the clocks go forward a week later
SCALES = {
    "whole": (lambda n: n, lambda n: n, lambda n: n),
    "tenths": (lambda n: 2000 + n / 10, lambda n: n / 10, lambda n: n / 10),
    "dates": (lambda n: dt.date(2020, 2, 20) + dt.timedelta(n), lambda n: f"{n}D", lambda n: n),
    "zone": (lambda n: (ZONED + pd.Timedelta(days=n)).tz_localize("Europe/Oslo"), dt.timedelta, dt.timedelta),
}
"""How a time, a length and a supply are written."""


@QUIET
@settings(max_examples=60)
@given(
    lives=st.lists(st.tuples(st.integers(0, 6), st.integers(0, 18), maybe(0, 18)), min_size=3, max_size=3),
    fills=st.lists(
        st.tuples(st.sampled_from([0, 0, 0, 1, 2, 4]), st.sampled_from("AABC"), st.integers(-6, 12), st.integers(0, 5)),
        min_size=6,
        max_size=16,
    ),
    seen=RECORDS,
    strokes=RECORDS,
    options=st.fixed_dictionaries(
        {
            "every": st.integers(1, 4),
            "until": maybe(10, 20),
            "origin": maybe(-2, 6),
            "followup": maybe(7, 16),
            "lookback": st.integers(0, 6),
            "gap": st.integers(0, 2),
            "stockpile": st.booleans(),
        }
    ),
    scale=st.sampled_from(list(SCALES)),
    frame=st.sampled_from(LIBRARIES),
)
def test_claims_tables_give_the_rows_of_a_loop(lives, fills, seen, strokes, options, scale, frame):
    time, length, supply = ((lambda n, form=form: None if n is None else form(n)) for form in SCALES[scale])

    def table(names, lines):
        columns = {name: [line[k] for line in lines] for k, name in enumerate(names.split())}
        # polars 1.0 drops the zone of a list of timestamps
        return pl.from_arrow(pa.table(columns)) if frame is pl.DataFrame and scale == "zone" else frame(columns)

    people = [(0, 20, None), *((a, a + b, None if c is None else a + c) for a, b, c in lives)]
    strokes = [(i, day) for i, day in strokes if i or not 0 <= day < 4]  # so that somebody has a row
    diagnoses, events = (table("id date", [(i, time(day)) for i, day in lines]) for lines in (seen, strokes))
    drugs = {d: table("id start days", [(i, time(a), supply(n)) for i, e, a, n in fills if e == d]) for d in "BAC"}
    rows, counts = cr.person_time(
        table("id start end death", [(i, *map(time, life)) for i, life in enumerate(people)][::-1]),
        episodes={"drug": drugs},
        supply="days",
        records={"ever": diagnoses, "recent": diagnoses},
        events={"D": events, "E": "death"},
        lookback={"recent": length(options["lookback"])},
        **{name: length(options[name]) for name in ("every", "followup", "gap")},
        **{name: time(options[name]) for name in ("until", "origin")},
        stockpile=options["stockpile"],
        lags=True,
        others="drop",
        return_counts=True,
    )
    names = ["id", "t", "ever", "recent", "drug", "drug_lag", "D", "E", "lost"]
    found = [rows[name].to_pylist() if frame is pa.table else rows[name].to_list() for name in names]
    assert list(zip(*found, strict=True)) == list(by_loop(people, fills, seen, strokes, **options))
    earlier = [i for i, day in strokes if i < 4 and day < people[i][0]]
    later = {i for i, day in strokes if i < 4 and day >= people[i][0]}
    fates = [n for name, n in counts.items() if name.startswith("D:") and "entry" not in name]
    assert (counts["D: records before entry"], sum(fates)) == (len(earlier), len(later))
    assert counts["D: subjects with a record before entry"] == len(set(earlier))
    assert counts["events['D']: records of others"] == sum(i == 4 for i, _ in strokes)
    assert sum(n for name, n in counts.items() if name.startswith("subjects")) == 4


def one(entry=0, exit=100, every=30, **options):
    """The rows of one subject."""
    return cr.person_time(pd.DataFrame({"id": [1], "start": [entry], "end": [exit]}), every=every, **options)


def own(**columns):
    return pd.DataFrame({"id": 1, **columns})


FIRST, SECOND = own(start=[0], stop=[70]), own(start=[50], stop=[100])
FILLS = own(start=[0, 15], days=[40, 40])


def test_the_levels_are_none_each_drug_and_the_combinations_that_occur():
    rows = one(episodes={"drug": {"Z": FIRST, "B": SECOND, "unused": FIRST.iloc[:0]}}, lags=True)
    assert rows["drug"].tolist() == ["Z", "Z", "Z + B", "B"]
    assert rows["drug"].cat.categories.tolist() == ["none", "Z", "B", "unused", "Z + B"]
    assert rows["drug"].dtype == rows["drug_lag"].dtype
    assert not rows["drug"].cat.ordered


@pytest.mark.parametrize("orient", ["list", "series"])
def test_a_dict_of_columns_is_one_table_and_a_dict_of_those_is_several(orient):
    first, second = FIRST.to_dict(orient), SECOND.to_dict(orient)
    assert one(episodes={"A": first})["A"].tolist() == [1, 1, 1, 0]
    assert one(episodes={"A": {"x": first, "y": second}})["A"].tolist() == ["x", "x", "x + y", "y"]


@pytest.mark.parametrize("library", [pl.from_pandas, pa.table])
def test_the_drugs_of_any_library_are_fitted_as_unordered_levels_with_none_first(library):
    random, n = np.random.default_rng(0), 300
    people = pd.DataFrame({"id": range(n), "start": 0, "x": random.normal(size=n), "y": random.normal(size=n)})
    given, drug = people[["id", "start"]].assign(days=9), random.integers(0, 3, n)
    options = {"end": None, "every": 1, "followup": 1, "supply": "days"}
    options["episodes"] = {"drug": {"B": given[drug == 1], "A": given[drug == 2]}}
    ours, theirs = (
        cr.fit("y ~ drug | treat: drug ~ x", cr.person_time(table, **options)) for table in (people, library(people))
    )
    assert theirs.params.index.tolist() == ["Intercept", "drug[T.B]", "drug[T.A]"]
    pd.testing.assert_series_equal(theirs.models["treat"].params, ours.models["treat"].params)


def test_gaps_and_supplies_may_differ_by_drug_and_a_table_with_stops_is_not_stockpiled():
    episodes = {"drug": {"A": FILLS, "B": own(start=[0], n=[10])}, "stay": own(start=[0, 15], stop=[40, 55])}
    options = {"supply": {"drug": {"A": "days", "B": "n"}}, "gap": {"drug": {"B": 21}}, "stockpile": True}
    rows = one(episodes=episodes, **options)
    assert (rows["drug"].tolist(), rows["stay"].tolist()) == (["A + B", "A + B", "A", "none"], [1, 1, 0, 0])


@pytest.mark.parametrize(
    "days",
    [
        pd.array([40, 40], "Int8"),
        ["40", "40"],
        [Decimal(40)] * 2,
        pd.Categorical([40, 40]),
        pd.to_timedelta([40, 40], unit="D"),
        pd.array([dt.timedelta(40)] * 2, pd.ArrowDtype(pa.duration("s"))),
    ],
)
def test_a_supply_may_be_of_any_type_that_holds_days(days):
    fills = own(start=["2020-01-01", "2020-01-16"], days=days)
    rows = one("2020-01-01", "2020-06-01", "1D", episodes={"A": fills}, supply="days", stockpile=True)
    assert rows["A"].sum() == 80


@pytest.mark.parametrize("every", ["1D", "1 month"])
def test_a_look_back_in_months_counts_back_from_the_rows_start(every):
    dates = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-30", "2020-04-30"])
    people = pd.DataFrame({"id": range(4), "start": pd.Timestamp("2019-12-31")})
    seen = pd.DataFrame({"id": range(4), "date": dates})
    rows = cr.person_time(people, end=None, every=every, followup="6 months", records={"x": seen}, lookback="1 month")
    own_date = dates[rows["id"]]
    expected = (rows["start"] - pd.DateOffset(months=1) <= own_date) & (own_date <= rows["start"])
    assert rows["x"].tolist() == expected.astype(int).tolist()


def test_years_of_follow_up_are_calendar_years():
    people = pd.DataFrame({"id": [1, 2], "start": ["2020-02-29", "2019-06-01"]})
    rows = cr.person_time(people, end=None, every="1D", followup="1 year")
    assert rows.groupby("id")["stop"].max().astype(str).tolist() == ["2021-02-28", "2020-06-01"]


def test_a_follow_up_that_holds_fewer_rows_in_a_leap_year_gets_a_warning():
    people = pd.DataFrame({"id": [1, 2], "start": ["2021-06-01", "2019-06-01"]})
    assert len(cr.person_time(people, end=None, every="1 month", followup="1 year")) == 24
    with pytest.warns(cr.DataWarning, match="11 rows for some subjects and 12 for others"):
        cr.person_time(people, end=None, every="1 month", followup="365D")


@pytest.mark.parametrize("round_losses", [False, True])
@pytest.mark.parametrize("followup", [90, 100])
def test_nobody_is_lost_at_or_after_the_last_whole_row(followup, round_losses):
    people = pd.DataFrame({"id": range(6), "start": 5, "end": [70, 94, 95, 100, 105, NAN]})
    rows = cr.person_time(people, every=30, followup=followup, round_losses=round_losses)
    assert rows["t"].tolist() == [0, 1, 2] * 6
    assert rows.query("lost == 1")["id"].tolist() == ([0] if round_losses else [0, 1])


def test_events_that_follow_up_cuts_off_are_counted_and_those_after_it_need_no_warning():
    people = pd.DataFrame({"id": range(4), "start": 0, "end": [200, 200, 200, 120]})
    strokes = pd.DataFrame({"id": range(4), "date": [89, 90, 100, 130]})
    counts = cr.person_time(people, every=30, followup=90, events={"D": strokes}).attrs["counts"]
    assert (counts["D: in the rows"], counts["D: after followup"]) == (1, 3)
    with pytest.warns(cr.DataWarning, match=r"\(id 1\) came in a row that followup= cuts short"):
        counts = cr.person_time(people, every=30, followup=100, events={"D": strokes}).attrs["counts"]
    assert (counts["D: in a row cut short by followup"], counts["D: after followup"]) == (1, 2)


def test_measured_before_reads_records_as_they_were_when_a_drug_changed():
    people = pd.DataFrame({"id": range(40), "start": 0, "end": 100})
    drugs = {"A": people[["id"]].assign(start=0, days=40), "B": people[["id"]].assign(start=45, days=90)}
    seen = {"cough": people[["id"]].assign(date=50), "old": people[["id"]].assign(date=10)}
    options = {"every": 30, "episodes": {"drug": drugs}, "supply": "days", "records": seen, "lookback": {"old": 35}}
    with pytest.warns(cr.DataWarning) as caught:
        rows = cr.person_time(people, **options, followup=90)
    assert "'cough' was measured after the stop" in str(caught[0].message)
    assert "measured_before='drug'" in str(caught[0].message)
    assert (rows["cough"][:3].tolist(), rows["old"][:3].tolist()) == ([0, 0, 1], [0, 1, 0])
    rows = cr.person_time(people, **options, measured_before="drug")
    assert (rows["cough"][:4].tolist(), rows["old"][:4].tolist()) == ([0, 0, 0, 1], [0, 1, 1, 0])


@pytest.mark.parametrize("frame", LIBRARIES)
def test_the_records_of_others_are_left_out_whatever_they_hold(frame):
    labs = frame({"id": [9, 1, 9, 1], "date": [None, 0, 0, 40], "grade": ["x", "low", "y", "high"]})
    fills = frame({"id": [8, 1], "start": [0, 0], "days": [-1, 31]})
    people = frame({"id": [1], "start": [0], "end": [70]})
    rows, counts = cr.person_time(
        people, every=30, measures=labs, episodes={"A": fills}, supply="days", others="drop", return_counts=True
    )
    assert np.array([rows["grade"], rows["A"]], object).tolist() == [["low", "low", "high"], [1, 1, 0]]
    assert (counts["measures: records of others"], counts["episodes['A']: records of others"]) == (2, 1)


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ([1, 2], ["1", "3"], "text there, but numbers in people"),
        (["1", "2"], [1.0, 3.0], "numbers there, but text in people"),
        (["a", "b"], ["a", "b "], "differ only by spaces"),
        (["007", "100"], ["7", "100"], "leading zeros"),
        (["7", "100"], ["007", "100"], "leading zeros"),
        ([123_456_789, 5], np.float32([123_456_789, 5]), "Floats cannot hold"),
    ],
)
def test_ids_in_another_form_are_not_dropped_as_others(ours, theirs, message):
    people, seen = pd.DataFrame({"id": ours, "start": 0, "end": 9}), pd.DataFrame({"id": theirs, "date": 0})
    with pytest.raises(cr.DataError, match=message):
        cr.person_time(people, every=3, records={"x": seen}, others="drop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": {"drug": {"None": FIRST, "B": SECOND}}}, "those on no drug"),
        ({"episodes": {"drug": {"A": FIRST, "A + B": SECOND}}}, "reads as the level"),
        ({"episodes": {"drug": {1: FIRST, 2: SECOND}}}, "must be text"),
        ({"episodes": {"drug": {"A": FIRST, "B": FIRST}}}, "are the same table"),
        ({"episodes": {"drug": {"A": FIRST, "B": "b.csv"}}}, r"episodes\['drug'\]\['B'\] must be a pandas"),
        ({"episodes": {"drug": {"A": FIRST, "B": SECOND}}, "gap": {"A": 3}}, r"gap=\{'drug': \{'A'"),
        ({"episodes": {"A": FILLS}}, "no column 'stop'.*supply="),
        ({"episodes": {"A": FILLS}, "supply": "day"}, "Did you mean 'days'"),
        ({"episodes": {"A": FILLS}, "supply": 30}, "name of a column"),
        ({"episodes": {"A": FILLS, "B": FIRST}, "supply": "days"}, "only some tables have a supply"),
        ({"episodes": {"A": FILLS}, "supply": "days", "episode_stop": "to"}, "only one of them"),
        ({"episodes": {"A": FILLS}, "supply": "days", "stockpile": "yes"}, "True or False"),
        ({"episodes": {"A": FIRST}, "stockpile": True}, "needs supply="),
        ({"supply": "days"}, "applies to episodes="),
        ({"episodes": {"A": FILLS.assign(days=[30, NAN])}, "supply": "days"}, r"missing.* on 1 row.*\(id 1\)"),
        ({"episodes": {"A": FILLS.assign(days=[30, np.inf])}, "supply": "days"}, "endless"),
        ({"episodes": {"A": FILLS.assign(days=["30", "a month"])}, "supply": "days"}, "no length on 1 row"),
        ({"episodes": {"A": FILLS.assign(days=pd.Timedelta(days=3))}, "supply": "days"}, "units of the times"),
        ({"episodes": {"A": FILLS.assign(days=[30, -30])}, "supply": "days"}, "negative on 1 row"),
        ({"episodes": {"A": FILLS.assign(start=[0, NAN])}, "supply": "days"}, "'start' in episodes.* is missing"),
        ({"records": own(date=[0])}, "must be a dict"),
        ({"records": {"x": own(date=[0, NAN])}}, r"'date' in records\['x'\] is missing"),
        ({"records": {"x": own(day=[0])}}, "measure_date="),
        ({"records": {"x": own(date=["2020-01-01"])}}, "all times dates, or all numbers"),
        ({"records": {"x": own(date=[0], id=2)}}, "pass others='drop'"),
        ({"records": {"D": own(date=[0])}, "events": {"D": own(date=[0])}}, "two columns called 'D'"),
        ({"records": {"hf": own(date=[0])}, "lookback": {"hff": 3}}, "Did you mean 'hf'"),
        ({"records": {"hf": own(date=[0])}, "lookback": -3}, "not negative"),
        ({"measures": own(date=[0], x=1), "lookback": 3}, "applies to records="),
        ({"measures": own(date=[0])}, "or pass it in records="),
        ({"events": {"D": own(date=[NAN, 3])}}, r"'date' in events\['D'\] is missing"),
        ({"events": {"D": pd.Series([3])}}, "or a table with an id and a date"),
        ({"events": dict.fromkeys("DE", own(date=[3]))}, "are the same table"),
        ({"followup": "1 year"}, "must be a number"),
        ({"followup": 12}, "Nobody has a row.*Check followup="),
        ({"followup": 0}, "Nobody has a row.*Check followup="),
        ({"others": "ignore"}, "Use one of 'raise', 'drop'"),
    ],
)
def test_a_fault_is_named(options, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        one(**options)


IDS = pd.DataFrame({"id": range(60)})
REFILLS = IDS.merge(pd.DataFrame({"start": [0, 28, 56], "days": 30}), how="cross")
TWICE = pd.concat([IDS.assign(date=-9)[:10], IDS.assign(date=20)])


def dispensed(table, **options):
    return {"episodes": {"A": table}, "supply": "days"} | options


@pytest.mark.parametrize(
    ("name", "slip", "twin"),
    [
        ("zero-supply", dispensed(REFILLS.assign(days=[0] * 3 + [30] * 177)), dispensed(REFILLS)),
        ("supply-outlasts-refills", dispensed(REFILLS.assign(days=300)), dispensed(REFILLS.assign(days=90))),
        ("same-day-refills", dispensed(pd.concat([REFILLS] * 2), stockpile=True), dispensed(pd.concat([REFILLS] * 2))),
        ("events-before-entry", {"events": {"D": TWICE}}, {"events": {"D": TWICE}, "records": {"x": TWICE.copy()}}),
        ("events-before-entry", {"events": {"D": IDS.assign(date=IDS["id"] - 1)}}, {"events": {"D": TWICE[9:]}}),
        ("events-at-entry", {"events": {"D": IDS.assign(date=0)}}, {"events": {"D": IDS.assign(date=[0, 30] * 30)}}),
        (
            "unsplit-table",
            {"records": {"heart_failure": IDS.assign(date=0, code=["Heart failure", "gout"] * 30)}},
            {"records": {"heart_failure": IDS.assign(date=0, code=["I50.0", "I50.9"] * 30, notes=[[1]] * 60)}},
        ),
        (
            "no-records-left",
            {"records": {"x": IDS.assign(id=99, date=0)}, "others": "drop"},
            {"records": {"x": IDS.assign(id=IDS["id"] + 59, date=0)}, "others": "drop"},
        ),
        (
            "prevalent-users",
            dispensed({"x": REFILLS.assign(start=REFILLS["start"] - 40)}),
            dispensed({"x": REFILLS.assign(start=REFILLS["start"] - 40)}, lags=True),
        ),
    ],
)
def test_a_slip_gets_its_warning_and_its_sound_twin_gets_none(name, slip, twin):
    people, options = IDS.assign(start=0), {"end": None, "every": 30, "followup": 60}
    with pytest.warns(cr.DataWarning) as caught:
        cr.person_time(people, **options | slip)
    assert [warning.message.name for warning in caught] == [name]
    cr.person_time(people, **options | twin)
