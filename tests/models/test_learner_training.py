"""What reaches the parts of a learner: whole subjects, sampling weights, and names that it takes."""

import pickle
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import uniform
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    BaggingClassifier,
    GradientBoostingClassifier,
    HistGradientBoostingClassifier,
    StackingClassifier,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, PoissonRegressor, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, RandomizedSearchCV, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import has_fit_parameter

import causalregimes as cr
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.learning import CrossFitting, Learning
from causalregimes._models.training.inner_folds import TrainingSets, UnitSplitter, keep_units_together, splitting_by_row

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}, "folds": 2, "ignore": "few-followers"}
FORMULA = "Y ~ regime | treat: A ~ who + L"


@pytest.fixture
def data(complete):
    """`who` tells a learner the subject."""
    return complete.query("id <= 200").assign(who=lambda d: d["id"] / 200, w=lambda d: 1 + d["id"] % 4)


class Witness(LogisticRegression):
    """Records the share of the rows that it is asked about whose subjects it has learnt from."""

    shares: ClassVar[list[float]] = []

    def fit(self, X, y, sample_weight=None):
        self.known_ = np.asarray(X)[:, 0].copy()
        return super().fit(X, y, sample_weight)

    def decision_function(self, X):
        self.shares.append(np.isin(np.asarray(X)[:, 0], self.known_).mean())
        return super().decision_function(X)


def search(estimator, cv=2):
    return GridSearchCV(estimator, {"C": [1.0]}, cv=cv)


NAMELESS = FunctionTransformer(np.asarray)
WITH_FOLDS = {
    "a stack": StackingClassifier([("witness", Witness())]),
    "a shuffled search": search(Witness(), KFold(3, shuffle=True)),
    "a search by groups": search(Witness(), GroupKFold(3)),
    "calibration in a pipeline": make_pipeline(NAMELESS, CalibratedClassifierCV(Witness(), cv=3)),
    "a search in a stack": make_pipeline(NAMELESS, StackingClassifier([("search", search(Witness()))], cv=2)),
}


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("name", WITH_FOLDS)
def test_no_part_of_a_learner_is_asked_about_a_subject_or_cluster_that_it_knows(data, name, is_clustered):
    Witness.shares.clear()
    data = data.assign(who=data["id"] % 50 / 50) if is_clustered else data
    cr.fit(FORMULA, data, **ARMS, learners={"treat": WITH_FOLDS[name]}, cluster="who" if is_clustered else None)
    assert len(Witness.shares) > 4 and max(Witness.shares) == 0


@pytest.mark.parametrize("kind", [LassoCV, partial(RidgeCV, alphas=np.geomspace(0.01, 1000, 11))])
def test_a_penalty_is_chosen_as_with_explicit_folds_of_subjects(kind):
    random, units = np.random.default_rng(0), np.tile(np.arange(40), 3)
    x, y = random.normal(size=(40, 30))[units], random.normal(size=40)[units]
    folds = [(np.flatnonzero(units // 8 != k), np.flatnonzero(units // 8 == k)) for k in range(5)]
    expected = kind(cv=folds, **({} if kind is LassoCV else {"scoring": "neg_mean_squared_error"}))
    keep_units_together(learner := kind(), y, units, has_classes=False, seed=0)
    for model in (learner, expected):
        model.set_params(**({"eps": 0.05} if kind is LassoCV else {})).fit(x, y)
    assert learner.alpha_ == expected.alpha_


@given(st.lists(st.tuples(st.integers(0, 11), st.booleans()), min_size=4, max_size=60))
@pytest.mark.filterwarnings("ignore:The least populated class")
def test_inner_folds_test_each_row_once_and_train_on_both_classes(rows):
    units, y = np.array([*rows, *((unit, unit % 2) for unit in range(12, 18))]).T
    splits = list(UnitSplitter(StratifiedKFold(3), TrainingSets(y, units), has_classes=True).split(None, y))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(y)))
    assert all(set(y[train]) == {0, 1} and set(units[train]).isdisjoint(units[test]) for train, test in splits)


@pytest.mark.skipif(not has_fit_parameter(HistGradientBoostingClassifier(), "X_val"), reason="needs scikit-learn 1.7")
def test_boosting_stops_early_where_all_that_it_could_learn_is_who_is_who():
    random, units = np.random.default_rng(0), np.tile(np.arange(150), 6)
    x, y = random.normal(size=(150, 4))[units], random.integers(2, size=150)[units]
    by_row, by_subject = (
        HistGradientBoostingClassifier(max_iter=40, early_stopping=True, random_state=0) for _ in "ab"
    )
    keep_units_together(by_subject, y, units, has_classes=True, seed=0)
    assert by_subject.fit(x, y).n_iter_ < 40 == by_row.fit(x, y).n_iter_


def test_early_stopping_that_cannot_keep_subjects_together_is_warned_of_and_a_search_cures_it(data):
    stopping = {"treat": GradientBoostingClassifier(n_estimators=3, n_iter_no_change=2)}
    with pytest.warns(cr.ConvergenceWarning, match="GradientBoostingClassifier makes its own folds"):
        cr.fit(FORMULA, data, **ARMS, learners=stopping)
    tuned = {"treat": GridSearchCV(GradientBoostingClassifier(), {"n_estimators": [2, 3]}, cv=2)}
    for res in (
        cr.fit(FORMULA, data, **ARMS, learners=tuned),
        cr.fit(f"{FORMULA} by time", data, **ARMS, learners=stopping),
    ):
        assert "learner-splits-subjects" not in set(res.findings["name"])


def test_under_routing_the_weights_reach_a_model_within_a_search_of_a_pipeline(data):
    nested = GridSearchCV(make_pipeline(NAMELESS, LogisticRegression()), {"logisticregression__C": [1.0]}, cv=2)
    expected = cr.fit(FORMULA, data, **ARMS, weights="w", learners={"treat": LogisticRegression()})
    with config_context(enable_metadata_routing=True):
        res = cr.fit(FORMULA, data, **ARMS, weights="w", learners={"treat": nested})
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_pipeline(StandardScaler(), KNeighborsClassifier()),
        lambda: make_pipeline(StandardScaler(), LogisticRegression().set_fit_request(sample_weight=False)),
        lambda: make_pipeline(StandardScaler(), LogisticRegression().set_fit_request(sample_weight="other")),
        lambda: StackingClassifier([("line", LogisticRegression()), ("near", KNeighborsClassifier())]),
        lambda: GridSearchCV(make_pipeline(LogisticRegression()), {"logisticregression": [KNeighborsClassifier()]}),
    ],
)
def test_under_routing_a_model_that_would_get_no_weights_is_refused(data, make):
    with config_context(enable_metadata_routing=True), pytest.raises(cr.OptionError, match="no sample_weight"):
        cr.fit(FORMULA, data, **ARMS, weights="w", learners={"treat": make()})


