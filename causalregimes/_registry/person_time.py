"""The public function, which hands the tables to one process or to Dask."""

from collections.abc import Iterable, Mapping
from typing import Any

from causalregimes._core.arguments import flag
from causalregimes._core.findings.table import read_ignore
from causalregimes._core.memory import explains_lack_of_memory
from causalregimes._registry.build import PersonTimeRequest, Tables
from causalregimes._registry.options import event_columns, measure_tables, named, treatment_names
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
    events: Mapping[str, str] | None = None,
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
) -> Any:
    """Turns registry tables into person-time: a row for each subject and interval, ready for `fit`.

    Row t covers [start + t * every, start + (t + 1) * every). Its measures and episodes are those known when it
    starts, so there is no look-ahead and no immortal time. A subject's rows stop at their first event or their end.

    Parameters
    ----------
    people
        A pandas, polars, pyarrow or Dask frame with a row for each subject. Its columns other than `start`, `end` and
        the events are carried to every row, so they should be known at entry.
    id, start, end
        Its columns for the subject, and for the start and end of their follow-up. Times are all dates or all numbers.
        A subject whose end is missing is followed to `until`, as everyone is with `end=None`.
    every
        The length of a row: a number, a timedelta, or text such as "30D", "12h", "2 weeks" or "3 months".
    until
        The end of the study. A row is kept only if it stops by then. Without it, everyone with no event is lost.
    origin
        Puts everyone's rows on one calendar, whose row t = 0 starts at this time. A subject's first row is then the
        first that starts on or after their own start.
    events
        Maps each new column to the column of `people` that holds the event's time, which is missing for those without
        it. The new column is 1 on the row that holds the subject's first event, if that is no later than their end.
        The first named wins a tie.
    measures
        A frame, or a list of frames, with an id, a date, and a column for each measure. A row takes each measure's
        last known value on or before the row's start.
    episodes
        Maps each new column to a frame with an id, a start and a stop. The column is 1 if an episode has
        start <= the row's start < stop + gap. An episode whose stop is missing goes on for good.
    max_age
        A measure is missing on a row if its last value is more than this old. One length, or a dict by column.
    gap
        How long an episode still counts after its stop, which bridges late refills. One length, or a dict with the keys
        of `episodes`.
    lags
        Whether each episode column `A` comes with `A_lag`, its value on the row before. On a subject's first row that
        tells who was on treatment already. Without it, `fit` takes everyone as untreated before their first row.
    measure_id, measure_date, episode_id, episode_start, episode_stop
        The names of those columns in `measures` and `episodes`. The ids have the name `id` by default.
    return_counts
        Whether to return the counts too.
    ignore
        The names of warnings that you have looked into and accept, such as `["left-out-of-rows"]`. They are not raised.
    measured_before
        The key of `episodes` that is the treatment, or a list of several. On a row that first shows a start or a stop
        of it, the measures are those known when it started or stopped, so that they cannot be its effects.
    round_losses
        Whether a loss to follow-up counts at the nearer limit of its row, much as in an actuarial life table. Those
        lost in the second half of a row then complete it, and are lost on one more row. Otherwise the time of the lost
        on their last row is left out, which overstates risks if many are lost on each row.

    Returns
    -------
    rows
        A frame of the same library as `people`, sorted by id and time. It has the id, `t`, `start`, `stop`, the carried
        columns, the measures, the episodes, the events and `lost`. `lost` is 1 on the row that holds the end of a
        subject with no event. If any table is a Dask frame, so is the result. The tables are then checked and counted
        at the call, and the rows are built when they are used.
    counts
        With `return_counts=True`, a dict that counts the subjects, events and records that the rows hold and leave out.
        A pandas frame always has it as `rows.attrs["counts"]`.

    Raises
    ------
    DataError
        If an event or an end precedes the subject's start, or an id is not in `people`, among other faults.

    Warns
    -----
    DataWarning
        If a subject has no row, or if no row holds a first event that came by `until`. Events in rows that `until`
        cuts short are only counted, unless they are over 5% of their kind. Also if many stops of treatment are short
        breaks between episodes, or if a carried column looks like the date of an event during follow-up. And if what
        happens inside the rows can move an estimate: measures or events that follow a change of treatment, episodes
        that are closed at an event, losses, or a planned end that counts as a loss.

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
    """
    cohort, events = Table.of(people, "people"), event_columns(events)
    given = named(episodes, "episodes", "{'A': prescriptions}")
    spells = {name: Table.of(table, f"episodes['{name}']") for name, table in given.items()}
    tables = Tables(cohort, measure_tables(measures), spells)
    columns = measure_id or id, measure_date, episode_id or id, episode_start, episode_stop
    timing = treatment_names(measured_before, spells, bool(tables.measures)), flag("round_losses", round_losses, False)
    request = PersonTimeRequest(
        id, start, end, every, until, origin, events, max_age, gap, lags, *columns, read_ignore(ignore), *timing
    )
    if any(table.library == "dask" for table in tables.all()):
        from causalregimes._registry.partitioned import person_time_in_partitions

        rows, counts = person_time_in_partitions(request, tables)
    else:
        rows, counts = request.checked(tables)()
        if cohort.library == "pandas":
            rows.attrs["counts"] = dict(counts)
    return (rows, counts) if return_counts else rows
