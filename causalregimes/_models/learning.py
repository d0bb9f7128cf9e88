"""Cross-fitting with scikit-learn's estimators. It is an extra, so it is imported only when it is needed."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, MissingExtra, OptionError, suggestion
from causalregimes._formula.design import Design
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.blocks import pieces
from causalregimes._inference.parallel import run_all
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.view import View

if TYPE_CHECKING:
    from causalregimes._models.training.stack import Rows

T = TypeVar("T")
NO_OFFSET = "A learner has no linear predictor to add an offset to."
LABELS = ("treat", "censor", "outcome")
STACK = "stack"


@dataclass(frozen=True)
class Learning:
    """The user's choices. Each label has one estimator, a classifier and a regressor, or the word "stack"."""

    learners: Mapping[str, tuple[Any, ...]]
    n_folds: int
    entropy: int
    n_jobs: int | None
    progress: bool | None

    def is_stack(self, label: str) -> bool:
        return _is_stack(self.learners[label][0])

    def name(self, label: str) -> str:
        if self.is_stack(label):
            return STACK
        return " and ".join(type(estimator).__name__ for estimator in self.learners[label])

    @property
    def words(self) -> str:
        listed = "; ".join(f"{label}: {self.name(label)}" for label in self.learners)
        words = f"{listed}; cross-fitted in {self.n_folds} folds"
        if any(map(self.is_stack, self.learners)):
            words += (
                ". No other model was learnt. The stack is a super learner, which averages ridge regression, splines "
                "and boosted trees with cross-validated weights"
            )
        return words


def by_clause(given: Any, formula: Formula) -> Any:
    """Spells out learners="stack". It skips clauses without covariates, and the losses of aft(), which take none."""
    usable = [label for label in LABELS if any(c.terms and c.terms.factors for c in formula.labelled(label))]
    if _is_stack(given):
        labels = [label for label in LABELS if (label, formula.backend) != ("censor", "aft")]
        given = dict.fromkeys([label for label in labels if label in usable] or labels, STACK)
    choices = given if isinstance(given, Mapping) else {}
    if empty := [f"{label}:" for label in LABELS if _is_stack(choices.get(label)) and label not in usable]:
        raise OptionError(
            f"The stack has nothing to learn from, since no {' or '.join(empty)} clause has a covariate. Add some, or "
            "remove the learner."
        )
    return given


def _is_stack(choice: Any) -> bool:
    return isinstance(choice, str) and choice == STACK


def read_learners(given: Any) -> dict[str, tuple[Any, ...]]:
    try:
        import sklearn  # noqa: F401
    except ImportError:
        raise MissingExtra("learners= needs scikit-learn. Install it with: pip install scikit-learn") from None
    if not isinstance(given, Mapping) or not given:
        raise OptionError(
            "learners= takes 'stack', or a dict by clause, such as {'treat': classifier, 'outcome': regressor}."
        )
    learners = {}
    for label, choice in given.items():
        if label not in LABELS:
            raise OptionError(f"learners= has no '{label}'.{suggestion(str(label), LABELS)} Use {', '.join(LABELS)}.")
        learners[label] = tuple(choice) if isinstance(choice, tuple | list) else (choice,)
        if _is_stack(choice):
            continue
        if not all(hasattr(e, "fit") and hasattr(e, "get_params") and not inspect.isclass(e) for e in learners[label]):
            raise OptionError(
                f"learners['{label}'] must be a scikit-learn estimator, such as RandomForestRegressor(), or 'stack'."
            )
        if len(learners[label]) != 1 and sorted(map(_classifies, learners[label])) != [False, True]:
            raise OptionError(
                f"learners['{label}'] takes one estimator, or a classifier and a regressor. "
                "To combine several, use StackingClassifier or StackingRegressor."
            )
    return learners


def _classifies(estimator: Any) -> bool:
    from sklearn.base import is_classifier

    return bool(_is_stack(estimator) or hasattr(estimator, "predict_proba") or is_classifier(estimator))


def features_of(names: list[str], x: Array) -> pd.DataFrame:
    return pd.DataFrame(x.T, columns=names).drop(columns="Intercept", errors="ignore")


def features_among(design: Design, view: View) -> Callable[[Array], pd.DataFrame]:
    """A function that gives the features of the rows in a mask. They can be large, so it builds them in pieces."""
    read, kept = design.reader(view), np.array([name != "Intercept" for name in design.names], bool)

    def features(mask: Array) -> pd.DataFrame:
        positions = np.flatnonzero(mask)
        x = np.empty((kept.sum(), len(positions)))
        for at in pieces(len(positions)):
            x[:, at] = read(view.among(positions[at]), positions[at])[kept]
        return pd.DataFrame(x.T, positions, list(compress(design.names, kept)), copy=False)

    return features


