"""One horizon, along each entry's own rows: the correction with truncated weights, and TMLE's fluctuations.

Each Q^m has been fitted once, untargeted. Going back from the horizon, it is fluctuated towards the next targeted
value, on the followers at the one follow-up that lies m rows before the horizon, with the weights h W.
"""

import sys
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import ALL, Array, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._inference.blocks import Block, Factored
from causalregimes._inference.regression import expit
from causalregimes._msm.estimators.ahead.followers import OnRows, Shares, Stop
from causalregimes._msm.estimators.fluctuation import Coding, Fluctuation, fluctuate
from causalregimes._panel.nodes import Setting

Moment = tuple[int, int]
"""A follow-up, and the slot of a run's last node."""


class Fitted(NamedTuple):
    """Q under one setting, and its slope in the link."""

    mean: Array
    slope: Array


class Sums(NamedTuple):
    """For each entry: its value, its doubly robust correction, and the further terms of a policy."""

    value: Array
    correction: Array
    further: Array


class Visit:
    """Those of a stop who reach the horizon. It lasts only while its run is worked on."""

    fluctuation: Fluctuation | None = None

    def __init__(self, on_rows: OnRows, stop: Stop, horizon: int, reaching: Array | None) -> None:
        self.on_rows, self.plan, self.stop, self.horizon = on_rows, on_rows.plan, stop, horizon
        among = ALL if reaching is None else rows_where(reaching.take(stop.entries))
        self.entries, self.rows, self._before = stop.entries[among], on_rows.rows_of(stop, among), stop.before[among]
        self.mean = self.plan.mean_of[stop.state, horizon - stop.followup, stop.place]
        self.ahead, self._fitted = self.plan.regressions[self.mean.number], dict[Setting, Fitted]()

    @cached_property
    def weights(self) -> tuple[Array, Array | None]:
        """W_t, and where it is at the cap. Only a cohort's cap depends on the node, and there a follow-up is a step."""
        cap, (followup, place, *_) = self.plan.weights.cap, self.stop
        weights = self._before * self.on_rows.ratio(self.mean.choices, place).take(self.rows)
        return cap(self.plan.by_step[followup][place].run[-1] if cap.scale else None, self.entries, weights)

    @cached_property
    def weights_before(self) -> tuple[Array, Array | None]:
        """W_{t-1}. The policies that need it have a cap that is the same for all."""
        is_first = not (self.stop.followup or self.stop.place)
        return (self._before, None) if is_first else self.plan.weights.cap(None, self.entries, self._before)

    @cached_property
    def covariates(self) -> tuple[Factored, Array]:
        """The structural model's terms at the horizon, and h, for each entry."""
        terms, h = self.plan.weights.working.at(self.plan.number, self.horizon, self.entries).by_entry()
        return terms.free(self.plan.weights.model.n_params), h

    @cached_property
    def goes_on(self) -> Array | bool:
        """Whether the response is a later value, and not the row's outcome."""
        if self.ahead.later and self.ahead.is_last_of_row:
            return self.on_rows.following.take(self.rows) >= 0
        return bool(self.ahead.later)

    def response(self, values: Array) -> Array:
        """From each entry's next value."""
        return np.where(self.goes_on, values.take(self.entries), self.plan.follow_up.values.take(self.rows))

    def link(self, setting: Setting) -> Array:
        return self.on_rows.links(self.mean).by_setting[setting].take(self.rows)

    @cached_property
    def _shift(self) -> Array | float:
        if not self.fluctuation:
            return 0.0
        root, loadings = self.fluctuation
        return np.asarray(np.dot(root.params @ loadings[self.plan.number], self.covariates[0].x))

    def fitted(self, setting: Setting = ()) -> Fitted:
        if setting not in self._fitted:
            link, is_linear = self.link(setting) + self._shift, self.on_rows.links(self.mean).is_linear
            mean = link if is_linear is True else expit(link)
            slope = np.ones(len(link)) if is_linear is True else mean - mean * mean
            if isinstance(is_linear, np.ndarray):
                is_linear = is_linear.take(self.rows)
                mean, slope = np.where(is_linear, link, mean), np.where(is_linear, 1.0, slope)
            if self.plan.by_step[0][self.stop.place].node.settled is not None:
                goes_on = self.plan.follow_up.goes_on.take(self.rows)
                mean, slope = np.where(goes_on, mean, self.plan.follow_up.values.take(self.rows)), slope * goes_on
            self._fitted[setting] = Fitted(mean, slope)
        return self._fitted[setting]

    @cached_property
    def shares(self) -> Shares:
        shares = self.on_rows.shares(self.mean.choices, self.stop.place)
        return Shares(*({setting: share.take(self.rows) for setting, share in part.items()} for part in shares))

    def mean_under(self, shares: Mapping[Setting, Array]) -> Array:
        return np.asarray(sum(share * self.fitted(setting).mean for setting, share in shares.items()))


