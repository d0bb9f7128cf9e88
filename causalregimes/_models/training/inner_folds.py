"""Keeps all the rows of a subject, or of a cluster, on one side of each split that a learner makes for itself.

A stack or a search that is judged on other rows of its training subjects favours the models that memorise them.
"""

from collections.abc import Iterator
from functools import wraps
from itertools import dropwhile
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.training.parts import is_estimator, parts_of

_SPLITTERS = {
    *("KFold", "StratifiedKFold", "RepeatedKFold", "RepeatedStratifiedKFold", "ShuffleSplit", "StratifiedShuffleSplit"),
    *("GroupKFold", "StratifiedGroupKFold", "GroupShuffleSplit"),
}
"""Those of scikit-learn that can deal out subjects as they do rows. Any other is the user's own design."""
_STOPS_EARLY_FROM = 10_000
"""Above so many rows, a histogram boosting model stops early by default."""
_HOLDING_OUT = ("early_stopping", "n_iter_no_change", "probability")
"""The parameters with which an estimator sets rows aside."""
Split = tuple[Array, Array]


class TrainingSets:
    """Knows the unit, a subject or a cluster, of each row of a training set and of every part that was split off it.

    The units may have two columns, of which the second holds the subjects, to be used if the clusters are too few.
    A pipeline drops the rows' index, so a set is recognised by its size and by the ups and downs of its response.
    """

    def __init__(self, y: Array, units: Array) -> None:
        self._by_size: dict[int, dict[bytes, Array]] = {}
        self.add(y, units)

    def __deepcopy__(self, _: Any) -> "TrainingSets":
        """The clones of a learner's parts must all know the same sets."""
        return self

    def add(self, y: Array, units: Array) -> None:
        self._by_size.setdefault(len(y), {})[_changes(y).tobytes()] = units

    def units_of(self, y: Array) -> Array | None:
        """None for rows that something else has drawn, as a resampling step does."""
        known, changes = dict(self._by_size.get(len(y), {})), _changes(y)
        return known[max(known, key=lambda key: (np.frombuffer(key, np.int8) == changes).sum())] if known else None


def _changes(y: Array) -> Array:
    return np.sign(np.diff(y.astype(float))).astype(np.int8)


class UnitSplitter:
    """Lets a splitter deal out the units, and gives their rows. With too few units for that, it splits the rows."""

    def __init__(self, splitter: Any, sets: TrainingSets, has_classes: bool) -> None:
        self.splitter, self.sets, self.has_classes = splitter, sets, has_classes

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return int(self.splitter.get_n_splits())

    def split(self, X: Any, y: Any, groups: Any = None) -> Iterator[Split]:
        y = np.asarray(y).reshape(len(y), -1)[:, 0]
        units = self.sets.units_of(y)
        choices = () if units is None else units.reshape(len(y), -1).T
        splits = next(filter(None, (self._of_units(y, np.unique(c, return_inverse=True)[1]) for c in choices)), None)
        for train, test in splits or self._dealt(y):
            if units is not None:
                self.sets.add(y[train], units[train])
            yield train, test

    def _dealt(self, labels: Array) -> list[Split]:
        each = np.arange(len(labels))
        return list(self.splitter.split(each, labels, each if "Group" in type(self.splitter).__name__ else None))

    def _of_units(self, y: Array, units: Array) -> list[Split] | None:
        labels = np.zeros(units.max() + 1, int)
        if self.has_classes:  # a unit counts under the rarest class that it has, so that each split gets some of it
            classes, counts = np.unique(y, return_inverse=True, return_counts=True)[1:]
            np.maximum.at(labels, units, np.argsort(np.argsort(-counts))[classes])
            if (np.bincount(np.unique(units * len(counts) + classes) % len(counts)) < 2).any():
                return None
            labels[np.bincount(labels)[labels] < max(self.get_n_splits(), 2)] = labels.max()
        try:
            dealt = self._dealt(labels)
        except ValueError:
            return None
        splits = [
            (np.flatnonzero(np.isin(units, train)), np.flatnonzero(np.isin(units, test))) for train, test in dealt
        ]
        lacks_a_class = self.has_classes and any(len(np.unique(y[train])) < len(counts) for train, _ in splits)
        return None if lacks_a_class else splits


def keep_units_together(learner: Any, y: Array, units: Array, has_classes: bool, seed: int) -> None:
    """Changes the learner's own splits, if some unit has several of the rows that it is about to learn from."""
    from sklearn.model_selection import KFold, StratifiedKFold

    if np.bincount(units.reshape(len(y), -1)[:, 0]).max() == 1:
        return
    sets = TrainingSets(y, units)
    for part in {id(part): part for part in parts_of(learner) if is_estimator(part)}.values():
        if _takes_our_folds(part):
            splitter = part.cv
            if splitter is None and type(part).__name__.startswith("Ridge") and part.scoring is None:
                part.set_params(scoring=None if has_classes else "neg_mean_squared_error")  # as it has without cv=
            if not hasattr(splitter, "split"):
                splitter = (StratifiedKFold if has_classes else KFold)(5 if splitter is None else splitter)
            part.set_params(cv=UnitSplitter(splitter, sets, has_classes))
        elif _takes_a_validation_set(part):
            part.__class__ = _with_held_out_units(part.__class__, sets, has_classes, seed)


