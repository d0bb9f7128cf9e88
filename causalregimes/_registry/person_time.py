"""The public function, which hands the tables to one process or to Dask."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from causalregimes._core.arguments import flag, one_of
from causalregimes._core.findings.table import read_ignore
from causalregimes._core.memory import explains_lack_of_memory
from causalregimes._registry.build import PersonTimeRequest, Tables
from causalregimes._registry.options import (
    episode_tables,
    event_sources,
    measure_tables,
    record_tables,
    supply_columns,
    treatment_drugs,
)
from causalregimes._registry.tables import Table


@explains_lack_of_memory
def person_time(
    people: Any,
    *,
    id: str = "id",
    start: str = "start",
    end: str | None = "end",
    every: Any,
    until: Any = None,
    origin: Any = None,
    events: Mapping[str, Any] | None = None,
    measures: Any = None,
    episodes: Mapping[str, Any] | None = None,
    max_age: Any = None,
    gap: Any = None,
    lags: bool = False,
    measure_id: str | None = None,
    measure_date: str = "date",
    episode_id: str | None = None,
    episode_start: str = "start",
    episode_stop: str = "stop",
    return_counts: bool = False,
    ignore: str | Iterable[str] | None = None,
    measured_before: str | Iterable[str] | None = None,
    round_losses: bool = False,
    supply: str | Mapping[str, Any] | None = None,
    stockpile: bool = False,
    records: Mapping[str, Any] | None = None,
    lookback: Any = None,
    followup: Any = None,
    others: Literal["raise", "drop"] = "raise",
) -> Any:
    """Turns registry tables into person-time: a row for each subject and interval, ready for `fit`.

    Row t covers [start + t * every, start + (t + 1) * every). Its measures, records and episodes are those known
    when it starts, so there is no look-ahead and no immortal time. A subject's rows stop at their first event or their
    end.

    Parameters
    ----------
    people
        A pandas, polars, pyarrow or Dask frame with a row for each subject. Its columns other than `start`, `end` and
        the events are carried to every row, so they should be known at entry.
    id, start, end
        Its columns for the subject, and for the start and end of their follow-up. Times are all dates or all numbers.
        A subject whose end is missing is followed to `until` or for `followup`, as everyone is with `end=None`.
    every
        The length of a row: a number, a timedelta, or text such as "30D", "12h", "2 weeks" or "3 months".
    until
        The end of the study. A row is kept only if it stops by then. Without it or `followup`, everyone with no event
        is lost.
    origin
        Puts everyone's rows on one calendar, whose row t = 0 starts at this time. A subject's first row is then the
        first that starts on or after their own start.
    events
        Maps each new column to the column of `people` that holds the event's time, which is missing for those without
        it. Or maps it to a frame with an id and a date, whose first record on or after the subject's start is the
        event. Earlier records are counted. The new column is 1 on the row that holds the subject's first event, if
        that is no later than their end. The first named wins a tie.
    measures
        A frame, or a list of frames, with an id, a date, and a column for each measure. A row takes each measure's
        last known value on or before the row's start.
    episodes
        Maps each new column to a frame with an id, a start and a stop. The column is 1 if an episode has
        start <= the row's start < stop + gap. An episode whose stop is missing goes on for good. A dict of frames,
        as in `{"drug": {"A": a, "B": b}}`, gives one categorical column with the levels "none", "A", "B" and "A + B".
    max_age
        A measure is missing on a row if its last value is more than this old. One length, or a dict by column.
    gap
        How long an episode still counts after its stop, which bridges late refills. One length, or a dict with the keys
        of `episodes`. For a column of several drugs, its value may be a dict by drug.
    lags
        Whether each episode column `A` comes with `A_lag`, its value on the row before. On a subject's first row that
        tells who was on treatment already. Without it, `fit` takes everyone as untreated before their first row.
    measure_id, measure_date, episode_id, episode_start, episode_stop
        The names of those columns in `measures` and `episodes`. The first two also serve `records` and the tables of
        `events`. The ids have the name `id` by default.
    return_counts
        Whether to return the counts too.
    ignore
        The names of warnings that you have looked into and accept, such as `["left-out-of-rows"]`. They are not raised.
    measured_before
        The key of `episodes` that is the treatment, or a list of several. On a row that first shows a start or a stop
        of it, the measures and records are those known when it started or stopped, so that they cannot be its effects.
    round_losses
        Whether a loss to follow-up counts at the nearer limit of its row, much as in an actuarial life table. Those
        lost in the second half of a row then complete it, and are lost on one more row. Otherwise the time of the lost
        on their last row is left out, which overstates risks if many are lost on each row.
    supply
        The column of the tables of `episodes` that says how long each lasts, in place of a stop. It is in days if the
        times are dates, and otherwise in their units. If only some tables have it, pass a dict as for `gap`.
    stockpile
        Whether an early refill starts only when the earlier supplies of that drug run out. It needs `supply`.
    records
        Maps each new column to a frame with an id and a date, such as the diagnoses of one disease. The column is 1
        if the subject has a record on or before the row's start, and otherwise 0.
    lookback
        A record counts only if it is at most this long before the row's start. One length, or a dict with the keys of
        `records`.
    followup
        The planned length of follow-up, such as "5 years". A row is kept only if it stops within this time of the
        subject's start, and nobody is lost by reaching it.
    others
        What to do with the records of people who are not in `people`: "raise" an error, or count and "drop" them.

    Returns
    -------
    rows
        A frame of the same library as `people`, sorted by id and time. It has the id, `t`, `start`, `stop`, the carried
        columns, the measures, the records, the episodes, the events and `lost`. `lost` is 1 on the row that holds the
        end of a subject with no event. If any table is a Dask frame, so is the result. The tables are then checked and
        counted at the call, and the rows are built when they are used.
    counts
        With `return_counts=True`, a dict that counts the subjects, events and records that the rows hold and leave out.
        A pandas frame always has it as `rows.attrs["counts"]`.

    Raises
    ------
    DataError
        If an event or an end precedes the subject's start, a supply is missing or negative, or an id is not in
        `people`, among other faults.

    Warns
    -----
    DataWarning
        If a subject has no row, or if no row holds a first event that came by `until`. Events in rows that `until`
        cuts short are only counted, unless they are over 5% of their kind. Also if many stops of treatment are short
        breaks between episodes, or if a carried column looks like the date of an event during follow-up. And if what
        happens inside the rows can move an estimate: measures or events that follow a change of treatment, episodes
        that are closed at an event, losses, or a planned end that counts as a loss. And if a table of events has many
        records before or at entry, or many supplies are 0, repeated or far too long.

    Examples
    --------
    >>> import causalregimes as cr
    >>> import pandas as pd
    >>> people = pd.DataFrame({"id": [1, 2], "entry": [0, 10], "exit": [90, 50], "stroke": [70, None]})
    >>> labs = pd.DataFrame({"id": [1, 1, 2], "date": [-5, 31, 10], "ldl": [4.1, 3.2, 2.9]})
    >>> statins = pd.DataFrame({"id": [1], "start": [12], "stop": [200]})
    >>> cr.person_time(people, start="entry", end="exit", every=30,
    ...                events={"D": "stroke"}, measures=labs, episodes={"A": statins})
       id  t  start  stop  ldl  A  D  lost
    0   1  0      0    30  4.1  0  0     0
    1   1  1     30    60  4.1  1  0     0
    2   1  2     60    90  3.2  1  1     0
    3   2  0     10    40  2.9  0  0     0
    4   2  1     40    70  2.9  0  0     1

    From claims, with two drugs, their days' supply and a diagnosis in the last 45 days:

    >>> first = pd.DataFrame({"id": [1, 1], "start": [0, 20], "days": [30, 30]})
    >>> second = pd.DataFrame({"id": [1, 2], "start": [55, 10], "days": [30, 30]})
    >>> bleeds = pd.DataFrame({"id": [1, 3], "date": [-10, 5]})
    >>> cr.person_time(people[["id", "entry", "exit"]], start="entry", end="exit", every=30, followup=90,
    ...                episodes={"drug": {"A": first, "B": second}}, supply="days", stockpile=True,
    ...                records={"bled": bleeds}, lookback=45, others="drop")
       id  t  start  stop  bled  drug  lost
    0   1  0      0    30     1     A     0
    1   1  1     30    60     1     A     0
    2   1  2     60    90     0     B     0
    3   2  0     10    40     0     B     0
    4   2  1     40    70     0  none     1
    """
    cohort, sources = Table.of(people, "people"), event_sources(events)
    drugs = episode_tables(episodes, episode_id or id)
    event_tables = {name: source for name, source in sources.items() if isinstance(source, Table)}
    tables = Tables(cohort, measure_tables(measures), record_tables(records), event_tables, drugs)
    stockpile = flag("stockpile", stockpile, False)
    request = PersonTimeRequest(
        id=id,
        start=start,
        end=end,
        every=every,
        until=until,
        origin=origin,
        followup=followup,
        events={name: source if isinstance(source, str) else None for name, source in sources.items()},
        max_age=max_age,
        lookback=lookback,
        gap=gap,
        supply=supply_columns(supply, stockpile, episode_stop, drugs),
        stockpile=stockpile,
        lags=lags,
        measure_id=measure_id or id,
        measure_date=measure_date,
        episode_id=episode_id or id,
        episode_start=episode_start,
        episode_stop=episode_stop,
        ignore=read_ignore(ignore),
        measured_before=treatment_drugs(measured_before, drugs, bool(tables.measures or tables.records)),
        round_losses=flag("round_losses", round_losses, False),
        drops_others=one_of("others", others, ("raise", "drop")) == "drop",
    )
    if any(table.library == "dask" for table in tables.all()):
        from causalregimes._registry.partitioned import person_time_in_partitions

        rows, counts = person_time_in_partitions(request, tables)
    else:
        rows, counts = request.checked(tables)()
        if cohort.library == "pandas":
            rows.attrs["counts"] = dict(counts)
    return (rows, counts) if return_counts else rows
