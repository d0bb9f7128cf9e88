"""A fit to a Dask frame gives the numbers, the errors and the warnings of the pandas frame."""

import gc
import os
import warnings
from weakref import WeakSet

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, RULES, flat, read, with_weights
from hypothesis import given
from hypothesis import strategies as st

import causalregimes as cr
from causalregimes._dask import frames, kept, shared, survey
from causalregimes._dask.passes import Passes, constant
from causalregimes._formula import observed
from causalregimes._inference.structured.matrix import Structured

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L"
TRIALS = f"trials: A_lag == 0 | {WEIGHTS}"


@pytest.fixture(autouse=True)
def few_shared_subjects(monkeypatch):
    """Otherwise every partition of these small cohorts would hold most of their subjects."""
    monkeypatch.setattr(shared, "_AT_RANDOM", 20)
    with dask.config.set(scheduler="synchronous"):
        yield


def scattered(data, count=2):
    """With each subject's rows in any partitions, and one partition empty."""
    data = data.sample(frac=1, random_state=0)
    parts = [data.iloc[at::count] for at in range(count)]
    return dd.from_delayed(list(map(dask.delayed, [data.iloc[:0], *parts])), meta=data.iloc[:0], verify_meta=False)


def both(formula, data, frame=None, **options):
    """The pandas fit and the Dask fit, once their numbers, warnings and summaries are known to be equal."""
    fits, said = [], []
    for own in (data, scattered(data) if frame is None else frame):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(cr.fit(formula, own, **options))
        said.append([(w.category, str(w.message)) for w in caught if w.category.__module__.startswith("causal")])
    assert said[1] == said[0]
    pd.testing.assert_series_equal(fits[1].params, fits[0].params, rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(fits[1].cov_params(), fits[0].cov_params(), rtol=1e-6, atol=1e-12)
    assert flat(fits[1]) == flat(fits[0])
    return fits


def same(fits, question):
    pd.testing.assert_frame_equal(question(fits[1]), question(fits[0]), rtol=1e-6, atol=1e-9)


def short(name, last=2):
    return read(name).query(f"t <= {last}")


CASES = {
    "gcomp": ("cohort.csv", f"Y ~ theta | {WEIGHTS} | outcome: L*A + scale(V)", {**RULES, "method": "gcomp"}),
    "dr, pooled": ("cohort.csv", f"Y ~ regime | {WEIGHTS} | outcome: L + A + C(t) pooled", ARMS),
    "dr, hazards": ("trials_stops.csv", f"hazard(D) ~ regime + t | {WEIGHTS} | outcome: L + A", ARMS),
    "repeated": ("trials_repeated.csv", f"repeated(Y) ~ regime * t | {WEIGHTS}", {**ARMS, "truncate": "90%"}),
    "histories": ("cohort.csv", f"last(Y) ~ A + scale(V) | {WEIGHTS}", {**LONG, "truncate": 3}),
    "risk over histories": ("trials_starts.csv", "risk(D) ~ A + t | treat: A ~ L if A_lag == 0 | censor: C ~ L", LONG),
    "a shifted dose": ("complete.csv", "Y ~ 1 | treat: L ~ L_lag + V | regime: natural(L) + 0.1", LONG),
    "late entry": ("trials_late.csv", f"hazard(D) ~ regime + followup | {TRIALS}", {**ARMS, "stabilize": True}),
    "risks in subgroups": (
        "trials_stops.csv",
        f"risk(D) ~ regime * followup * I(id % 2) | {TRIALS}",
        {**LONG, "regimes": {"always": 1, "rule": "L > 0"}, "stabilize": True, "truncate": 1.5},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_method_gives_the_fit_of_the_pandas_frame(name):
    file, formula, options = CASES[name]
    both(formula, short(file), **options)


def test_means_are_standardised_to_all_partitions_with_weights_and_clusters():
    data = with_weights(read("cohort.csv")).assign(site=lambda d: "s" + (d.id % 30).astype(str))
    formula = f"B ~ theta + bs(baseline(L), df=4) | {WEIGHTS}"
    fits = both(formula, data, **RULES, family="binomial", weights="w", cluster="site")
    same(fits, lambda res: res.contrast(1, 0, "ratio"))
    same(fits, lambda res: res.models["censor"].tidy())
    assert fits[1].models["censor"].nobs == len(data)


def test_a_sequence_of_trials_gives_its_curves_and_counts():
    options = {**LONG, "regimes": {"never": 0, "soon": "grace(L > 0, 1)"}, "stabilize": True}
    fits = both(f"risk(D) ~ regime * C(followup) | {TRIALS}", short("trials_stops.csv", 3), **options)
    for question in (lambda res: res.curves(), lambda res: res.positivity(), lambda res: res.trials("trial")):
        same(fits, question)
    weights = fits[1].weights.compute().set_index("trial", append=True).sort_index()
    pd.testing.assert_frame_equal(weights, fits[0].weights, rtol=1e-6)


@pytest.fixture(scope="module")
def plain():
    with dask.config.set(scheduler="threads"):
        return both(
            f"Y ~ theta | {WEIGHTS}", data := read("cohort.csv"), dd.from_pandas(data.set_index("id"), 3), **RULES
        )


def test_the_influence_is_a_lazy_frame(plain):
    assert isinstance(plain[1].influence, dd.DataFrame)
    pd.testing.assert_frame_equal(plain[1].influence.compute().sort_index(), plain[0].influence, rtol=1e-6)


def test_levels_that_only_one_partition_has_are_found():
    data = read("cohort.csv").assign(W=lambda d: d.id * 1.0, site=lambda d: np.where(d.id % 97, "a", "b"))
    frame = dd.from_pandas(data, 3).astype({"site": "category"})
    rare = "C((W > 100) * 1 + (W > 103) + (W > 106))"
    fits = both(f"Y ~ cum(A) + {rare} + site | {WEIGHTS}", data.astype({"site": "category"}), frame, **LONG)
    assert len(fits[1].params) == 6


FAULTS = {
    "a gap": lambda d: d.assign(L=d.L.mask(d.id % 41 == 0)),
    "a gap in the rule": lambda d: d.assign(ok=d.ok.mask(d.id % 41 == 0)),
    "a repeated row": lambda d: pd.concat([d, d[d.id % 59 == 0]], ignore_index=True),
    "a missing time": lambda d: d.assign(t=d.t.mask(d.id % 59 == 0)),
    "a covariate that varies": lambda d: d.assign(V=d.V.mask((d.id % 71 == 0) & (d.t == 1), 1 - d.V)),
    "a loss coded 2": lambda d: d.assign(C=d.C.mask(d.id % 71 == 0, 2)),
    "no rows": lambda d: d.iloc[:0],
    "a misspelt column": lambda d: d.rename(columns={"L": "l"}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_get_the_error_of_the_pandas_frame(fault, monkeypatch):
    monkeypatch.setattr(survey, "_CHECKED_ROWS", 300)
    data, errors = FAULTS[fault](read("cohort.csv")), []
    for frame in (data, scattered(data)):
        with pytest.raises(cr.CausalRegimesError) as caught:
            cr.fit(f"Y ~ V | {WEIGHTS} | regime: ok", frame, **LONG)
        errors.append((caught.type, str(caught.value)))
    assert errors[1] == errors[0]


def test_a_warning_comes_once_and_counts_all_partitions(monkeypatch):
    monkeypatch.setattr(survey, "_CHECKED_ROWS", 300)
    data = read("complete.csv").query("id % 50 != 0 or t < 2")
    with pytest.warns(cr.DataWarning) as caught:
        cr.fit("Y ~ cum(A) | treat: A ~ L + A_lag", scattered(data, 3), **LONG)
    (text,) = (str(w.message) for w in caught)
    assert text.startswith(f"{read('complete.csv').id.nunique() // 50} subjects (ids 50, 100, 150, 200, 250, ...) have")


def test_a_slip_that_is_found_in_a_sample_says_so(monkeypatch):
    monkeypatch.setattr(survey, "_CHECKED_ROWS", 1000)
    data = read("complete.csv").assign(V=lambda d: (d.id / 100).mask(d.id % 10 == 0, -999))
    with pytest.warns(cr.DataWarning, match=r"-999.*These figures are from a sample of \d+ subjects"):
        cr.fit("Y ~ 1 | treat: A ~ L + A_lag", scattered(data), **LONG, regimes=lambda history: history["V"] > 4)


@given(st.lists(st.lists(st.floats(-1e6, 1e6), max_size=12), min_size=1, max_size=3).filter(any))
def test_quantiles_over_partitions_are_numpys(parts):
    shares, passes = np.array([0, 0.37, 1]), Passes([constant(np.array(part)) for part in parts], np.zeros(0), False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(observed, "_BINS", 6)
        found = passes.run(lambda values: observed.Observed(values).quantiles(shares), {})
    np.testing.assert_allclose(found, np.quantile(np.concatenate(parts), shares), atol=1e-9)


def test_only_the_needed_columns_are_read_from_parquet(tmp_path, monkeypatch):
    import pyarrow.parquet as pq

    data, asked, usual = read("complete.csv"), set(), pq.ParquetFile.read
    dd.from_pandas(data, 2).to_parquet(tmp_path, write_index=False)
    monkeypatch.setattr(pq.ParquetFile, "read", lambda f, **k: asked.update(k["columns"]) or usual(f, **k))
    cr.fit("Y ~ cum(A) | treat: A ~ L + A_lag", dd.read_parquet(tmp_path), **LONG)
    assert asked == {"id", "t", "Y", "A", "L"}


@pytest.mark.parametrize("cuts", [[300, 600], [301, 602], [301, 302, 302, 600], "interleaved"])
def test_files_are_shuffled_only_if_their_ranges_of_ids_overlap(tmp_path, monkeypatch, cuts):
    monkeypatch.setattr(frames, "_ROWS", 100)
    data = read("complete.csv").iloc[:900]
    files = [data.index[::2], data.index[1::2]] if cuts == "interleaved" else np.split(data.index, cuts)[::-1]
    for number, rows in enumerate(files):
        data.loc[rows].to_parquet(tmp_path / f"{number}.parquet", index=False)
    monkeypatch.setattr(frames, "_hashed", frames._hashed if cuts == "interleaved" else None)
    parts = list(map(frames.unpacked, dask.compute(*frames.by_subject(dd.read_parquet(tmp_path), "id", "t")[0])))
    assert sum(part.id.nunique() for part in parts) == 300 and max(map(len, parts)) <= 200
    pd.testing.assert_frame_equal(pd.concat(parts).sort_values(["id", "t"], ignore_index=True), data)


def test_a_cluster_gives_the_same_fit_though_a_worker_dies(client, tmp_path):
    first, mark = os.getpid(), tmp_path / "died"

    def always(history):
        """It ends its worker once, when the data are long shuffled."""
        if os.getpid() != first:
            (tmp_path / f"{os.getpid()} {np.random.default_rng().random()}").touch()
            if len(list(tmp_path.iterdir())) > 8 and not mark.exists():
                mark.touch()
                os._exit(1)
        return 1

    with dask.config.set(scheduler="distributed"):
        fits = both(f"risk(D) ~ C(t) | {WEIGHTS}", short("trials_stops.csv"), **LONG, regimes=always)
        same(fits, lambda res: res.positivity())
    assert mark.exists()
    client.wait_for_workers(2, timeout=60)  # so that the cluster does not close while it restarts one


def test_pooling_sees_a_difference_in_one_subject_of_any_partition():
    data, formula = read("cohort.csv"), f"Y ~ regime + center(baseline(L)) | {WEIGHTS}"
    first = cr.fit(formula, scattered(data), **ARMS)
    shared_ids = first._fit.panel.ids
    imputed = data["id"] == data["id"][~data["id"].isin(shared_ids) & (data["C"] == 0)].iloc[0]
    with pytest.warns(cr.DataWarning, match="knots or its centre"):
        cr.pool([first, cr.fit(formula, scattered(data.assign(L=data["L"] + imputed / 7)), **ARMS)])
    pooled = cr.pool([first, cr.fit(formula, data.assign(Y=data["Y"] + 1), **ARMS)])
    assert f"Subjects: {data['id'].nunique():,}" in flat(pooled)


@pytest.fixture
def openings(monkeypatch):
    """The number of rows of each partition that is opened to prepare a model."""
    sizes, usual = [], shared.Piece.of

    def counted(partition, *more):
        sizes.extend([len(partition)] if len(partition) else [])
        return usual(partition, *more)

    monkeypatch.setattr(shared.Piece, "of", counted)
    return sizes


def test_each_partition_is_prepared_once_if_there_is_room(openings):
    data = short("trials_stops.csv")
    fits = both(f"risk(D) ~ regime * C(t) | {WEIGHTS}", data, dd.from_pandas(data, 3), **ARMS)
    same(fits, lambda res: res.positivity())
    assert len(openings) == 3 + 1  # the sample for the checks is the last


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("name", ["dr, pooled", "risks in subgroups"])
def test_partitions_without_room_are_prepared_again_and_give_the_same_fit(name, share, monkeypatch, openings):
    file, formula, options = CASES[name]
    frame = dd.from_pandas(data := short(file), 3)
    monkeypatch.setattr(kept, "_ALL", held := WeakSet())
    fits = [cr.fit(formula, frame, **options)] if share else []
    room = share * sum(snapshots.size for snapshots in held)
    monkeypatch.setattr(kept, "budget", lambda: room)
    openings.clear()
    fits += both(formula, data, frame, **options)  # for which the first fit gives up its room
    assert len(openings) > 10 and room / 2 <= sum(snapshots.size for snapshots in held) <= room
    del fits
    gc.collect()
    assert not held


def test_what_is_kept_may_be_lost_at_any_pass(monkeypatch):
    random, usual = np.random.default_rng(0), kept.Snapshots.load
    monkeypatch.setattr(kept.Snapshots, "load", lambda self, key: usual(self, key) if random.random() < 0.5 else None)
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ bs(L, df=4)"
    both(formula, short("trials_stops.csv"), **LONG, regimes={"all": 1, "rule": "L > 0"}, truncate="95%")


def test_a_kept_value_shares_its_arrays_and_nothing_else():
    array = np.arange(1000.0)
    snapshot = kept.Snapshot.of({"whole": array, "half": array[::2], "seen": []})
    snapshot.load()["seen"].append(1)
    again = snapshot.load()
    assert again["seen"] == [] and np.shares_memory(again["half"], array) and not again["whole"].flags.writeable
    assert array.nbytes < sum(snapshot.sizes().values()) < 1.1 * array.nbytes


def test_a_term_that_is_aliased_only_among_the_shared_subjects_is_kept():
    data = read("cohort.csv")
    formula = "Y ~ regime | treat: A ~ L + I(L * (id % 7 == 3) * (id > 200) * (id < 240)) + I(2 * L) | censor: C ~ L"
    fits = both(formula, data, dd.from_pandas(data, 3), **ARMS)
    same(fits, lambda res: res.models["treat"].tidy())


@pytest.fixture(scope="module")
def registry():
    """Thirty baseline covariates, one that changes in the last partition alone, and 200 sites, some local."""
    random, n = np.random.default_rng(0), 6000
    who, t = np.divmod(np.arange(4 * n), 4)
    data = pd.DataFrame({"id": who, "t": t, "L": random.normal(size=4 * n)})
    for j in range(30):
        data[f"x{j}"] = ((random.random(n) < 0.2).astype(np.int8) if j < 15 else random.normal(size=n))[who]
    data["weight"] = random.normal(size=n)[who] + (abs(who - 5500) < 3) * t / 10
    data["site"] = np.where(np.arange(n) % 4, np.arange(n) % 200, np.arange(n) * 50 // n * 4)[who]
    data["name"], data["w"] = "site " + data.site.astype(str), random.uniform(0.5, 2, n)[who]
    data["A"] = random.binomial(1, 1 / (1 + np.exp(-0.3 * (data.L + data.x0 - data.x20 + data.weight))))
    data["C"] = random.binomial(1, 0.1, 4 * n)
    data["D"] = random.binomial(1, 0.1 - 0.03 * data.A) * (1 - data.C)
    return data[(data.C + data.D).groupby(who).cumsum() == data.C + data.D]


BASELINE = " + ".join(f"x{j}" for j in range(30))


@pytest.mark.parametrize(
    ("terms", "outcome", "options"),
    [
        (BASELINE, "", {}),
        (f"{BASELINE} + weight", "", {"weights": "w"}),
        ("C(site)", "", {"cluster": "site"}),
        (f"name + weight + {BASELINE} + C(t)", "", {"stabilize": True}),
        (f"{BASELINE} + weight", f" | outcome: L + A + weight + {BASELINE}", {"times": [1]}),
    ],
    ids=["baseline", "changing in one partition", "sites", "all", "dr"],
)
def test_wide_designs_keep_their_structure_on_partitions(registry, terms, outcome, options, never_formed):
    left = "risk(D) ~ regime" if outcome else "risk(D) ~ regime * C(t)"
    formula = f"{left} | treat: A ~ L + {terms} | censor: C ~ L + {BASELINE}{outcome}"
    fits = both(formula, registry, dd.from_pandas(registry, 3), **ARMS, **options)
    assert isinstance(fits[1]._fit.model.denominators[0].x, Structured)
    assert "weight" not in terms or fits[1]._fit.panel.is_baseline("weight"), "No shared subject's should change."
    same(fits, lambda res: res.models["treat"].tidy())


def test_a_partly_followed_rule_is_fitted():
    both(f"Y ~ 1 | regime: mix(0.5, 1) | {WEIGHTS}", short("cohort.csv"), **LONG)
