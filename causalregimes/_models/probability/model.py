"""The probability of a treatment, or of being censored, on the rows of one clause."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np

from causalregimes._core.arrays import Array, Rows, numbers, numbers_at
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, EstimationError
from causalregimes._core.partitions import is_partitioned, must_agree, once, total
from causalregimes._core.threads import each_in_threads
from causalregimes._formula.names import Scope
from causalregimes._inference.blocks import Block, pieces
from causalregimes._inference.newton import NoSolution, Root
from causalregimes._inference.offsets import fit_with_offsets
from causalregimes._inference.refits import LogisticRefits
from causalregimes._inference.staggered import positions_by_time, staggered, widened
from causalregimes._inference.structured.implicit import Identity, postponed
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.sums import SubjectSums
from causalregimes._models.matrix import ModelMatrix, positions_by_step
from causalregimes._models.predictions import LEARNT, Predictor, label_of, linear_predictor
from causalregimes._models.probability.choice import known_probabilities, likelihood_for, require_positive
from causalregimes._models.probability.likelihoods import Given, Likelihood, Logistic
from causalregimes._models.probability.multilevel import Ordinal
from causalregimes._models.probability.targets import Target
from causalregimes._models.probability.two_doses import TwoDoses
from causalregimes._models.report import UNFITTED, Report
from causalregimes._panel.clause_levels import two_values
from causalregimes._panel.coverage import Part, Placed, parts_of
from causalregimes._panel.nodes import Dose
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

_ROWS_AT_ONCE = 65_536


def probability_models(targets: Iterable[Target], panel: Panel, scope: Scope) -> Iterator["ProbabilityModel"]:
    """The models that the targets' own clauses give."""
    for target in targets:
        clause = target.placed.clause
        if not clause.has_model:
            raise clause.place.error(
                f"This method needs {target.placed.purpose}. Write its terms, as in "
                f"'{clause.start} ~ L', or choose a method that needs none."
            )
        for part in parts_of(target.placed, target.mask, panel):
            yield ProbabilityModel(part, target, panel, scope)


