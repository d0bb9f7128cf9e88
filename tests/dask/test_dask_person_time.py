"""Dask frames give the rows, counts, errors and warnings of the pandas frames."""

import datetime as dt
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import causalregimes as cr
from causalregimes._dask.frames import by_subject
from causalregimes._registry import partitioned

NAN, ID = np.nan, np.arange(40)
PEOPLE = pd.DataFrame({"id": ID, "start": ID, "end": ID + 95, "stroke": np.where(ID % 3, NAN, ID + 70), "sex": "f"})
PEOPLE["sex"] = PEOPLE["sex"].astype("category")
LABS = pd.DataFrame({"id": [*ID, *ID], "date": [*ID, *(ID + 40)], "ldl": range(80), "smokes": True})
DRUGS = pd.DataFrame({"id": ID[::2], "start": ID[::2] + 20, "stop": np.where(ID[::2] < 30, 100, NAN)})
TIMES = ("start", "end", "stroke", "date", "stop")


@pytest.fixture(autouse=True)
def in_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def scattered(table):
    """With each subject's records in any partitions, and one partition empty."""
    parts = [table.iloc[:0], table.iloc[::2], table.iloc[1::2]]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), meta=table.iloc[:0], verify_meta=False)


def call(people, labs, drugs, **options):
    """The rows, the counts and the warnings."""
    usual = {
        "every": 30,
        "events": {"D": "stroke"},
        "measures": labs,
        "episodes": None if drugs is None else {"A": drugs},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows, counts = cr.person_time(people, **usual | options, return_counts=True)
        parts = dask.compute(*rows.to_delayed()) if isinstance(rows, dd.DataFrame) else None
    return rows, parts, list(counts.items()), [(w.category, str(w.message), w.filename) for w in caught]


def same(tables, frames=None, **options):
    """The partitions and the warnings, once all is known to be as in pandas."""
    expected, _, *told = call(*tables, **options)
    rows, parts, *said = call(*frames or [None if table is None else scattered(table) for table in tables], **options)
    assert said == told
    expected = expected.astype({name: rows.dtypes[name] for name in expected if expected[name].dtype == object})
    for part in (rows._meta, *parts):
        pd.testing.assert_frame_equal(part.iloc[:0], expected.iloc[:0])
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), expected, check_exact=True)
    return parts, " ".join(text for _, text, _ in said[1])


def dated(table, form=lambda dates: dates):
    day = pd.Timestamp("2020-03-01")
    return table.assign(**{c: form(day + pd.to_timedelta(table[c], unit="D")) for c in table if c in TIMES})


@settings(max_examples=4)
@given(until=st.integers(35, 140), origin=st.sampled_from([None, 0, 0.5]), max_age=st.sampled_from([None, 10, 30]))
def test_scattered_records_give_the_rows_of_pandas_in_every_partition(until, origin, max_age):
    same([PEOPLE, LABS, DRUGS], until=until, origin=origin, max_age=max_age, gap=5, lags=True)


def test_a_gap_in_one_partition_sets_the_types_in_all_and_a_partition_may_have_no_row():
    parts, _ = same([PEOPLE.assign(start=np.where(ID < 39, 0, 60)), LABS.assign(date=0).iloc[1:40], None], until=65)
    assert (parts[-1].ldl.dtype, parts[-1].smokes.dtype, parts[-1].ldl.hasnans) == (float, "boolean", False)
    parts, _ = same([PEOPLE.iloc[[0, 38, 39]], None, None], until=30)
    assert [len(part) for part in parts][:2] == [1, 0]


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates.dt.tz_localize("Europe/Oslo").dt.as_unit("ns"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Oslo").dt.strftime("%Y-%m-%dT%H:%M%z").astype("category"),
    ],
    ids=["zone", "objects", "text whose offset differs between partitions"],
)
def test_dates_are_read_as_in_the_whole_column(form):
    same([dated(PEOPLE, form).assign(born=dt.date(1950, 1, 1)), dated(LABS, form), None], every="1 month")


def test_the_rounding_of_single_floats_in_one_partition_holds_in_all():
    people = PEOPLE.assign(start=0.0, end=np.where(ID, 2, 2.5).astype("float32"), stroke=1 - 1e-8)
    parts, _ = same([people, None, None], every=1)
    assert parts[-1].query("D == 1").t.eq(1).all()


def test_ids_may_be_the_index_and_differ_in_type_and_tables_in_library():
    tables = [PEOPLE.set_index("id"), LABS.astype({"id": float}), DRUGS.astype({"id": "category"})]
    same(tables, [dd.from_pandas(tables[0], 3), pl.from_pandas(tables[1]), tables[2]])
    tables = [table.assign(id="p" + table.id.astype(str)) for table in (PEOPLE, LABS, DRUGS)]
    same(tables, [tables[0], scattered(tables[1].astype({"id": object})), pa.table(tables[2])])


def test_categories_that_dask_does_not_know_yet_are_those_of_all_partitions():
    frame = dd.from_pandas(PEOPLE.assign(sex=np.where(ID < 30, "m", "f")), 3).astype({"sex": "category"})
    same([frame.compute(), None, None], [frame, None, None])


def test_partitions_hold_ranges_of_ids_and_a_moderate_number_of_rows(monkeypatch):
    monkeypatch.setattr(partitioned, "_ROWS", 800)
    monkeypatch.setattr(partitioned, "_SAMPLE", 25)
    parts, _ = same([PEOPLE, None, None], [dd.from_pandas(PEOPLE[::-1], 1, sort=False), None, None], every=1)
    assert len(parts) == 5
    assert max(map(len, parts)) < 1000