@dataclass(frozen=True, eq=False)
class CrossFitting:
    learning: Learning
    sample: Sample

    @cached_property
    def fold(self) -> Array:
        """Each subject's fold."""
        return self.sample.folds(self.learning.n_folds, self.learning.entropy)

    def run(self, job: Callable[[int, int], T], count: int, label: str) -> list[list[T]]:
        """`job(task, fold)`, for each of so many tasks and each fold."""
        from sklearn import config_context, get_config

        plan, folds, config = self.learning, int(self.fold.max()) + 1, get_config()

        def configured(at: int) -> T:
            with config_context(**config):  # each thread and process has its own
                return job(*divmod(at, folds))

        results = run_all(configured, count * folds, plan.n_jobs, plan.progress, label)
        return [results[at : at + folds] for at in range(0, len(results), folds)]

    def probabilities(
        self, label: str, purpose: str, x: pd.DataFrame, y: Array, subjects: Array, n_levels: int
    ) -> Callable[[pd.DataFrame], Array]:
        """Trains a classifier, and returns a function that gives each level's probability on other rows."""
        estimator = next(filter(_classifies, self.learning.learners[label]), None)
        no_probabilities = OptionError(
            f"The learner for {purpose} must give probabilities, and {self.learning.name(label)} has no "
            "predict_proba. Use a classifier that has, or wrap yours in CalibratedClassifierCV."
        )
        if estimator is None:
            raise no_probabilities
        shares = np.bincount(y, self.sample.weights[subjects], n_levels)
        if np.count_nonzero(shares) == 1 or not x.shape[1]:
            return lambda new: np.repeat(shares[:, None] / shares.sum(), len(new), axis=1)
        levels, codes = np.unique(y, return_inverse=True)  # XGBoost takes no gap among the classes
        if self.learning.is_stack(label):
            from causalregimes._models.training.stack import stack_probabilities

            predict_proba = stack_probabilities(self._rows(x, subjects), codes, self.learning.entropy)
        elif hasattr(trained := self._train(estimator, purpose, x, codes, subjects), "predict_proba"):
            predict_proba, levels = trained.predict_proba, levels[trained.classes_.astype(int)]
        else:  # a StackingClassifier can tell only once it is trained
            raise no_probabilities

        def predict(new: pd.DataFrame) -> Array:
            probabilities = np.zeros((n_levels, len(new)))
            if len(new):
                probabilities[levels] = _checked(predict_proba(new), purpose).T
            return probabilities

        return predict

    def means(
        self, label: str, purpose: str, x: pd.DataFrame, y: Array, subjects: Array
    ) -> Callable[[pd.DataFrame], Array]:
        """Trains a learner, and returns a function that gives the mean.

        Neither the response nor the mean is clipped, since a corrected risk may lie outside [0, 1]. A classifier gets
        only a response of 0 and 1.
        """
        y = np.asarray(y, float)
        if not np.isfinite(y).all():
            raise EstimationError(f"The response of {purpose} has missing or infinite values, so it cannot be learnt.")
        if np.ptp(y) == 0 or not x.shape[1]:
            mean = y[0] if np.ptp(y) == 0 else np.average(y, weights=self.sample.weights[subjects])
            return lambda new: np.full(len(new), float(mean))
        if self.learning.is_stack(label):
            from causalregimes._models.training.stack import stack_means

            return _where_asked(stack_means(self._rows(x, subjects), y, self.learning.entropy), purpose)
        learners = self.learning.learners[label]
        if ((y == 0) | (y == 1)).all() and any(map(_classifies, learners)):
            probabilities = self.probabilities(label, purpose, x, y.astype(int), subjects, 2)
            return lambda new: probabilities(new)[1]
        estimator = next((e for e in learners if not _classifies(e)), None)
        if estimator is None:
            raise OptionError(
                f"The response of {purpose} is not just 0 and 1, so {self.learning.name(label)} cannot learn it. "
                f"Give a regressor, 'stack', or a pair: learners={{'{label}': (classifier, regressor)}}."
            )
        return _where_asked(self._train(estimator, purpose, x, y, subjects).predict, purpose)

    def training(self, subjects: Array, fold: int, purpose: str, usable: Array | bool = True) -> Array:
        """Marks the rows that the model for a fold may learn from."""
        mask = (self.fold[subjects] != fold) & (self.sample.weights[subjects] > 0) & usable
        if not mask.any():
            raise EstimationError(f"Outside fold {fold + 1}, no row is left to train {purpose}. Use more folds.")
        return mask

    def _units(self, subjects: Array) -> Array:
        """For each row, its cluster and its subject."""
        return np.column_stack([self.sample.units[subjects], subjects])

    def _rows(self, x: pd.DataFrame, subjects: Array) -> "Rows":
        from causalregimes._models.training.stack import Rows

        return Rows(x, self.sample.weights[subjects], self._units(subjects))

    def _train(self, estimator: Any, purpose: str, x: pd.DataFrame, y: Array, subjects: Array) -> Any:
        from sklearn.base import clone

        from causalregimes._models.training.inner_folds import keep_units_together
        from causalregimes._models.training.parts import seed_parts, use_plain_names
        from causalregimes._models.training.weights import weight_keyword

        fresh, weights = deepcopy(clone(estimator)), self.sample.weights[subjects]  # a frozen part is not cloned
        seed = self.learning.entropy % 2**32
        seed_parts(fresh, seed)
        use_plain_names(fresh)
        keep_units_together(fresh, y, self._units(subjects), _classifies(estimator), seed)
        extra = {weight_keyword(fresh, purpose): weights / weights.mean()} if np.ptp(weights) > 0 else {}
        try:
            return fresh.fit(x, y, **extra)
        except MemoryError:
            raise
        except Exception as error:
            hint = " It may not take sample_weight, which weights= needs." if extra else ""
            if y.min() < 0:
                hint += f" Its loss must allow a negative response, since this one goes down to {y.min():.3g}."
            raise EstimationError(
                f"{type(fresh).__name__} failed on {len(y):,} rows of {purpose}.{hint} It said: {error}"
            ) from error


def _where_asked(predict: Callable[[Any], Any], purpose: str) -> Callable[[pd.DataFrame], Array]:
    """An estimator refuses to predict for no rows."""
    return lambda new: _checked(predict(new), purpose).ravel() if len(new) else np.zeros(0)


def _checked(predictions: Any, purpose: str) -> Array:
    if not np.isfinite(values := np.asarray(predictions, float)).all():
        raise EstimationError(f"The learner for {purpose} predicts missing or infinite values. Use another.")
    return values