class Horizon:
    """That of some regimes, which share their fluctuations in these `codings`. Without any, Q stays as it is."""

    def __init__(
        self,
        horizon: int,
        regimes: Mapping[int, OnRows],
        reaching: Array | None,
        codings: list[Coding],
        fluctuations: dict[Moment, Fluctuation | None],
    ) -> None:
        self.horizon, self.regimes, self._reaching, self._codings = horizon, regimes, reaching, codings
        self.fluctuations, self.weights = fluctuations, next(iter(regimes.values())).plan.weights
        self.sampling = self.weights.entry_sampling
        self.responses: dict[int, Array] = {}
        """By the identity of the stop."""

    @cached_property
    def moments(self) -> list[tuple[Moment, list[tuple[OnRows, Stop]]]]:
        """In order of time, the stops whose runs end with the same node."""

        def moment(pair: tuple[OnRows, Stop]) -> Moment:
            return pair[1].followup, pair[0].plan.by_step[0][pair[1].place].run[-1].slot

        pairs = [
            (on_rows, stop)
            for on_rows in self.regimes.values()
            for stop in on_rows.stops
            if (stop.state, self.horizon - stop.followup, stop.place) in on_rows.plan.mean_of
        ]
        return [(at, list(stops)) for at, stops in groupby(sorted(pairs, key=moment), moment)]

    def visits(self, stops: list[tuple[OnRows, Stop]]) -> list[Visit]:
        visits = (Visit(on_rows, stop, self.horizon, self._reaching) for on_rows, stop in stops)
        return [visit for visit in visits if len(visit.rows)]

    def run(self, keeps_responses: bool = False) -> dict[int, Sums]:
        """Those of each regime. Going back from the horizon, an entry's value is that of the run last taken."""
        sums = {regime: Sums(*np.zeros((3, len(self.sampling)))) for regime in self.regimes}
        for moment, stops in reversed(self.moments):
            visits = self.visits(stops)
            responses = [visit.response(sums[visit.plan.number].value) for visit in visits]
            if self._codings and visits and moment not in self.fluctuations:
                self.fluctuations[moment] = self._fluctuation(visits, responses)
            for visit, response in zip(visits, responses, strict=True):
                value, correction, further = sums[visit.plan.number]
                visit.fluctuation, (under_regime, under_further) = self.fluctuations.get(moment), visit.shares
                value[visit.entries] = visit.mean_under(under_regime)
                correction[visit.entries] += visit.weights[0] * (response - visit.fitted().mean)
                if under_further:
                    further[visit.entries] += visit.weights_before[0] * visit.mean_under(under_further)
                if keeps_responses:
                    self.responses[id(visit.stop)] = response
        return sums

    def _fluctuation(self, visits: list[Visit], responses: list[Array]) -> Fluctuation | None:
        """The visits are in memory already, so their blocks need no budget."""
        plan, followers = visits[0].plan, partial(self._followers, visits, responses)
        purpose = plan.by_step[0][visits[0].stop.place].stage.purpose
        return fluctuate(followers, self._codings, plan.is_binary, sys.maxsize, purpose)

    def _followers(self, visits: list[Visit], responses: list[Array], loadings: Coding) -> Iterator[Block]:
        for visit, response in zip(visits, responses, strict=True):
            (_, x), h = visit.covariates
            weights = visit.weights[0] * h * self.sampling.take(visit.entries)
            if len(at := np.flatnonzero(weights)):
                offset = visit.link(())[at]
                yield Block(loadings[visit.plan.number], x.take(at, axis=1), response[at], weights[at], offset)