def changed(table, change):
    tables = [PEOPLE, LABS if table == 1 else None, DRUGS if table == 2 else None]
    tables[table] = change(tables[table])
    return tables


FAULTS = {
    "an earlier check in a later partition": (
        0,
        lambda d: d.assign(stroke=d.end.mask(ID < 9, -1), end=d.end.mask(ID > 38, 0)),
    ),
    "repeated people": (0, lambda d: pd.concat([d, d[::-5]])),
    "missing ids": (0, lambda d: d.assign(id=d.id.mask(ID % 7 == 0))),
    "no end": (0, lambda d: d.assign(end=d.end.mask(ID % 4 == 0))),
    "too many rows": (0, lambda d: d.assign(end=2e9, stroke=NAN)),
    "no people": (0, lambda d: d.iloc[:0]),
    "no id": (0, lambda d: d.rename(columns={"id": "ID"})),
    "unknown ids": (1, lambda d: d.assign(id=60 - 2 * d.id)),
    "ids as text": (1, lambda d: d.astype({"id": str})),
    "unread dates": (1, lambda d: d.assign(date=np.where(d.id == 39, "soon", "2020-01-01"))),
    "two values at once": (1, lambda d: pd.concat([d, d[:40][::-6].assign(ldl=-1)])),
    "backward episodes": (2, lambda d: d.assign(stop=30)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_get_the_error_of_pandas_at_the_call(fault):
    tables, errors = changed(*FAULTS[fault]), []
    for people, labs, drugs in (tables, [None if table is None else scattered(table) for table in tables]):
        with pytest.raises(cr.DataError) as caught:
            cr.person_time(
                people,
                every=30,
                events={"D": "stroke"},
                measures=labs,
                episodes=None if drugs is None else {"A": drugs},
            )
        errors.append(str(caught.value))
    assert errors[1] == errors[0]


SLIPS = {
    "5 subjects (ids 0, 8, 16, 24, 32) were on": (2, lambda d: d[::4].assign(start=-50)),
    "only 0 and 1": (0, lambda d: d.assign(start=0, stroke=np.where(ID % 8, NAN, 1))),
    "several tests": (1, lambda d: d.assign(value=1, test=np.where(d.id < 39, "hb", "ldl"))),
    "": (0, lambda d: d.assign(stroke=d.end.mask(ID == 39))),
}


@pytest.mark.parametrize("words", SLIPS)
def test_whether_to_warn_is_decided_on_all_partitions(words):
    _, said = same(changed(*SLIPS[words]))
    assert words in said if words else not said


def test_a_cluster_gives_the_same_rows(client):
    with dask.config.set(scheduler="distributed"):
        same([PEOPLE, LABS, DRUGS], until=100)


def test_a_fit_need_not_shuffle_the_rows(monkeypatch):
    rows = cr.person_time(scattered(PEOPLE.assign(id=(ID * 7).astype(str))), every=30)
    monkeypatch.setattr(dd.DataFrame, "shuffle", lambda *_, **__: pytest.fail("The rows were shuffled."))
    partitions, n_rows = by_subject(rows, "id", "t")
    assert (len(partitions), n_rows) == (3, 160)


def test_late_refills_and_a_forgotten_event_are_counted_over_all_partitions():
    drugs = pd.DataFrame({"id": [*ID, *ID], "start": [*ID, *(ID + 31 + ID // 10)]})
    tables = [dated(PEOPLE.assign(stroke=PEOPLE.stroke - 30)), None, dated(drugs.assign(stop=drugs.start + 28))]
    _, said = same(tables, every="30D", events=None)
    assert "40 of them start in a short break" in said and "gap='6D'" in said and "rows of 14 subjects" in said


def test_claims_tables_give_the_rows_counts_and_warnings_of_pandas():
    """Only the last partition has anyone on both drugs, and only others have a negative supply."""
    everyone = pd.DataFrame({"id": np.arange(-5, 50)})
    first = pd.concat([everyone.assign(start=everyone.id + day, days=30) for day in (-5, 10)])
    first["days"] = first["days"].where(first.id < 40, -1)
    second = everyone[-12:].assign(start=50, days=pd.Timedelta(days=40))
    seen, strokes = (dated(everyone[::step].assign(date=20)) for step in (1, 2))
    people, first, second = dated(PEOPLE.drop(columns="stroke")), dated(first), dated(second)
    options = {"every": "30D", "followup": "80D", "supply": "days", "stockpile": True, "lookback": "45D", "lags": True}

    def rows(form):
        drugs = {"drug": {"A": form(first), "B": second}}
        tables = {"episodes": drugs, "records": {"hf": form(seen)}, "events": {"D": form(strokes)}}
        return call(people, dated(LABS.assign(id=LABS.id + 3)), None, **tables, **options, others="drop")

    (expected, _, *told), (found, parts, *said) = rows(lambda table: table), rows(scattered)
    assert said == told
    assert "events-before-entry" in str(said[1])
    assert found.dtypes["drug"].categories.tolist() == ["none", "A", "B", "A + B"]
    assert "A + B" not in parts[0]["drug"].tolist()
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), expected)


@pytest.mark.parametrize(("ids", "words"), [(ID.astype(str), "leading zeros"), (ID, "numbers there, but text")])
def test_ids_in_another_form_are_found_across_partitions(ids, words):
    people = scattered(PEOPLE.assign(id=[f"{id:02}" for id in ID]))
    with pytest.raises(cr.DataError, match=words):
        cr.person_time(people, every=30, records={"x": pd.DataFrame({"id": ids, "date": 0})}, others="drop")