class LikeXGBoost(LogisticRegression):
    """It refuses the names and the classes that XGBoost does."""

    __module__ = "xgboost.sklearn"

    def fit(self, X, y):
        assert not X.columns.str.contains(r"[\[\]<]").any() and set(y) == set(range(len(set(y))))
        return super().fit(X, y)


def test_xgboost_gets_names_and_classes_that_it_takes(data):
    data = data.assign(A=pd.Categorical(np.where(data["t"] == 0, data["id"] % 3, 2 * data["A"]), ordered=True))
    formula = "Y ~ regime | treat: A ~ bs(L, df=4) + C(V) + I(L < 0) by time"
    options = ARMS | {"regimes": {"none": 0, "high": 2}}
    fits = [cr.fit(formula, data, **options, learners={"treat": kind()}) for kind in (LikeXGBoost, LogisticRegression)]
    np.testing.assert_allclose(fits[0].params, fits[1].params)


class Above:
    def __init__(self, limit):
        self.limit = limit

    def __call__(self, history):
        return history["L"] > self.limit


def test_pool_knows_pickled_learners_and_rules_by_what_they_hold(data):
    def fitted(shift, width=1, limit=0):
        learner = RandomizedSearchCV(LogisticRegression(), {"C": uniform(1, width)}, n_iter=1, cv=2)
        options = ARMS | {"regimes": {"never": lambda h: [0 for _ in h["L"]], "if high": Above(limit)}}
        copy = data.assign(Y=data["Y"] + shift * data["V"])
        return cr.fit(f"{FORMULA} | outcome: L + A", copy, **options, learners={"treat": learner})

    fits = [fitted(0), fitted(0.1)]
    assert_same(cr.pool(pickle.loads(pickle.dumps(res)) for res in fits), cr.pool([fits[0], fits[1]]))
    for other, option in ((fitted(0.1, width=2), "learners="), (fitted(0.1, limit=0.5), "regimes=")):
        with pytest.raises(cr.OptionError, match=option):
            cr.pool([fits[0], other])


def test_folds_within_bagging_are_warned_of_and_a_search_around_it_is_not(data):
    inside = BaggingClassifier(GridSearchCV(LogisticRegression(), {"C": [1.0]}, cv=2), 2)
    with pytest.warns(cr.ConvergenceWarning, match="GridSearchCV makes its own folds"):
        cr.fit(FORMULA, data, **ARMS, learners={"treat": inside})
    around = GridSearchCV(BaggingClassifier(LogisticRegression(), 2), {"estimator__C": [1.0]}, cv=2)
    res = cr.fit(FORMULA, data, **ARMS, learners={"treat": around})
    assert "learner-splits-subjects" not in set(res.findings["name"])


def test_a_corrected_risk_is_learnt_as_it_is_or_refused():
    x, y = pd.DataFrame({"L": [0.0, 0, 1, 1]}), np.array([-3, 1, 0, 5])

    def means(*learner):
        cross = CrossFitting(Learning({"outcome": learner}, 2, 0, 1, False), Sample(np.ones(4), np.arange(4), False))
        return cross.means("outcome", "the outcome model", x, y, np.arange(4))(x)

    np.testing.assert_allclose(means(LogisticRegression(), LinearRegression()), [-1, -1, 2.5, 2.5])
    with pytest.raises(cr.OptionError, match="Give a regressor"):
        means(LogisticRegression())
    with pytest.raises(cr.EstimationError, match="must allow a negative response"):
        means(PoissonRegressor())


def test_subjects_stay_together_where_the_clusters_are_too_few_for_the_inner_folds(data):
    Witness.shares.clear()
    options = ARMS | {"ignore": ["few-followers", "few-clusters"], "cluster": "w"}
    cr.fit(FORMULA, data, **options, learners={"treat": WITH_FOLDS["a stack"]})
    assert len(Witness.shares) > 4 and max(Witness.shares) == 0


@pytest.mark.parametrize(
    ("learner", "names"),
    [
        (GridSearchCV(GradientBoostingClassifier(), {"n_iter_no_change": [None, 3]}), ["GradientBoostingClassifier"]),
        (GridSearchCV(GradientBoostingClassifier(), {"n_iter_no_change": [None]}), []),
        (GridSearchCV(CalibratedClassifierCV(), [{"cv": [2, 3]}]), ["GridSearchCV"]),
        (LassoCV(cv=LeaveOneOut()), ["LassoCV"]),
    ],
)
def test_splits_of_single_rows_are_found_in_a_grid_or_a_splitter(learner, names):
    assert splitting_by_row(learner) == names
