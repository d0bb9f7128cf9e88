"""Checks that each regime has enough followers, and that their outcomes vary."""

from collections.abc import Iterator

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import anywhere, total
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.regimes import RegimeWeights, effective_size, moments

TINY_SAMPLE = 10
TINY_SHARE = 0.05


def require_followers(weights: RegimeWeights) -> None:
    if not anywhere("whether anyone follows", lambda: any(map(weights.has_followers, range(len(weights.labels))))):
        raise EstimationError(
            "No subject follows any regime to the end, so the data say nothing of them. Check the rule and the "
            "grid against the data's values. If treatment cannot stop once started, add 'if A_lag == 0' to treat:."
        )


def followed_horizons(weights: RegimeWeights) -> int:
    """The number of horizons, from the first, at which every regime has a follower at risk."""
    counts = total(
        "the followers at risk", lambda: np.array([weights.at_risk(regime) for regime in range(len(weights.labels))])
    )
    return int(np.count_nonzero(counts, axis=1).min())


def _follower_sums(weights: FittedWeights) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each regime: the number of followers, the moments of their sampling weights, the moments of those times
    their inverse probability weights, and the numbers at risk."""
    for regime, (_, (subjects, final)) in enumerate(weights.reported.final()):
        sampling, counts = weights.entry_sampling[subjects], np.array(weights.reported.at_risk(regime))
        whole = np.minimum(final, weights.cap.value) * sampling
        if weights.population:  # a narrow population is a choice, and no fault of the weights
            sampling = sampling * weights.population.tilt[subjects]
        yield weights.model.entries.is_own[subjects].sum(), moments(sampling), moments(whole), counts


def check_followers(weights: FittedWeights, findings: Findings) -> None:
    model, sums, tiny = weights.model, total("the followers' effective size", lambda: list(_follower_sums(weights))), []
    entries, horizons, labels = model.entries, model.entries.horizons, weights.reported.labels
    empty: dict[str, str | None] = {
        label: None for label, (_, sampling, *_) in zip(labels, sums, strict=True) if not sampling[0]
    }
    for label, (followers, sampling, whole, counts) in zip(labels, sums, strict=True):
        size = effective_size(whole)
        if 0 < size < max(TINY_SAMPLE, TINY_SHARE * effective_size(sampling)):
            tiny.append({"case": "uneven", "label": label, "size": size, "followers": followers})
        # With as many terms as times, each time may rest on its own followers.
        elif (
            size
            and entries.shares_times
            and 1 < len(horizons) <= len(model.structure.design.names)
            and 0 < counts.min() < TINY_SAMPLE
        ):
            thin = entries.horizon_name(horizons[int((counts < TINY_SAMPLE).argmax())])
            tiny.append({"case": "thin", "label": label, "least": TINY_SAMPLE, "time": thin})
        if model.follow_up.kind != "end" and label not in empty and not counts.all():
            empty[label] = entries.horizon_name(horizons[int(counts.argmin())]) if entries.shares_times else None
    if empty:
        has_grid = bool(model.request.regimes and model.request.regimes.grid_names)
        findings.add(
            "no-followers", regimes=[{"label": label, "time": time} for label, time in empty.items()], has_grid=has_grid
        )
    if tiny and not model.request.capabilities.rests_on_outcome_model:
        findings.add("few-followers", case="regimes", regimes=tiny)


def check_followers_of_histories(weights: FittedWeights, findings: Findings) -> None:
    """Warns of a small effective sample size, over all the realistic histories together.

    Few subjects follow any one history, but the structural model borrows from the others.
    """
    summed, last = np.zeros(len(weights.sampling)), weights.model.follow_up.horizons[-1]
    for regime in (regime for regime, horizon in weights.working.pairs if horizon == last):
        subjects, _, weight = weights.of_regimes.followers(regime, last)
        _, h, cells = weights.working.at(regime, last, subjects)
        summed[subjects] += weight * np.asarray(h)[cells] * weights.sampling[subjects]
    size, least = effective_size(moments(summed)), TINY_SHARE * effective_size(moments(weights.sampling[summed > 0]))
    if size < max(TINY_SAMPLE, least) and not weights.model.request.capabilities.rests_on_outcome_model:
        findings.add("few-followers", case="histories", size=size)


def check_follower_outcomes(weights: RegimeWeights, is_timed: bool, findings: Findings) -> None:
    """Warns of a regime whose followers all have the same binary outcome.

    If the outcome `is_timed`, followers who all have the event still differ in its time, and get no warning.
    """
    counts = total(
        "the followers' outcomes",
        lambda: [np.bincount(weights.final_outcomes(d) == 1, minlength=2) for d in range(len(weights.labels))],
    )
    pairs = zip(weights.labels, counts, strict=True)
    if same := [
        label
        for label, outcome_counts in pairs
        if np.count_nonzero(outcome_counts) == 1 and not (is_timed and outcome_counts[1])
    ]:
        findings.add("followers-with-one-outcome", regimes=same)