class ProbabilityModel:
    """Everything about one model that does not depend on the subjects' weights."""

    is_learnt = False
    sigma: ModelMatrix | None = None
    """The terms of a dose's log standard deviation. They are the last features of `x`."""
    odds_of_shift: Callable[[Dose], Array] | None = None
    """The density ratio of a policy on the model's rows, if a classifier gives it."""

    def __init__(self, part: Part, target: Target, panel: Panel, scope: Scope) -> None:
        panel = panel.focused(target.placed.clause.variable) if target.is_treatment else panel
        self.part, self.target, self.panel, self.scope = part, target, panel, scope
        self.y = target.response[part.rows]
        self.variable = target.variable
        self.n_levels = len(self.variable.levels) if self.variable else 2
        self.doses = self._two_doses()
        self.likelihood: Likelihood = TwoDoses(*self.doses, Given()) if self.doses else Given()
        self.matrix: ModelMatrix | None = None
        self.steps = positions_by_step(part.rows, panel.layout)
        self.loadings = dict.fromkeys(self.steps, np.eye(0))
        """At each time, `params @ loading` are the coefficients of `x`."""
        view = View(panel, part.rows, undecided=target.placed.clause.label in ("treat", "covariate"))
        terms = part.clause.terms
        if terms is not None and self.y.min() < self.y.max():
            self.likelihood = self._likelihood(view)
            if isinstance(self.likelihood, Ordinal):
                terms = terms.keeping(lambda _: True)
            self.matrix = matrix = ModelMatrix(terms, scope, part.purpose, view, may_stagger=True, takes_offsets=True)
            if self.sigma or not self.likelihood.takes_offsets:
                kind = "a model with sigma=" if self.sigma else f"a {self.likelihood.kind.lower()}"
                matrix.design.refuse_offsets(f"An offset is not built for {kind}, which {part.purpose} is.")
            self.x = np.vstack([matrix.x, self.sigma.terms_on(view)]) if self.sigma else matrix.x
            common = None if matrix.is_factored else self.likelihood.expand(np.asarray(matrix.loading(0)))
            if matrix.structure and common is not None:
                common = Identity(len(common)).as_array()
            self.loadings = (
                {k: self.likelihood.expand(matrix.loading(k)) for k in matrix.positions}
                if common is None
                else dict.fromkeys(self.steps, common)
            )
            return
        if self.is_dose and (not self.doses or (part.clause.known and self.doses[0] == self.doses[1])):
            problem = "known() takes no dose" if part.clause.known else "the dose never varies"
            raise DataError(f"In {part.purpose}, {problem}. Give it terms, and only rows with a real decision.")
        self.x = self.inputs(view)
        if (impossible := self.likelihood.observed(np.zeros(0), self.x, self.y) == 0).any():
            raise DataError(
                f"In {part.purpose}, known() gives probability 0 to what happened on {view.locate(impossible)}. "
                "With one argument it is the probability of the second level."
            )

    @cached_property
    def subjects(self) -> Rows:
        return self.panel.layout.subjects_of(self.part.rows)

    def _two_doses(self) -> tuple[float, float] | None:
        """The two values that these rows choose between, if the treatment is otherwise taken as a dose."""
        if not (self.is_dose and self.target.is_treatment) or self.target.placed.clause.form or self.part.clause.form:
            return None
        must_agree(doses := two_values(self.y))
        return doses

    @cached_property
    def needed_levels(self) -> Array | None:
        """Marks those that should have a chance on each of its rows: by default, the levels that some of them take."""
        if self.is_dose:
            return np.ones(2, bool) if self.doses else None
        return np.bincount(self.y, minlength=self.n_levels) > 0

    def _likelihood(self, view: View) -> Likelihood:
        clause = self.part.clause
        if self.variable is None:
            return Logistic()
        if self.doses:
            return TwoDoses(*self.doses, Logistic())
        require_positive(self.variable, self.y, view)
        if clause.sigma:
            if not self.is_dose:
                raise clause.place.error(f"sigma= is for a dose, but '{self.variable.name}' has levels. Remove it.")
            self.sigma = ModelMatrix(clause.sigma, self.scope, self.part.purpose, view)
            self.sigma.take_x()
        return likelihood_for(self.variable, self.y, self.target.placed.clause.limits, self.sigma)

    @property
    def is_dose(self) -> bool:
        return self.n_levels == 0

    @property
    def within(self) -> list[Placed]:
        """A numer: clause applies where the one clause of its variable does."""
        placed, formula = self.target.placed, self.panel.usage.formula
        clauses = formula.labelled(placed.clause.label) if formula and self.part.clause.label == "numer" else ()
        return [placed] if sum(clause.variable == placed.clause.variable for clause in clauses) == 1 else []

    def rows_at(self, step: int) -> Array:
        return numbers_at(self.part.rows, numbers(self.steps[step]))

    @property
    def times(self) -> Array | None:
        """The number of each row's loading, unless that is its step."""
        return self.matrix.times if self.matrix else None

    @cached_property
    def side_by_side(self) -> Array:
        return np.hstack(list(self.loadings.values()))

    def by_time(self, rows: Rows) -> list[tuple[Array, Array]]:
        """Where subjects' `times` differ: the positions among these rows that share a loading, and that loading."""
        assert self.times is not None
        positions = positions_by_time(self.times[rows], len(self.loadings))
        return [(at, loading) for at, loading in zip(positions, self.loadings.values(), strict=True) if len(at)]

    def blocks(self, rows: Rows | None = None) -> list[tuple[Any, Array]]:
        """Among all the model's rows or some, those that share a loading. They are slices, unless there are `times`."""
        rows = slice(0, len(self.y)) if rows is None else rows
        if self.times is not None:
            return [(numbers_at(rows, at), loading) for at, loading in self.by_time(rows)]
        assert isinstance(rows, slice)
        if not (self.matrix and self.matrix.is_factored):
            return [(rows, next(iter(self.loadings.values())))]
        steps = self.panel.layout.step[numbers_at(self.part.rows, [rows.start, rows.stop - 1])]
        within = ((self.steps[k], self.loadings[k]) for k in range(steps[0], steps[1] + 1) if k in self.steps)
        return [(slice(max(at.start, rows.start), min(at.stop, rows.stop)), loading) for at, loading in within]

    def inputs(self, view: View) -> Array:
        """What the likelihood takes for any rows."""
        if self.matrix:
            x = self.matrix.terms_on(view)
            return np.vstack([x, self.sigma.terms_on(view)]) if self.sigma else x
        if self.part.clause.known:
            codes = self.target.response[self.target.mask], self.y
            return known_probabilities(self.part, self.variable, codes, view, self.scope)
        is_taken = np.arange(2) == 0 if self.doses else np.arange(self.n_levels) == self.y[0]
        return np.repeat(is_taken[:, None], view.size, axis=1).astype(float)

    def fit(self, weights: Array, start: "ProbabilityFit | None" = None) -> "ProbabilityFit":
        refits = start.refits if start and start.model is self and not is_partitioned() else None
        root = refits and refits.solve(self.panel.layout.on_rows(weights, self.part.rows))
        return ProbabilityFit(self, root or once(self.part.purpose, lambda: self._solve(weights, start)))

    def _solve(self, weights: Array, start: "ProbabilityFit | None") -> Root:
        blocks, weights = [], self.panel.layout.on_rows(weights, self.part.rows)
        for rows, loading in _joined(self.blocks()):
            blocks += Block(loading, _columns(self.x, rows), self.y[rows], weights[rows]).in_pieces()
        try:
            if self.matrix and self.matrix.design.n_offsets and self.likelihood.takes_offsets:
                is_held = np.isin(np.arange(len(blocks[0].loading)), np.flatnonzero(self.matrix.is_held))
                return fit_with_offsets(blocks, is_held, partial(self.likelihood.fit, start=None))
            return self.likelihood.fit(blocks, start.root.params if start else None)
        except NoSolution:
            problem = "predicts the dose exactly" if self.is_dose else "did not converge"
            raise EstimationError(f"The fit of {self.part.purpose} {problem}. Use fewer terms.") from None


