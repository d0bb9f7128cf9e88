"""The population that a fit describes, as a tilt of the entries: Li, Morgan and Zaslavsky (2018).

With p_k an entry's propensity for level k, its tilt h is p_1 for the ATT, p_0 for the ATC, and 1 / Σ (1 / p_k) for the
ATO, which for two levels is p_0 p_1. It is 0 if the entry is trimmed. Every weight starts from the tilt.

A mean of predictions counts each entry by its share. That is h, or h + Σ (dh / dp_k) (1{A = k} - p_k), which has the
same mean and no first-order error in p. For the ATT the latter marks the treated, and holds no model at all.
"""

from collections.abc import Sequence

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, EstimationError, OptionError, first_few
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import ProbabilityFit, Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.estimand import Estimand
from causalregimes._msm.model import Model
from causalregimes._panel.nodes import Kind, Node


class Population:
    """`tilt`, `shares` and `is_kept` have a value for each entry. `levels` are the codes that the entries choose among.

    A fit that needs no score has no weights, and its tilt is 1. An entry without a decision is certain of the treatment
    that it took.
    """

    def __init__(self, model: Model, fits: Sequence[ProbabilityFit], is_kept: Array | None = None) -> None:
        assert model.request.estimand is not None
        self._model, self.estimand, self._rows = model, model.request.estimand, model.entries.rows
        self.levels = _levels_at_entry(model, self.estimand)
        self._taken = model.decisions.indicators[self.levels][:, self._rows]
        self._propensities, self._scores = Propensities(_at_entry(fits, model)), dict[Node, list[Score]]()
        self.is_kept = self._within_limits() if is_kept is None else is_kept
        self.tilt: Array = self._untrimmed_tilt() * self.is_kept
        self.shares = self.tilt
        self.shares_move = self.estimand.name != "ATE" and not self.estimand.reads_treatment
        """Whether the shares have derivatives in the treatment model, which are then those of the tilt."""
        if self.estimand.is_of_one_group and self.estimand.reads_treatment:
            self.shares = 1.0 * self._taken[self.group] * self.is_kept
        elif self.estimand.name == "ATO" and self.estimand.reads_treatment:
            self.shares = self.tilt * (self._log_slopes * self._taken).sum(axis=0)
        if not self.shares.any():
            raise EstimationError(self._why_empty())

    @property
    def group(self) -> int:
        """The position among the `levels` of the treated, or under the ATC of the untreated."""
        return int(self.estimand.name != "ATC")

    @cached_property
    def _probabilities(self) -> Array:
        """The `levels` by the entries."""
        if not (self._propensities.fits or self.estimand.needs_score):
            return np.ones(self._taken.shape)
        fitted = self._propensities.probabilities[:, self._rows][self.levels]
        return np.where(self._model.decisions.made[self._rows], fitted, self._taken)

    def _within_limits(self) -> Array:
        if self.estimand.trim is None:
            return np.ones(len(self._rows), bool)
        low, high = self.estimand.trim
        return (self._probabilities[1] >= low) & (self._probabilities[1] <= high)

    def _untrimmed_tilt(self) -> Array | float:
        if self.estimand.name == "ATO":
            with np.errstate(divide="ignore", over="ignore"):
                return np.asarray(1 / (1 / self._probabilities).sum(axis=0))
        return self._probabilities[self.group] if self.estimand.is_of_one_group else 1.0

    @cached_property
    def _log_slopes(self) -> Array:
        """The derivative of log h in each of the `_probabilities`."""
        inverse = (self.tilt > 0) / np.maximum(self._probabilities, 1e-150)
        if self.estimand.name == "ATO":
            return np.asarray(self.tilt * inverse**2)
        return np.asarray(inverse * (np.arange(2) == self.group)[:, None])

    def _why_empty(self) -> str:
        if self.estimand.trim is None:
            return f"For {self.estimand.code}, every entry's treatment is certain. Use fewer terms in treat:."
        low, high = np.quantile(self._probabilities[1], [0, 1])
        return (
            f"trim={self.estimand.trim} leaves nobody in the population: the propensity scores at entry run from "
            f"{low:.3g} to {high:.3g}. Widen the limits."
        )

    def _starting(self, node: Node) -> tuple[slice, Array]:
        """The entries on a node's rows, and their subjects."""
        at = slice(*np.searchsorted(self._rows, [node.rows.start, node.rows.stop]))
        return at, self._rows[at] - node.rows.start

    def scores(self, node: Node) -> list[Score]:
        """The derivative of the log tilt of the entries that start at a node. It is 0 for its other subjects."""
        if node not in self._scores:
            self._scores[node], (at, subjects) = [], self._starting(node)
            if node.kind is Kind.TREATMENT and len(subjects) and self.estimand.name != "ATE":
                slopes = np.zeros((len(self._model.panel.treatment_at(0).levels), node.size))
                slopes[self.levels[:, None], subjects] = self._log_slopes[:, at]
                self._scores[node] = self._propensities.mean_scores(node, slopes)
        return self._scores[node]

    def differentiate(self, slopes: Factored, into: Influence) -> None:
        """Adds to the Jacobian, from some equations' slopes in each entry's log tilt, with the sampling weights."""
        narrow = into.narrow(len(slopes.x))
        for node in self._model.nodes.treatments[0]:
            if scores := self.scores(node):
                (at, subjects), on_node = self._starting(node), np.zeros((len(slopes.x), node.size))
                on_node[:, subjects] = slopes.x[:, at]
                narrow.add_slopes(on_node, scores)
        into.jacobian += slopes.loading @ narrow.jacobian

    def through_shares(self, slopes: Array) -> Array:
        """Each subject's influence, through the treatment model, on what has these slopes in the log shares."""
        into = Influence(self._propensities.fits, len(slopes), self._model.panel.layout.n_subjects)
        self.differentiate(Factored(np.eye(len(slopes)), slopes), into)
        return into.total()

    @cached_property
    def _refits(self) -> dict[int, list[ProbabilityFit]]:
        return {}

    def resampled_shares(self, sampling: Array) -> Array:
        """The shares under other sampling weights. Each resample's models are fitted only once."""
        is_kept = self.is_kept if self.estimand.keeps_set else None
        if not self.shares_move and (self.estimand.trim is None or is_kept is not None):
            return self.shares
        if (key := hash(sampling.tobytes())) not in self._refits:
            self._refits[key] = [fit.model.fit(sampling, fit) for fit in self._propensities.fits]
        return Population(self._model, self._refits[key], is_kept).shares

    def rows_within(self, entries: Array) -> Array:
        """Marks the rows within the follow-up of the marked entries."""
        layout, starts = self._model.panel.layout, np.full(self._model.panel.layout.n_rows, -1)
        starts[self._rows[entries]] = layout.step[self._rows[entries]]
        latest = layout.accumulate(np.maximum, starts)
        return np.asarray((latest >= 0) & (layout.step - latest <= self._model.entries.horizons[-1]))