def splitting_by_row(learner: Any) -> list[str]:
    """The names of the parts that were asked to split their rows, and cannot be made to keep a unit's together."""
    from sklearn.base import clone

    names = []
    for part in filter(is_estimator, parts_of(learner)):
        options = part.get_params(deep=False)
        for name, value in _searched(options):
            if name.split("__")[-1] == "cv" and isinstance(value, int):  # it would take the place of our folds
                names.append(type(part).__name__)
            elif name.endswith(_HOLDING_OUT) and name in part.estimator.get_params():
                names += splitting_by_row(clone(part.estimator).set_params(**{name: value}))
        holds_out = options.get("validation_fraction") and options.get(
            "early_stopping", options.get("n_iter_no_change")
        )
        stops_early = holds_out not in (None, False, "auto") and not _takes_a_validation_set(part)
        has_folds = isinstance(options.get("cv"), int) and not _takes_our_folds(part)
        leaves_rows_out = type(options.get("cv")).__name__ in ("LeaveOneOut", "LeavePOut")
        if stops_early or has_folds or leaves_rows_out or options.get("probability") is True:
            names.append(type(part).__name__)
        names += [type(inner).__name__ for inner in _given_drawn_rows(part) if _takes_our_folds(inner)]
    return list(dict.fromkeys(names))


def _searched(options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each parameter and listed value that a search tries."""
    grids = options.get("param_grid") or options.get("param_distributions") or []
    for grid in [grids] if isinstance(grids, dict) else grids:
        for name, values in grid.items():
            yield from ((name, value) for value in (values if isinstance(values, list | tuple) else ()))


def _given_drawn_rows(part: Any) -> list[Any]:
    """The estimators within a part that get rows of its own drawing, whose subjects are then unknown."""
    if type(part).__name__.startswith(("Bagging", "BalancedBagging", "RANSAC")):
        inner = part.get_params(deep=False)
    else:
        steps = [step for _, step in getattr(part, "steps", ())]
        inner = list(dropwhile(lambda step: not hasattr(step, "fit_resample"), steps))
    return list(filter(is_estimator, parts_of(inner)))


def _takes_our_folds(part: Any) -> bool:
    options = part.get_params(deep=False)
    if "cv" not in options or "cv_object" not in getattr(part, "_parameter_constraints", {}).get("cv", ()):
        return False
    if any(options.get(name) is True for name in ("store_cv_results", "store_cv_values", "alpha_per_target")):
        return False  # these need a ridge regression's own way of leaving one out
    kind = type(given := options["cv"])
    is_stock = kind.__module__.startswith("sklearn.") and kind.__name__ in _SPLITTERS
    return given is None or isinstance(given, int | np.integer) or is_stock


def _takes_a_validation_set(part: Any) -> bool:
    from sklearn.utils.validation import has_fit_parameter

    options = part.get_params(deep=False)
    return {"early_stopping", "validation_fraction"} <= set(options) and has_fit_parameter(part, "X_val")


def _with_held_out_units(kind: Any, sets: TrainingSets, has_classes: bool, seed: int) -> type:
    """A histogram boosting model that decides when to stop on units that it does not learn from."""
    from sklearn.model_selection import ShuffleSplit, StratifiedShuffleSplit

    @wraps(kind.fit)
    def fit(self: Any, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Any:
        asked, share = self.early_stopping, self.validation_fraction
        if not (share and (len(y) > _STOPS_EARLY_FROM if asked == "auto" else asked)):
            return kind.fit(self, X, y, sample_weight, **options)
        splitter = (StratifiedShuffleSplit if has_classes else ShuffleSplit)(
            1, test_size=share if share < 1 else share / len(y), random_state=seed
        )
        train, test = next(UnitSplitter(splitter, sets, has_classes).split(X, y))
        names, given = ("X_val", "y_val", "sample_weight_val"), (X, y, sample_weight)
        options |= {name: _rows(values, test) for name, values in zip(names, given, strict=True)}
        self.early_stopping = True  # "auto" would now count too few rows
        try:
            return kind.fit(self, *(_rows(values, train) for values in given), **options)
        finally:
            self.early_stopping = asked

    return type(kind.__name__, (kind,), {"fit": fit})


def _rows(values: Any, rows: Array) -> Any:
    return None if values is None else getattr(values, "iloc", values)[rows]