def _joined(blocks: list[tuple[Any, Array]]) -> list[tuple[Any, Array]]:
    """Times that follow each other make one block if they have the same loading, as most do under I(t == 0)."""
    joined = blocks[:1]
    for rows, loading in blocks[1:]:
        if isinstance(rows, slice) and np.array_equal(loading, joined[-1][1]):
            joined[-1] = slice(joined[-1][0].start, rows.stop), loading
        else:
            joined.append((rows, loading))
    return joined


def _columns(x: Array, rows: Rows) -> Array:
    """`x[:, rows]`, with each feature contiguous in memory, which indexing by numbers would not give."""
    return x[:, rows] if isinstance(rows, slice) else x.take(rows, axis=1)


class Fitted(Protocol):
    """Parameters that other equations depend on. A subject's influence on them is `root.inverse @ subject_scores`."""

    @property
    def root(self) -> Root: ...

    @property
    def subject_scores(self) -> Array: ...


def is_structured(fit: Fitted) -> bool:
    """Whether its scores are structured, so that an array of them for all its parameters would be too large."""
    return isinstance(fit, ProbabilityFit) and isinstance(fit.model.x, Structured)


class Score(NamedTuple):
    """For each subject of a node, a derivative in a fit's parameters: `loading @ values`."""

    fit: Fitted
    loading: Array
    values: Array

    def negated(self) -> "Score":
        return Score(self.fit, -self.loading, self.values)

    def times(self, factors: Array) -> "Score":
        return Score(self.fit, self.loading, self.values * factors)