def _at_entry(fits: Sequence[ProbabilityFit], model: Model) -> list[ProbabilityFit]:
    is_entry = np.zeros(model.panel.layout.n_rows, bool)
    is_entry[model.entries.rows] = True
    return [fit for fit in fits if is_entry[fit.model.part.rows].any()]


def _levels_at_entry(model: Model, estimand: Estimand) -> Array:
    """Refuses a treatment whose propensity score does not define the population."""
    treatment, decisions, rows = model.panel.treatment_at(0), model.decisions, model.entries.rows
    start, entry = f"{estimand.code} chooses a population by the propensity score at entry", "subject's first row"
    if model.panel.joint_treatments:
        raise OptionError(
            f"{start}, and with several treatments there is no one such score. Combine them into one column, or "
            "choose the subjects in the data."
        )
    if treatment.coding is None:
        raise OptionError(
            f"{start}, and the dose '{treatment.name}' has none. Group the doses into levels, or choose the subjects "
            "in the data."
        )
    levels = np.flatnonzero((decisions.indicators[:, rows] & decisions.made[rows]).any(axis=1))
    labels, entry = [treatment.coding.labels[k] for k in levels], "trial's first row" if model.has_trials else entry
    if len(levels) < 2:
        problem = f"is {labels[0]!r} on every {entry}" if labels else f"is decided on no {entry}"
        raise DataError(
            f"{start}, but '{treatment.name}' {problem}. Start follow-up on the row where treatment is first chosen, "
            "as a trials: clause does."
        )
    if len(levels) > 2 and (estimand.is_of_one_group or estimand.trim):
        raise OptionError(
            f"{'trim=' if estimand.trim else estimand.code} needs a choice between two levels at entry, but "
            f"'{treatment.name}' takes {first_few(labels)}. Keep the subjects who start on two of them, or use "
            "estimand='ATO' alone, which takes any number."
        )
    return levels
