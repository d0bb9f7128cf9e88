"""A regime's followers, from their entries on, with their weights through each run of nodes.

A truncated weight is no product of the rows' ratios, and a fluctuation belongs to one horizon. So for those, the
recursion on the rows is not enough, and each entry is followed to the horizon.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import Store, cached_property
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.mixture import Mixture
from causalregimes._msm.estimators.ahead.plan import Mean
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._panel.nodes import Setting
from causalregimes._regimes.rules.trial_states import Arrivals, Choices, State
from causalregimes._regimes.weights.followers import Followers

_GREATEST = 1e300
_CERTAIN = 700.0
"""The log odds that stand for a risk of 1."""


class Stop(NamedTuple):
    """The entries that come to one run with a weight, in one state of the rule, and their weights before it."""

    followup: int
    place: int
    state: State
    entries: Array
    before: Array


class Links(NamedTuple):
    """On all rows: a regression's linear predictor under each setting, and where its link is the identity."""

    by_setting: dict[Setting, Array]
    is_linear: Array | bool


class Shares(NamedTuple):
    """On all rows, the share of each setting in a regime's mean, and in any further term."""

    regime: dict[Setting, Array]
    further: dict[Setting, Array]


class OnRows:
    """What one regime has at each step, side by side on the data's rows, from which followers take their own."""

    def __init__(self, recursion: Recursion, last: int, budget: int) -> None:
        self.recursion, self.plan, self._last = recursion, recursion.plan, last
        self.layout, self._entries = self.plan.follow_up.panel.layout, self.plan.weights.model.entries
        self._links = Store[Links](budget)
        self._ratios: dict[tuple[Choices, int], Array] = {}
        self._shares: dict[tuple[Choices, int], Shares] = {}

    def regressions(self, place: int) -> Iterator[Regression]:
        return (row[place] for row in self.plan.by_step.values() if place < len(row))

    def _joined(self, place: int, of_regression: Callable[[Regression], Array]) -> Array:
        values = np.zeros(self.layout.n_rows)
        for regression in self.regressions(place):
            values[regression.node.rows] = of_regression(regression)
        return values

    def ratio(self, choices: Choices, place: int) -> Array:
        if (choices, place) not in self._ratios:
            self._ratios[choices, place] = self._joined(place, lambda regression: self.plan.ratio(choices, regression))
        return self._ratios[choices, place]

    def shares(self, choices: Choices, place: int) -> Shares:
        if (choices, place) not in self._shares:
            shares = self._shares[choices, place] = Shares({}, {})
            for regression in self.regressions(place):
                at_run = self.plan.at_run(choices, regression.run)
                for by_setting, mixture in zip(shares, (at_run.mixture, at_run.further), strict=True):
                    for setting, share in mixture.shares.items() if mixture else ():
                        if setting not in by_setting:
                            by_setting[setting] = np.zeros(self.layout.n_rows)
                        by_setting[setting][regression.node.rows] = 1 if share is None else share
        return self._shares[choices, place]

    def links(self, mean: Mean) -> Links:
        return self._links.get(mean, self._make_links, lambda links: len(links.by_setting) * self.layout.n_rows)

    def _make_links(self, mean: Mean) -> Links:
        ahead, is_linear = self.plan.regressions[mean.number], np.zeros(self.layout.n_rows, bool)
        regime, further = self.shares(mean.choices, ahead.place)
        links = {setting: np.zeros(self.layout.n_rows) for setting in ((), *regime, *further)}
        for step, regression in ahead.steps.items():
            q, at_run = self.recursion.q(mean.number, step), self.plan.at_run(mean.choices, regression.run)
            is_linear[regression.node.rows] = not q.is_logistic
            for setting in {(), *at_run.mixture.shares, *(at_run.further.shares if at_run.further else ())}:
                link = q.link(Mixture({setting: None}))
                links[setting][regression.node.rows] = np.clip(link, -_CERTAIN, _CERTAIN) if q.is_constant else link
        self.recursion.keep()
        kinds = {bool(is_linear[regression.node.rows.start]) for regression in ahead.steps.values()}
        return Links(links, kinds.pop() if len(kinds) == 1 else is_linear)

    @cached_property
    def following(self) -> Array:
        """Each row's next; -1 after the last."""
        return self.layout.following(np.arange(self.layout.n_rows), -1)

    def rows_of(self, stop: Stop, among: Rows) -> Array:
        return self.layout.after(self._entries.rows.take(stop.entries[among]), stop.followup)

    @property
    def size(self) -> int:
        return sum(3 * len(stop.entries) for stop in self.stops) // 2

    @cached_property
    def stops(self) -> list[Stop]:
        """In order of time. They take one weight for each follower and run."""
        starts, fitted, stops = self._entries.rows, self.plan.weights, []
        entries = np.flatnonzero((fitted.entry_sampling > 0) & fitted.is_kept).astype(np.int32)
        at_start = fitted.weights_of().at_start(entries)
        coming = [(self.plan.states.at_entry, Followers(entries, starts.take(entries), at_start))]
        for followup in range(self._last + 1):
            arrived, coming = _arrived(coming), []
            for state, followers in arrived.items():
                for place in range(len(self.plan.by_step[0])):
                    stops.append(Stop(followup, place, state, followers.entries, followers.weights))
                    weights = followers.weights * self.ratio(self.plan.choices(state, place), place).take(
                        followers.rows
                    )
                    followers = followers._replace(weights=np.fmin(weights, _GREATEST)).among(np.flatnonzero(weights))
                if followup < self._last:
                    followers = followers._replace(rows=self.following.take(followers.rows))
                    coming.append((self.plan.states.after[state], followers.among(np.flatnonzero(followers.rows >= 0))))
        return stops


def _arrived(coming: list[tuple[Arrivals, Followers]]) -> dict[State, Followers]:
    """By their states, each in the order of the entries."""
    parts: dict[State, list[Followers]] = {}
    for arrivals, followers in coming:
        for mask, state in arrivals:
            part = followers if mask is None else followers.among(np.flatnonzero(mask.take(followers.rows)))
            if len(part.rows):
                parts.setdefault(state, []).append(part)
    joined = {state: Followers(*map(np.concatenate, zip(*some, strict=True))) for state, some in parts.items()}
    return {state: f.among(np.argsort(f.entries)) if parts[state][1:] else f for state, f in joined.items()}
