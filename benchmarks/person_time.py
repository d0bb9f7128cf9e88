"""Prints the time and peak memory of `person_time` on simulated tables, as a Markdown table. Needs Linux or macOS.

Usage: python benchmarks/person_time.py [PEOPLE]

Each of 100,000 people has 20 records of two measures, 10 prescriptions and 60 rows. The tables are in random order.
As claims, the records are diagnoses with a look-back, and the prescriptions are stockpiled dispensings of two drugs.
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import causalregimes as cr

CASES = ("pandas", "polars", "pandas, text ids", "pandas, calendar months", "pandas, time zone")
CASES += ("pandas, claims", "pandas, claims, calendar months")


def tables(n: int, case: str) -> list[pd.DataFrame]:
    random = np.random.default_rng(0)
    ids = np.char.add("P", np.arange(n).astype(str)) if "text" in case else np.arange(n)
    entry = np.datetime64("2010-01-01", "us") + random.integers(0, 3000, n).astype("timedelta64[D]")
    span = 1810 if "months" in case else 1790  # within row 59

    def after(subjects: np.ndarray, days: np.ndarray) -> pd.Series:
        dates = pd.Series(entry[subjects] + days.astype("timedelta64[D]"))
        return dates.dt.tz_localize("Europe/Oslo") if "zone" in case else dates

    who = random.permutation(n)
    people = {"id": ids[who], "entry": after(who, np.zeros(n)), "exit": after(who, np.full(n, span))}
    people |= {"stroke": people["exit"].where(random.random(n) < 0.2), "age": random.integers(50, 86, n)}
    who, visit = np.divmod(random.permutation(20 * n), 20)
    labs = {"id": ids[who], "date": after(who, 90 * visit - random.integers(0, 90, len(who)))}
    labs |= {
        name: np.where(random.random(len(who)) < 0.1, np.nan, random.normal(size=len(who))) for name in ("ldl", "hb")
    }
    who, day = random.integers(0, n, 10 * n), random.integers(0, span, 10 * n)
    drugs = {"id": ids[who], "start": after(who, day), "stop": after(who, day + 90)}
    return [pd.DataFrame(table) for table in (people, labs, drugs)]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run(n: int, case: str) -> None:
    people, labs, drugs = tables(n, case)
    if case == "polars":
        import polars

        people, labs, drugs = map(polars.from_pandas, (people, labs, drugs))
    options = {"every": "1 month" if "months" in case else "30D", "gap": "14D"}
    if "claims" in case:
        strokes = people[["id", "stroke"]].dropna().rename(columns={"stroke": "date"})
        people, drugs = people.drop(columns="stroke"), drugs.assign(days=90)
        options |= {"episodes": {"drug": {"A": drugs[::2], "B": drugs[1::2]}}, "supply": "days", "stockpile": True}
        options |= {"records": {"ever": labs[::2], "recent": labs[1::2]}, "lookback": {"recent": "1 year"}}
        options |= {"events": {"D": strokes}, "followup": "5 years", "others": "drop"}
    else:
        options |= {"events": {"D": "stroke"}, "measures": labs, "max_age": "365D", "episodes": {"A": drugs}}
    before, start = peak_megabytes(), time.perf_counter()
    rows = cr.person_time(people, start="entry", end="exit", **options)
    seconds = time.perf_counter() - start
    print(f"| {case} | {len(rows):,} | {seconds:.1f} | {before:,.0f} | {peak_megabytes():,.0f} |")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--run", size, case]:
            run(int(size), case)
        case sizes:
            print("| Tables | Rows | Seconds | Peak MB before | Peak MB |\n|---|---|---|---|---|", flush=True)
            for case in CASES:
                subprocess.run([sys.executable, __file__, "--run", *(sizes or ["100000"]), case], check=True)