@dataclass(frozen=True, eq=False)
class ProbabilityFit:
    """Derivatives on rows are in the coefficients of `model.x`. A time's loading takes them to the parameters."""

    model: ProbabilityModel
    root: Root

    @cached_property
    def refits(self) -> LogisticRefits | None:
        """What resamples share, for a logistic model of a small panel whose fit is finite."""
        model, params = self.model, self.root.params
        is_plain = isinstance(model.likelihood, Logistic) and not (is_structured(self) or self.root.likely_separated)
        is_plain = is_plain and not (model.matrix and model.matrix.design.n_offsets)
        if not (is_plain and LogisticRefits.suit(len(params), model.panel.layout.n_rows)):
            return None
        x = np.empty((len(params), len(model.y)))
        for rows, loading in model.blocks():
            x[:, rows] = loading @ model.x[:, rows]
        return LogisticRefits(x, model.y, params)

    def apply(self, method: Callable[..., Array], *more: Array, rows: Rows | None = None) -> Array:
        """A likelihood's `method(params, x, *more)` on the model's rows, or on some."""
        if self.model.times is not None:
            rows = slice(None) if rows is None else rows
            return self._by_time(rows, method, *(array[..., rows] for array in more))
        parts = [
            method(self.root.params @ loading, self.model.x[:, at], *(array[..., at] for array in more))
            for at, loading in self.model.blocks(rows)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def apply_at(self, step: int, method: Callable[..., Array], *more: Array) -> Array:
        """Like `apply`, on the rows of one step, on which `more` are given."""
        rows = self.model.steps[step]
        if self.model.times is not None:
            return self._by_time(rows, method, *more)
        return method(self.root.params @ self.model.loadings[step], self.model.x[:, rows], *more)

    def _by_time(self, rows: Rows, method: Callable[..., Array], *more: Array) -> Array:
        given, blocks = (_columns(self.model.x, rows), *more), self.model.by_time(rows)
        parts = [method(self.root.params @ loading, *(a.take(at, axis=-1) for a in given)) for at, loading in blocks]
        values = np.empty((*parts[0].shape[:-1], given[0].shape[1]))
        values[..., np.concatenate([at for at, _ in blocks])] = np.concatenate(parts, axis=-1)
        return values

    @cached_property
    def observed(self) -> Array:
        """The probability, or density, of what happened on each of the model's rows."""
        model, observed = self.model, np.empty(len(self.model.y))
        if model.times is not None:
            return self.apply(model.likelihood.observed, model.y)

        def fill(at: slice) -> None:
            observed[at] = self.apply(model.likelihood.observed, model.y, rows=slice(*at.indices(len(observed))[:2]))

        each_in_threads(fill, pieces(len(observed), _ROWS_AT_ONCE), len(observed))
        return observed

    def probabilities(self) -> Array:
        return self.apply(self.model.likelihood.probabilities)

    def by_subject(self, step: int, values: Array, fill: float = 0.0) -> Array:
        """Spreads values on the model's rows at a step over all the step's subjects. The rest get `fill`."""
        if values.shape[-1] == (size := self.model.panel.layout.sizes[step]):
            return values
        subjects = self.model.subjects
        covered = subjects if isinstance(subjects, slice) else subjects[self.model.steps[step]]
        return widened(values, covered, size, fill)

    def score(self, step: int, values: Array) -> Score:
        model = self.model
        if model.times is None:
            return Score(self, model.loadings[step], self.by_subject(step, values))
        values = staggered(values, model.times[model.steps[step]], len(model.loadings))
        return Score(self, model.side_by_side, self.by_subject(step, values))

    @property
    def scores(self) -> dict[int, Score]:
        return {step: self.observed_score(step) for step in self.model.steps}

    def observed_score(self, step: int) -> Score:
        """The derivative of the logarithm of `observed`."""
        return Score(self, *self._scores[step])

    @cached_property
    def _scores(self) -> dict[int, tuple[Array, Array]]:
        """They are kept without their fit, with which they would make a cycle."""
        given = self.model.likelihood.scores, self.model.y, self.observed
        if self.model.times is not None:  # each step holds many times, so all at once is quicker
            values = self.apply(*given)
            return {step: self.score(step, values[:, rows])[1:] for step, rows in self.model.steps.items()}
        return {step: self.score(step, self.apply(*given, rows=rows))[1:] for step, rows in self.model.steps.items()}

    @cached_property
    def subject_scores(self) -> Array:
        return self.summed_by_subject(self.scores.values())

    def summed_by_subject(self, scores: Iterable[Score]) -> Array:
        """Parameters by subjects. For a wide model it is no array, but stands in for one in products."""
        shape = len(self.root.params), self.model.panel.layout.n_subjects
        if is_structured(self):
            sums = SubjectSums(*shape)
            for _, loading, values in scores:
                sums.add(loading @ values)
            return sums.as_array()
        totals = np.zeros(shape)
        for _, loading, values in scores:
            totals[:, : values.shape[1]] += loading @ values
        return totals

    def release_scores(self) -> None:
        """Frees the scores, which are as large as the design. They are made again if they are needed."""
        vars(self).pop("_scores", None)

    def chain(self, slopes: Array) -> Array:
        """Each subject's influence, through this model, on whatever has these slopes in its parameters."""
        return slopes @ self.root.inverse @ self.subject_scores

    def aliased(self) -> list[str]:
        matrices = {"": self.model.matrix, "[log sigma]": self.model.sigma}
        return [
            name + suffix
            for suffix, matrix in matrices.items()
            if matrix
            for name in compress(matrix.design.names, ~matrix.conditioner.kept)
        ]

    def predictor(self) -> Predictor:
        """It gives the probability of the second of two levels, that of each of more, or a mean."""
        model, matrix, part = self.model, self.model.matrix, self.model.part
        label = label_of(model.variable) if model.variable else "P(lost)"
        method = model.likelihood.mean if isinstance(label, str) else model.likelihood.probabilities

        def on(view: View) -> Array:
            values = method(self.root.params, model.inputs(view))
            if matrix is None or matrix.conditioner.kept.all():
                return values
            zeros = np.zeros(len(matrix.conditioner.transform))
            return np.where(np.isnan(linear_predictor(matrix.design, matrix.conditioner, zeros, view)), np.nan, values)

        on_new = LEARNT if model.is_learnt and not matrix else on
        designs, fitted = [each.design for each in (matrix, model.sigma) if each], partial(self.apply, method)
        return Predictor(part, model.panel, model.scope, label, part.rows, fitted, on_new, designs, model.within)

    def report(self) -> Report:
        model, clause = self.model, self.model.part.clause
        names: list[str] = []
        matrix, kind = np.zeros((0, len(self.root.params))), model.likelihood.kind
        if model.matrix:
            names, matrix = model.likelihood.as_written(model.matrix.conditioner, model.matrix.design.names)
        elif not clause.known and not model.is_learnt:
            kind = UNFITTED
        terms = clause.terms.text if clause.terms else f"known({', '.join(p.text for p in clause.known)})"
        left = f"{clause.form}({clause.variable}, sigma=~{clause.sigma.text})" if clause.sigma else clause.variable
        formula = f"{left} ~ {terms}" + (f" if {clause.condition.text}" if clause.condition else "")
        params = matrix @ self.root.params
        size = total("the rows of a probability model", lambda: int(model.panel.owns(model.part.rows).sum()))

        def influence() -> Array:
            return postponed(matrix @ self.root.inverse, self.subject_scores)

        return Report(kind, formula.strip(), size, names, params, influence, self.aliased(), self.predictor)
